//! What an image on a block device needs beyond one in a file.
#![allow(unsafe_code)]

use super::locks;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

/// Makes the device ours to write for as long as the result is open. Locks would not do, as a
/// mounted file system takes none, and a device can have several nodes.
pub fn reserve(path: &Path) -> io::Result<File> {
    let device = File::options().read(true).custom_flags(libc::O_EXCL).open(path).map_err(|error| {
        if error.raw_os_error() == Some(libc::EBUSY) {
            io::Error::other(format!("{}, or it is mounted", locks::in_use()))
        } else {
            error
        }
    })?;
    if is_read_only(&device) {
        return Err(io::Error::other("the device is read-only; say read_only = true"));
    }
    Ok(device)
}

/// Such a device can be opened for writing all the same.
fn is_read_only(device: &File) -> bool {
    const BLKROGET: libc::Ioctl = libc::_IO(0x12, 94);
    let mut flag: libc::c_int = 0;
    // SAFETY: the descriptor is open, and the call writes one int.
    unsafe { libc::ioctl(device.as_raw_fd(), BLKROGET, &mut flag) == 0 && flag != 0 }
}
