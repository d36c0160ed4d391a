//! Where a command's topology comes from.

use super::Failure;
use crate::topology::{EXAMPLES, Topology};
use crate::util::files::resolve;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

/// The topology in that file, or else the built-in example.
pub fn load(path: Option<&Path>) -> Result<Topology, Failure> {
    let (name, text) = EXAMPLES[0];
    path.map_or_else(|| Topology::parse(text, name, None), Topology::load).map_err(Failure::input)
}

/// What tells a subsystem from others across restarts and edits: where its file is.
pub fn seed(path: &Path) -> Vec<u8> {
    resolve(path).into_os_string().into_vec()
}
