//! A namespace in memory, which is taken from the system only as it is written.
#![allow(unsafe_code)]

use super::cache;
use crate::threads::Pool;
use crate::wire::PAGE;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use vm_memory::{MmapRegion, VolatileMemory, VolatileSlice};

/// The size of a huge page.
const CHUNK: u64 = 2 << 20;
/// A chunk gets a huge page once so many bytes were written to it, which at worst doubles the cost.
const DENSE: u32 = 1 << 20;
static ZEROS: [u8; PAGE] = [0; PAGE];
static COLLAPSER: Pool = Pool::new("huge-pages", 1, 0);

pub struct Ram {
    /// The data, from `start`; and before it a counter for each chunk, of the bytes written to
    /// it. A chunk at 0 is never touched, so that reading a vast namespace costs no page tables.
    region: Arc<MmapRegion>,
    start: usize,
    size: u64,
}

fn advise(range: VolatileSlice, advice: libc::c_int) -> bool {
    // SAFETY: the range lies in a private anonymous mapping of ours that is only ever accessed
    // as volatile memory, so no advice can invalidate a reference.
    unsafe { libc::madvise(range.ptr_guard_mut().as_ptr().cast(), range.len(), advice) == 0 }
}

fn fill_with_zeros(mut range: VolatileSlice) {
    while !range.is_empty() {
        range.copy_from(&ZEROS);
        let Ok(rest) = range.offset(PAGE) else { break };
        range = rest;
    }
}

/// Splits a range at chunk boundaries, into offsets and lengths.
#[inline]
fn chunks(mut offset: u64, length: u64) -> impl Iterator<Item = (u64, usize)> {
    let end = offset.saturating_add(length);
    std::iter::from_fn(move || {
        let (at, length) = (offset, (end - offset).min(CHUNK - offset % CHUNK));
        offset += length;
        (length > 0).then_some((at, length as usize))
    })
}

impl Ram {
    pub fn new(size: u64) -> io::Result<Self> {
        let chunks = size.div_ceil(CHUNK);
        let total = (chunks + 1).checked_mul(CHUNK + 4).ok_or(io::ErrorKind::OutOfMemory)?;
        let region = MmapRegion::new(total as usize).map_err(io::Error::other)?;
        let base = region.as_ptr() as usize;
        let start = (base + 4 * chunks as usize).next_multiple_of(CHUNK as usize) - base;
        advise(region.as_volatile_slice(), libc::MADV_NOHUGEPAGE);
        Ok(Self { region: Arc::new(region), start, size })
    }

    /// The bytes themselves. Whoever writes through this calls [`Self::mark_used`] afterwards.
    #[inline]
    pub fn slice(&self, offset: u64, length: usize) -> io::Result<VolatileSlice<'_>> {
        if offset.saturating_add(length as u64) > self.size {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        // SAFETY: `new` mapped `size` bytes from `start`, and the slice borrows the mapping's owner.
        Ok(unsafe { VolatileSlice::new(self.region.as_ptr().add(self.start + offset as usize), length) })
    }

    #[inline]
    fn written(&self, offset: u64) -> io::Result<&AtomicU32> {
        if offset >= self.size {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        // SAFETY: `new` left an aligned counter for each chunk, which is only accessed atomically.
        Ok(unsafe { &*self.region.as_ptr().cast::<AtomicU32>().add((offset / CHUNK) as usize) })
    }

    #[inline]
    fn is_blank(&self, offset: u64) -> io::Result<bool> {
        Ok(self.written(offset)?.load(Ordering::Acquire) == 0)
    }

    pub fn mark_used(&self, offset: u64, length: u64) -> io::Result<()> {
        chunks(offset, length).try_for_each(|(at, _)| self.written(at).map(|it| _ = it.fetch_max(1, Ordering::Release)))
    }

    #[inline]
    fn count_write(&self, offset: u64, length: usize) -> io::Result<()> {
        let (written, length) = (self.written(offset)?, length as u32);
        if written.load(Ordering::Relaxed) < DENSE {
            let before = written.fetch_add(length, Ordering::Release);
            if before < DENSE && before + length >= DENSE {
                self.collapse(offset - offset % CHUNK);
            }
        }
        Ok(())
    }

    /// Asks for a huge page, in the background. The chunk goes back to NOHUGEPAGE, which keeps
    /// the page and lets the kernel merge the mapping again.
    #[cold]
    fn collapse(&self, offset: u64) {
        const MADV_COLLAPSE: libc::c_int = 25;
        let (region, at) = (Arc::downgrade(&self.region), self.start + offset as usize);
        COLLAPSER.run(move || {
            let Some(region) = region.upgrade() else { return };
            let Ok(chunk) = region.get_slice(at, CHUNK as usize) else { return };
            // One that was deallocated in the meantime must not get its memory back.
            let written = region.get_atomic_ref::<AtomicU32>(4 * (offset / CHUNK) as usize);
            if written.is_ok_and(|it| it.load(Ordering::SeqCst) < DENSE) {
                return;
            }
            for advice in [libc::MADV_HUGEPAGE, MADV_COLLAPSE, libc::MADV_NOHUGEPAGE] {
                advise(chunk, advice);
            }
        });
    }

    #[inline]
    pub fn read(&self, offset: u64, into: VolatileSlice) -> io::Result<()> {
        for (at, length) in chunks(offset, into.len() as u64) {
            let piece = into.subslice((at - offset) as usize, length).map_err(io::Error::other)?;
            if self.is_blank(at)? {
                fill_with_zeros(piece)
            } else {
                self.slice(at, length)?.copy_to_volatile_slice(piece)
            }
        }
        Ok(())
    }

    /// Other threads see it after a [`cache::fence`].
    #[inline]
    pub fn write(&self, offset: u64, from: VolatileSlice) -> io::Result<()> {
        for (at, length) in chunks(offset, from.len() as u64) {
            let piece = from.subslice((at - offset) as usize, length).map_err(io::Error::other)?;
            cache::stream(piece, self.slice(at, length)?);
            self.count_write(at, length)?;
        }
        Ok(())
    }

    pub fn copy_from(&self, offset: u64, source: &Self, from: u64, length: u64) -> io::Result<()> {
        for (at, length) in chunks(from, length) {
            let to = offset + (at - from);
            if source.is_blank(at)? {
                self.zero(to, length as u64)?
            } else {
                self.write(to, source.slice(at, length)?)?
            }
        }
        Ok(())
    }

    pub fn zero(&self, offset: u64, length: u64) -> io::Result<()> {
        for (at, length) in chunks(offset, length) {
            if self.is_blank(at)? {
                continue;
            }
            if length == CHUNK as usize {
                self.written(at)?.store(0, Ordering::SeqCst);
            }
            let page = rustix::param::page_size() as u64;
            let end = at + length as u64;
            let first = at.next_multiple_of(page).min(end);
            let last = (end - end % page).max(first);
            let part = |from: u64, to: u64| self.slice(from, (to - from) as usize);
            fill_with_zeros(part(at, first)?);
            fill_with_zeros(part(last, end)?);
            if last > first && !advise(part(first, last)?, libc::MADV_DONTNEED) {
                fill_with_zeros(part(first, last)?);
            }
        }
        Ok(())
    }
}
