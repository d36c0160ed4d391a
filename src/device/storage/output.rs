//! A file that we write from its start, such as a trace. It must be nobody's image, state file or topology.

use super::{STATE_MAGIC, locks};
use crate::util::files::FileId;
use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;

/// It is locked as an image is, for as long as it or a clone of its file is open.
pub struct Output {
    pub file: File,
    /// Whether it is where our standard output or error goes, and so has what others write.
    is_shared: bool,
}

impl Output {
    /// The file of an option, which may be one such as `/dev/stderr`.
    pub fn named(path: &Path) -> io::Result<Self> {
        let named = path.metadata().ok().filter(|found| found.is_file()).map(|found| FileId::of(&found));
        let is_named = |file: &File| file.metadata().is_ok_and(|found| Some(FileId::of(&found)) == named);
        let standard = [io::stdout().as_fd().try_clone_to_owned(), io::stderr().as_fd().try_clone_to_owned()];
        let shared = standard.into_iter().flatten().map(File::from).find(is_named);
        shared.map_or_else(|| Self::open(path), |file| Ok(Self { file, is_shared: true }))
    }

    /// The same for a writer that waits for room, and so must learn when a pipe's reader has gone.
    pub fn named_to_wait(path: &Path) -> io::Result<Self> {
        let is_fifo = path.metadata().is_ok_and(|found| found.file_type().is_fifo());
        match is_fifo.then(|| File::options().write(true).custom_flags(libc::O_NONBLOCK).open(path)) {
            Some(Ok(file)) => Ok(Self { file, is_shared: false }),
            _ => Self::named(path),
        }
    }

    /// Creates it if it is missing, and changes nothing in one that is there.
    pub fn open(path: &Path) -> io::Result<Self> {
        let kind = path.metadata().map(|metadata| metadata.file_type()).ok();
        if kind.is_some_and(|kind| kind.is_block_device()) {
            return Err(io::Error::other("it is a block device"));
        }
        // Opening a FIFO only to write would wait for its reader, and no signal would end the wait.
        let is_fifo = kind.is_some_and(|kind| kind.is_fifo());
        let file = File::options().read(is_fifo).write(true).create(true).truncate(false).open(path)?;
        if file.metadata()?.is_file() {
            let mut start = [0; STATE_MAGIC.len()];
            if File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok() && start == STATE_MAGIC {
                return Err(io::Error::other("it is an image's state file"));
            }
            // Where the file system has no locks, no image is served either.
            locks::take(&file, false).or_else(|error| if locks::is_in_use(&error) { Err(error) } else { Ok(()) })?;
        }
        Ok(Self { file, is_shared: false })
    }

    pub fn empty(self) -> io::Result<File> {
        if !self.is_shared && self.file.metadata()?.is_file() {
            self.file.set_len(0)?;
        }
        Ok(self.file)
    }
}
