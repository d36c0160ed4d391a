//! Where a command's topology comes from.
//!
//! May use: `failure`, `topology`, `util`.

use super::failure::Failure;
use crate::topology::{EXAMPLES, Topology, read_text};
use crate::util::files::resolve;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

/// The topology in that file, or else the built-in example.
pub fn load(path: Option<&Path>) -> Result<Topology, Failure> {
    parse(&text(path)?, path)
}

pub fn text(path: Option<&Path>) -> Result<String, Failure> {
    path.map_or(Ok(EXAMPLES[0].1.into()), read_text).map_err(Failure::input)
}

pub fn parse(text: &str, path: Option<&Path>) -> Result<Topology, Failure> {
    path.map_or_else(|| Topology::parse(text, EXAMPLES[0].0, None), |path| Topology::of_file(text, path))
        .map_err(Failure::input)
}

/// What tells a subsystem from others across restarts and edits: where its file is.
pub fn seed(path: &Path) -> Vec<u8> {
    resolve(path).into_os_string().into_vec()
}
