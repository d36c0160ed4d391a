//! The diagram for Graphviz.

use super::diagram::{Diagram, group_label};
use super::listing::characteristics_name;
use crate::util::text::id_list;
use std::io::{self, Write};

pub fn write(diagram: &Diagram, out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "graph reachability {{\n  rankdir=LR;")?;
    for (id, members) in &diagram.groups {
        let members: String = members.iter().map(|(nsid, kind)| format!("\\n{nsid} ({kind})")).collect();
        writeln!(out, "  \"{0}\" [shape=box, label=\"{0}{members}\"];", group_label(*id))?;
    }
    for (index, (name, attached)) in diagram.controllers.iter().enumerate() {
        writeln!(out, "  controller{index} [shape=box3d, label={:?}];", format!("controller {name}"))?;
        for (id, members) in &diagram.groups {
            let nsids: Vec<u32> = members.keys().copied().filter(|nsid| attached.contains(nsid)).collect();
            if nsids.is_empty() {
                continue;
            }
            let nsids = id_list(nsids);
            writeln!(out, "  controller{index} -- \"{}\" [style=dotted, label=\"{nsids}\"];", group_label(*id))?;
        }
    }
    for (id, (how, groups)) in &diagram.associations {
        writeln!(out, "  association{id} [label=\"association {id}\\n{}\"];", characteristics_name(*how))?;
        for group in groups {
            writeln!(out, "  \"group {group}\" -- association{id};")?;
        }
    }
    writeln!(out, "}}")
}
