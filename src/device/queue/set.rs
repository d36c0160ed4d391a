//! The queues of one controller that one thread owns: how they come and go, and what halts them.

use super::completion::CompletionQueue;
use super::ids::QueueIds;
use super::pass::BURST;
use super::pending::Pending;
use super::shadow::Shadow;
use super::submission::SubmissionQueue;
use super::{Ack, CompletionQueueSpec, SubmissionQueueSpec, Touches};
use crate::device::connection::{Connection, Doorbell, Halt, QUEUES};
use crate::device::diagnostics::{Check, Refusal};
use crate::device::dma::Bus;
use crate::device::subsystem::{Mailbox, Snapshot};
use crate::spec::status::ABORTED_BY_SQ_DELETION;
use crate::spec::{Command, PAGE};
use crate::util::threads::Waker;
use std::sync::Arc;
use std::time::Instant;

/// Only its own thread touches it, so it has no locks. Other threads send that one a message.
pub struct QueueSet {
    pub connection: Arc<Connection>,
    pub bus: Bus,
    /// The topology that its commands see, until [`Self::refresh`] takes a newer one.
    pub snapshot: Arc<Snapshot>,
    /// The polling thread's number, which picks its SMART counters.
    pub(super) thread: usize,
    /// Wakes its own thread.
    pub(super) waker: Arc<Waker>,
    pub(super) mailbox: Arc<Mailbox>,
    /// By queue ID. A submission queue is in the same set as its completion queue.
    pub(super) sqs: Vec<Option<SubmissionQueue>>,
    pub(super) cqs: Vec<Option<CompletionQueue>>,
    pub(super) live_sqs: QueueIds,
    pub(super) live_cqs: QueueIds,
    pub(super) pending: Pending,
    /// The submission queues that had work between the last two sweeps, which every pass looks at,
    /// and those that have had work since.
    pub(super) hot: QueueIds,
    pub(super) worked: QueueIds,
    /// Completion queues that owe the host an entry or an interrupt, or hold INTx up.
    pub(super) owing: QueueIds,
    pub(super) shadow: Option<Box<Shadow>>,
    pub(super) halt: Option<Halt>,
    /// Each submission queue's doorbell register, as the halt found it.
    tails_at_halt: Vec<(u16, u32)>,
    /// The submission queue with which the next pass starts.
    pub(super) next_sq: u16,
    /// The commands of the burst that is being run.
    pub(super) batch: Box<[Command; BURST]>,
}

impl QueueSet {
    pub fn new(connection: Arc<Connection>, thread: usize, waker: Arc<Waker>) -> Self {
        Self {
            bus: Bus::new(connection.subsystem.settings.max_transfer, connection.run_state.memory_lost.clone()),
            snapshot: connection.subsystem.snapshot(),
            mailbox: connection.controller.open_mailbox(waker.clone()),
            connection,
            thread,
            waker,
            sqs: (0..QUEUES).map(|_| None).collect(),
            cqs: (0..QUEUES).map(|_| None).collect(),
            live_sqs: QueueIds::default(),
            live_cqs: QueueIds::default(),
            pending: Pending::new(),
            hot: QueueIds::default(),
            worked: QueueIds::default(),
            owing: QueueIds::default(),
            shadow: None,
            halt: None,
            tails_at_halt: Vec::new(),
            next_sq: 0,
            batch: Box::default(),
        }
    }

    pub fn add_cq(&mut self, spec: CompletionQueueSpec) {
        self.restart_shadow(Doorbell::head(spec.id));
        let id = spec.id;
        self.cqs[usize::from(id)] = Some(CompletionQueue::new(spec));
        self.live_cqs.insert(id);
    }

    pub fn add_sq(&mut self, spec: SubmissionQueueSpec) {
        self.restart_shadow(Doorbell::tail(spec.id));
        let id = spec.id;
        self.sqs[usize::from(id)] = Some(SubmissionQueue::new(spec));
        self.live_sqs.insert(id);
    }

    /// Says whether the host may yet ring its doorbell: to consume entries that were left, or
    /// because a write to the register can arrive after the one to its shadow.
    pub fn remove_cq(&mut self, id: u16) -> bool {
        self.read_head(id);
        let unconsumed = self.cqs[usize::from(id)].as_ref().is_some_and(|cq| cq.unconsumed() > 0);
        self.forget_cq(id);
        unconsumed || self.shadow.is_some()
    }

    fn forget_cq(&mut self, id: u16) {
        self.cqs[usize::from(id)] = None;
        self.live_cqs.remove(id);
        self.owing.remove(id);
        self.connection.interrupts.set_level(id, false);
    }

