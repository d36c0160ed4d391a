//! What a guest takes from Debian: QEMU, a kernel and programs. Each such *part* is made from packages on first use, and
//! kept in the cache.
//!
//! May use: `arch`, `archive`, `child`, `elf`, `debian`, `util`.

mod cache;
mod lock;
mod part;
mod recipes;

pub use cache::folder as cache_folder;
pub use lock::Lock;
pub use part::{Flavour, Part};
pub use recipes::PROGRAMS;

use super::arch::Arch;
use super::child::Interrupt;
use crate::debian::{Lost, Package};
use crate::util::threads::lock;
use anyhow::{Context, Result};
use cache::{Cache, Source};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

/// The parts of one run.
pub struct Parts {
    source: Arc<Mutex<Source>>,
    interrupt: Interrupt,
    /// What it is held to.
    held: Option<Lock>,
    /// Whether a part that the lock lacks is taken all the same, and those that it has become the cache's own choice.
    is_filling: bool,
    used: Mutex<Lock>,
}

impl Parts {
    /// For a run of a guest, which gets nothing that its lock lacks.
    pub fn for_run(held: Option<Lock>, interrupt: Interrupt) -> Self {
        Self { source: Arc::default(), interrupt, held, is_filling: false, used: Mutex::default() }
    }

    /// For filling the cache. Later runs get the lock's packages without being told.
    pub fn for_filling(held: Option<Lock>, interrupt: Interrupt) -> Self {
        Self { is_filling: true, ..Self::for_run(held, interrupt) }
    }

    /// Whether it must be Debian's, even if the host has its own.
    pub(super) fn is_locked(&self, part: &Part, arch: Arch) -> bool {
        self.held.as_ref().is_some_and(|held| held.packages(part, arch).is_some())
    }

    /// Whether asking for it costs nothing that the user has not asked for.
    pub(super) fn is_at_hand(&self, part: &Part, arch: Arch) -> bool {
        match self.held {
            Some(_) => self.is_locked(part, arch),
            None => Cache::open().is_ok_and(|cache| cache.find(part, arch, None).is_some()),
        }
    }

    /// The part's program or kernel, or else its folder.
    pub fn get(&self, part: Part, arch: Arch) -> Result<PathBuf> {
        part.check(arch)?;
        let (key, cache, file) = (part.key(arch), Cache::open()?, part.file(arch));
        let held = self.held.as_ref().and_then(|held| held.packages(&part, arch)).map(<[Package]>::to_vec);
        if let Some(Lock { path, .. }) = self.held.as_ref().filter(|_| held.is_none() && !self.is_filling) {
            let (path, name) = (path.display(), part.name());
            anyhow::bail!("{path} lacks {name}; add it with `nvreach fetch --lock {path} --arch {arch} {name}`");
        }
        // What the cache has may be gone from the mirrors already, so a new lock takes their newest.
        let is_newest = held.is_none() && self.held.is_some();
        let found = cache.find(&part, arch, held.as_deref()).filter(|_| !is_newest);
        if found.is_none() || matches!(part, Part::Qemu | Part::Virtiofsd | Part::Depmod) {
            cache.check_programs_run()?;
        }
        let (folder, packages) = match found {
            Some(found) => found,
            None => {
                let (cache, source, is_held) = (cache.clone(), self.source.clone(), held.is_some());
                let failure = format!("cannot fetch {}{}", part.describe(), part.advice());
                let made =
                    self.interrupt.unless_raised(move || cache.make(&part, arch, held, is_newest, &mut lock(&source)));
                made.map_err(|error| if is_held && error.is::<Lost>() { error.context(LOST) } else { error })
                    .context(failure)?
            }
        };
        if self.is_filling {
            cache.choose(&key, &packages)?;
        }
        lock(&self.used).parts.insert(key, packages);
        Ok(file.map_or(folder.clone(), |file| folder.join(file)))
    }

    /// All that has been asked for.
    pub fn used(&self) -> Lock {
        lock(&self.used).clone()
    }
}

const LOST: &str = "the mirror has lost a package of the lock file, or its URL is wrong; set NVREACH_MIRROR to a snapshot of \
                    the archive from when that file was written, or delete the file and fetch today's packages";
