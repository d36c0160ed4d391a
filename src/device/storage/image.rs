//! A namespace in a raw image file or on a block device. The file is locked, and never truncated.
#![allow(unsafe_code)]

use super::identity::nanoseconds;
use super::sparse::{next_data, reserve, zero};
use super::{Companion, STATE_MAGIC, Syncer, device, locks};
use crate::util::files::{self, FileId, Made};
use crate::util::threads::lock;
use crate::util::value::show_size;
use rustix::fs::OFlags;
use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::iter::once;
use std::ops::Range;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex};
use std::time::SystemTime;
use vm_memory::VolatileSlice;

/// Formats that would be ruined by being served as raw, by their first bytes.
const OTHER_FORMATS: [(&[u8], &str); 4] =
    [(b"QFI\xfb", "qcow2"), (b"QED\0", "QED"), (b"KDMV", "VMDK"), (b"vhdxfile", "VHDX")];

/// The kernel's limit on the pieces of one read or write.
pub const MAX_PIECES: usize = 1024;

#[derive(Clone, Copy)]
pub struct ImageOptions {
    /// How much of it to serve; without a size, all of it.
    pub size: Option<u64>,
    /// What that must be a multiple of.
    pub block_size: u64,
    pub read_only: bool,
    /// Serve it as it is, even if it looks like another image format.
    pub raw: bool,
}

pub struct Image {
    /// Until [`Self::keep`], the files that were made for it. This is dropped first, so they go under their locks.
    made: Mutex<Option<Vec<Made>>>,
    /// It holds the locks.
    pub(super) file: File,
    /// Without links.
    pub path: PathBuf,
    /// The time after our last change to it, or else when it was opened.
    pub(super) own_change: AtomicU64,
    /// None if the image is read-only.
    pub(super) syncer: Option<Arc<Syncer>>,
    /// What keeps a block device ours.
    reservation: Mutex<Option<File>>,
    /// A block device discards only whole sectors. It is 1 for a file.
    sector: u64,
    /// Whether it was missing or empty when it was opened.
    pub is_new: bool,
    /// It is synced and unlocked with the image.
    companion: Mutex<Option<Arc<Companion>>>,
}

impl Image {
    /// Opens the image, creating it if it is missing and has a size. Gives the size to serve.
    pub fn open(path: &Path, options: ImageOptions) -> io::Result<(Self, u64)> {
        let path = &files::resolve(path);
        let (file, is_created) = open_or_create(path, options)?;
        let kind = file.metadata()?.file_type();
        if !kind.is_file() && !kind.is_block_device() {
            return Err(io::Error::other("it is neither a file nor a block device"));
        }
        rustix::fs::fcntl_setfl(&file, OFlags::empty())?;
        locks::take(&file, options.read_only)?;
        // Whoever had the lock before may have made the file, and removed it again.
        check_same(&file, &path.metadata()?)?;
        let is_device = kind.is_block_device();
        let mut image = Self {
            made: Mutex::new(Some(Vec::new())),
            path: path.clone(),
            own_change: nanoseconds(SystemTime::now()).into(),
            syncer: if options.read_only { None } else { Some(Arc::new(Syncer::new(reopen(&file, path)?, path))) },
            reservation: Mutex::new(if is_device && !options.read_only { Some(device::reserve(path)?) } else { None }),
            sector: if is_device { rustix::fs::ioctl_blksszget(&file)?.into() } else { 1 },
            is_new: false,
            companion: Mutex::default(),
            file,
        };
        // Only under the lock: an image that was empty before it may have been filled since.
        let length = (&image.file).seek(SeekFrom::End(0))?;
        if is_created && length == 0 {
            image.note_made(Made::new(path)?);
        }
        if is_device && length == 0 {
            return Err(io::Error::other("it is a block device with nothing in it"));
        }
        if !options.raw {
            image.refuse_other_formats()?;
        }

        let (size, block) = (options.size.unwrap_or(length), options.block_size);
        if size == 0 || size % block != 0 {
            return Err(io::Error::other(format!(
                "its {size} bytes are not a whole number of {block}-byte blocks; give a size"
            )));
        }
        if length == 0 && !options.read_only {
            image.is_new = true;
            image.file.set_len(size)?;
            image.note_own_change();
            sync_new(&image.file, path)?;
        } else if length < size {
            let (length, size) = (show_size(length), show_size(size));
            return Err(io::Error::other(format!(
                "it holds {length}, less than the size of {size}; enlarge it or leave size out"
            )));
        }
        Ok((image, size))
    }

