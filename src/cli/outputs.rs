//! Keeps the files that a command writes apart from those that it reads or serves.
//!
//! May use: `failure`, `topology`, `util`.

use super::failure::Failure;
use crate::topology::Topology;
use crate::util::files::is_same;
use std::fs::File;
use std::path::{Path, PathBuf};

/// The files that a run needs as they are, each with what it is. Some may not exist yet.
#[derive(Default)]
pub struct Inputs {
    files: Vec<(String, PathBuf)>,
    /// A shared lock on the topology file, so that no other run takes it for its output or its image.
    _topology: Option<File>,
}

impl Inputs {
    /// `source` is the topology's file.
    pub fn of(topology: &Topology, source: Option<&Path>) -> Self {
        let held = source.filter(|path| path.is_file()).and_then(|path| File::open(path).ok());
        let mut inputs = Self { _topology: held.filter(|file| file.try_lock_shared().is_ok()), ..Self::default() };
        inputs.add("the topology", source);
        for (nsid, spec) in &topology.namespaces {
            inputs.add(&format!("the image of namespace {nsid}"), &spec.file);
            inputs.add(&format!("the state file of namespace {nsid}"), spec.state_paths());
        }
        inputs
    }

    pub fn add(&mut self, what: &str, paths: impl IntoIterator<Item = impl AsRef<Path>>) {
        self.files.extend(paths.into_iter().map(|path| (what.into(), path.as_ref().into())));
    }

    /// Refuses the file of that flag if it is one of these. Terminals and pipes can be shared.
    pub fn check(&self, flag: &str, path: &Path) -> Result<(), Failure> {
        let is_file = path.metadata().map_or(true, |found| found.is_file());
        match self.files.iter().find(|(_, other)| is_file && is_same(path, other)) {
            Some((what, _)) => {
                Err(Failure::input(format_args!("{flag} {}: it is {what}; name another file", path.display())))
            }
            None => Ok(()),
        }
    }

    /// Checks it, and adds it.
    pub fn check_output(&mut self, flag: &str, path: Option<&Path>) -> Result<(), Failure> {
        path.map(|path| self.check(flag, path)).transpose()?;
        self.add(&format!("the file of {flag}"), path);
        Ok(())
    }
}
