//! Turns a topology file's bytes into text, however an editor saved it.

use super::MAX_FILE_BYTES;
use std::fs::File;
use std::io::Read;
use std::path::Path;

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
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    // DOS editors end a file with ^Z.
    text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}').replace("\r\n", "\n").replace('\r', "\n")
}
