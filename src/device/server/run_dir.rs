//! The folder of sockets: private to its user, held by one server, and cleaned up afterwards.

use super::StartError;
use std::fs::{self, DirBuilder, File, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

/// The size of `sun_path`, less its NUL.
const LONGEST_PATH: usize = 107;

/// SPDK's initiator takes a folder, and looks for `cntrl` in it.
pub fn controller_socket(dir: &Path, name: &str) -> PathBuf {
    dir.join(name).join("cntrl")
}

pub fn control_socket(dir: &Path) -> PathBuf {
    dir.join("control")
}

pub fn management_socket(dir: &Path) -> PathBuf {
    dir.join("management")
}

fn anybody_can_write(metadata: &fs::Metadata) -> bool {
    metadata.mode() & 0o002 != 0
}

/// Whether `path` is a management endpoint's socket by its name and by its company. Nobody else can have put it there.
pub fn is_management_socket(path: &Path) -> bool {
    let is_socket = |path: &Path| path.symlink_metadata().is_ok_and(|metadata| metadata.file_type().is_socket());
    let is_private = |dir: &Path| dir.join(".").metadata().is_ok_and(|metadata| !anybody_can_write(&metadata));
    let is_run_dir = |dir: &Path| is_private(dir) && is_socket(&control_socket(dir));
    is_socket(path) && path.parent().is_some_and(|dir| path == management_socket(dir) && is_run_dir(dir))
}

/// The run directory that a controller's socket would be in, if its server is one of ours.
pub fn run_dir_of(controller: &Path) -> Option<PathBuf> {
    Some(controller.canonicalize().ok()?.parent()?.parent()?.to_owned())
}

pub struct RunDir {
    path: PathBuf,
    created: bool,
    sockets: Vec<PathBuf>,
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
        let created = !path.exists();
        DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(failed(path))?;
        let lock = File::open(path).map_err(failed(path))?;
        let metadata = lock.metadata().map_err(failed(path))?;
        // Whoever can replace a socket can pose as the device, and read all of the guest's memory.
        let user = rustix::process::geteuid();
        if metadata.uid() != user.as_raw() && !user.is_root() || anybody_can_write(&metadata) {
            return Err(StartError::Input(format!(
                "other users can write in {}; name a folder of your own inside it",
                path.display()
            )));
        }
        if matches!(lock.try_lock(), Err(fs::TryLockError::WouldBlock)) {
            return Err(StartError::System(format!("{} is in use by a running server", path.display())));
        }
        Ok(Self { path: path.into(), created, sockets: Vec::new(), _lock: lock })
    }

    /// Listens at a path that has passed [`check`], in place of any stale socket.
    pub fn bind(&mut self, path: &Path) -> Result<UnixListener, StartError> {
        let bind = || {
            DirBuilder::new().recursive(true).mode(0o700).create(path.parent().unwrap_or(&self.path))?;
            let _ = fs::remove_file(path);
            let listener = UnixListener::bind(path)?;
            fs::set_permissions(path, Permissions::from_mode(0o600))?;
            listener.set_nonblocking(true)?;
            Ok(listener)
        };
        let listener = bind().map_err(failed(path))?;
        self.sockets.push(path.into());
        Ok(listener)
    }
}

impl Drop for RunDir {
    /// Folders go only if they are empty.
    fn drop(&mut self) {
        for socket in &self.sockets {
            let _ = fs::remove_file(socket);
            if let Some(folder) = socket.parent()
                && folder != self.path
            {
                let _ = fs::remove_dir(folder);
            }
        }
        if self.created {
            let _ = fs::remove_dir(&self.path);
        }
    }
}
