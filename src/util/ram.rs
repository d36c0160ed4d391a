//! A stretch of memory of any size, which is taken from the system only as it is written.
//!
//! It backs the namespaces that have no image, and the bare copy loop that `bench` compares them with.
#![allow(unsafe_code)]

use super::cache::{self, PAGE};
use super::threads::Pool;
use std::io;
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::Duration;
use vm_memory::{MmapRegion, VolatileMemory, VolatileSlice};

/// The size of a huge page.
const CHUNK: u64 = 2 << 20;
const PAGES: usize = CHUNK as usize / PAGE;
/// A chunk gets a huge page once half its pages have been written, which at worst doubles the cost.
const DENSE: u32 = 1 + PAGES as u32 / 2;
/// Past so many that wait for a huge page, a chunk goes without.
const MAX_COLLAPSES: usize = 65_536;
/// The kernel refuses a huge page while a write is still bringing in the chunk's other pages.
const COLLAPSE_TRIES: usize = 4;
static ZEROS: [u8; PAGE] = [0; PAGE];

/// A bit for each page of a chunk that has been written.
type Bitmap = [AtomicU64; PAGES / 64];

pub struct Ram {
    /// A counter for each chunk, then from `bitmaps` a [`Bitmap`] for each, then from `start` the
    /// data. A counter is 1 more than its bitmap has bits; or 0, and the chunk is then never
    /// touched, so that reading a vast range costs no page tables.
    region: Arc<MmapRegion>,
    bitmaps: usize,
    start: usize,
    size: u64,
}

