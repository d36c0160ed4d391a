//! A namespace in a raw image file or on a block device. The file is locked, and never truncated.
#![allow(unsafe_code)]

use crate::topology::NamespaceSpec;
use crate::topology::value::show_size;
use rustix::fs::{FallocateFlags, OFlags};
use std::fs::{File, TryLockError};
use std::io::{self, Seek, SeekFrom};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use vm_memory::VolatileSlice;

/// Formats that would be ruined by being served as raw, by their first bytes.
const OTHER_FORMATS: [(&[u8], &str); 4] =
    [(b"QFI\xfb", "qcow2"), (b"QED\0", "QED"), (b"KDMV", "VMDK"), (b"vhdxfile", "VHDX")];

pub struct Image {
    file: File,
    /// Linux reports a failed write-back once and then forgets the data, so a later sync
    /// would succeed and vouch for what is gone.
    sync_failed: AtomicBool,
}

impl Image {
    /// Opens the image, creating it if it is missing and has a size. Gives the size to serve.
    pub fn open(path: &Path, spec: &NamespaceSpec) -> io::Result<(Self, u64)> {
        // Without O_NONBLOCK, naming a FIFO would hang.
        let file = File::options()
            .read(true)
            .write(!spec.read_only)
            .create(!spec.read_only && spec.size.is_some())
            .truncate(false)
            .custom_flags(libc::O_NONBLOCK)
            .open(path)
            .map_err(|error| match error.kind() {
                io::ErrorKind::NotFound if spec.size.is_none() => {
                    io::Error::other("it does not exist; give a size to have it created")
                }
                _ => error,
            })?;
        let kind = file.metadata()?.file_type();
        if !kind.is_file() && !kind.is_block_device() {
            return Err(io::Error::other("it is neither a file nor a block device"));
        }
        rustix::fs::fcntl_setfl(&file, OFlags::empty())?;
        let image = Self { file, sync_failed: AtomicBool::new(false) };
        image.lock(spec.read_only)?;
        // Only under the lock: an image that was empty before it may have been filled since.
        let length = (&image.file).seek(SeekFrom::End(0))?;
        if !spec.raw {
            image.refuse_other_formats()?;
        }

        let (size, block) = (spec.size.unwrap_or(length), u64::from(spec.block_size.unwrap_or(512)));
        if size == 0 || size % block != 0 {
            return Err(io::Error::other(format!(
                "its {size} bytes are not a whole number of {block}-byte blocks; give a size"
            )));
        }
        if length == 0 && !spec.read_only {
            image.file.set_len(size)?;
            image.file.sync_all()?;
            // Best effort: a folder that we may write in need not be readable.
            let _ = path.parent().map(|folder| File::open(folder).and_then(|it| it.sync_all()));
        } else if length < size {
            let (length, size) = (show_size(length), show_size(size));
            return Err(io::Error::other(format!(
                "it holds {length}, less than the size of {size}; enlarge it or leave size out"
            )));
        }
        Ok((image, size))
    }