    /// Commands whose completions do not fit are aborted implicitly, as Delete I/O Submission Queue allows.
    pub fn remove_sq(&mut self, id: u16, ack: &Ack) {
        self.end_all(id, Some(ABORTED_BY_SQ_DELETION), "its queue was deleted", ack);
        self.publish(Instant::now());
        for cq in self.cqs.iter_mut().flatten() {
            cq.staged.retain(|staged| staged.entry.sq_id != id);
        }
        self.forget_sq(id);
    }

    fn forget_sq(&mut self, id: u16) {
        self.stop_waiting_for_room(id);
        self.sqs[usize::from(id)] = None;
        self.live_sqs.remove(id);
        self.hot.remove(id);
        self.worked.remove(id);
    }

    /// For a submission queue that is gone or broken. If others wait behind it for room in a
    /// completion queue, this pass may have turned them away already, so there must be another.
    #[cold]
    pub(super) fn stop_waiting_for_room(&mut self, id: u16) {
        for cq in self.cqs.iter_mut().flatten() {
            cq.waiting_for_room.retain(|sq| *sq != id);
            if !cq.waiting_for_room.is_empty() {
                self.waker.wake();
            }
        }
    }

    /// Drops every queue and command without a word to the host.
    pub fn reset(&mut self, ack: &Ack) {
        for id in self.live_sqs.iter() {
            self.end_all(id, None, "the controller was reset", ack);
            self.forget_sq(id);
        }
        for id in self.live_cqs.iter() {
            self.forget_cq(id);
        }
        self.shadow = None;
        self.tails_at_halt.clear();
    }

    /// Stops or resumes all access to guest memory. `ack` is held until the last has ended.
    pub fn set_halt(&mut self, halt: Option<Halt>, ack: &Ack) {
        // What was rung before counts as submitted.
        for id in self.live_sqs.iter() {
            self.read_tail(id);
        }
        self.arm();
        self.halt = halt;
        let doorbells = &self.connection.doorbells;
        self.tails_at_halt = self.live_sqs.iter().map(|id| (id, doorbells.read(Doorbell::tail(id)))).collect();
        if halt.is_some() {
            self.wait_for_running(Touches::GuestMemory, ack);
        }
    }

    /// Reports what keeps the queues from guest memory: a halt with work left, or memory that is lost.
    #[inline]
    pub fn look_for_trouble(&self, now: Instant) {
        let run_state = &self.connection.run_state;
        if let Some(halt) = self.halt
            && run_state.is_running()
            && self.has_halted_work(now)
        {
            run_state.report_halted_work(halt);
        }
        if self.bus.table.is_lost() && run_state.is_running() {
            run_state.fail(format_args!("the file behind guest memory has shrunk, or its file system is full"));
        }
    }

    #[cold]
    fn has_halted_work(&self, now: Instant) -> bool {
        let was_rung = |&(id, tail): &(u16, u32)| self.connection.doorbells.read(Doorbell::tail(id)) != tail;
        self.sqs.iter().flatten().any(|sq| sq.waiting() > 0)
            || self.tails_at_halt.iter().any(was_rung)
            || self.cqs.iter().flatten().any(|cq| !cq.staged.is_empty())
            || self.pending.next_timer().is_some_and(|time| time <= now)
    }

    /// Whether the controller is running, and may touch guest memory.
    #[inline]
    pub fn is_live(&self) -> bool {
        self.halt.is_none() && self.connection.run_state.is_running()
    }

    #[inline]
    pub fn takes_commands(&self) -> bool {
        let subsystem = &self.connection.subsystem;
        self.is_live() && !subsystem.is_paused() && !subsystem.supply.is_off() && !self.connection.owes_reset()
    }

    /// Takes the newest topology.
    #[inline]
    pub fn refresh(&mut self) {
        if self.connection.subsystem.refresh(&mut self.snapshot) {
            self.stop_work_on_lost_namespaces();
        }
    }

    /// The address of each 4 KiB that its queues take.
    pub fn ring_pages(&self) -> Vec<u64> {
        let sqs = self.sqs.iter().flatten().map(|sq| (&sq.spec.ring, 64 * u64::from(sq.spec.entries)));
        let cqs = self.cqs.iter().flatten().map(|cq| (&cq.spec.ring, 16 * u64::from(cq.spec.entries)));
        sqs.chain(cqs).flat_map(|(ring, bytes)| (0..bytes).step_by(PAGE).map(|offset| ring.locate(offset).0)).collect()
    }

    pub fn has_queues(&self) -> bool {
        !self.live_cqs.is_empty()
    }
}

/// A queue whose memory is unmapped waits for it to come back. `stalled` sees to it that the log says so once.
#[inline]
pub(super) fn note_stall(connection: &Connection, queue: Doorbell, stalled: &mut bool, error: Option<&Refusal>) {
    if let Some(error) = error
        && !*stalled
    {
        let check = error.check.unwrap_or(Check::DmaUnmapped);
        connection.reporter().mistake(check, &format!("{queue} is stalled: {}", error.cause));
    }
    *stalled = error.is_some();
}
