//! Where a lane reads its doorbells: from the registers, or from the shadow doorbells that a host may keep instead.

use super::submission::distance;
use super::{Halt, Lane, QUEUES, cq_slot, sq_slot};
use crate::diagnostics::Check;
use crate::dma::{Access, Table};
use std::sync::atomic::Ordering;
use vm_memory::Bytes;

/// The two pages of Doorbell Buffer Config, as one lane sees them.
///
/// Hosts differ in which queues they shadow (Linux leaves out the admin queue), so a slot is read
/// from the shadow page only once the host has been seen to change it there.
pub struct Shadow {
    values: u64,
    event_indexes: u64,
    /// What each slot held at first; none once it has changed.
    untouched: [Option<u32>; 2 * QUEUES],
    trails: [Option<Trail>; 2 * QUEUES],
}

/// How a register follows its shadow. A host writes the shadow first, and its write to the
/// register may reach us late, so the register can only take a value that the shadow has had.
#[derive(Clone, Copy, Default)]
struct Trail {
    register: u32,
    value: u32,
    /// How far behind the shadow the register's next value can be.
    slack: u32,
}

impl Trail {
    /// Says whether the register has gone where the shadow has not been.
    fn follow(&mut self, register: u32, value: u32, entries: u32) -> bool {
        let old = std::mem::replace(self, Self { register, value, slack: entries });
        if [register, value, old.value].iter().any(|position| *position >= entries) {
            return false;
        }
        self.slack = old.slack.saturating_add(distance(old.value, value, entries));
        let lag = distance(register, value, entries);
        let skipped = register != old.register && lag > self.slack;
        if register != old.register && !skipped {
            self.slack = lag;
        }
        skipped
    }
}

impl Shadow {
    fn new(table: &Table, values: u64, event_indexes: u64) -> Self {
        Self {
            values,
            event_indexes,
            untouched: std::array::from_fn(|slot| Some(load(table, values, slot).unwrap_or(0))),
            trails: [None; 2 * QUEUES],
        }
    }

    /// For a new queue.
    pub fn restart(&mut self, table: &Table, slot: usize) {
        store(table, self.values, slot, 0);
        store(table, self.event_indexes, slot, 0);
        (self.untouched[slot], self.trails[slot]) = (Some(0), Some(Trail::default()));
    }
}

fn load(table: &Table, page: u64, slot: usize) -> Option<u32> {
    let value = table.slice(page + 4 * slot as u64, 4, Access::Read).ok()?.load(0, Ordering::SeqCst).ok();
    value.filter(|_| !table.is_lost())
}

fn store(table: &Table, page: u64, slot: usize, value: u32) {
    if let Ok(slice) = table.slice(page + 4 * slot as u64, 4, Access::Write) {
        let _ = slice.store(value, 0, Ordering::SeqCst);
    }
}

impl Lane {
    pub fn use_shadow(&mut self, values: u64, event_indexes: u64) {
        self.shadow = Some(Box::new(Shadow::new(&self.bus.table, values, event_indexes)));
        self.arm();
    }

    /// None while it cannot be told.
    #[inline]
    pub(super) fn doorbell(&mut self, slot: usize) -> Option<u32> {
        let register = self.link.doorbells.read(slot);
        match (self.halt, self.shadow.is_some()) {
            (None | Some(Halt::NoBusMaster), false) => Some(register),
            (None, true) => self.read_shadow(slot, register),
            _ => None,
        }
    }

    /// The register must have been read before this reads the shadow.
    fn read_shadow(&mut self, slot: usize, register: u32) -> Option<u32> {
        let (entries, shadow) = (self.entries(slot)?, self.shadow.as_mut()?);
        let value = load(&self.bus.table, shadow.values, slot)?;
        if shadow.untouched[slot] == Some(value) {
            shadow.trails[slot] = Some(Trail { register, value: register, slack: 0 });
            return Some(register);
        }
        shadow.untouched[slot] = None;
        let trail = shadow.trails[slot].get_or_insert(Trail { register, value, slack: entries });
        if trail.follow(register, value, entries) {
            let (kind, id) = (if slot.is_multiple_of(2) { "submission" } else { "completion" }, slot / 2);
            let cause = format!(
                "the doorbell register of {kind} queue {id} was set to {register}, and its shadow, which is what counts, still says {value}"
            );
            self.link.mistake(Check::ShadowDoorbellSkipped, &cause);
        }
        Some(value)
    }

    fn entries(&self, slot: usize) -> Option<u32> {
        if slot.is_multiple_of(2) {
            self.sqs[slot / 2].as_ref().map(|sq| sq.spec.entries)
        } else {
            self.cqs[slot / 2].as_ref().map(|cq| cq.spec.entries)
        }
    }

    /// Before sleeping: asks a host with shadow doorbells to ring the real ones again. Gives false
    /// if one has moved meanwhile, as the host may then have missed the request.
    pub fn arm(&mut self) -> bool {
        if self.shadow.is_none() {
            return true;
        }
        let tails = self.sqs.iter().flatten().filter(|sq| !sq.broken).map(|sq| (sq_slot(sq.spec.id), sq.tail));
        // The host may have yet to read the event index for the step that emptied a queue, and
        // with INTx that step must reach the real doorbell.
        let pinned = self.link.interrupts.uses_pin();
        let cqs = self.cqs.iter().flatten().filter(|cq| !pinned || cq.unconsumed() > 0);
        let known: Vec<_> = tails.chain(cqs.map(|cq| (cq_slot(cq.spec.id), cq.rung))).collect();
        known.into_iter().fold(true, |still, (slot, value)| self.arm_slot(slot, value) & still)
    }

    /// Asks the host to write the real doorbell when the slot next moves past `value`.
    pub(super) fn arm_slot(&mut self, slot: usize, value: u32) -> bool {
        if let Some(shadow) = self.shadow.as_ref().filter(|_| self.halt.is_none()) {
            store(&self.bus.table, shadow.event_indexes, slot, value);
        }
        self.doorbell(slot).is_none_or(|now| now == value)
    }
}
