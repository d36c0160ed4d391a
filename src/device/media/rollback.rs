//! What a power cut does to a namespace with a volatile write cache: it puts back what the lost writes replaced.

use super::cache::{Before, Cache, Deed, Entry};
use super::fates::Terms;
use super::records::stride;
use super::{Batch, Blocks, Held, Media};
use crate::device::diagnostics::Refusal;
use crate::device::storage::{Claiming, Frame, PAGE, StoreError};
use rangemap::RangeSet;
use std::ops::Range;

/// Of a namespace's writes, where a command that is longer than a [`super::PIECE`] counts as several.
#[derive(Default)]
pub struct Losses {
    /// How many were in the cache, how many of those were lost whole, and how many in part.
    pub cached: u64,
    pub lost: u64,
    pub torn: u64,
    /// Those that no longer hold what was last written to them.
    pub blocks: RangeSet<u64>,
    /// Each zone whose write pointer has gone back, and where that is now.
    pub pointers: Vec<(u32, u64)>,
    /// Why some writes that were to be lost have survived.
    pub failure: Option<String>,
}

impl Media<'_> {
    /// Gives nothing if it has no such cache, or has been deleted or erased meanwhile.
    pub fn lose_power(self, claiming: Claiming, terms: Terms) -> Option<Losses> {
        let (ledger, cache) = self.ledger.zip(self.cache())?;
        let held = self.claim_to_write(claiming, Blocks { first: 0, count: ledger.shape.blocks() }).ok()?;
        let mut log = cache.take();
        let mut fates = terms.decide(&log, cache.zone_size);
        // From the newest on, so that each step leaves a state which the cut might have chosen.
        let (mut losses, mut settled) = (Losses::default(), RangeSet::new());
        for (entry, lost) in log.entries.iter().zip(&fates.lost).rev().filter(|(entry, _)| entry.deed != Deed::Commit) {
            let (all, mut lost) = (entry.blocks.range(), lost.clone());
            let pages =
                if let Before::Frames = entry.before { self.format.bytes(entry.blocks.count) / PAGE } else { 0 };
            let frames: Vec<Frame> = log.frames.drain(log.frames.len() - pages as usize..).collect();
            let undone: Vec<_> = lost.iter().flat_map(|range| settled.gaps(range)).collect();
            match put_back(&held, cache, entry, &frames, &undone) {
                Ok(()) => losses.blocks.extend(undone),
                Err(refusal) => {
                    losses.failure.get_or_insert(refusal.cause.clone());
                    lost.clear();
                    let zone = cache.zone_size.filter(|_| entry.deed == Deed::Write).map(|size| all.start / size);
                    if let Some(pointer) = zone.and_then(|zone| fates.pointers.get_mut(&zone)) {
                        *pointer = all.end.max(*pointer);
                    }
                }
            }
            if let Some(pages) = &cache.pages {
                pages.release(frames.into_iter());
            }
            let kept: Vec<_> = lost.gaps(&all).collect();
            losses.cached += 1;
            losses.lost += u64::from(kept.is_empty());
            losses.torn += u64::from(!kept.is_empty() && !lost.is_empty());
            settled.extend(kept);
        }
        if let Some(zones) = &ledger.zones {
            let pointers = fates.pointers.into_iter().map(|(zone, pointer)| (zone as u32, pointer));
            losses.pointers = pointers.filter(|(zone, pointer)| zones.rewind(&held, *zone, *pointer)).collect();
        }
        Some(losses)
    }
}

/// Gives `undone`, which are blocks of the entry, what they held before it. That is one change, so it is as atomic
/// as the write was.
fn put_back(held: &Held, cache: &Cache, entry: &Entry, frames: &[Frame], undone: &[Range<u64>]) -> Result<(), Refusal> {
    if undone.is_empty() {
        return Ok(());
    }
    let (format, mut replaced) = (cache.format, Batch::default());
    if let Some(pages) = &cache.pages {
        replaced.data.resize(frames.len() * PAGE as usize, 0);
        for (frame, bytes) in frames.iter().zip(replaced.data.chunks_mut(PAGE as usize)) {
            pages.read_frame(*frame, bytes).map_err(StoreError::Reading)?;
        }
    }
    let before = if let Before::Bytes(batch) = &entry.before { batch } else { &replaced };
    let mut now = Batch::default();
    held.read_as_stored(entry.blocks, &mut now)?;
    let parts = [
        (&mut now.data, &before.data, format.block_size() as usize),
        (&mut now.records, &before.records, stride(format)),
    ];
    for (now, before, size) in parts {
        let place = |block: u64| (block - entry.blocks.first) as usize * size;
        for bytes in undone.iter().map(|range| place(range.start)..place(range.end)) {
            match before.get(bytes.clone()) {
                Some(before) => now[bytes].copy_from_slice(before),
                None => now[bytes].fill(0),
            }
        }
    }
    held.restore(entry.blocks, now)
}
