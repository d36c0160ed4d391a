//! What configuration space decides for a controller: whether it may touch memory, and how it interrupts.

use super::Controller;
use crate::pci::Interrupts;
use crate::queue::Halt;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

/// Why the function is halted, and in D3hot what its doorbells held before.
#[derive(Default)]
pub struct Halted {
    halt: Option<Halt>,
    doorbells: Vec<u32>,
}

impl Halted {
    /// At a reset.
    pub(super) fn forget_doorbells(&mut self) {
        self.doorbells.fill(0);
    }
}

impl Controller {
    pub fn halt(&self) -> Option<Halt> {
        self.halted.halt
    }

    /// When this returns with a halt, nothing touches guest memory any more.
    pub fn set_halt(&mut self, halt: Option<Halt>) {
        let earlier = std::mem::replace(&mut self.halted.halt, halt);
        if earlier == halt {
            return;
        }
        if earlier.is_some() {
            // A lane that naps may have missed what was asked of it meanwhile.
            self.lane.look_for_trouble(Instant::now());
            self.pollers.on_all(self.link.index, |lane, _| lane.look_for_trouble(Instant::now()));
        }
        // What a guest writes to the mapped page in D3hot is lost, as its messages are.
        self.link.doorbells.restore(&std::mem::take(&mut self.halted.doorbells));
        self.lane.set_halt(halt, &crossbeam::channel::bounded(0).0);
        self.pollers.on_all(self.link.index, move |lane, ack| lane.set_halt(halt, ack));
        if let Some(earlier) = earlier {
            self.link.halt_reported[earlier as usize].store(false, Relaxed);
        }
        if halt == Some(Halt::PoweredDown) {
            self.halted.doorbells = self.link.doorbells.save();
        }
    }

    /// Changes how interrupts are sent or masked. What the host has consumed meanwhile is owed no
    /// interrupt any more, and what it has not is announced in the new way.
    pub fn change_interrupts<T>(&mut self, change: impl FnOnce(&Interrupts) -> T) -> T {
        self.review_interrupts();
        let link = self.link.clone();
        let (interrupts, used_pin) = (&link.interrupts, link.interrupts.uses_pin());
        let outcome = change(interrupts);
        let waiting = self.waiting_vectors();
        if interrupts.uses_pin() {
            interrupts.take_pending();
        } else if used_pin {
            interrupts.announce(waiting);
        }
        interrupts.withdraw_closed_pin();
        outcome
    }

    /// Brings the pending bits and the pin up to date with the head doorbells.
    pub fn review_interrupts(&mut self) {
        // The first round ends the passes that may be about to set a bit. Bits set after it stay.
        self.waiting_vectors();
        let pending = self.link.interrupts.take_pending();
        if pending != 0 {
            let waiting = self.waiting_vectors();
            self.link.interrupts.announce(pending & waiting);
        }
    }

    /// A bit for each vector whose queues have entries that the host has not consumed.
    fn waiting_vectors(&mut self) -> u128 {
        let mut vectors = self.lane.review_interrupts();
        if self.state.queues.ever_created {
            for more in self.pollers.on_all(self.link.index, |lane, _| lane.review_interrupts()) {
                vectors |= more;
            }
        }
        vectors
    }
}