fn advise(range: VolatileSlice, advice: libc::c_int) -> io::Result<()> {
    // SAFETY: the range lies in a private anonymous mapping of ours that is only ever accessed
    // as volatile memory, so no advice can invalidate a reference.
    let result = unsafe { libc::madvise(range.ptr_guard_mut().as_ptr().cast(), range.len(), advice) };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

fn fill_with_zeros(mut range: VolatileSlice) {
    while !range.is_empty() {
        range.copy_from(&ZEROS);
        let Ok(rest) = range.offset(PAGE) else { break };
        range = rest;
    }
}

/// Clears part of a page, without taking memory for one that has none.
fn clear(range: VolatileSlice) {
    let mut bytes = vec![0u8; range.len()];
    range.copy_to(&mut bytes);
    if bytes.iter().any(|byte| *byte != 0) {
        fill_with_zeros(range);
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

/// Splits a buffer where the range that it stands for crosses a multiple of `SIZE`.
#[inline(always)]
pub fn by_piece<const SIZE: u64>(
    mut offset: u64,
    mut buffer: VolatileSlice,
    visit: impl Fn(u64, VolatileSlice) -> io::Result<()>,
) -> io::Result<()> {
    while !buffer.is_empty() {
        let room = (SIZE - offset % SIZE) as usize;
        let (piece, rest) = buffer.split_at(room.min(buffer.len())).map_err(io::Error::other)?;
        visit(offset, piece)?;
        (offset, buffer) = (offset + piece.len() as u64, rest);
    }
    Ok(())
}

impl Ram {
    pub fn new(size: u64) -> io::Result<Self> {
        let chunks = size.div_ceil(CHUNK);
        let total =
            (chunks + 1).checked_mul(CHUNK + 4 + size_of::<Bitmap>() as u64).ok_or(io::ErrorKind::OutOfMemory)?;
        let region = MmapRegion::new(total as usize).map_err(io::Error::other)?;
        let (base, bitmaps) = (region.as_ptr() as usize, (4 * chunks as usize).next_multiple_of(size_of::<Bitmap>()));
        let start = (base + bitmaps + size_of::<Bitmap>() * chunks as usize).next_multiple_of(CHUNK as usize) - base;
        let _ = advise(region.as_volatile_slice(), libc::MADV_NOHUGEPAGE);
        Ok(Self { region: Arc::new(region), bitmaps, start, size })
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

    fn bitmap(&self, offset: u64) -> io::Result<&Bitmap> {
        self.written(offset)?;
        // SAFETY: the offset is in range, and `new` left an aligned bitmap for each chunk.
        Ok(unsafe { &*self.region.as_ptr().add(self.bitmaps).cast::<Bitmap>().add((offset / CHUNK) as usize) })
    }

    #[inline]
    fn is_blank(&self, offset: u64) -> io::Result<bool> {
        Ok(self.written(offset)?.load(Ordering::Acquire) == 0)
    }

    /// From `offset` up to the result, which is at most `end`, nothing has been written.
    pub fn next_data(&self, offset: u64, end: u64) -> u64 {
        let mut starts = chunks(offset, end - offset).map(|(at, _)| at);
        starts.find(|at| !self.is_blank(*at).unwrap_or(false)).unwrap_or(end)
    }

    pub fn mark_used(&self, offset: u64, length: u64) -> io::Result<()> {
        for (at, _) in chunks(offset, length) {
            self.written(at)?.fetch_max(1, Ordering::Release);
        }
        Ok(())
    }

    /// Notes a write within one chunk that is not dense yet.
    #[inline(never)]
    fn count_write(&self, offset: u64, length: usize) -> io::Result<()> {
        let (written, bitmap, within) = (self.written(offset)?, self.bitmap(offset)?, (offset % CHUNK) as usize);
        if written.load(Ordering::Relaxed) == 0 {
            written.fetch_max(1, Ordering::Release);
        }
        let is_new = |page: &usize| {
            let (word, bit) = (&bitmap[page / 64], 1 << (page % 64));
            word.load(Ordering::Relaxed) & bit == 0 && word.fetch_or(bit, Ordering::Relaxed) & bit == 0
        };
        let new = (within / PAGE..(within + length).div_ceil(PAGE)).filter(is_new).count() as u32;
        if new > 0 {
            let (before, chunk) = (written.fetch_add(new, Ordering::Release), offset - offset % CHUNK);
            // A huge page for the ragged end would take more than the size.
            if before < DENSE && before + new >= DENSE && chunk + CHUNK <= self.size {
                self.collapse(chunk);
            }
        }
        Ok(())
    }

    /// Asks for a huge page, in the background. The chunk goes back to NOHUGEPAGE, which keeps
    /// the page and lets the kernel merge the mapping again.
    #[cold]
    fn collapse(&self, offset: u64) {
        const MADV_COLLAPSE: libc::c_int = 25;
        static COLLAPSER: LazyLock<Arc<Pool>> = LazyLock::new(|| Pool::new("huge-pages", 1, 0));
        static WAITING: AtomicUsize = AtomicUsize::new(0);
        if WAITING.load(Ordering::Relaxed) >= MAX_COLLAPSES {
            return;
        }
        WAITING.fetch_add(1, Ordering::Relaxed);
        let (region, at) = (Arc::downgrade(&self.region), self.start + offset as usize);
        COLLAPSER.run(move || {
            WAITING.fetch_sub(1, Ordering::Relaxed);
            let Some(region) = region.upgrade() else { return };
            let Ok(chunk) = region.get_slice(at, CHUNK as usize) else { return };
            let Ok(written) = region.get_atomic_ref::<AtomicU32>(4 * (offset / CHUNK) as usize) else { return };
            for _ in 0..COLLAPSE_TRIES {
                // One that was deallocated in the meantime must not get its memory back.
                if written.load(Ordering::SeqCst) < DENSE {
                    return;
                }
                let _ = advise(chunk, libc::MADV_HUGEPAGE);
                let busy = advise(chunk, MADV_COLLAPSE).is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock);
                let _ = advise(chunk, libc::MADV_NOHUGEPAGE);
                if !busy {
                    return;
                }
                std::thread::sleep(Duration::from_millis(1));
            }
        });
    }

    #[inline]
    pub fn read(&self, offset: u64, into: VolatileSlice) -> io::Result<()> {
        by_piece::<CHUNK>(offset, into, |at, piece| {
            if self.is_blank(at)? {
                fill_with_zeros(piece)
            } else {
                cache::copy(self.slice(at, piece.len())?, piece)
            }
            Ok(())
        })
    }

    /// Other threads see it after a [`cache::fence`].
    #[inline]
    pub fn write(&self, offset: u64, from: VolatileSlice) -> io::Result<()> {
        by_piece::<CHUNK>(offset, from, |at, piece| {
            let dense = self.written(at)?.load(Ordering::Relaxed) >= DENSE;
            cache::stream(piece, self.slice(at, piece.len())?);
            if dense { Ok(()) } else { self.count_write(at, piece.len()) }
        })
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
            let page = rustix::param::page_size() as u64;
            let end = at + length as u64;
            let first = at.next_multiple_of(page).min(end);
            let last = (end - end % page).max(first);
            let part = |from: u64, to: u64| self.slice(from, (to - from) as usize);
            clear(part(at, first)?);
            clear(part(last, end)?);
            if last == first {
                continue;
            }
            // Its huge page is broken up, and has to be earned again.
            for word in self.bitmap(at)? {
                word.store(0, Ordering::Relaxed);
            }
            self.written(at)?.store((length < CHUNK as usize).into(), Ordering::SeqCst);
            if advise(part(first, last)?, libc::MADV_DONTNEED).is_err() {
                fill_with_zeros(part(first, last)?);
            }
        }
        Ok(())
    }
}
