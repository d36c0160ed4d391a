//! What the file system can tell of an image: which file it is, when it last changed, and where its companion is.

use super::Image;
use rustix::fs::{XattrFlags, fgetxattr, fremovexattr, fsetxattr};
use rustix::time::{ClockId, clock_gettime};
use std::ffi::OsStr;
use std::fs::Metadata;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{SystemTime, UNIX_EPOCH};
use zerocopy::IntoBytes;

/// An extended attribute: the image's identity, and then the path of its companion. It goes with the inode, and so
/// with every name of the image.
const LABEL: &str = "user.nvreach.state";
const SECOND: u64 = 1_000_000_000;

/// All times here are in nanoseconds since 1970.
pub(super) fn nanoseconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |time| time.as_nanos() as u64)
}

/// Its ctime, which unlike its mtime no program can set.
pub(super) fn changed(metadata: &Metadata) -> u64 {
    (metadata.ctime() as u64).wrapping_mul(SECOND).wrapping_add(metadata.ctime_nsec() as u64)
}

/// Whether that time may be from the host's last run. A host sets its clock at boot from one that counts seconds.
pub fn predates_boot(time: u64) -> bool {
    let uptime = clock_gettime(ClockId::Boottime).tv_sec as u64 * SECOND;
    time < nanoseconds(SystemTime::now()).saturating_sub(uptime) + SECOND
}

impl Image {
    /// What tells this very file from a copy of it: its inode, and when that was made, where that is known.
    pub fn identity(&self) -> io::Result<[u64; 2]> {
        let metadata = self.file.metadata()?;
        Ok([metadata.ino(), metadata.created().map_or(0, nanoseconds)])
    }

    /// When it was last changed. A block device does not say.
    pub fn changed(&self) -> io::Result<Option<u64>> {
        Ok(Some(changed(&self.file.metadata()?)).filter(|_| !self.is_device()))
    }

    /// Comes after each change of ours.
    pub fn note_own_change(&self) {
        self.own_change.store(nanoseconds(SystemTime::now()), Relaxed);
    }

    /// As [`Self::changed`], unless that was somebody else's doing while we had it.
    pub fn left_by_us(&self) -> io::Result<Option<u64>> {
        Ok(self.changed()?.filter(|time| *time <= self.own_change.load(Relaxed)))
    }

    /// Its mtime.
    pub fn written(&self) -> io::Result<u64> {
        self.file.metadata()?.modified().map(nanoseconds)
    }

    pub fn has_hard_links(&self) -> io::Result<bool> {
        Ok(self.file.metadata()?.nlink() > 1)
    }

    /// Where its companion was when it was last served. A copy of the image has none, though it has the attribute.
    pub fn label(&self) -> Option<PathBuf> {
        let mut bytes = [0; 16 + libc::PATH_MAX as usize];
        let length = fgetxattr(&self.file, LABEL, &mut bytes).ok()?;
        let path = bytes[..length].strip_prefix(self.identity().ok()?.as_bytes())?;
        Some(OsStr::from_bytes(path).into())
    }

    /// Does nothing where the file system has no such attributes.
    pub(super) fn set_label(&self, companion: Option<&Path>) {
        let Ok(identity) = self.identity() else { return };
        if self.is_writable() && self.label().as_deref() != companion {
            let _ = match companion.map(|path| [identity.as_bytes(), path.as_os_str().as_bytes()].concat()) {
                Some(value) => fsetxattr(&self.file, LABEL, &value, XattrFlags::empty()),
                None => fremovexattr(&self.file, LABEL),
            };
            self.note_own_change();
        }
    }
}
