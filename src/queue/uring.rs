//! A lane's io_uring, which moves data straight between an image and guest memory.
#![allow(unsafe_code)]

use super::{FileOp, FileVerb};
use io_uring::{IoUring, opcode, types};
use slab::Slab;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

const ENTRIES: u32 = 256;
/// The kernel's limit on the pieces of one read or write.
const MAX_PIECES: usize = 1024;

pub struct Uring {
    ring: IoUring,
    /// Each operation that the kernel has, with its owner's key. They keep its buffers alive.
    flying: Slab<(usize, FileOp)>,
}

impl Uring {
    pub fn new() -> io::Result<Self> {
        Ok(Self { ring: IoUring::new(ENTRIES)?, flying: Slab::with_capacity(ENTRIES as usize) })
    }

    /// Queues the operation, or gives it back if the ring cannot take it.
    pub fn push(&mut self, key: usize, op: FileOp) -> Result<(), FileOp> {
        let Some(image) = op.store.image().filter(|_| self.flying.len() < ENTRIES as usize) else { return Err(op) };
        let fd = types::Fd(image.fd());
        let entry = match &op.verb {
            FileVerb::Sync => opcode::Fsync::new(fd).flags(types::FsyncFlags::DATASYNC).build(),
            FileVerb::Read(data) | FileVerb::Write { data, .. } if data.iovecs().1 > MAX_PIECES => return Err(op),
            FileVerb::Read(data) => {
                opcode::Readv::new(fd, data.iovecs().0, data.iovecs().1 as u32).offset(op.offset).build()
            }
            FileVerb::Write { data, sync } => opcode::Writev::new(fd, data.iovecs().0, data.iovecs().1 as u32)
                .offset(op.offset)
                .rw_flags(if *sync { libc::RWF_DSYNC } else { 0 })
                .build(),
        };
        // SAFETY: `op` owns the descriptor, the iovecs and the mappings that they point into, and it
        // stays in `flying` until the kernel has completed the entry (see also `drop`).
        if unsafe { self.ring.submission().push(&entry.user_data(self.flying.vacant_key() as u64)) }.is_err() {
            return Err(op);
        }
        self.flying.insert((key, op));
        Ok(())
    }

    /// Hands the queued operations to the kernel. Those that it declines stay queued for next time.
    pub fn submit(&mut self) {
        if self.has_unsubmitted() {
            let _ = self.ring.submit();
        }
    }

    pub fn has_unsubmitted(&mut self) -> bool {
        !self.ring.submission().is_empty()
    }

    /// A finished operation, with its key and the bytes moved.
    pub fn reap(&mut self) -> Option<(usize, FileOp, io::Result<usize>)> {
        let entry = self.ring.completion().next()?;
        let (key, op) = self.flying.try_remove(entry.user_data() as usize)?;
        Some((key, op, usize::try_from(entry.result()).map_err(|_| io::Error::from_raw_os_error(-entry.result()))))
    }

    /// Readable when there is something to reap; none if nothing is flying.
    pub fn fd(&self) -> Option<BorrowedFd<'_>> {
        // SAFETY: the ring owns the descriptor, and the result borrows the ring.
        (!self.flying.is_empty()).then(|| unsafe { BorrowedFd::borrow_raw(self.ring.as_raw_fd()) })
    }
}

impl Drop for Uring {
    /// Lanes are drained before they are dropped, so this finds only syncs, which have no buffer.
    /// Anything else is leaked rather than freed under the kernel.
    fn drop(&mut self) {
        self.flying.drain().filter(|(_, op)| !matches!(op.verb, FileVerb::Sync)).for_each(std::mem::forget);
    }
}