    /// Once it is sure to be served: the files that were made for it stay, and it is told where its companion is.
    pub fn keep(&self) {
        lock(&self.made).take().into_iter().flatten().for_each(Made::keep);
        self.set_label(lock(&self.companion).as_ref().map(|companion| &*companion.path));
    }

    pub(super) fn note_made(&self, made: Made) {
        match &mut *lock(&self.made) {
            // The last goes first.
            Some(all) => all.insert(0, made),
            None => made.keep(),
        }
    }

    /// Lets others have the file now, though old snapshots keep it open a moment longer.
    pub(super) fn unlock(&self) {
        if let Some(companion) = &*lock(&self.companion) {
            companion.unlock();
        }
        lock(&self.reservation).take();
        locks::release(&self.file);
    }

    /// Has the file synced and unlocked with the image. `syncing` is a descriptor of it for that alone.
    pub(super) fn attach(&self, companion: Arc<Companion>, syncing: Option<File>) {
        if let Some((syncer, file)) = self.syncer.as_ref().zip(syncing) {
            syncer.add(file);
        }
        if lock(&self.made).is_none() {
            self.set_label(Some(&companion.path));
        }
        *lock(&self.companion) = Some(companion);
    }

    pub fn is_writable(&self) -> bool {
        self.syncer.is_some()
    }

    pub fn is_device(&self) -> bool {
        self.sector > 1
    }

    /// These two are for its state file, which sees to it that no command meets their work half done.
    pub fn read_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(bytes, offset)
    }

    /// Gives the range these bytes, or zeros if there are none.
    pub fn write_or_zero(&self, offset: u64, length: u64, bytes: &mut [u8]) -> io::Result<()> {
        if bytes.is_empty() { self.zero(offset, length) } else { self.write(offset, once(VolatileSlice::from(bytes))) }
    }

    /// Syncs it apart from its [`Syncer`], while it is being opened.
    pub fn sync_now(&self) -> io::Result<()> {
        self.file.sync_all()
    }

    /// Finds room on the disk for a range, so that writing it cannot fail half-way for lack of any.
    pub fn reserve(&self, offset: u64, length: u64) -> io::Result<()> {
        if self.is_device() { Ok(()) } else { reserve(&self.file, offset, length) }
    }

    /// The first stretch from `offset` on that is no hole. Where that cannot be told, all the rest is one.
    pub fn data_after(&self, offset: u64) -> Range<u64> {
        let start = next_data(&self.file, offset);
        start..rustix::fs::seek(&self.file, rustix::fs::SeekFrom::Hole(start)).unwrap_or(u64::MAX)
    }

    fn refuse_other_formats(&self) -> io::Result<()> {
        let mut start = [0; STATE_MAGIC.len()];
        let length = self.file.read_at(&mut start, 0)?;
        if start == STATE_MAGIC {
            return Err(io::Error::other(
                "it is an image's state file; say format = \"raw\" if those bytes are the guest's own",
            ));
        }
        match OTHER_FORMATS.iter().find(|(magic, _)| start[..length].starts_with(magic)) {
            None => Ok(()),
            Some((_, name)) => Err(io::Error::other(format!(
                "it is a {name} image, and only raw ones are served: convert it with `qemu-img convert -O raw`, \
                 or say format = \"raw\" if those bytes are the guest's own"
            ))),
        }
    }

    pub(super) fn fd(&self) -> RawFd {
        self.file.as_raw_fd()
    }

    pub(super) fn read<'a>(&self, offset: u64, into: impl Iterator<Item = VolatileSlice<'a>>) -> io::Result<()> {
        // SAFETY: `repeat` passes ranges inside the slices, which may be written.
        repeat(offset, into, |pieces, count, offset| unsafe { libc::preadv(self.fd(), pieces, count, offset) })
    }

    pub(super) fn write<'a>(&self, offset: u64, from: impl Iterator<Item = VolatileSlice<'a>>) -> io::Result<()> {
        // SAFETY: `repeat` passes ranges inside the slices.
        repeat(offset, from, |pieces, count, offset| unsafe { libc::pwritev(self.fd(), pieces, count, offset) })
    }

    pub(super) fn zero(&self, offset: u64, length: u64) -> io::Result<()> {
        zero(&self.file, self.sector, offset, length)
    }

    /// From `offset` up to the result, it is known to hold zeros.
    pub fn next_data(&self, offset: u64) -> u64 {
        next_data(&self.file, offset)
    }

    /// Copies what `copy_file_range` will, and says how much. It declines overlaps and some pairs
    /// of file systems; a real fault shows again when the caller copies the rest.
    pub(super) fn copy_in_kernel(&self, mut offset: u64, source: &Self, mut from: u64, length: u64) -> u64 {
        let mut done = 0;
        while done < length {
            let rest = (length - done) as usize;
            match rustix::fs::copy_file_range(&source.file, Some(&mut from), &self.file, Some(&mut offset), rest) {
                Ok(copied @ 1..) => done += copied as u64,
                _ => break,
            }
        }
        done
    }
}

