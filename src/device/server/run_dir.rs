//! The folder of sockets: private to its user, held by one server, and cleaned up afterwards.

use super::StartError;
use crate::util::files::{self, Made};
use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

/// The size of `sun_path`, less its NUL.
const LONGEST_PATH: usize = 107;

/// SPDK's initiator takes a folder, and looks for `cntrl` in it.
pub fn controller_socket(dir: &Path, name: &str) -> PathBuf {
    dir.join(name).join("cntrl")
}

/// Where a tool that only looks gets a stand-in for the controller with that socket.
pub fn onlooker_socket(controller: &Path) -> PathBuf {
    controller.with_file_name("look")
}

pub fn control_socket(dir: &Path) -> PathBuf {
    dir.join("control")
}

pub fn management_socket(dir: &Path) -> PathBuf {
    dir.join("management")
}

/// The group's bits also stand for whoever an access control list names.
fn others_can_write(metadata: &fs::Metadata) -> bool {
    metadata.mode() & 0o022 != 0
}

/// Whoever can replace a socket, or a folder on the way to it, can pose as the device and read all of the guest's memory.
fn check_private(folder: &Path) -> Result<(), StartError> {
    let (user, metadata) = (rustix::process::geteuid(), folder.metadata().map_err(failed(folder))?);
    if metadata.uid() != user.as_raw() && !user.is_root() || others_can_write(&metadata) {
        let name = folder.display();
        return Err(StartError::Input(format!(
            "other users can write in {name}; name a new folder, or `chmod go-w` this one"
        )));
    }
    let spelt = std::path::absolute(folder).map_err(failed(folder))?;
    for path in [spelt, files::resolve(folder)] {
        let above: Vec<_> =
            path.ancestors().skip(1).filter_map(|above| Some((above, above.metadata().ok()?))).collect();
        // Nobody else gets past a folder that is closed to them. Above the sockets, the user's own group is trusted.
        let mut reachable = above.iter().rev().take_while(|(_, found)| found.mode() & 0o011 != 0);
        let writers =
            |found: &fs::Metadata| if found.gid() == rustix::process::getegid().as_raw() { 0o002 } else { 0o022 };
        if let Some((open, _)) =
            reachable.find(|(_, found)| found.mode() & writers(found) != 0 && found.mode() & libc::S_ISVTX == 0)
        {
            let (name, open) = (folder.display(), open.display());
            return Err(StartError::Input(format!(
                "other users can write in {open}, and so replace {name}; name a folder elsewhere, or `chmod +t {open}`"
            )));
        }
    }
    Ok(())
}

/// Whether `path` is a management endpoint's socket by its name and by its company. Nobody else can have put it there.
pub fn is_management_socket(path: &Path) -> bool {
    let is_socket = |path: &Path| path.symlink_metadata().is_ok_and(|metadata| metadata.file_type().is_socket());
    let is_private = |dir: &Path| dir.join(".").metadata().is_ok_and(|metadata| !others_can_write(&metadata));
    let is_run_dir = |dir: &Path| is_private(dir) && is_socket(&control_socket(dir));
    is_socket(path) && path.parent().is_some_and(|dir| path == management_socket(dir) && is_run_dir(dir))
}

/// The run directory that a controller's socket would be in, if its server is one of ours.
pub fn run_dir_of(controller: &Path) -> Option<PathBuf> {
    Some(controller.canonicalize().ok()?.parent()?.parent()?.to_owned())
}

/// The socket of a controller's stand-in, if its server is one of ours. A killed one leaves its sockets behind, so its
/// control socket must answer.
pub fn stand_in_for(controller: &Path) -> Option<PathBuf> {
    let whole = controller.canonicalize().ok().filter(|path| path.ends_with("cntrl"))?;
    // A socket's whole path may be too long to connect to.
    let near = if controller.is_symlink() { &whole } else { controller };
    let control = match near.parent().filter(|folder| folder.file_name().is_some() && !folder.is_symlink()) {
        Some(folder) => folder.with_file_name("control"),
        None => near.with_file_name("../control"),
    };
    let is_ours = onlooker_socket(near).exists() && UnixStream::connect(control).is_ok();
    is_ours.then(|| onlooker_socket(near))
}

pub struct RunDir {
    /// Sockets and folders, in the order in which they were made.
    made: Vec<Made>,
    _lock: File,
}

fn failed(path: &Path) -> impl Fn(io::Error) -> StartError {
    move |error| StartError::System(format!("{}: {error}", path.display()))
}

/// Whether a socket can be made at `path`: there is nothing there, or a socket that nobody serves.
pub fn check(path: &Path) -> Result<(), StartError> {
    let name = path.display();
    if path.as_os_str().len() > LONGEST_PATH {
        return Err(StartError::Input(format!(
            "{name} is longer than the {LONGEST_PATH} bytes that a socket's path may have"
        )));
    }
    match path.symlink_metadata() {
        Ok(metadata) if !metadata.file_type().is_socket() => {
            Err(StartError::System(format!("{name} is in the way, and is not a socket")))
        }
        Ok(_) if UnixStream::connect(path).is_ok() => {
            Err(StartError::System(format!("{name} is in use by a running server")))
        }
        _ => Ok(()),
    }
}

impl RunDir {
    pub fn claim(path: &Path) -> Result<Self, StartError> {
        // QEMU is given a socket's whole path as JSON, which holds only UTF-8.
        let whole = std::path::absolute(path).map_err(failed(path))?;
        if whole.to_str().is_none() {
            return Err(StartError::Input(format!("the run directory {whole:?} is not UTF-8, as QEMU needs it to be")));
        }
        let is_new = make_folder(path).map_err(failed(path))?;
        let lock = File::open(path).map_err(failed(path))?;
        if matches!(lock.try_lock(), Err(fs::TryLockError::WouldBlock)) {
            return Err(StartError::System(format!("{} is in use by a running server", path.display())));
        }
        // Only under the lock is a new folder ours to remove.
        let made = is_new.then(|| Made::new(path)).transpose().map_err(failed(path))?;
        let claimed = Self { made: made.into_iter().collect(), _lock: lock };
        check_private(path).map(|()| claimed)
    }

    /// Listens at a path that has passed [`check`], in place of any stale socket.
    pub fn bind(&mut self, path: &Path) -> Result<UnixListener, StartError> {
        let folder = path.parent().unwrap_or(path);
        if make_folder(folder).map_err(failed(folder))? {
            self.made.push(Made::new(folder).map_err(failed(folder))?);
        }
        check_private(folder)?;
        if path.symlink_metadata().is_ok_and(|found| found.file_type().is_socket()) {
            fs::remove_file(path).map_err(failed(path))?;
        }
        let (listener, made) = files::listen(path).map_err(failed(path))?;
        self.made.push(made);
        listener.set_nonblocking(true).map_err(failed(path))?;
        Ok(listener)
    }
}

/// Says whether it was missing.
fn make_folder(path: &Path) -> io::Result<bool> {
    DirBuilder::new().recursive(true).mode(0o700).create(path.parent().unwrap_or(path))?;
    match DirBuilder::new().mode(0o700).create(path) {
        Err(_) if path.is_dir() => Ok(false),
        made => made.map(|()| true),
    }
}

impl Drop for RunDir {
    fn drop(&mut self) {
        self.made.drain(..).rev().for_each(drop);
    }
}
