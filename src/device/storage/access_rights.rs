//! Who may open the file that goes with an image: nobody who may not open the image.

use rustix::fs::{XattrFlags, fgetxattr, fremovexattr, fsetxattr};
use std::fs::{File, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};

const ACL: &str = "system.posix_acl_access";
/// Reading and writing, by the group and by everybody else.
const OTHERS: u32 = 0o066;

/// Empty if it has none.
fn acl(file: &File) -> Vec<u8> {
    let mut bytes = vec![0; 1 << 16];
    let length = fgetxattr(file, ACL, &mut bytes[..]).unwrap_or(0);
    bytes.truncate(length);
    bytes
}

/// Gives `file` the image's owner and group as far as we may, and says which bits of [`OTHERS`] it can then have.
/// Folders on the way to the image may be what keeps others out, so it can have none unless it `is_beside` that.
fn allowed(file: &File, image: &File, is_beside: bool) -> io::Result<u32> {
    let (ours, theirs) = (file.metadata()?, image.metadata()?);
    if !is_beside {
        return Ok(0);
    }
    if ours.uid() != theirs.uid() {
        let _ = fchown(file, Some(theirs.uid()), None);
    }
    let has_group = ours.gid() == theirs.gid() || fchown(file, None, Some(theirs.gid())).is_ok();
    let (mode, list) = (theirs.mode(), acl(image));
    Ok(match acl(file) == list {
        true if has_group => mode & OTHERS,
        // What the image gives to its group and to everybody else alike.
        true if list.is_empty() => (mode & mode >> 3 & 0o006) * 0o011,
        _ => 0,
    })
}

/// For a new file of mode 600, which is still empty.
pub(super) fn inherit(file: &File, image: &File, is_beside: bool) -> io::Result<()> {
    let _ = match acl(image) {
        list if list.is_empty() => fremovexattr(file, ACL),
        list => fsetxattr(file, ACL, &list, XattrFlags::empty()),
    };
    // A file system that takes no mode has one for all its files.
    let _ = file.set_permissions(Permissions::from_mode(0o600 | allowed(file, image, is_beside)?));
    narrow(file, image, is_beside)
}

/// Takes away what the image does not give, or no longer does.
pub(super) fn narrow(file: &File, image: &File, is_beside: bool) -> io::Result<()> {
    let (allowed, mode) = (allowed(file, image, is_beside)?, file.metadata()?.mode() & 0o777);
    if mode & OTHERS & !allowed == 0 {
        return Ok(());
    }
    let narrowed = file.set_permissions(Permissions::from_mode(mode & (0o700 | allowed)));
    narrowed
        .map_err(|error| io::Error::other(format!("it is open to more users than its image, and stays so: {error}")))
}
