//! Takes blocks out of a zone: for its reset, for Format NVM, and at a power cut.
//!
//! They go from the zone's end, each piece together with the pointer. So wherever that is cut short, the pointer is
//! where the data ends.

use super::access::{SWEEP, may_have_changed};
use super::layout::StoredZone;
use super::{Blocks, Held, Zones};
use crate::device::diagnostics::Refusal;
use crate::spec::zoned::State;
use crate::util::threads::lock;

impl Zones {
    /// Under a claim on all of the zone.
    pub(super) fn reset(&self, held: &Held, index: u32) -> Result<(), Refusal> {
        let (start, stored) = (self.start(index), lock(&self.table).get(index).map_or(0, |zone| zone.stored));
        let low = stored.max(1).next_multiple_of(SWEEP).min(self.size);
        // An adopted image may have data past the pointer, and past the zone's capacity.
        held.deallocate(Blocks { first: start + low, count: self.size - low })?;
        for from in (0..low.div_ceil(SWEEP)).rev().map(|nth| nth * SWEEP) {
            held.check_going_on()?;
            self.take_back(held, Blocks { first: start + from, count: SWEEP.min(low - from) }, from == 0)?;
        }
        Ok(())
    }

    /// For Format NVM, under a claim on all zones: resets those that have a write pointer past their start.
    pub fn reset_active(&self, held: &Held) -> Result<(), Refusal> {
        self.active().into_iter().try_for_each(|index| self.reset(held, index))
    }

    /// Deallocates the last blocks that a zone has, and takes its pointer back to the first of them. A zone that is
    /// full stays so (ZNS §2.1.1.3), unless this `empties` it.
    pub(super) fn take_back(&self, held: &Held, blocks: Blocks, empties: bool) -> Result<(), Refusal> {
        let (index, _file) = (self.index(blocks.first), self.hold_file());
        let stored = blocks.first - self.start(index);
        let entry = lock(&self.table).get(index).filter(|_| !empties).map(|zone| zone.entry(zone.settled, stored));
        let outcome =
            held.clear_in_zone(blocks, Some((index, entry.unwrap_or(StoredZone::new(State::Empty, 0, false)))));
        if may_have_changed(&outcome) {
            let mut table = lock(&self.table);
            if empties {
                table.set(index, State::Empty);
            } else if let Some(zone) = table.get_mut(index) {
                zone.stored = stored;
                zone.count_line();
            }
        }
        outcome
    }
}
