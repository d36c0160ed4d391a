//! The queues of one controller that one thread owns, and that thread's pass over them.

use super::completion::Cq;
use super::moderation::Policy;
use super::pending::Pending;
use super::shadow::Shadow;
use super::submission::Sq;
use super::{Ack, CqSpec, Ids, QUEUES, Request, SqSpec, Stake, cq_slot, sq_slot};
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
/// Past so many bytes in running commands, so do those of all the lane's queues. It bounds our
/// memory, and how long a reset waits for the disk.
const MAX_WEIGHT: usize = 64 << 20;
/// A burst ends early after so many bytes, and a pass after so long, as other controllers share the thread.
const BURST_BYTES: u64 = 1 << 20;
const LONGEST_PASS: Duration = Duration::from_micros(200);

/// Why the function may not touch guest memory.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Halt {
    NoBusMaster,
    /// D3hot, in which it sees no doorbell either.
    PoweredDown,
}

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
    pub(super) live_cqs: Ids,
    /// Submission queues that had work in the last interval between sweeps, and in this one.
    hot: Ids,
    worked: Ids,
    /// Completion queues that owe the host an entry or an interrupt, or hold INTx up.
    pub(super) owing: Ids,
    pub(super) shadow: Option<Box<Shadow>>,
    pub(super) halt: Option<Halt>,
    /// Each submission queue's doorbell register, as the halt found it.
    registers_at_halt: Vec<(u16, u32)>,
    /// The submission queue with which the next pass starts.
    next_sq: u16,
    batch: Box<[Command; BURST]>,
}

