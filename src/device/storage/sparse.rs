//! The holes of a file, and its room on the disk.

use rustix::fs::FallocateFlags;
use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

/// Punches a hole where it can, which is only in whole sectors.
pub(super) fn zero(file: &File, sector: u64, offset: u64, length: u64) -> io::Result<()> {
    let end = offset + length;
    let (first, last) = (offset.next_multiple_of(sector), end - end % sector);
    let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    if first < last && rustix::fs::fallocate(file, punch, first, last - first).is_ok() {
        write_zeros(file, offset, first)?;
        return write_zeros(file, last, end);
    }
    write_zeros(file, offset, end)
}

fn write_zeros(file: &File, start: u64, end: u64) -> io::Result<()> {
    let zeros = vec![0; (end - start).min(super::PIECE) as usize];
    for at in (start..end).step_by(super::PIECE as usize) {
        file.write_all_at(&zeros[..(end - at).min(super::PIECE) as usize], at)?;
    }
    Ok(())
}

/// Where the hole at `offset` ends; `offset` itself if it is in none, or if that cannot be told.
pub(super) fn next_data(file: &File, offset: u64) -> u64 {
    match rustix::fs::seek(file, rustix::fs::SeekFrom::Data(offset)) {
        Err(rustix::io::Errno::NXIO) => u64::MAX,
        found => found.unwrap_or(offset),
    }
}

/// A file system that cannot set room aside is left to find it when it is written.
pub(super) fn reserve(file: &File, offset: u64, length: u64) -> io::Result<()> {
    // This limit stops a write even inside the file, where `fallocate` does not look at it.
    if getrlimit(Resource::Fsize).current.is_some_and(|limit| offset + length > limit) {
        return Err(Errno::FBIG.into());
    }
    match rustix::fs::fallocate(file, FallocateFlags::KEEP_SIZE, offset, length) {
        Err(error @ (Errno::NOSPC | Errno::DQUOT | Errno::FBIG)) => Err(error.into()),
        _ => Ok(()),
    }
}
