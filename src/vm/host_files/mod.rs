//! Shows a guest the host's files: checks what the user asked for, and runs a confined virtiofsd for each folder.
//!
//! May use: `arch`, `child`, `parts`, `ports`, `scratch`.

mod confinement;
mod daemon;

pub(super) use daemon::{Daemons, Export};

use super::arch::Arch;
use anyhow::{Context, Result, bail, ensure};
use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

pub(super) const MOST_SHARES: usize = 32;

/// The host's files that a guest is to see.
pub struct HostFiles {
    pub(super) root: bool,
    /// Whether a daemon may run where nothing can confine it.
    pub may_be_unconfined: bool,
    /// The real paths of the shared folders. A folder's index gives its device's tag.
    folders: Vec<PathBuf>,
    /// Where the guest mounts which of them, outer folders first.
    mounts: BTreeMap<PathBuf, usize>,
}

impl HostFiles {
    pub fn new(root: bool, shares: &[PathBuf], arch: Arch, has_added_files: bool) -> Result<Self> {
        ensure!(
            !root || arch == Arch::X86_64,
            "--host-root: an {arch} guest cannot run the host's programs; use --share"
        );
        let mut files = Self { root, may_be_unconfined: false, folders: Vec::new(), mounts: BTreeMap::new() };
        let mut needed = vec!["/dev", "/.nvreach"];
        needed.extend(if root {
            &["/run/udev"][..]
        } else {
            &["/usr/bin", "/usr/lib/modules", "/bin", "/sbin", "/lib", "/lib64"]
        });
        needed.extend(has_added_files.then_some("/work"));
        for share in shares {
            files.share(share, &needed).with_context(|| format!("--share {}", share.display()))?;
        }
        // A link inside a shared folder is there already, and leads to the real path.
        let places: Vec<PathBuf> = files.mounts.keys().cloned().collect();
        let is_inside = |place: &PathBuf| places.iter().any(|outer| outer != place && place.starts_with(outer));
        files.mounts.retain(|place, index| *place == files.folders[*index] || !is_inside(place));
        ensure!(files.folders.len() <= MOST_SHARES, "--share: a guest can have {MOST_SHARES} folders at most");
        Ok(files)
    }

    fn share(&mut self, share: &Path, needed: &[&str]) -> Result<()> {
        let real = share.canonicalize()?;
        fs::read_dir(&real)?;
        let index = self.folders.iter().position(|folder| *folder == real).unwrap_or_else(|| {
            self.folders.push(real.clone());
            self.folders.len() - 1
        });
        // A path through a symbolic link needs a mount of its own, unless the guest has that link too.
        let typed = std::path::absolute(share)?;
        let is_plain = !typed.components().any(|part| part == std::path::Component::ParentDir);
        for place in BTreeSet::from_iter([real].into_iter().chain((is_plain && !self.root).then_some(typed))) {
            let covered = needed.iter().find(|folder| Path::new(folder).starts_with(&place));
            if let Some(folder) = covered.or(["/proc", "/sys"].iter().find(|folder| place.starts_with(folder))) {
                bail!("it would hide the guest's own {folder}; share another folder");
            }
            self.mounts.insert(place, index);
        }
        Ok(())
    }

    pub(super) fn any(&self) -> bool {
        self.root || !self.folders.is_empty()
    }

    /// Each shared folder's tag, with a place where the guest mounts it.
    pub(super) fn mounts(&self) -> impl Iterator<Item = (String, &Path)> {
        self.mounts.iter().map(|(place, index)| (tag(*index), place.as_path()))
    }
}

/// The name by which QEMU and the guest know a shared folder's device.
fn tag(index: usize) -> String {
    format!("share{index}")
}
