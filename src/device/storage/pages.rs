//! Memory in which a write can go to a fresh page and leave the old one as it was. That is how a write cache keeps
//! what a write replaces without copying it.

use crate::util::cache;
use crate::util::ram::{Ram, by_piece};
use crate::util::threads::lock;
use std::io;
use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::Ordering::{Acquire, Release};
use vm_memory::{Bytes, VolatileSlice};

pub const PAGE: u64 = 4096;
const ENTRY: u64 = size_of::<u32>() as u64;

/// Where the bytes of one page are.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Frame(u32);

impl Frame {
    /// That of a page which holds zeros. It is never written.
    const BLANK: Self = Self(0);

    #[inline]
    fn offset(self) -> u64 {
        u64::from(self.0) * PAGE
    }
}

/// A page's frame is changed only under a claim on all of the page, or from blank.
pub struct Pages {
    /// Each page's frame.
    table: Ram,
    frames: Ram,
    free: Mutex<Free>,
    /// What it was made for.
    size: u64,
    spare: u64,
}

struct Free {
    /// These still have their memory, and so are used first.
    resident: Vec<Frame>,
    returned: Vec<Frame>,
    unused: Range<u32>,
}

impl Free {
    #[inline]
    fn take(&mut self) -> io::Result<Frame> {
        let frame = self.resident.pop().or_else(|| self.returned.pop()).or_else(|| self.unused.next().map(Frame));
        frame.ok_or_else(|| io::ErrorKind::StorageFull.into())
    }
}

impl Pages {
    /// For `size` bytes, of which `spare` at most are kept in replaced frames at one time.
    pub fn new(size: u64, spare: u64) -> io::Result<Self> {
        let pages = size.div_ceil(PAGE);
        let frames = u32::try_from(1 + pages + spare.div_ceil(PAGE)).unwrap_or(u32::MAX);
        Ok(Self {
            table: Ram::new(pages * ENTRY)?,
            frames: Ram::new(Frame(frames).offset())?,
            free: Mutex::new(Free { resident: Vec::new(), returned: Vec::new(), unused: 1..frames }),
            size,
            spare,
        })
    }

    pub(super) fn blank_twin(&self) -> io::Result<Self> {
        Self::new(self.size, self.spare)
    }

    #[inline]
    fn frame(&self, page: u64) -> io::Result<Frame> {
        self.table.slice(page * ENTRY, ENTRY as usize)?.load(0, Acquire).map(Frame).map_err(io::Error::other)
    }

    /// Gives the frame that the page had.
    #[inline]
    fn set_frame(&self, page: u64, frame: Frame) -> io::Result<Frame> {
        let old = self.frame(page)?;
        if old == Frame::BLANK {
            self.table.mark_used(page * ENTRY, ENTRY)?;
        }
        self.table.slice(page * ENTRY, ENTRY as usize)?.store(frame.0, 0, Release).map_err(io::Error::other)?;
        Ok(old)
    }

    /// The bytes from `offset` on, as far as they are in its page.
    #[inline]
    pub(super) fn slice(&self, offset: u64, length: usize) -> io::Result<VolatileSlice<'_>> {
        let within = offset % PAGE;
        self.frames.slice(self.frame(offset / PAGE)?.offset() + within, length.min((PAGE - within) as usize))
    }

    #[inline]
    pub(super) fn read(&self, offset: u64, into: VolatileSlice) -> io::Result<()> {
        by_piece::<PAGE>(offset, into, |at, piece| self.frames.read(self.frame(at / PAGE)?.offset() + at % PAGE, piece))
    }

    #[inline]
    pub(super) fn write(&self, offset: u64, from: VolatileSlice) -> io::Result<()> {
        by_piece::<PAGE>(offset, from, |at, piece| {
            let frame = match self.frame(at / PAGE)? {
                Frame::BLANK => self.furnish(at / PAGE, piece.len() < PAGE as usize)?,
                frame => frame,
            };
            self.frames.write(frame.offset() + at % PAGE, piece)
        })
    }

    /// Gives a blank page a frame, unless one who writes another part of it has just done so.
    #[inline(never)]
    fn furnish(&self, page: u64, must_clear: bool) -> io::Result<Frame> {
        let mut free = lock(&self.free);
        if self.frame(page)? == Frame::BLANK {
            let frame = free.take()?;
            if must_clear {
                self.frames.write(frame.offset(), VolatileSlice::from(&mut [0; PAGE as usize][..]))?;
                cache::fence();
            }
            self.set_frame(page, frame)?;
        }
        self.frame(page)
    }

    pub(super) fn zero(&self, offset: u64, length: u64) -> io::Result<()> {
        let (end, mut freed) = (offset + length, Vec::new());
        let mut at = self.next_data(offset, end);
        while at < end {
            let part = (PAGE - at % PAGE).min(end - at);
            if part == PAGE {
                freed.push(self.set_frame(at / PAGE, Frame::BLANK)?);
            } else {
                self.frames.zero(self.frame(at / PAGE)?.offset() + at % PAGE, part)?;
            }
            at = self.next_data(at + part, end);
        }
        freed.sort_unstable();
        for run in freed.chunk_by(|a, b| a.0 + 1 == b.0) {
            self.frames.zero(run[0].offset(), run.len() as u64 * PAGE)?;
        }
        lock(&self.free).returned.extend(freed.into_iter().rev());
        Ok(())
    }

    /// From `offset` up to the result, which is at most `end`, every page is blank.
    pub(super) fn next_data(&self, offset: u64, end: u64) -> u64 {
        let (mut page, last) = (offset / PAGE, end.div_ceil(PAGE));
        while page < last && self.frame(page).is_ok_and(|frame| frame == Frame::BLANK) {
            page += 1;
            if (page * ENTRY).is_multiple_of(PAGE) {
                page = self.table.next_data(page * ENTRY, last * ENTRY) / ENTRY;
            }
        }
        (page * PAGE).clamp(offset, end)
    }

    /// Gives these pages fresh frames, and adds their old ones to `old`. The caller has claimed the pages, and writes
    /// every byte of them before it lets go. If this fails, nothing has changed.
    #[inline]
    pub fn replace(&self, pages: Range<u64>, old: &mut impl Extend<Frame>) -> io::Result<()> {
        let mut free = lock(&self.free);
        if ((free.resident.len() + free.returned.len() + free.unused.len()) as u64) < pages.end - pages.start {
            return Err(io::ErrorKind::StorageFull.into());
        }
        for page in pages {
            old.extend([self.set_frame(page, free.take()?)?]);
        }
        Ok(())
    }

    /// What a replaced frame holds.
    pub fn read_frame(&self, frame: Frame, bytes: &mut [u8]) -> io::Result<()> {
        self.frames.read(frame.offset(), VolatileSlice::from(bytes))
    }

    /// Takes back replaced frames.
    #[inline]
    pub fn release(&self, frames: impl Iterator<Item = Frame>) {
        lock(&self.free).resident.extend(frames.filter(|frame| *frame != Frame::BLANK));
    }
}
