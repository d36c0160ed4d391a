//! The diagram as a picture. Groups are rows; controllers and associations are columns, with a mark
//! in each row that they touch. No line crosses another, however large the topology.

use super::diagram::{Diagram, group_label};
use super::listing::characteristics_name;
use crate::util::text::{id_list, xml};
use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Write};

const MARGIN: usize = 16;
const TOP: usize = 64;
/// A generous width for one character.
const LETTER: usize = 8;
const CHIP: (usize, usize) = (48, 28);
const CHIPS_IN_A_LINE: usize = 8;
const INK: &str = "#1f2933";

fn kind_colour(kind: &str) -> &'static str {
    [("block", "#cfe3fb"), ("memory", "#fde6b8"), ("compute", "#e4d5f7")]
        .iter()
        .find(|it| it.0 == kind)
        .map_or("#e4e7eb", |it| it.1)
}

/// A colour, and dashes for those who cannot tell colours apart.
fn stroke(characteristics: u8) -> &'static str {
    match characteristics {
        2 => r##"stroke="#12805c" fill="#12805c" stroke-width="4""##,
        3 => r##"stroke="#c2410c" fill="#fff" stroke-width="2.5" stroke-dasharray="6 3""##,
        _ => r##"stroke="#52606d" fill="#52606d" stroke-width="1.5""##,
    }
}

struct Canvas(String);

impl Canvas {
    fn text(&mut self, (x, y): (usize, usize), style: &str, text: &str) {
        self.0 += &format!("<text x=\"{x}\" y=\"{}\" {style}>{}</text>\n", y + 5, xml(text));
    }

    fn centred(&mut self, at: (usize, usize), text: &str) {
        self.text(at, r#"text-anchor="middle""#, text);
    }

    fn rect(&mut self, (x, y): (usize, usize), (width, height): (usize, usize), fill: &str) {
        self.0 +=
            &format!("<rect x=\"{x}\" y=\"{y}\" width=\"{width}\" height=\"{height}\" rx=\"5\" fill=\"{fill}\"/>\n");
    }

    fn chip(&mut self, (x, y): (usize, usize), width: usize, kind: &str, label: &str) {
        self.rect((x, y - 12), (width - 4, 24), kind_colour(kind));
        self.centred((x + width / 2 - 2, y), label);
    }

    /// A line through the points, with a dot at each.
    fn link(&mut self, characteristics: u8, title: &str, points: &[(usize, usize)]) {
        let (Some((x1, y1)), Some((x2, y2))) = (points.first(), points.last()) else { return };
        let dots: String = points
            .iter()
            .map(|(x, y)| format!(r#"<circle cx="{x}" cy="{y}" r="5" stroke-dasharray="none" stroke-width="2"/>"#))
            .collect();
        self.0 += &format!(
            "<g {}><title>{}</title><path d=\"M{x1} {y1}L{x2} {y2}\"/>{dots}</g>\n",
            stroke(characteristics),
            xml(title)
        );
    }
}

pub fn write(diagram: &Diagram, out: &mut impl Write) -> io::Result<()> {
    let Diagram { controllers, groups, associations } = diagram;
    let mut canvas = Canvas(String::new());
    let heading = r#"font-weight="bold""#;
    // Each group's middle and height.
    let (mut rows, mut bottom) = (BTreeMap::new(), TOP);
    for (id, members) in groups {
        let height = members.len().div_ceil(CHIPS_IN_A_LINE).max(1) * CHIP.1 + 8;
        rows.insert(*id, (bottom + height / 2, height));
        bottom += height + 4;
    }

    let mut x = MARGIN + 8;
    canvas.text((x, 24), heading, "Controllers");
    for (name, attached) in controllers {
        // A square where the whole group is attached, and otherwise the part that is.
        let part =
            |members: &BTreeMap<u32, _>| members.keys().copied().filter(|it| attached.contains(it)).collect::<Vec<_>>();
        let cells: Vec<_> =
            groups.iter().map(|(id, it)| (rows[id].0, part(it), it.len())).filter(|it| !it.1.is_empty()).collect();
        let cells: Vec<_> =
            cells.into_iter().map(|(y, part, all)| (y, (part.len() < all).then(|| id_list(part)))).collect();
        let width =
            cells.iter().filter_map(|it| it.1.as_ref()).chain([name]).map(String::len).max().unwrap_or(0) * LETTER + 16;
        canvas.centred((x + width / 2, 48), name);
        for (y, part) in cells {
            match part {
                Some(nsids) => canvas.centred((x + width / 2, y), &nsids),
                None => canvas.rect((x + width / 2 - 7, y - 7), (14, 14), INK),
            }
        }
        x += width;
    }

    x = x.max(MARGIN + 104) + 16;
    canvas.text((x, 24), heading, "Groups and their namespaces");
    let chips = x + groups.keys().map(|id| group_label(*id).len()).max().unwrap_or(0) * LETTER + 8;
    for (id, members) in groups {
        let (middle, height) = rows[id];
        canvas.text((x, middle), "", &group_label(*id));
        for (nth, (nsid, kind)) in members.iter().enumerate() {
            let y = middle - height / 2 + 4 + nth / CHIPS_IN_A_LINE * CHIP.1 + CHIP.1 / 2;
            canvas.chip((chips + nth % CHIPS_IN_A_LINE * CHIP.0, y), CHIP.0, kind, &nsid.to_string());
        }
    }

    x = (x + 232).max(chips + groups.values().map(|it| it.len().min(CHIPS_IN_A_LINE)).max().unwrap_or(0) * CHIP.0 + 16);
    canvas.text((x, 24), heading, "Associations");
    let least = x + 112;
    for (id, (how, members)) in associations {
        let width = (id.to_string().len() * LETTER + 10).max(28);
        canvas.centred((x + width / 2, 48), &id.to_string());
        let points: Vec<_> = members.iter().map(|group| (x + width / 2, rows[&Some(*group)].0)).collect();
        canvas.link(
            *how,
            &format!("association {id}, {}: groups {}", characteristics_name(*how), id_list(members.iter().copied())),
            &points,
        );
        x += width;
    }

    let width = (x.max(least) + MARGIN).max(legend(&mut canvas, diagram, bottom + 22));
    let height = bottom + 72;
    let mut ground = Canvas(String::new());
    ground.rect((0, 0), (width, height), "#fff");
    rows.values().for_each(|(middle, height)| {
        ground.rect((MARGIN, middle - height / 2), (width - 2 * MARGIN, *height), "#f5f7fa")
    });
    write!(
        out,
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" "#
    )?;
    writeln!(out, "font-family=\"sans-serif\" font-size=\"13\" fill=\"{INK}\">\n{}{}</svg>", ground.0, canvas.0)
}

/// Gives the width that it needs.
fn legend(canvas: &mut Canvas, diagram: &Diagram, y: usize) -> usize {
    let mut x = MARGIN;
    for kind in diagram.groups.values().flat_map(|it| it.values()).collect::<BTreeSet<_>>() {
        canvas.chip((x, y), 76, kind, kind);
        x += 76;
    }
    for how in diagram.associations.values().map(|it| it.0).collect::<BTreeSet<_>>() {
        let name = characteristics_name(how);
        canvas.link(how, &name, &[(x + 14, y), (x + 48, y)]);
        canvas.text((x + 60, y), "", &name);
        x += 60 + name.len() * 7;
    }
    let hint = "A lone dot lets the namespaces of that group reach each other.";
    canvas.text((MARGIN, y + 28), r##"fill="#52606d""##, hint);
    x.max(hint.len() * 7) + MARGIN
}
