//! The last step: staged completions are written to guest memory, and interrupts announce them.

use super::QueueSet;
use super::set::note_stall;
use crate::device::connection::Doorbell;
use std::time::Instant;

impl QueueSet {
    /// Posts staged completions and sends the interrupts that are due. Says whether any was posted.
    #[inline]
    pub fn publish(&mut self, now: Instant) -> bool {
        let mut posted = false;
        for id in self.owing.iter() {
            posted |= self.publish_queue(id, now);
        }
        posted
    }

    fn publish_queue(&mut self, id: u16, now: Instant) -> bool {
        let uses_pin = self.connection.interrupts.uses_pin();
        if uses_pin || self.cqs[usize::from(id)].as_ref().is_some_and(|cq| cq.room() == 0) {
            self.read_head(id);
        }
        let Some(cq) = &mut self.cqs[usize::from(id)] else { return false };
        let mut posted = 0;
        // With guest memory lost, a command may have seen zeros for its data, or written to nowhere.
        if self.halt.is_none() && !self.bus.table.is_lost() {
            let outcome = cq.publish(&self.bus.table, |staged| {
                posted += 1;
                if staged.owns_id
                    && let Some(sq) = &mut self.sqs[usize::from(staged.entry.sq_id)]
                {
                    sq.release(staged.entry.cid);
                }
            });
            note_stall(&self.connection, Doorbell::head(id), &mut cq.stalled, outcome.as_ref().err());
        }

        let mut owing = !cq.staged.is_empty();
        if let Some(vector) = cq.spec.vector {
            if posted > 0 {
                cq.moderator.posted(posted, now);
            }
            let due = cq.moderator.deadline(self.connection.features.interrupt_policy(id, vector));
            let held_back = due.is_some_and(|due| due > now);
            if due.is_some() && !held_back {
                cq.moderator.sent();
                self.connection.interrupts.message(vector);
            }
            owing |= held_back;
            if uses_pin {
                owing |= self.drive_pin(id, !held_back);
            } else {
                self.connection.interrupts.set_level(id, false);
            }
        }
        if !owing {
            self.owing.remove(id);
        }
        posted > 0
    }

    /// INTx is a level, which stays up until the host has consumed every entry. Says whether any is left.
    #[cold]
    fn drive_pin(&mut self, id: u16, due: bool) -> bool {
        let connection = self.connection.clone();
        let _judging = connection.interrupts.judge_pin();
        self.read_head(id);
        let head = self.cqs[usize::from(id)].as_ref().filter(|cq| cq.unconsumed() > 0).map(|cq| cq.rung);
        // Only a write to the real doorbell lowers the line.
        let will_ring = head.is_some_and(|head| self.shadow.is_none() || self.arm_doorbell(Doorbell::head(id), head));
        connection.interrupts.set_level(id, due && will_ring);
        head.is_some()
    }

    /// For a change in how interrupts are sent: brings each queue's up to date with its head
    /// doorbell. Gives a bit for each vector that has entries which the host has not consumed.
    pub fn review_interrupts(&mut self) -> u128 {
        for id in self.live_cqs.iter() {
            self.read_head(id);
            if let Some(cq) = self.cqs[usize::from(id)].as_mut().filter(|cq| cq.unconsumed() == 0) {
                cq.moderator.forget();
            }
            self.owing.insert(id);
        }
        self.publish(Instant::now());
        let waiting = self.cqs.iter().flatten().filter(|cq| cq.unconsumed() > 0);
        waiting.filter_map(|cq| cq.spec.vector).fold(0, |vectors, vector| vectors | 1 << vector)
    }
}
