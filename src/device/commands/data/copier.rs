//! Moves a copy's ranges, once they have been checked.

use crate::device::diagnostics::{Outcome, Refusal};
use crate::device::queue::check_cancelled;
use crate::device::storage::{Claiming, Extent, Store, StoreError};
use crate::topology::Failure;
use std::iter::once;
use std::sync::atomic::AtomicBool;
use vm_memory::VolatileSlice;

/// How much is copied under one claim, and between two looks at whether the command has ended.
const STRIDE: u64 = 1 << 20;

/// How far a copy has come, so that a worker can go on where a polling thread had to stop.
pub struct Copier {
    start: u64,
    /// The destination is written in whole units, so that no block is ever seen or left half done.
    unit: u64,
    fail_at: Option<(u8, Failure)>,
    written: u64,
    range: u32,
    /// The bytes of that range that have been read.
    taken: u64,
    /// A unit that ranges of memory have filled only in part, and the range with which it began.
    partial: Vec<u8>,
    partial_from: u32,
}

impl Copier {
    #[inline]
    pub fn new(start: u64, unit: u64, fail_at: Option<(u8, Failure)>) -> Self {
        Self { start, unit, fail_at, written: 0, range: 0, taken: 0, partial: Vec::new(), partial_from: 0 }
    }

    /// Takes each range's store, start and length. Gives nothing if it would have had to wait. On
    /// failure, dword 0 is the lowest range that was not copied, or 0 if nothing was.
    #[inline]
    pub fn run<'a>(
        &mut self,
        claiming: Claiming,
        into: &Store,
        ranges: impl Iterator<Item = (&'a Store, u64, u64)>,
        cancel: &AtomicBool,
    ) -> Option<Outcome> {
        for (source, start, length) in ranges.skip(self.range as usize) {
            if let Some((range, failure)) = self.fail_at.filter(|(range, _)| u32::from(*range) == self.range) {
                return Some(self.fail(Refusal::injected(failure, format!("injected by a fault at range {range}"))));
            }
            while self.taken < length {
                if let Err(refusal) = check_cancelled(cancel) {
                    return Some(self.fail(refusal));
                }
                match self.step(claiming, into, source, start + self.taken, length - self.taken) {
                    Ok(taken) => self.taken += taken,
                    Err(StoreError::Busy) => return None,
                    Err(error) => return Some(self.fail(error.into())),
                }
            }
            (self.range, self.taken) = (self.range + 1, 0);
        }
        Some(Ok(0))
    }

    #[cold]
    fn fail(&self, refusal: Refusal) -> Outcome {
        let lowest = if self.partial.is_empty() { self.range } else { self.partial_from };
        Err(refusal.after_copying(self.written, lowest))
    }

    /// Where it has stopped: the range and how many of its bytes have been read, and the byte of the destination.
    pub fn position(&self) -> ((usize, u64), u64) {
        ((self.range as usize, self.taken), self.start + self.written)
    }

    /// Copies some of what is left of a range, and says how much. After an error, it is as it was.
    #[inline]
    fn step(
        &mut self,
        claiming: Claiming,
        into: &Store,
        source: &Store,
        from: u64,
        left: u64,
    ) -> Result<u64, StoreError> {
        if self.partial.is_empty() && left >= self.unit {
            // The unit is a power of two.
            let length = left.min(STRIDE) & !(self.unit - 1);
            into.copy_from(claiming, self.start + self.written, source, from, length)?;
            self.written += length;
            return Ok(length);
        }
        self.gather(claiming, into, source, from, left)
    }

    /// As [`Self::step`], for a unit that is made of several ranges.
    #[cold]
    fn gather(
        &mut self,
        claiming: Claiming,
        into: &Store,
        source: &Store,
        from: u64,
        left: u64,
    ) -> Result<u64, StoreError> {
        let at = self.start + self.written;
        let (mut unit, had) = (self.partial.clone(), self.partial.len());
        let length = left.min(self.unit - had as u64);
        unit.resize(had + length as usize, 0);
        source
            .claim(claiming, Extent::reading(from, length))?
            .read(from, once(VolatileSlice::from(&mut unit[had..])))?;
        if unit.len() as u64 == self.unit {
            into.claim(claiming, Extent::writing(at, self.unit))?
                .write(at, once(VolatileSlice::from(&mut unit[..])))?;
            self.written += self.unit;
            unit.clear();
        } else if had == 0 {
            self.partial_from = self.range;
        }
        self.partial = unit;
        Ok(length)
    }
}
