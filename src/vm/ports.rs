//! The host's ends of the guest's serial ports, which are files that QEMU writes; and the logs of our children.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

/// A file that a child writes. It is held open, since a guest that shares its folder can remove or replace it.
pub struct Output(File);

impl Output {
    pub fn create(path: &Path) -> io::Result<Self> {
        File::options().read(true).write(true).create_new(true).open(path).map(Self)
    }

    pub fn writer(&self) -> io::Result<File> {
        self.0.try_clone()
    }

    /// All of it so far, as text.
    pub fn text(&self) -> String {
        let mut bytes = Vec::new();
        let _ = self.follow(Lines(&mut bytes), &AtomicBool::new(true));
        String::from_utf8_lossy(&bytes).into_owned()
    }

    /// Copies it as it grows, until `done`. QEMU never waits for a file, so a slow reader loses nothing.
    pub fn follow(&self, mut out: impl Write, done: &AtomicBool) -> io::Result<()> {
        let (mut buffer, mut offset) = ([0; 16 << 10], 0);
        loop {
            let last = done.load(Ordering::SeqCst);
            match self.0.read_at(&mut buffer, offset)? {
                0 if last => return Ok(()),
                0 => std::thread::sleep(Duration::from_millis(20)),
                length => {
                    out.write_all(&buffer[..length]).and_then(|()| out.flush())?;
                    offset += length as u64;
                }
            }
        }
    }
}

/// Leaves out the carriage returns that a serial console puts before each line feed.
pub struct Lines<W>(pub W);

impl<W: Write> Write for Lines<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let kept: Vec<u8> = bytes.iter().copied().filter(|byte| *byte != b'\r').collect();
        self.0.write_all(&kept).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}
