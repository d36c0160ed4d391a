//! Turns a topology file's bytes into text, however an editor saved it.

use super::MAX_FILE_BYTES;
use std::fs::File;
use std::io::Read;
use std::path::Path;

/// The TOML parser takes about 50 bytes for each token and up to 1 KiB for each table or list. These
/// leave room for a topology that is at every other limit.
const MAX_TOKENS: usize = 5_000_000;
const MAX_OPENINGS: usize = 250_000;

pub fn read_text(path: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| error.to_string())
        .and_then(|length| check_length(length).map(|()| decode(&bytes)))
        .map_err(|cause| format!("{}: {cause}", path.display()))
}

pub(super) fn check_length(bytes: usize) -> Result<(), String> {
    if bytes > MAX_FILE_BYTES {
        return Err(format!("larger than the limit of {} MiB for a topology file", MAX_FILE_BYTES >> 20));
    }
    Ok(())
}

/// Refuses text that is short enough, and would still take gigabytes to parse.
pub(super) fn check_density(text: &str) -> Result<(), String> {
    // Most files are too small to be over, whatever their strings and comments hold.
    if text.len() < MAX_TOKENS && 2 * memchr::memchr3_iter(b'[', b'{', b'.', text.as_bytes()).count() <= MAX_OPENINGS {
        return Ok(());
    }
    let (mut tokens, mut openings) = (0, 0);
    for line in text.split('\n') {
        // Only on such a line can we tell strings and comments without parsing.
        let plain = !line.contains(['\\', '\r']) && !line.contains("\"\"\"") && !line.contains("'''");
        let (mut quote, mut run) = (None, None);
        tokens += 1;
        for byte in line.bytes() {
            if quote.is_some() {
                quote = quote.filter(|opening| *opening != byte);
                continue;
            }
            // A word is one token, and so is a stretch of blanks.
            let class = (!b"[]{}.,=#\"'\r".contains(&byte)).then_some(matches!(byte, b' ' | b'\t'));
            tokens += usize::from(class.is_none() || class != run);
            // A table counts as two however it is opened: by `[[`, by a brace or by a dot in a key.
            openings += usize::from(byte == b'[') + 2 * usize::from(matches!(byte, b'{' | b'.'));
            match byte {
                b'#' if plain => break,
                b'"' | b'\'' if plain && run != Some(false) => quote = Some(byte),
                _ => {}
            }
            run = class;
        }
        if tokens > MAX_TOKENS {
            return Err(format!("past the limit of {MAX_TOKENS} TOML tokens (words, signs, blanks and line ends)"));
        }
        if openings > MAX_OPENINGS {
            return Err(format!("past the limit of {MAX_OPENINGS} lists and tables, where a table counts as two"));
        }
    }
    Ok(())
}

/// A hint, if the line of a syntax error has what a web page or a word processor puts for a space or a quote.
pub(super) fn lookalike(text: &str, at: usize) -> Option<String> {
    let start = text.get(..at)?.rfind('\n').map_or(0, |newline| newline + 1);
    let found =
        text[start..].lines().next()?.chars().find(|character| "\u{a0}\u{200b}\u{3000}‘’“”".contains(*character))?;
    Some(format!("; the line has U+{:04X}, where TOML takes only plain spaces and quotes", u32::from(found)))
}

/// Bytes of a legacy code page become U+FFFD. That is harmless in a comment, and the reader of
/// values refuses it anywhere else rather than guess the code page.
pub fn decode(bytes: &[u8]) -> String {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&bytes.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>())
    };
    // A file starts with ASCII, so a zero among the first two bytes gives away UTF-16 without its mark.
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(u16::from_be_bytes),
        _ => str::from_utf8(bytes).map_or_else(|_| String::from_utf8_lossy(bytes).into_owned(), String::from),
    };
    // DOS editors end a file with ^Z.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text.into() }
}

/// Turns a byte's offset into `NAME:LINE`. Ascending offsets take one pass over the text in all.
pub(super) struct Lines<'a> {
    text: &'a str,
    name: &'a str,
    at: usize,
    ends: usize,
}

impl<'a> Lines<'a> {
    pub fn new(text: &'a str, name: &'a str) -> Self {
        Self { text, name, at: 0, ends: 0 }
    }

    pub fn locate(&mut self, at: usize) -> String {
        let at = at.min(self.text.len());
        if at < self.at {
            (self.at, self.ends) = (0, 0);
        }
        self.ends += memchr::memchr_iter(b'\n', &self.text.as_bytes()[self.at..at]).count();
        self.at = at;
        format!("{}:{}", self.name, self.ends + 1)
    }
}
