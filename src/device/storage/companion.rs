//! A second file that goes with an image. It is locked as the image is, and synced and unlocked with it.

use super::{Image, image, locks};
use rustix::fs::OFlags;
use rustix::time::{ClockId, clock_gettime};
use std::fs::{File, Metadata};
use std::io::{self, ErrorKind::*};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

/// It has no claims of its own: whoever touches it holds one on the image.
pub struct Companion {
    file: File,
}

impl Companion {
    /// Changes nothing in the file. Gives None if there is none.
    pub fn open(path: &Path, image: &Image) -> io::Result<Option<Arc<Self>>> {
        let read_only = image.syncer.is_none();
        // Without O_NONBLOCK, naming a FIFO would hang.
        let file = match File::options().read(true).write(!read_only).custom_flags(libc::O_NONBLOCK).open(path) {
            Err(error) if matches!(error.kind(), NotFound | InvalidFilename) => return Ok(None),
            opened => opened?,
        };
        if !file.metadata()?.is_file() {
            return Err(io::Error::other("it is not a file"));
        }
        rustix::fs::fcntl_setfl(&file, OFlags::empty())?;
        locks::take(&file, read_only)?;
        Self { file }.attach(path, image).map(Some)
    }

    /// The file gets its name only once `fill` is done, so that nobody ever finds a part of it. It replaces nothing.
    pub fn create(path: &Path, image: &Image, fill: impl FnOnce(&Self) -> io::Result<()>) -> io::Result<Arc<Self>> {
        let mut builder = tempfile::Builder::new();
        // It holds some of the image's data, so nobody may read it who may not read that.
        builder.prefix(".nvreach").permissions(PermissionsExt::from_mode(image.metadata()?.mode() & 0o666 | 0o600));
        let (file, name) = builder.tempfile_in(path.parent().unwrap_or(Path::new(".")))?.into_parts();
        let companion = Self { file };
        locks::take(&companion.file, false)?;
        fill(&companion)?;
        companion.file.sync_all()?;
        name.persist_noclobber(path)?;
        image::sync_new(&companion.file, path)?;
        companion.attach(path, image)
    }

    fn attach(self, path: &Path, image: &Image) -> io::Result<Arc<Self>> {
        let syncing = image.syncer.as_ref().map(|_| image::reopen(&self.file, path)).transpose()?;
        let companion = Arc::new(self);
        image.attach(companion.clone(), syncing);
        Ok(companion)
    }

    pub(super) fn unlock(&self) {
        locks::release(&self.file);
    }

    /// Whether neither it nor its image has been changed since the host started, so that a crash may have parted them.
    pub fn predates_boot(&self, image: &Image) -> io::Result<bool> {
        let uptime = Duration::from_secs(clock_gettime(ClockId::Boottime).tv_sec as u64);
        let is_old = |metadata: Metadata| metadata.modified().map(|time| time.elapsed().is_ok_and(|age| age > uptime));
        Ok(is_old(self.file.metadata()?)? && (image.is_device() || is_old(image.metadata()?)?))
    }

    pub fn length(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    /// It is never made shorter.
    pub fn grow(&self, length: u64) -> io::Result<()> {
        if self.length()? < length { self.file.set_len(length) } else { Ok(()) }
    }

    pub fn read(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(bytes, offset).map_err(|error| match error.kind() {
            UnexpectedEof => io::Error::other("its state file has become too short"),
            _ => error,
        })
    }

    pub fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all_at(bytes, offset)
    }

    pub fn zero(&self, offset: u64, length: u64) -> io::Result<()> {
        image::zero(&self.file, 1, offset, length)
    }

    /// As [`Image::reserve`].
    pub fn reserve(&self, offset: u64, length: u64) -> io::Result<()> {
        image::reserve(&self.file, offset, length)
    }

    /// From `offset` up to the result, the file is known to hold zeros.
    pub fn next_data(&self, offset: u64) -> u64 {
        image::next_data(&self.file, offset)
    }
}
