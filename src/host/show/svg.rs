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
/// A chip is the coloured box that stands for one namespace.
const CHIP_WIDTH: usize = 48;
const CHIP_HEIGHT: usize = 28;
const CHIPS_IN_A_LINE: usize = 8;
const INK: &str = "#1f2933";
const HEADING: &str = r#"font-weight="bold""#;

fn kind_colour(kind: &str) -> &'static str {
    match kind {
        "block" => "#cfe3fb",
        "zoned" => "#c9efd9",
        "memory" => "#fde6b8",
        "compute" => "#e4d5f7",
        _ => "#e4e7eb",
    }
}

/// A colour, and dashes for those who cannot tell colours apart.
fn stroke(characteristics: u8) -> &'static str {
    match characteristics {
        2 => r##"stroke="#12805c" fill="#12805c" stroke-width="4""##,
        3 => r##"stroke="#c2410c" fill="#fff" stroke-width="2.5" stroke-dasharray="6 3""##,
        _ => r##"stroke="#52606d" fill="#52606d" stroke-width="1.5""##,
    }
}

/// The band across the picture that belongs to one group.
#[derive(Clone, Copy)]
struct Row {
    middle: usize,
    height: usize,
}

type Rows = BTreeMap<Option<u32>, Row>;

/// SVG elements, in the order in which they are painted.
#[derive(Default)]
struct Canvas {
    elements: String,
}

impl Canvas {
    fn text(&mut self, (x, y): (usize, usize), style: &str, text: &str) {
        self.elements += &format!("<text x=\"{x}\" y=\"{}\" {style}>{}</text>\n", y + 5, xml(text));
    }

    fn centred(&mut self, at: (usize, usize), text: &str) {
        self.text(at, r#"text-anchor="middle""#, text);
    }

    fn rect(&mut self, (x, y): (usize, usize), (width, height): (usize, usize), fill: &str) {
        self.elements +=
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
        self.elements += &format!(
            "<g {}><title>{}</title><path d=\"M{x1} {y1}L{x2} {y2}\"/>{dots}</g>\n",
            stroke(characteristics),
            xml(title)
        );
    }
}

pub fn write(diagram: &Diagram, out: &mut impl Write) -> io::Result<()> {
    let mut rows = Rows::new();
    let mut bottom = TOP;
    for (id, members) in &diagram.groups {
        let height = members.len().div_ceil(CHIPS_IN_A_LINE).max(1) * CHIP_HEIGHT + 8;
        rows.insert(*id, Row { middle: bottom + height / 2, height });
        bottom += height + 4;
    }

    // Each part starts at `x`, and gives the `x` at which it ends.
    let mut canvas = Canvas::default();
    let x = controllers(&mut canvas, diagram, &rows, MARGIN + 8);
    let x = groups(&mut canvas, diagram, &rows, x.max(MARGIN + 104) + 16);
    let x = associations(&mut canvas, diagram, &rows, x);
    let width = (x + MARGIN).max(legend(&mut canvas, diagram, bottom + 22));
    let height = bottom + 72;

    let mut ground = Canvas::default();
    ground.rect((0, 0), (width, height), "#fff");
    for Row { middle, height } in rows.into_values() {
        ground.rect((MARGIN, middle - height / 2), (width - 2 * MARGIN, height), "#f5f7fa");
    }
    write!(
        out,
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" "#
    )?;
    writeln!(
        out,
        "font-family=\"sans-serif\" font-size=\"13\" fill=\"{INK}\">\n{}{}</svg>",
        ground.elements, canvas.elements
    )
}

/// A column for each controller, with a square where a whole group is attached, and otherwise the NSIDs that are.
fn controllers(canvas: &mut Canvas, diagram: &Diagram, rows: &Rows, mut x: usize) -> usize {
    canvas.text((x, 24), HEADING, "Controllers");
    for (name, attached) in &diagram.controllers {
        let mut cells = Vec::new();
        for (id, members) in &diagram.groups {
            let part: Vec<u32> = members.keys().copied().filter(|nsid| attached.contains(nsid)).collect();
            if !part.is_empty() {
                cells.push((rows[id].middle, (part.len() < members.len()).then(|| id_list(part))));
            }
        }
        let texts = cells.iter().filter_map(|(_, part)| part.as_ref()).chain([name]);
        let width = texts.map(String::len).max().unwrap_or(0) * LETTER + 16;
        canvas.centred((x + width / 2, 48), name);
        for (y, part) in cells {
            match part {
                Some(nsids) => canvas.centred((x + width / 2, y), &nsids),
                None => canvas.rect((x + width / 2 - 7, y - 7), (14, 14), INK),
            }
        }
        x += width;
    }
    x
}

/// Each group's label, and a chip for each of its namespaces.
fn groups(canvas: &mut Canvas, diagram: &Diagram, rows: &Rows, x: usize) -> usize {
    canvas.text((x, 24), HEADING, "Groups and their namespaces");
    let chips = x + diagram.groups.keys().map(|id| group_label(*id).len()).max().unwrap_or(0) * LETTER + 8;
    for (id, members) in &diagram.groups {
        let Row { middle, height } = rows[id];
        canvas.text((x, middle), "", &group_label(*id));
        for (nth, (nsid, kind)) in members.iter().enumerate() {
            let y = middle - height / 2 + 4 + nth / CHIPS_IN_A_LINE * CHIP_HEIGHT + CHIP_HEIGHT / 2;
            canvas.chip((chips + nth % CHIPS_IN_A_LINE * CHIP_WIDTH, y), CHIP_WIDTH, kind, &nsid.to_string());
        }
    }
    let longest_line = diagram.groups.values().map(|members| members.len().min(CHIPS_IN_A_LINE)).max().unwrap_or(0);
    (x + 232).max(chips + longest_line * CHIP_WIDTH + 16)
}

/// A column for each association, with a dot in the row of each of its groups.
fn associations(canvas: &mut Canvas, diagram: &Diagram, rows: &Rows, mut x: usize) -> usize {
    canvas.text((x, 24), HEADING, "Associations");
    let heading_end = x + 112;
    for (id, (how, members)) in &diagram.associations {
        let width = (id.to_string().len() * LETTER + 10).max(28);
        canvas.centred((x + width / 2, 48), &id.to_string());
        let points: Vec<_> = members.iter().map(|group| (x + width / 2, rows[&Some(*group)].middle)).collect();
        let title =
            format!("association {id}, {}: groups {}", characteristics_name(*how), id_list(members.iter().copied()));
        canvas.link(*how, &title, &points);
        x += width;
    }
    x.max(heading_end)
}

/// Explains the chips and lines that the picture uses, and gives the width that this needs.
fn legend(canvas: &mut Canvas, diagram: &Diagram, y: usize) -> usize {
    let mut x = MARGIN;
    for kind in diagram.groups.values().flat_map(|members| members.values()).collect::<BTreeSet<_>>() {
        canvas.chip((x, y), 76, kind, kind);
        x += 76;
    }
    for how in diagram.associations.values().map(|(how, _)| *how).collect::<BTreeSet<_>>() {
        let name = characteristics_name(how);
        canvas.link(how, &name, &[(x + 14, y), (x + 48, y)]);
        canvas.text((x + 60, y), "", &name);
        x += 60 + name.len() * 7;
    }
    let hint = "A lone dot lets the namespaces of that group reach each other.";
    canvas.text((MARGIN, y + 28), r##"fill="#52606d""##, hint);
    x.max(hint.len() * 7) + MARGIN
}
