//! The queues of one controller that one thread owns, and that thread's pass over them.

use super::completion::Cq;
use super::doorbells::Shadow;
use super::moderation::Policy;
use super::pending::Pending;
use super::submission::Sq;
use super::{Ack, CqSpec, Ids, MAX_ENTRIES, QUEUES, Request, SqSpec, cq_slot, sq_slot};
use crate::controller::Link;
use crate::diagnostics::{Check, Refusal};
use crate::dma::Bus;
use crate::sets::{self, nvm::prefetch};
use crate::storage::cache;
use crate::subsystem::Snapshot;
use crate::threads::Waker;
use crate::wire::Command;
use crate::wire::admin::Event;
use crate::wire::status::ABORTED_BY_SQ_DELETION;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// The most commands taken from one queue before the others get their turn.
const BURST: usize = 16;
/// Past these, a queue's further commands wait in guest memory.
const MAX_RUNNING: usize = 128;
const MAX_PARKED: usize = 4096;

pub struct Lane {
    pub link: Arc<Link>,
    pub bus: Bus,
    pub snapshot: Arc<Snapshot>,
    /// The polling thread's number, which picks its counters.
    pub thread: usize,
    pub(super) waker: Arc<Waker>,
    pub(super) sqs: Vec<Option<Sq>>,
    pub(super) cqs: Vec<Option<Cq>>,
    pub(super) pending: Pending,
    live_sqs: Ids,
    live_cqs: Ids,
    /// Submission queues that had work in the last interval between sweeps, and in this one.
    hot: Ids,
    worked: Ids,
    /// Completion queues that owe the host an entry or an interrupt, or hold INTx up.
    pub(super) owing: Ids,
    shadow: Option<Shadow>,
    batch: Box<[Command; BURST]>,
}

impl Lane {
    pub fn new(link: Arc<Link>, thread: usize, waker: Arc<Waker>) -> Self {
        Self {
            bus: Bus::new(link.subsystem.settings.max_transfer),
            snapshot: link.subsystem.snapshot(),
            link,
            thread,
            waker,
            sqs: (0..QUEUES).map(|_| None).collect(),
            cqs: (0..QUEUES).map(|_| None).collect(),
            pending: Pending::new(),
            live_sqs: Ids::default(),
            live_cqs: Ids::default(),
            hot: Ids::default(),
            worked: Ids::default(),
            owing: Ids::default(),
            shadow: None,
            batch: Box::default(),
        }
    }

    pub fn add_cq(&mut self, spec: CqSpec) {
        self.shadow.iter_mut().for_each(|it| it.restart(&self.bus.table, cq_slot(spec.id)));
        self.cqs[usize::from(spec.id)] = Some(Cq::new(spec));
        self.live_cqs.insert(spec.id);
    }

    pub fn add_sq(&mut self, spec: SqSpec) {
        self.shadow.iter_mut().for_each(|it| it.restart(&self.bus.table, sq_slot(spec.id)));
        self.sqs[usize::from(spec.id)] = Some(Sq::new(spec));
        self.live_sqs.insert(spec.id);
    }

    /// Says whether the host may yet ring its doorbell: for entries that it has not consumed, or
    /// after the shadow doorbell.
    pub fn remove_cq(&mut self, id: u16) -> bool {
        let unconsumed = self.cqs[usize::from(id)].take().is_some_and(|it| it.unconsumed() > 0);
        self.live_cqs.remove(id);
        self.owing.remove(id);
        self.link.interrupts.set_level(id, false);
        unconsumed || self.shadow.is_some()
    }

    /// Commands whose completions do not fit are aborted implicitly, as Delete I/O Submission Queue allows.
    pub fn remove_sq(&mut self, id: u16, ack: &Ack) {
        self.end_all(id, Some(ABORTED_BY_SQ_DELETION), "its queue was deleted", ack);
        self.publish(Instant::now());
        self.cqs.iter_mut().flatten().for_each(|cq| cq.staged.retain(|it| it.entry.sq_id != id));
        self.forget_sq(id);
    }