impl Lane {
    pub fn new(link: Arc<Link>, thread: usize, waker: Arc<Waker>) -> Self {
        Self {
            bus: Bus::new(link.subsystem.settings.max_transfer, link.memory_lost.clone()),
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
            halt: None,
            registers_at_halt: Vec::new(),
            next_sq: 0,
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
        self.registers_at_halt.clear();
    }

    /// Stops or resumes all access to guest memory. `ack` is held until the last has ended.
    pub fn set_halt(&mut self, halt: Option<Halt>, ack: &Ack) {
        // What was rung before counts as submitted.
        for id in self.live_sqs.iter() {
            self.read_tail(id);
        }
        self.arm();
        self.halt = halt;
        self.registers_at_halt = self.live_sqs.iter().map(|id| (id, self.link.doorbells.read(sq_slot(id)))).collect();
        if halt.is_some() {
            self.wait_for_running(Stake::GuestMemory, ack);
        }
    }

    /// Names the host's mistake, if it has left work for a lane that is halted.
    #[cold]
    fn notice_halt(&self, halt: Halt, now: Instant) {
        let rung = |&(id, register): &(u16, u32)| self.link.doorbells.read(sq_slot(id)) != register;
        if self.link.is_running()
            && (self.sqs.iter().flatten().any(|sq| sq.waiting() > 0)
                || self.registers_at_halt.iter().any(rung)
                || self.cqs.iter().flatten().any(|cq| !cq.staged.is_empty())
                || self.pending.next_timer().is_some_and(|time| time <= now))
        {
            self.link.halted_work(halt);
        }
    }

    #[inline]
    pub fn takes_commands(&self) -> bool {
        self.halt.is_none() && self.link.is_running()
    }

    /// Takes the newest topology.
    #[inline]
    pub(super) fn refresh(&mut self) {
        if self.link.subsystem.refresh(&mut self.snapshot) {
            self.stop_needy();
        }
    }

    #[inline]
    pub fn read_head(&mut self, id: u16) {
        if let Some(head) = self.doorbell(cq_slot(id))
            && let Some(Err(cause)) = self.cqs[usize::from(id)].as_mut().map(|cq| cq.ring(head))
        {
            self.link.bad_doorbell(Event::INVALID_DOORBELL_VALUE, &cause);
        }
    }

    #[inline]
    fn read_tail(&mut self, id: u16) {
        if let Some(tail) = self.doorbell(sq_slot(id))
            && let Some(sq) = self.sqs[usize::from(id)].as_mut().filter(|sq| !sq.broken && sq.tail != tail)
            && let Err(cause) = sq.ring(tail)
        {
            sq.broken = true;
            self.leave_line(id);
            self.link.bad_doorbell(Event::INVALID_DOORBELL_VALUE, &cause);
        }
    }

    /// Reads up to `most` commands into the batch, with a completion slot for each.
    #[inline]
    fn fetch(&mut self, id: u16, most: usize) -> usize {
        self.read_tail(id);
        let Some(sq) = self.sqs[usize::from(id)].as_ref().filter(|sq| sq.head != sq.tail && !sq.broken) else {
            return 0;
        };
        if sq.running >= MAX_RUNNING || sq.parked >= MAX_PARKED || !self.takes_commands() {
            return 0;
        }
        if self.pending.weight >= MAX_WEIGHT {
            // It must be looked at in every pass, or the busy queues would get all the room.
            self.worked.insert(id);
            return 0;
        }
        let cq = sq.spec.cq;
        self.read_head(cq);
        // After the doorbell, so that a command never sees a topology older than its submission.
        self.refresh();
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
        if self.bus.table.is_lost() { 0 } else { fetched.unwrap_or(0) }
    }

    /// Runs one burst of an I/O queue, and says whether there was one.
    #[inline]
    fn serve(&mut self, id: u16) -> bool {
        let count = self.fetch(id, BURST.min(self.link.burst.load(std::sync::atomic::Ordering::Relaxed) as usize));
        self.batch[..count].iter().for_each(|command| prefetch::ranges(&self.bus.table, command));
        let enough = self.bus.moved + BURST_BYTES;
        for index in 0..count {
            let mut request = Request::new(id, self.batch[index]);
            if index + 1 < count {
                prefetch::data(&self.snapshot, &self.bus.table, &self.batch[index + 1]);
            }
            if self.admit(&mut request) {
                self.run(&mut request);
            } else if !self.link.is_running() {
                break;
            }
            if self.bus.moved > enough {
                break;
            }
        }
        count > 0
    }

    /// Takes a burst from an I/O queue out of turn, and says whether there was one.
    pub fn catch_up(&mut self, id: u16) -> bool {
        let served = self.serve(id);
        cache::fence();
        served
    }

    #[inline]
    fn run(&mut self, request: &mut Request) {
        let step = sets::execute(self, request);
        self.settle(request, step);
    }

    /// One pass over the I/O queues that were busy lately, or with `sweep` over all of them. Out of
    /// turn it starts nothing, and only finishes. Says whether anything happened.
    pub fn poll(&mut self, now: Instant, sweep: bool, in_turn: bool) -> bool {
        let mut progress = in_turn && self.serve_all(now, if sweep { self.live_sqs } else { self.hot });
        if sweep {
            self.hot = std::mem::take(&mut self.worked);
            for id in self.live_cqs.iter() {
                let is_still = |cq: &Cq| cq.rung == self.link.doorbells.read(cq_slot(id));
                if self.shadow.is_some() || !self.cqs[usize::from(id)].as_ref().is_some_and(is_still) {
                    self.read_head(id);
                }
            }
            self.refresh();
            self.look_for_trouble(now);
        }
        if !self.pending.is_empty() {
            while in_turn && let Some(mut request) = self.next_due(now) {
                progress = true;
                self.run(&mut request);
                if now.elapsed() > LONGEST_PASS {
                    break;
                }
            }
            self.pending.uring().into_iter().for_each(|it| it.submit());
            progress |= self.collect();
        }
        self.publish(now) | progress
    }

    #[inline]
    fn serve_all(&mut self, now: Instant, ids: Ids) -> bool {
        let mut served = 0;
        for id in ids.iter_from(self.next_sq) {
            if !self.is_quiet(id) && self.serve(id) {
                served += 1;
                self.worked.insert(id);
                self.publish(now);
                // The next queue is first in line then. The clock is not worth reading for one burst.
                if self.pending.weight >= MAX_WEIGHT || (served > 1 && now.elapsed() > LONGEST_PASS) {
                    self.next_sq = id + 1;
                    break;
                }
            }
        }
        served > 0
    }

    /// A quick look at a queue, as most have nothing at most times.
    #[inline(always)]
    fn is_quiet(&self, id: u16) -> bool {
        let is_empty = |sq: &Sq| sq.head == sq.tail && self.link.doorbells.read(sq_slot(id)) == sq.tail;
        self.shadow.is_none() && self.sqs[usize::from(id)].as_ref().is_some_and(is_empty)
    }

    /// Reports what keeps the lane from guest memory.
    #[inline]
    pub fn look_for_trouble(&self, now: Instant) {
        if let Some(halt) = self.halt {
            self.notice_halt(halt, now);
        }
        if self.bus.table.is_lost() && self.link.is_running() {
            self.link.fail(format_args!("the file behind guest memory has shrunk, or its file system is full"));
        }
    }

    /// The next admin command to run. They come one at a time, as each may change the lane itself.
    pub fn next_admin(&mut self, now: Instant, progress: &mut bool) -> Option<Request> {
        self.read_head(0);
        self.refresh();
        *progress |= self.collect();
        if let Some(request) = self.next_due(now) {
            *progress = true;
            return Some(request);
        }
        let mut request = (self.fetch(0, 1) > 0).then(|| Request::new(0, self.batch[0]))?;
        *progress = true;
        self.admit(&mut request).then_some(request)
    }

    pub fn has_queues(&self) -> bool {
        !self.live_cqs.is_empty()
    }

    pub fn is_hot(&self) -> bool {
        !self.hot.is_empty()
    }

    /// When the lane needs its thread although no doorbell has rung.
    pub fn deadline(&mut self, now: Instant) -> Option<Instant> {
        let retry = self.pending.uring().is_some_and(|it| it.has_unsubmitted()).then(|| now + Duration::from_millis(1));
        let interrupt = |id| {
            let cq: &Cq = self.cqs[usize::from(id)].as_ref()?;
            cq.moderator.deadline(cq.spec.vector.map_or(Policy::Immediate, |vector| self.link.policy(id, vector)))
        };
        let timer =
            self.pending.next_timer().filter(|time| self.takes_commands() || (self.link.is_running() && *time > now));
        self.owing.iter().filter_map(interrupt).chain(timer).chain(retry).min()
    }

    /// Turns readable when the kernel has finished something for this lane.
    pub fn fd(&self) -> Option<BorrowedFd<'_>> {
        self.pending.fd()
    }
}

/// A queue whose memory is unmapped waits for it to come back; the log says so once.
#[inline]
pub(super) fn note_stall(link: &Link, stalled: &mut bool, error: Option<&Refusal>, kind: &str, id: u16) {
    if let Some(error) = error.filter(|_| !*stalled) {
        link.mistake(
            error.check.unwrap_or(Check::DmaUnmapped),
            &format!("{kind} queue {id} is stalled: {}", error.cause),
        );
    }
    *stalled = error.is_some();
}
