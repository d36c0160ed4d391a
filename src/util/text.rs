//! Text for people and for other programs: tables, lists, and quoting that keeps text text.

use std::io::{self, Write};

/// Cells wider than this push their row out rather than widen the column for all.
const WIDEST: usize = 40;

/// Characters that a terminal obeys rather than shows, and those that reorder or break the text around them.
fn is_unprintable(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn escape(text: &str, is_wanted: impl Fn(char) -> bool, spell: impl Fn(char) -> String) -> String {
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        if is_wanted(c) { escaped += &spell(c) } else { escaped.push(c) }
    }
    escaped
}

/// One line that is safe on a terminal, whoever wrote it: ESC becomes `\u{1b}`, and a line's end `\n`. Tabs stay.
pub fn printable(text: &str) -> String {
    escape(text, |c| c != '\t' && is_unprintable(c), |c| c.escape_default().to_string())
}

/// The same for a message of several lines. The later ones are indented, so that none passes for a message of its own.
pub fn printable_lines(text: &str) -> String {
    text.split('\n').map(printable).collect::<Vec<_>>().join("\n    ")
}

/// The same for a line of JSON, which keeps its meaning. JSON's own rules escape only the first 32 characters.
pub fn printable_json(json: &str) -> String {
    escape(json, is_unprintable, |c| format!("\\u{:04x}", u32::from(c)))
}

/// Its cells are made [`printable`].
pub fn table<const N: usize>(
    out: &mut impl Write,
    head: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> io::Result<()> {
    let rows = rows.map(|row| row.map(|cell| printable(&cell)));
    let rows: Vec<[String; N]> = [head.map(String::from)].into_iter().chain(rows).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).filter(|width| *width <= WIDEST).max().unwrap_or(0)
    });
    for row in &rows {
        let cells: Vec<String> = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        writeln!(out, "{}", cells.join("  ").trim_end())?;
    }
    Ok(())
}

/// Such as `1, 2, 5-9`; `-` for none.
pub fn id_list(ids: impl IntoIterator<Item = u32>) -> String {
    let ids: Vec<u32> = ids.into_iter().collect();
    let run = |run: &[u32]| match run {
        [first, _, .., last] => format!("{first}-{last}"),
        short => short.iter().map(u32::to_string).collect::<Vec<_>>().join(", "),
    };
    if ids.is_empty() {
        "-".into()
    } else {
        ids.chunk_by(|a, b| a.checked_add(1) == Some(*b)).map(run).collect::<Vec<_>>().join(", ")
    }
}

/// For an element's text or an attribute's value. XML has no way to hold control characters.
pub fn xml(text: &str) -> String {
    let text = text.replace(|c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}'), " ");
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

pub fn shell_word(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}

/// Two lower-case digits for each byte.
pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
