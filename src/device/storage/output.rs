//! A file that we write from its start, such as a trace. It must be nobody's image, state file or topology.

use super::{STATE_MAGIC, locks};
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

/// It is locked as an image is, for as long as it or a clone of its file is open.
pub struct Output {
    pub file: File,
}

impl Output {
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
        Ok(Self { file })
    }

    pub fn empty(self) -> io::Result<File> {
        if self.file.metadata()?.is_file() {
            self.file.set_len(0)?;
        }
        Ok(self.file)
    }
}
