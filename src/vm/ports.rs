//! The host's ends of the guest's serial ports, which are files and FIFOs that QEMU opens; and the logs of our children.
//!
//! May use: nothing.

use rustix::fs::{CWD, FallocateFlags, MemfdFlags, Mode, fallocate, memfd_create, mkfifoat};
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, symlink};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

const CHUNK: usize = 16 << 10;
/// A longer line is taken for several.
const LONGEST_LINE: usize = 8 << 10;
const LONGEST_LOG: u64 = 64 << 10;
/// An output that is shorter stays whole after it has been read.
pub const KEPT: u64 = 1 << 20;
/// How much of a port's output may wait in memory for its reader.
pub const MOST_UNREAD: u64 = 256 << 20;

/// A new file that no disk holds.
pub fn in_memory() -> io::Result<File> {
    Ok(memfd_create("nvreach", MemfdFlags::CLOEXEC)?.into())
}

/// By which a child can open a file for as long as we have it open, whatever has become of its name.
pub fn path_of(file: &File) -> io::Result<PathBuf> {
    Ok(Path::new("/proc/self/fd").canonicalize()?.join(file.as_raw_fd().to_string()))
}

/// A file that a child writes, so the child never waits and a slow reader loses nothing. It is held open, since a guest
/// that shares its folder can remove or replace it.
pub struct Output {
    file: File,
    offset: u64,
}

impl Output {
    pub fn create(path: &Path) -> io::Result<Self> {
        File::options().read(true).write(true).create_new(true).open(path).map(|file| Self { file, offset: 0 })
    }

    /// For a port, since QEMU drops in silence what a full disk does not take. `path` becomes a link to it.
    pub fn in_memory(path: &Path) -> io::Result<Self> {
        let file = in_memory()?;
        symlink(path_of(&file)?, path)?;
        Ok(Self { file, offset: 0 })
    }

    pub fn writer(&self) -> io::Result<File> {
        self.file.try_clone()
    }

    /// Its last part, as text.
    pub fn tail(&self) -> String {
        let length = self.file.metadata().map_or(0, |found| found.len());
        let mut bytes = vec![0; length.min(LONGEST_LOG) as usize];
        let _ = self.file.read_exact_at(&mut bytes, length.saturating_sub(LONGEST_LOG));
        String::from_utf8_lossy(&bytes).into()
    }

    /// Some of what has not been read yet. The room of what has been read is given back.
    pub fn next(&mut self) -> Vec<u8> {
        let (mut bytes, before) = (vec![0; CHUNK], self.offset);
        let length = self.file.read_at(&mut bytes, self.offset).unwrap_or(0);
        bytes.truncate(length);
        self.offset += length as u64;
        if before / KEPT != self.offset / KEPT {
            let _ = fallocate(&self.file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, 0, self.offset);
        }
        bytes
    }

    /// Passes it on as it grows, until `done`. Unparking the thread has it look at once.
    pub fn follow(&mut self, done: &AtomicBool, mut take: impl FnMut(&[u8])) {
        loop {
            let is_last = done.load(Ordering::SeqCst);
            match &self.next()[..] {
                [] if is_last => return,
                [] => std::thread::park_timeout(Duration::from_millis(10)),
                bytes => take(bytes),
            }
        }
    }
}

/// Whether an output, of which this is a writer, holds more than [`MOST_UNREAD`].
pub fn is_overfull(writer: &File) -> bool {
    writer.metadata().is_ok_and(|found| found.blocks() * 512 > MOST_UNREAD)
}

/// Gathers bytes into lines, each with its end.
#[derive(Default)]
pub struct Lines(Vec<u8>);

impl Lines {
    pub fn add(&mut self, bytes: &[u8], mut take: impl FnMut(&[u8])) {
        for piece in bytes.split_inclusive(|byte| *byte == b'\n') {
            self.0.extend(piece);
            if piece.ends_with(b"\n") || self.0.len() > LONGEST_LINE {
                take(&std::mem::take(&mut self.0));
            }
        }
    }

    /// What has no end yet.
    pub fn rest(self) -> Vec<u8> {
        self.0
    }
}

/// A FIFO from which QEMU feeds a port. Opened for reading too, it waits for nobody, and a guest that reads nothing
/// cannot stop us.
pub fn input(path: &Path) -> io::Result<File> {
    mkfifoat(CWD, path, Mode::RUSR | Mode::WUSR)?;
    File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).open(path)
}