    /// Takes both kinds of lock, as they do not see each other: QEMU uses the second.
    fn lock(&self, shared: bool) -> io::Result<()> {
        let in_use = || io::Error::other("it is locked: another program, or another namespace, is using it");
        match if shared { self.file.try_lock_shared() } else { self.file.try_lock() } {
            Err(TryLockError::WouldBlock) => return Err(in_use()),
            Err(TryLockError::Error(error)) => return Err(error),
            Ok(()) => {}
        }
        match self.lock_range(if shared { libc::F_RDLCK } else { libc::F_WRLCK }) {
            Err(error) if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::EACCES)) => Err(in_use()),
            _ => Ok(()),
        }
    }

    fn lock_range(&self, kind: libc::c_int) -> io::Result<()> {
        let whole = libc::flock { l_type: kind as i16, l_whence: 0, l_start: 0, l_len: 0, l_pid: 0 };
        // SAFETY: the descriptor is ours, and the call only reads `whole`.
        if unsafe { libc::fcntl(self.fd(), libc::F_OFD_SETLK, &whole) } < 0 {
            Err(io::Error::last_os_error())
        } else {
            Ok(())
        }
    }

    /// Lets others have the file now, though old snapshots keep it open a moment longer.
    pub fn unlock(&self) {
        let _ = self.file.unlock();
        let _ = self.lock_range(libc::F_UNLCK);
    }

    fn refuse_other_formats(&self) -> io::Result<()> {
        let mut start = [0; 8];
        let length = self.file.read_at(&mut start, 0)?;
        match OTHER_FORMATS.iter().find(|(magic, _)| start[..length].starts_with(magic)) {
            None => Ok(()),
            Some((_, name)) => Err(io::Error::other(format!(
                "it is a {name} image, and only raw ones are served: convert it with `qemu-img convert -O raw`, \
                 or say format = \"raw\" if those bytes are the guest's own"
            ))),
        }
    }

    pub fn fd(&self) -> RawFd {
        self.file.as_raw_fd()
    }

    pub fn read(&self, offset: u64, into: VolatileSlice) -> io::Result<()> {
        // SAFETY: `repeat` passes a range inside the slice, which may be written.
        repeat(offset, into, |at, length, offset| unsafe { libc::pread(self.fd(), at.cast(), length, offset) })
    }

    pub fn write(&self, offset: u64, from: VolatileSlice) -> io::Result<()> {
        // SAFETY: `repeat` passes a range inside the slice.
        repeat(offset, from, |at, length, offset| unsafe { libc::pwrite(self.fd(), at.cast(), length, offset) })
    }

    pub fn sync(&self) -> io::Result<()> {
        self.note_sync(self.file.sync_data())
    }

    /// Judges a sync, whoever made it, in the light of earlier ones.
    pub fn note_sync(&self, outcome: io::Result<()>) -> io::Result<()> {
        if self.sync_failed.fetch_or(outcome.is_err(), Relaxed) {
            return outcome.and(Err(io::Error::other("an earlier sync failed, so data may have been lost")));
        }
        outcome
    }

    pub fn zero(&self, offset: u64, length: u64) -> io::Result<()> {
        if length == 0
            || rustix::fs::fallocate(&self.file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, offset, length)
                .is_ok()
        {
            return Ok(());
        }
        let zeros = vec![0; length.min(super::PIECE) as usize];
        (0..length).step_by(zeros.len()).try_for_each(|done| {
            self.file.write_all_at(&zeros[..zeros.len().min((length - done) as usize)], offset + done)
        })
    }

    /// Copies what `copy_file_range` will, and says how much. It declines overlaps and some pairs
    /// of file systems; a real fault shows again when the caller copies the rest.
    pub fn copy_in_kernel(&self, mut offset: u64, source: &Self, mut from: u64, length: u64) -> u64 {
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

/// Repeats a `pread` or `pwrite` until the whole slice is done.
fn repeat(offset: u64, slice: VolatileSlice, call: impl Fn(*mut u8, usize, i64) -> isize) -> io::Result<()> {
    let (first, mut done) = (slice.ptr_guard_mut().as_ptr(), 0);
    while done < slice.len() {
        match call(first.wrapping_add(done), slice.len() - done, (offset + done as u64) as i64) {
            0 => return Err(io::Error::other("the image has become shorter than its namespace")),
            moved @ 1.. => done += moved as usize,
            _ => match io::Error::last_os_error() {
                error if error.kind() == io::ErrorKind::Interrupted => {}
                error => return Err(error),
            },
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn after_one_failed_sync_none_succeeds() {
        let image = Image { file: tempfile::tempfile().unwrap(), sync_failed: AtomicBool::new(false) };
        image.sync().unwrap();
        image.note_sync(Err(io::Error::from_raw_os_error(libc::EIO))).unwrap_err();
        assert!(image.sync().unwrap_err().to_string().contains("an earlier sync failed"));
    }
}
