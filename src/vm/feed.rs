//! Passes our standard input to the guest's shell as it comes.
//!
//! A serial line has no end of file, and drops what the guest is too slow for. So the guest asks for each piece, and gets
//! its length in a line before it. A length of 0 is the end.
//!
//! May use: nothing.

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use std::fs::File;
use std::io::{self, Write, stdin};
use std::os::unix::fs::FileExt;

/// With its length, it fits the smallest FIFO.
const PIECE: usize = 4000;

/// One boot's place in the script.
pub struct Feed<'a> {
    /// All that has been read so far, for the boot after a power cut.
    kept: &'a File,
    offset: u64,
    port: File,
}

impl<'a> Feed<'a> {
    pub fn new(kept: &'a File, port: File) -> Self {
        Self { kept, offset: 0, port }
    }

    /// Sends the next piece if it is there, and says whether it has. It never waits.
    pub fn send(&mut self) -> io::Result<bool> {
        let mut piece = [0; PIECE];
        let mut length = self.kept.read_at(&mut piece, self.offset)?;
        if length == 0 {
            if poll(&mut [PollFd::new(&stdin(), PollFlags::IN)], Some(&Timespec::default())) != Ok(1) {
                return Ok(false);
            }
            length = match rustix::io::read(stdin(), &mut piece) {
                Err(Errno::AGAIN | Errno::INTR) => return Ok(false),
                read => read?,
            };
            self.kept.write_all_at(&piece[..length], self.offset)?;
        }
        self.offset += length as u64;
        self.port.write_all(&[format!("{length}\n").as_bytes(), &piece[..length]].concat()).map(|()| true)
    }
}
