//! Keeps other programs off an image, and us off theirs.
//!
//! QEMU takes a shared lock on one byte for each thing that it does to a file, and on another for
//! each that it forbids others; it then looks for the opposite bytes. We do as it does for a
//! guest's disk. Other programs lock the whole file, with `flock` or with `fcntl`, and those two
//! do not see each other, so we take both as well.
#![allow(unsafe_code)]

use libc::{F_RDLCK, F_UNLCK, F_WRLCK, c_int};
use std::fs::{File, TryLockError};
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;

const QEMUS_BYTES: Range<i64> = 100..300;
const DOES: i64 = 100;
const FORBIDS: i64 = 200;
const READ: i64 = 0;
const WRITE: i64 = 1;
const RESIZE: i64 = 3;

pub fn in_use() -> io::Error {
    io::Error::new(io::ErrorKind::ResourceBusy, "it is locked: another program, or another namespace, is using it")
}

pub fn is_in_use(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::ResourceBusy
}

pub fn take(file: &File, read_only: bool) -> io::Result<()> {
    match if read_only { file.try_lock_shared() } else { file.try_lock() } {
        Err(TryLockError::WouldBlock) => return Err(in_use()),
        Err(TryLockError::Error(error)) => return Err(error),
        Ok(()) => {}
    }
    let (kind, does): (_, &[i64]) = if read_only { (F_RDLCK, &[READ]) } else { (F_WRLCK, &[READ, WRITE]) };
    let forbids = [WRITE, RESIZE];
    set(file, kind, 0, QEMUS_BYTES.start)?;
    set(file, kind, QEMUS_BYTES.end, 0)?;
    // Ours come first, so that of two who start together at least one sees the other.
    for byte in does.iter().map(|action| DOES + action).chain(forbids.map(|action| FORBIDS + action)) {
        set(file, F_RDLCK, byte, 1)?;
    }
    let mut opposites = does.iter().map(|action| FORBIDS + action).chain(forbids.map(|action| DOES + action));
    if opposites.any(|byte| is_held(file, byte)) { Err(in_use()) } else { Ok(()) }
}

pub fn release(file: &File) {
    let _ = file.unlock();
    let _ = set(file, F_UNLCK, 0, 0);
}

/// A length of 0 goes to the end. A file system without such locks has no other holders either.
fn set(file: &File, kind: c_int, start: i64, length: i64) -> io::Result<()> {
    match control(file, libc::F_OFD_SETLK, kind, start, length) {
        Err(error) if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::EACCES)) => Err(in_use()),
        _ => Ok(()),
    }
}

/// A shared lock on the whole file covers the byte too, but only says that somebody reads.
fn is_held(file: &File, byte: i64) -> bool {
    control(file, libc::F_OFD_GETLK, F_WRLCK, byte, 1)
        .is_ok_and(|found| c_int::from(found.l_type) != F_UNLCK && QEMUS_BYTES.contains(&found.l_start))
}

fn control(file: &File, command: c_int, kind: c_int, start: i64, length: i64) -> io::Result<libc::flock> {
    let mut lock = libc::flock { l_type: kind as i16, l_whence: 0, l_start: start, l_len: length, l_pid: 0 };
    // SAFETY: the descriptor is open, and the call touches only `lock`.
    if unsafe { libc::fcntl(file.as_raw_fd(), command, &mut lock) } < 0 {
        Err(io::Error::last_os_error())
    } else {
        Ok(lock)
    }
}