/// Says whether it was this call that created the file.
fn open_or_create(path: &Path, ImageOptions { size, read_only, .. }: ImageOptions) -> io::Result<(File, bool)> {
    // Without O_NONBLOCK, naming a FIFO would hang.
    let open = |is_new| {
        File::options()
            .read(true)
            .write(!read_only)
            .create_new(is_new)
            .custom_flags(libc::O_NONBLOCK)
            .open(path)
            .map(|file| (file, is_new))
    };
    match open(false) {
        Err(error) if error.kind() == io::ErrorKind::NotFound && size.is_none() => {
            Err(io::Error::other("it does not exist; give a size to have it created"))
        }
        Err(error) if error.kind() == io::ErrorKind::NotFound && !read_only => match open(true) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => open(false),
            created => created,
        },
        opened => opened,
    }
}

pub(super) fn check_same(file: &File, other: &std::fs::Metadata) -> io::Result<()> {
    let is_same = FileId::of(&file.metadata()?) == FileId::of(other);
    if is_same { Ok(()) } else { Err(io::Error::other("it was replaced while it was being opened")) }
}

/// Makes a file that was just created outlast a crash.
pub(super) fn sync_new(file: &File, path: &Path) -> io::Result<()> {
    file.sync_all()?;
    // Best effort: a folder that we may write in need not be readable.
    if let Some(Ok(folder)) = path.parent().map(File::open) {
        let _ = folder.sync_all();
    }
    Ok(())
}

/// The same file, with a record of its own of which errors it has been told.
pub(super) fn reopen(file: &File, path: &Path) -> io::Result<File> {
    let again = File::options().write(true).custom_flags(libc::O_NONBLOCK).open(path)?;
    check_same(file, &again.metadata()?).map(|()| again)
}

/// Repeats a `preadv` or `pwritev` until every slice is done.
fn repeat<'a>(
    mut offset: u64,
    slices: impl Iterator<Item = VolatileSlice<'a>>,
    call: impl Fn(*const libc::iovec, libc::c_int, i64) -> isize,
) -> io::Result<()> {
    let as_piece =
        |slice: VolatileSlice| libc::iovec { iov_base: slice.ptr_guard_mut().as_ptr().cast(), iov_len: slice.len() };
    let mut pieces: Vec<_> = slices.filter(|slice| !slice.is_empty()).map(as_piece).collect();
    let mut first = 0;
    while first < pieces.len() {
        let count = (pieces.len() - first).min(MAX_PIECES);
        let mut moved = match call(pieces[first..].as_ptr(), count as libc::c_int, offset as i64) {
            0 => return Err(io::Error::other("the image has become shorter than its namespace")),
            moved @ 1.. => moved as usize,
            _ => match io::Error::last_os_error() {
                error if error.kind() == io::ErrorKind::Interrupted => continue,
                error => return Err(error),
            },
        };
        offset += moved as u64;
        while moved > 0 {
            let piece = &mut pieces[first];
            let done = moved.min(piece.iov_len);
            *piece = libc::iovec { iov_base: piece.iov_base.wrapping_add(done), iov_len: piece.iov_len - done };
            first += usize::from(piece.iov_len == 0);
            moved -= done;
        }
    }
    Ok(())
}