    /// For a queue that cannot use its turn at a completion queue. The next in line may have been
    /// passed over already, so there must be another pass.
    #[cold]
    fn leave_line(&mut self, id: u16) {
        for cq in self.cqs.iter_mut().flatten() {
            cq.line.retain(|it| *it != id);
            if !cq.line.is_empty() {
                self.waker.wake();
            }
        }
    }

    fn forget_sq(&mut self, id: u16) {
        self.leave_line(id);
        self.sqs[usize::from(id)] = None;
        [&mut self.live_sqs, &mut self.hot, &mut self.worked].into_iter().for_each(|it| it.remove(id));
    }

    /// Drops every queue and command without a word to the host.
    pub fn reset(&mut self, ack: &Ack) {
        for id in self.live_sqs.iter() {
            self.end_all(id, None, "the controller was reset", ack);
            self.forget_sq(id);
        }
        self.live_cqs.iter().for_each(|id| _ = self.remove_cq(id));
        self.shadow = None;
    }

    pub fn use_shadow(&mut self, values: u64, event_indexes: u64) {
        self.shadow = Some(Shadow::new(&self.bus.table, values, event_indexes));
        self.arm();
    }

    #[inline]
    fn doorbell(&mut self, slot: usize) -> Option<u32> {
        let register = self.link.doorbells.read(slot);
        self.shadow.as_mut().map_or(Some(register), |shadow| shadow.read(&self.bus.table, slot, register))
    }

    #[inline]
    pub fn read_head(&mut self, id: u16) {
        if let Some(head) = self.doorbell(cq_slot(id))
            && let Some(Err(cause)) = self.cqs[usize::from(id)].as_mut().map(|cq| cq.ring(head))
        {
            self.link.bad_doorbell(Event::INVALID_DOORBELL_VALUE, &cause);
        }
    }

    /// Reads up to `most` commands into the batch, with a completion slot for each.
    #[inline]
    fn fetch(&mut self, id: u16, most: usize) -> usize {
        let tail = self.doorbell(sq_slot(id));
        let Some(sq) = self.sqs[usize::from(id)].as_mut().filter(|it| !it.broken) else { return 0 };
        if let Some(Err(cause)) = tail.filter(|&it| it != sq.tail).map(|it| sq.ring(it)) {
            sq.broken = true;
            self.leave_line(id);
            self.link.bad_doorbell(Event::INVALID_DOORBELL_VALUE, &cause);
            return 0;
        }
        if sq.head == sq.tail || sq.running >= MAX_RUNNING || sq.parked >= MAX_PARKED || !self.link.is_running() {
            return 0;
        }
        let cq = sq.spec.cq;
        self.read_head(cq);
        // After the doorbell, so that a command never sees a topology older than its submission.
        self.link.subsystem.refresh(&mut self.snapshot);
        let room = self.cqs[usize::from(cq)].as_mut().map_or(0, |cq| cq.room_for(id));
        if room == 0 {
            return 0;
        }
        let Some(sq) = self.sqs[usize::from(id)].as_mut() else { return 0 };
        let fetched = sq.peek(&self.bus.table, &mut self.batch[..most.min(room)]);
        note_stall(&self.link, &mut sq.stalled, fetched.as_ref().err(), "submission", id);
        if fetched.is_err() && self.cqs[usize::from(cq)].as_ref().is_some_and(|it| !it.line.is_empty()) {
            // The turn went unused, and the next in line may have been passed over already.
            self.waker.wake();
        }
        fetched.unwrap_or(0)
    }

    /// Runs one burst of an I/O queue, and says whether there was one.
    #[inline]
    fn serve(&mut self, id: u16) -> bool {
        let count = self.fetch(id, BURST.min(self.link.burst.load(std::sync::atomic::Ordering::Relaxed) as usize));
        self.batch[..count].iter().for_each(|command| prefetch::ranges(&self.bus.table, command));
        for index in 0..count {
            let command = self.batch[index];
            if index + 1 < count {
                prefetch::data(&self.snapshot, &self.bus.table, &self.batch[index + 1]);
            }
            if let Some(request) = self.admit(id, &command) {
                self.run(&request);
            } else if !self.link.is_running() {
                break;
            }
        }
        count > 0
    }

