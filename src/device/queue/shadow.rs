//! Where a queue set reads its doorbells: from the registers, or from the shadow doorbells that a host may keep instead.

use super::QueueSet;
use super::submission::distance;
use crate::device::connection::{Doorbell, Halt, QUEUES};
use crate::device::diagnostics::Check;
use crate::device::dma::{Access, Table};
use std::sync::atomic::Ordering;
use vm_memory::Bytes;

/// The two pages of Doorbell Buffer Config, as one queue set sees them.
///
/// Hosts differ in which queues they shadow (Linux leaves out the admin queue), so a doorbell is read
/// from the shadow page only once the host has been seen to change it there.
pub struct Shadow {
    values: u64,
    event_indexes: u64,
    /// What each doorbell held at first; none once it has changed.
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
            untouched: std::array::from_fn(|index| Some(load(table, values, Doorbell(index)).unwrap_or(0))),
            trails: [None; 2 * QUEUES],
        }
    }
}

fn load(table: &Table, page: u64, doorbell: Doorbell) -> Option<u32> {
    let value = table.slice(page + 4 * doorbell.0 as u64, 4, Access::Read).ok()?.load(0, Ordering::SeqCst).ok();
    value.filter(|_| !table.is_lost())
}

fn store(table: &Table, page: u64, doorbell: Doorbell, value: u32) {
    if let Ok(slice) = table.slice(page + 4 * doorbell.0 as u64, 4, Access::Write) {
        let _ = slice.store(value, 0, Ordering::SeqCst);
    }
}

impl QueueSet {
    pub fn use_shadow(&mut self, values: u64, event_indexes: u64) {
        self.shadow = Some(Box::new(Shadow::new(&self.bus.table, values, event_indexes)));
        self.arm();
    }

    /// For a new queue, whose shadow doorbell and event index start at 0.
    pub(super) fn restart_shadow(&mut self, doorbell: Doorbell) {
        if let Some(shadow) = &mut self.shadow {
            store(&self.bus.table, shadow.values, doorbell, 0);
            store(&self.bus.table, shadow.event_indexes, doorbell, 0);
            (shadow.untouched[doorbell.0], shadow.trails[doorbell.0]) = (Some(0), Some(Trail::default()));
        }
    }

    /// The doorbell's value. There is none in D3hot, or while its shadow cannot be read.
    #[inline]
    pub(super) fn doorbell(&mut self, doorbell: Doorbell) -> Option<u32> {
        let register = self.connection.doorbells.read(doorbell);
        match (self.halt, self.shadow.is_some()) {
            (None | Some(Halt::NoBusMaster), false) => Some(register),
            (None, true) => self.read_shadow(doorbell, register),
            _ => None,
        }
    }

    /// The register must have been read before this reads the shadow.
    fn read_shadow(&mut self, doorbell: Doorbell, register: u32) -> Option<u32> {
        let (entries, shadow) = (self.entries(doorbell)?, self.shadow.as_mut()?);
        // A host may free the pages of a controller that is shut down or has failed, and reset it only later.
        if !self.connection.run_state.is_running() {
            return shadow.untouched[doorbell.0].map(|_| register);
        }
        let value = load(&self.bus.table, shadow.values, doorbell)?;
        if shadow.untouched[doorbell.0] == Some(value) {
            shadow.trails[doorbell.0] = Some(Trail { register, value: register, slack: 0 });
            return Some(register);
        }
        shadow.untouched[doorbell.0] = None;
        let trail = shadow.trails[doorbell.0].get_or_insert(Trail { register, value, slack: entries });
        if trail.follow(register, value, entries) {
            let cause = format!(
                "the doorbell register of {doorbell} was set to {register}, and its shadow, which is what counts, still says {value}"
            );
            self.connection.reporter().mistake(Check::ShadowDoorbellSkipped, &cause);
        }
        Some(value)
    }

    fn entries(&self, doorbell: Doorbell) -> Option<u32> {
        if doorbell.is_tail() {
            self.sqs[usize::from(doorbell.queue())].as_ref().map(|sq| sq.spec.entries)
        } else {
            self.cqs[usize::from(doorbell.queue())].as_ref().map(|cq| cq.spec.entries)
        }
    }

    /// Before sleeping: asks a host with shadow doorbells to ring the real ones again. Gives false
    /// if one has moved meanwhile, as the host may then have missed the request.
    pub fn arm(&mut self) -> bool {
        if self.shadow.is_none() {
            return true;
        }
        let tails = self.sqs.iter().flatten().filter(|sq| !sq.broken).map(|sq| (Doorbell::tail(sq.spec.id), sq.tail));
        // The host may have yet to read the event index for the step that emptied a queue, and
        // with INTx that step must reach the real doorbell.
        let uses_pin = self.connection.interrupts.uses_pin();
        let cqs = self.cqs.iter().flatten().filter(|cq| !uses_pin || cq.unconsumed() > 0);
        let known: Vec<_> = tails.chain(cqs.map(|cq| (Doorbell::head(cq.spec.id), cq.rung))).collect();
        let mut still = true;
        for (doorbell, value) in known {
            still &= self.arm_doorbell(doorbell, value);
        }
        still
    }

    /// Asks the host to write the real doorbell when it next moves past `value`, and says whether it is still there.
    pub(super) fn arm_doorbell(&mut self, doorbell: Doorbell, value: u32) -> bool {
        if let Some(shadow) = &self.shadow
            && self.is_live()
        {
            store(&self.bus.table, shadow.event_indexes, doorbell, value);
        }
        self.doorbell(doorbell).is_none_or(|now| now == value)
    }
}
