//! Reads the plain TOML in which large topologies are written, several times as fast as the `toml` crate.
//!
//! Plain TOML has `[name]` and `[[name]]`, comments, bare keys, flags, whole decimal numbers, ASCII strings without
//! escapes, and flat lists of those. Any other text is left to the crate, and so is every mistake.

use super::document::{Content, Entry, Table, Value};

/// More names of tables, or more keys in one, than a topology can have.
const MOST_KEYS: usize = 64;

pub fn parse(text: &str) -> Option<Table<'_>> {
    let (mut reader, mut root) = (Reader { text, at: 0 }, Table::new());
    reader.skip_empty_lines();
    while reader.at < text.len() {
        let start = reader.at;
        reader.expect(b'[')?;
        let is_repeated = reader.expect(b'[').is_some();
        let (at, key) = (reader.at, reader.word()?);
        for _ in 0..=u8::from(is_repeated) {
            reader.expect(b']')?;
        }
        reader.end_line()?;
        let table = Value { at: start, content: Content::Table(reader.table()?) };
        match root.iter_mut().find(|entry| entry.key == key).map(|entry| &mut entry.value.content) {
            Some(Content::List(tables)) if is_repeated => tables.push(table),
            Some(_) => return None,
            None => {
                let value = if is_repeated { Value { at: start, content: Content::List(vec![table]) } } else { table };
                insert(&mut root, Entry { at, key: key.into(), value })?;
            }
        }
    }
    Some(root)
}

#[inline]
fn insert<'a>(table: &mut Table<'a>, entry: Entry<'a>) -> Option<()> {
    let place = table.binary_search_by(|other| other.key.bytes().cmp(entry.key.bytes())).err()?;
    (table.len() < MOST_KEYS).then(|| table.insert(place, entry))
}

struct Reader<'a> {
    text: &'a str,
    at: usize,
}

impl<'a> Reader<'a> {
    /// The keys up to the next header.
    fn table(&mut self) -> Option<Table<'a>> {
        let mut table = Table::with_capacity(3);
        while self.peek().is_some_and(|byte| byte != b'[') {
            let (at, key) = (self.at, self.word()?);
            self.skip_blanks();
            self.expect(b'=')?;
            self.skip_blanks();
            let value = if self.peek()? == b'[' { self.list()? } else { self.scalar()? };
            self.end_line()?;
            insert(&mut table, Entry { at, key: key.into(), value })?;
        }
        Some(table)
    }

    fn list(&mut self) -> Option<Value<'a>> {
        let (at, mut items) = (self.at, Vec::with_capacity(2));
        self.expect(b'[')?;
        self.skip_empty_lines();
        while self.peek()? != b']' {
            items.push(self.scalar()?);
            self.skip_empty_lines();
            if self.expect(b',').is_none() {
                break;
            }
            self.skip_empty_lines();
        }
        self.expect(b']')?;
        Some(Value { at, content: Content::List(items) })
    }

    #[inline]
    fn scalar(&mut self) -> Option<Value<'a>> {
        let at = self.at;
        let text = match self.peek()? {
            quote @ (b'"' | b'\'') => {
                self.at += 1;
                let text = self.take(|byte| (b' '..=b'~').contains(&byte) && byte != quote && byte != b'\\');
                self.expect(quote)?;
                text
            }
            b'1'..=b'9' => self.take(|byte| byte.is_ascii_digit()),
            _ => self.word().filter(|word| ["0", "true", "false"].contains(word))?,
        };
        Some(Value { at, content: Content::Text(text.into()) })
    }

    fn word(&mut self) -> Option<&'a str> {
        Some(self.take(|byte| byte.is_ascii_alphanumeric() || byte == b'_' || byte == b'-'))
            .filter(|word| !word.is_empty())
    }

    #[inline]
    fn end_line(&mut self) -> Option<()> {
        self.skip_to_line_end();
        self.peek().is_none_or(|byte| byte == b'\n').then(|| self.skip_empty_lines())
    }

    #[inline]
    fn skip_empty_lines(&mut self) {
        while matches!(self.peek(), Some(b' ' | b'\t' | b'#' | b'\n')) {
            self.expect(b'\n').unwrap_or_else(|| self.skip_to_line_end());
        }
    }

    /// Passes blanks and a comment. A control character stops it, and is then expected nowhere.
    fn skip_to_line_end(&mut self) {
        self.skip_blanks();
        if self.peek() == Some(b'#') {
            self.take(|byte| byte == b'\t' || !byte.is_ascii_control());
        }
    }

    fn skip_blanks(&mut self) {
        while matches!(self.peek(), Some(b' ' | b'\t')) {
            self.at += 1;
        }
    }

    fn peek(&self) -> Option<u8> {
        self.text.as_bytes().get(self.at).copied()
    }

    fn expect(&mut self, byte: u8) -> Option<()> {
        (self.peek()? == byte).then(|| self.at += 1)
    }

    /// `wanted` must say the same of every byte that is not ASCII, so that no character is split.
    #[inline(always)]
    fn take(&mut self, wanted: impl Fn(u8) -> bool) -> &'a str {
        let rest = &self.text[self.at..];
        let length = rest.bytes().position(|byte| !wanted(byte)).unwrap_or(rest.len());
        self.at += length;
        &rest[..length]
    }
}

#[cfg(test)]
mod tests {
    use super::super::document::parse_any;
    use super::*;

    const SAMPLE: &str = "# é\n[subsystem] # a\nmsix=false\n\t[[namespace]]\nsize = '1 \"M'\nid = 10\nfile = \"\"\n\n\
                          [[association]]\ngroups = [ 1,0 , # b\n 'x',\n]\nid = []\n[[namespace]]\nId_-2 = true";

    #[test]
    fn what_it_reads_is_what_the_crate_reads() {
        let bits = [
            "[",
            "]",
            "[[",
            "]]",
            "'",
            "\"",
            "'''",
            "\\",
            "#",
            "=",
            ",",
            ".",
            "-",
            "+",
            "_",
            ":",
            "{",
            "0",
            "1",
            "e",
            "x",
            " ",
            "\t",
            "\n",
            "\r",
            "\0",
            "\x7f",
            "é",
            "\u{feff}",
            "\u{fffd}",
            "\nid = 2\n",
            "\n[namespace]\n",
            "\n[subsystem]\n",
            "\n[[subsystem]]\n",
            "",
        ];
        let (mut random, mut read) = (fastrand::Rng::with_seed(1), 0);
        assert_eq!(parse(SAMPLE), Some(parse_any(SAMPLE).unwrap()));
        for _ in 0..30_000 {
            let mut text = SAMPLE.to_owned();
            for _ in 0..random.usize(1..4) {
                let start = text.floor_char_boundary(random.usize(..=text.len()));
                let end = text.floor_char_boundary(start + random.usize(..3));
                text.replace_range(start..end, random.choice(bits).unwrap());
            }
            if let Some(tree) = parse(&text) {
                assert_eq!(Ok(tree), parse_any(&text), "{text:?}");
                read += 1;
            }
        }
        assert!((1000..15_000).contains(&read), "{read}");
    }
}
