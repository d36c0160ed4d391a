//! The private folder that has everything which one run makes.
//!
//! May use: nothing.

use anyhow::{Context, Result};
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;
use tempfile::TempDir;

const PREFIX: &str = "nvreach-";
/// Written once the folder is locked. It names the boot of the kernel that holds the lock.
const MARK: &str = ".nvreach-run";
/// The lock of another kernel's run cannot be seen, as in a folder that is shared with a guest.
const LONGEST_RUN: Duration = Duration::from_secs(7 * 86_400);

/// It is removed when this is dropped, or after `kill -9` by the next run.
pub struct Scratch {
    dir: TempDir,
    _lock: File,
}

impl Scratch {
    pub fn new() -> Result<Self> {
        let (place, boot) = (std::env::temp_dir(), fs::read("/proc/sys/kernel/random/boot_id").unwrap_or_default());
        for entry in fs::read_dir(&place).into_iter().flatten().flatten() {
            if entry.file_name().as_encoded_bytes().starts_with(PREFIX.as_bytes()) {
                let _ = remove_if_abandoned(&entry.path(), &boot);
            }
        }
        let make = || -> io::Result<Self> {
            let dir =
                tempfile::Builder::new().prefix(PREFIX).permissions(PermissionsExt::from_mode(0o700)).tempdir()?;
            let lock = File::open(&dir)?;
            if lock.lock_shared().is_ok() {
                fs::write(dir.path().join(MARK), &boot)?;
            }
            Ok(Self { dir, _lock: lock })
        };
        make().with_context(|| format!("cannot make a temporary folder in {}", place.display()))
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }
}

fn remove_if_abandoned(path: &Path, boot: &[u8]) -> io::Result<()> {
    let open = |path: &Path, flags| File::options().read(true).custom_flags(libc::O_NOFOLLOW | flags).open(path);
    let folder = open(path, libc::O_DIRECTORY)?;
    if folder.metadata()?.uid() != rustix::process::geteuid().as_raw() {
        return Ok(());
    }
    let (mark, mut its_boot) = (open(&path.join(MARK), libc::O_NONBLOCK)?, Vec::new());
    (&mark).take(64).read_to_end(&mut its_boot)?;
    let is_old = mark.metadata()?.modified()?.elapsed().is_ok_and(|age| age > LONGEST_RUN);
    if (its_boot == boot || is_old) && folder.try_lock().is_ok() { fs::remove_dir_all(path) } else { Ok(()) }
}
