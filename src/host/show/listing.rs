//! Each controller in turn, as tables or as JSON. Both sort by ID, whatever the device's order.

use super::{ControllerReport, features};
use crate::host::driver::pages::{Entry, Page, Pages};
use crate::host::driver::reach::Reach;
use crate::spec::reachability::Characteristics;
use crate::topology::ControllerKind;
use crate::util::text::{id_list, table};
use serde::{Serialize, Serializer};
use serde_json::{Value, json};
use std::io::{self, Write};

/// The table's columns.
const WAYS: [Characteristics; 3] = [Characteristics::FastCopy, Characteristics::NoFastCopy, Characteristics::Reachable];

pub fn characteristics_name(byte: u8) -> String {
    Characteristics::from_byte(byte).map_or(format!("{byte:02X}h"), |known| known.name().into())
}

fn sorted(page: &Page) -> impl Iterator<Item = &Entry> {
    let mut entries: Vec<&Entry> = page.entries.iter().collect();
    entries.sort_by_key(|entry| entry.head.id);
    entries.into_iter()
}

/// The namespaces that one reaches, in each of the three ways.
fn reached(reach: &Reach, nsid: u32) -> [Vec<u32>; 3] {
    let partners = reach.from(nsid);
    WAYS.map(|way| partners.iter().filter(|(_, how)| **how == way).map(|(other, _)| *other).collect())
}

pub fn tables(reports: &[ControllerReport], out: &mut impl Write) -> io::Result<()> {
    for (index, report) in reports.iter().enumerate() {
        write!(out, "{}Controller {}", if index > 0 { "\n" } else { "" }, report.label())?;
        let Some(pages) = &report.pages else {
            match report.kind {
                ControllerKind::Admin => writeln!(out, " is administrative, and so has no reachability")?,
                ControllerKind::Io => writeln!(
                    out,
                    " does not support reachability; its namespaces: {}",
                    id_list(report.kinds.keys().copied())
                )?,
            }
            features::tables(report, None, out)?;
            continue;
        };
        writeln!(
            out,
            " (change counts: groups {}, associations {})\n",
            pages.groups.header.change_count, pages.associations.header.change_count
        )?;
        let list = |entry: &Entry| id_list(entry.list.iter().copied());
        table(
            out,
            ["GROUP", "NAMESPACES"],
            sorted(&pages.groups).map(|group| [group.head.id.to_string(), list(group)]),
        )?;
        writeln!(out)?;
        let association =
            |entry: &Entry| [entry.head.id.to_string(), list(entry), characteristics_name(entry.head.characteristics)];
        table(out, ["ASSOCIATION", "GROUPS", "CHARACTERISTICS"], sorted(&pages.associations).map(association))?;
        writeln!(out)?;
        let reach = Reach::new(pages);
        let rows = reach.groups.iter().map(|(&nsid, group)| {
            let [fast, slow, plain] = reached(&reach, nsid).map(id_list);
            [nsid.to_string(), report.kind_of(nsid).into(), group.to_string(), fast, slow, plain]
        });
        table(out, ["NAMESPACE", "KIND", "GROUP", "FAST-COPY", "NO-FAST-COPY", "REACHABLE"], rows)?;
        features::tables(report, Some(&reach), out)?;
    }
    Ok(())
}

/// Written one at a time: where thousands all reach each other, the whole would not fit in memory.
struct Namespaces<'a>(&'a ControllerReport);

impl Serialize for Namespaces<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Self(report) = self;
        let Some(reach) = report.pages.as_ref().map(Reach::new) else {
            return serializer.collect_seq(report.kinds.iter().map(|(&id, kind)| {
                features::extend(json!({"id": id, "kind": kind, "group": null, "reaches": null}), report, None, id)
            }));
        };
        serializer.collect_seq(reach.groups.iter().map(|(&id, group)| {
            let reaches: Value = WAYS.map(Characteristics::name).into_iter().zip(reached(&reach, id)).collect();
            let object = json!({"id": id, "kind": report.kind_of(id), "group": group, "reaches": reaches});
            features::extend(object, report, Some(&reach), id)
        }))
    }
}

pub fn json(reports: &[ControllerReport], out: &mut impl Write) -> io::Result<()> {
    #[derive(Serialize)]
    struct Controller<'a> {
        #[serde(flatten)]
        logs: Value,
        namespaces: Namespaces<'a>,
    }
    let group =
        |entry: &Entry| json!({"id": entry.head.id, "change_count": entry.head.change_count, "namespaces": entry.list});
    let association = |entry: &Entry| {
        json!({
            "id": entry.head.id,
            "change_count": entry.head.change_count,
            "groups": entry.list,
            "characteristics": characteristics_name(entry.head.characteristics),
        })
    };
    let change_counts = |Pages { groups, associations }: &Pages| json!({"groups": groups.header.change_count, "associations": associations.header.change_count});
    let controllers = reports.iter().map(|report| {
        let pages = report.pages.as_ref();
        let groups: Value = pages.into_iter().flat_map(|pages| sorted(&pages.groups)).map(group).collect();
        let associations: Value =
            pages.into_iter().flat_map(|pages| sorted(&pages.associations)).map(association).collect();
        let logs = json!({
            "name": report.name,
            "id": report.id,
            "kind": report.kind,
            "reachability": pages.is_some(),
            "change_counts": pages.map(change_counts),
            "groups": groups,
            "associations": associations,
        });
        Controller { logs, namespaces: Namespaces(report) }
    });
    serde_json::to_writer(
        &mut *out,
        &std::collections::BTreeMap::from([("controllers", controllers.collect::<Vec<_>>())]),
    )?;
    writeln!(out)
}
