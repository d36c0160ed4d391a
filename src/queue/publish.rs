//! A lane's way out: completions, and the interrupts that announce them.

use super::lane::note_stall;
use super::{Lane, cq_slot};
use std::time::Instant;

impl Lane {
    /// Posts staged completions and sends the interrupts that are due. Says whether any was posted.
    #[inline]
    pub fn publish(&mut self, now: Instant) -> bool {
        self.owing.iter().fold(false, |posted, id| self.publish_queue(id, now) | posted)
    }

    fn publish_queue(&mut self, id: u16, now: Instant) -> bool {
        let pinned = self.link.interrupts.uses_pin();
        if pinned || self.cqs[usize::from(id)].as_ref().is_some_and(|cq| cq.room() == 0) {
            self.read_head(id);
        }
        let Some(cq) = &mut self.cqs[usize::from(id)] else { return false };
        let mut posted = 0;
        // With guest memory lost, a command may have seen zeros for its data, or written to nowhere.
        if self.halt.is_none() && !self.bus.table.is_lost() {
            let outcome = cq.publish(&self.bus.table, |staged| {
                posted += 1;
                if let Some(sq) = self.sqs[usize::from(staged.entry.sq_id)].as_mut().filter(|_| staged.owns_id) {
                    sq.release(staged.entry.cid);
                }
            });
            note_stall(&self.link, &mut cq.stalled, outcome.as_ref().err(), "completion", id);
        }

        let mut owing = !cq.staged.is_empty();
        if let Some(vector) = cq.spec.vector {
            if posted > 0 {
                cq.moderator.posted(posted, now);
            }
            let mut due = cq.moderator.deadline(self.link.policy(id, vector));
            if due.take_if(|due| *due <= now).is_some() {
                cq.moderator.sent();
                self.link.interrupts.message(vector);
            }
            owing |= due.is_some();
            if pinned {
                owing |= self.drive_pin(id, due.is_none());
            } else {
                self.link.interrupts.set_level(id, false);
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
        let link = self.link.clone();
        let _judging = link.interrupts.judge_pin();
        self.read_head(id);
        let head = self.cqs[usize::from(id)].as_ref().filter(|cq| cq.unconsumed() > 0).map(|cq| cq.rung);
        // Only a write to the real doorbell lowers the line.
        let will_ring = head.is_some_and(|head| self.shadow.is_none() || self.arm_slot(cq_slot(id), head));
        link.interrupts.set_level(id, due && will_ring);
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