    /// Takes what an I/O queue holds now, as far as its completion queue has room.
    pub fn catch_up(&mut self, id: u16) {
        for _ in 0..=MAX_ENTRIES as usize / BURST {
            if !self.serve(id) {
                break;
            }
        }
        cache::fence();
    }

    #[inline]
    fn run(&mut self, request: &Request) {
        let step = sets::execute(self, request);
        self.settle(request, step);
    }

    /// One pass over the I/O queues that were busy lately, or with `sweep` over all of them.
    /// Says whether anything happened.
    pub fn poll(&mut self, now: Instant, sweep: bool) -> bool {
        let mut progress = false;
        for id in if sweep { self.live_sqs } else { self.hot }.iter() {
            if self.serve(id) {
                progress = true;
                self.worked.insert(id);
                self.publish(now);
            }
        }
        if sweep {
            self.hot = std::mem::take(&mut self.worked);
            self.live_cqs.iter().for_each(|id| self.read_head(id));
            self.link.subsystem.refresh(&mut self.snapshot);
        }
        if !self.pending.is_empty() {
            self.pending.uring().into_iter().for_each(|it| it.submit());
            while let Some(request) = self.next_due(now, &mut progress) {
                self.run(&request);
            }
        }
        self.publish(now) | progress
    }

    fn next_due(&mut self, now: Instant, progress: &mut bool) -> Option<Request> {
        let request = self.collect(now, progress)?;
        self.link.subsystem.refresh(&mut self.snapshot);
        Some(request)
    }

    /// The next admin command to run. They come one at a time, as each may change the lane itself.
    pub fn next_admin(&mut self, now: Instant, progress: &mut bool) -> Option<Request> {
        self.read_head(0);
        self.link.subsystem.refresh(&mut self.snapshot);
        self.next_due(now, progress).or_else(|| {
            let command = (self.fetch(0, 1) > 0).then_some(self.batch[0])?;
            *progress = true;
            self.admit(0, &command)
        })
    }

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
        let outcome = cq.publish(&self.bus.table, |staged| {
            posted += 1;
            if let Some(sq) = self.sqs[usize::from(staged.entry.sq_id)].as_mut().filter(|_| staged.owns_id) {
                sq.release(staged.entry.cid);
            }
        });
        note_stall(&self.link, &mut cq.stalled, outcome.as_ref().err(), "completion", id);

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

    pub fn has_queues(&self) -> bool {
        !self.live_cqs.is_empty()
    }

    pub fn is_hot(&self) -> bool {
        !self.hot.is_empty()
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

    fn arm_slot(&mut self, slot: usize, value: u32) -> bool {
        self.shadow.iter().for_each(|shadow| shadow.arm(&self.bus.table, slot, value));
        self.doorbell(slot).is_none_or(|now| now == value)
    }

    /// When the lane needs its thread although no doorbell has rung.
    pub fn deadline(&mut self, now: Instant) -> Option<Instant> {
        let retry = self.pending.uring().is_some_and(|it| it.has_unsubmitted()).then(|| now + Duration::from_millis(1));
        let interrupt = |id| {
            let cq: &Cq = self.cqs[usize::from(id)].as_ref()?;
            cq.moderator.deadline(cq.spec.vector.map_or(Policy::Immediate, |vector| self.link.policy(id, vector)))
        };
        let timer = self.pending.next_timer().filter(|_| self.link.is_running());
        self.owing.iter().filter_map(interrupt).chain(timer).chain(retry).min()
    }

    /// Turns readable when the kernel has finished something for this lane.
    pub fn fd(&self) -> Option<BorrowedFd<'_>> {
        self.pending.fd()
    }
}

/// A queue whose memory is unmapped waits for it to come back; the log says so once.
#[inline]
fn note_stall(link: &Link, stalled: &mut bool, error: Option<&Refusal>, kind: &str, id: u16) {
    if let Some(error) = error.filter(|_| !*stalled) {
        link.mistake(
            error.check.unwrap_or(Check::DmaUnmapped),
            &format!("{kind} queue {id} is stalled: {}", error.cause),
        );
    }
    *stalled = error.is_some();
}
