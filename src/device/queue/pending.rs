//! Commands that have been taken and have not completed: held, delayed, or running elsewhere.

use super::running::{Finished, Running};
use super::step::Reply;
use super::uring::Uring;
use super::{Ack, QueueSet, Request, Touches};
use crate::device::diagnostics::Refusal;
use crate::device::subsystem::Recall;
use crate::spec::Status;
use crate::spec::status::ABORT_REQUESTED;
use crossbeam_channel::{Receiver, Sender, unbounded};
use slab::Slab;
use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Instant;

/// What a pending command waits for.
pub(super) enum Wait {
    /// A time, at which it is run, and the ID of the fault that has delayed it.
    Until(Instant, Option<u64>),
    /// The same, but it then only has its data to deliver.
    Reply(Instant, Box<Reply>),
    /// Nothing: the fault with this ID has dropped it.
    Forever(u64),
    /// An asynchronous event.
    Event,
    /// The first command of its fused pair.
    First,
    /// A worker thread, or the kernel.
    Running(Running),
}

pub(super) struct Pending {
    /// By key.
    pub commands: Slab<(Request, Wait)>,
    timers: BTreeSet<(Instant, usize)>,
    event_requests: VecDeque<usize>,
    /// The bytes that running commands hold or have pinned.
    pub weight: usize,
    /// The recalls of commands that have ended, until their completions are posted.
    pub answered: Vec<Arc<Recall>>,
    /// Workers' results.
    pub results: (Sender<Finished>, Receiver<Finished>),
    /// Set up by the first operation on an image; inside, none where it is forbidden.
    pub uring: Option<Option<Uring>>,
}

impl Pending {
    pub fn new() -> Self {
        Self {
            commands: Slab::new(),
            timers: BTreeSet::new(),
            event_requests: VecDeque::new(),
            weight: 0,
            answered: Vec::new(),
            results: unbounded(),
            uring: None,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.commands.is_empty()
    }

    pub fn uring(&mut self) -> Option<&mut Uring> {
        self.uring.as_mut()?.as_mut()
    }

    pub fn fd(&self) -> Option<std::os::fd::BorrowedFd<'_>> {
        self.uring.as_ref()?.as_ref()?.fd()
    }

    pub fn next_timer(&self) -> Option<Instant> {
        self.timers.first().map(|(time, _)| *time)
    }
}

impl QueueSet {
    /// Keeps the command while it waits, and gives its key.
    pub(super) fn park(&mut self, request: Request, wait: Wait) -> usize {
        let key = self.pending.commands.vacant_key();
        match &wait {
            Wait::Until(time, _) | Wait::Reply(time, _) => {
                self.pending.timers.insert((*time, key));
            }
            Wait::Event => self.pending.event_requests.push_back(key),
            Wait::Running(running) => self.pending.weight += running.weight,
            Wait::Forever(_) | Wait::First => {}
        }
        self.count_pending(&request, &wait, 1);
        if !request.is_admin() {
            self.connection.note_io(1);
        }
        self.pending.commands.insert((request, wait))
    }

    /// Takes the command back. Gives nothing for one whose queue is gone.
    pub(super) fn unpark(&mut self, key: usize) -> Option<(Request, Wait)> {
        let (request, wait) = self.pending.commands.try_remove(key)?;
        if !request.is_admin() {
            self.connection.note_io(-1);
        }
        match &wait {
            Wait::Until(time, _) | Wait::Reply(time, _) => {
                self.pending.timers.remove(&(*time, key));
            }
            Wait::Event => self.pending.event_requests.retain(|other| *other != key),
            Wait::Running(running) => {
                self.pending.weight -= running.weight;
                if running.orphaned {
                    return None;
                }
            }
            Wait::Forever(_) | Wait::First => {}
        }
        self.count_pending(&request, &wait, -1);
        Some((request, wait))
    }

    fn count_pending(&mut self, request: &Request, wait: &Wait, change: isize) {
        if let Some(sq) = &mut self.sqs[usize::from(request.sq)] {
            let count = if matches!(wait, Wait::Running(_)) { &mut sq.running } else { &mut sq.held };
            *count = count.saturating_add_signed(change);
        }
    }

    /// A command that has waited its time, and is now to run.
    pub(super) fn next_due(&mut self, now: Instant) -> Option<Request> {
        loop {
            let &(_, key) = self.pending.timers.first().filter(|(time, _)| *time <= now && self.takes_commands())?;
            self.refresh();
            let (request, wait) = self.unpark(key)?;
            let Wait::Reply(_, reply) = wait else { return Some(request) };
            let delivered = self.bus.deliver(&request.command, &reply.bytes, reply.length);
            self.complete(&request, delivered.map(|()| 0));
        }
    }

    pub fn event_requests(&self) -> usize {
        self.pending.event_requests.len()
    }

    /// Completes the oldest event request.
    pub fn post_event(&mut self, result: u64) {
        if let Some(&key) = self.pending.event_requests.front()
            && let Some((request, _)) = self.unpark(key)
        {
            self.complete(&request, Ok(result));
        }
    }

    /// Aborts a command if that can be done at once, and says whether it was. One that is running
    /// is asked to stop.
    pub fn abort(&mut self, sq: u16, cid: u16) -> bool {
        let wanted = |(request, wait): &(Request, Wait)| {
            request.sq == sq
                && request.command.cid() == cid
                && !matches!(wait, Wait::Running(Running { orphaned: true, .. }))
        };
        match self.pending.commands.iter().find(|(_, command)| wanted(command)) {
            None | Some((_, (_, Wait::First))) => false,
            Some((_, (_, Wait::Running(running)))) => {
                running.cancel();
                self.connection.controller.workers.purge();
                false
            }
            Some((key, _)) => {
                self.end(key, Some(ABORT_REQUESTED), "the host aborted it");
                self.publish(Instant::now());
                true
            }
        }
    }

    /// Ends a command that is not running, with `status` or with no completion.
    fn end(&mut self, key: usize, status: Option<Status>, cause: &str) {
        let Some((request, _)) = self.unpark(key) else { return };
        match status {
            Some(status) => self.complete(&request, Err(Refusal::new(status, cause.into()).retry(true))),
            None => self.trace(&request, None, 0, Some(cause)),
        }
    }

    /// Ends the commands of a queue that is going, with `status` or with no completion. `ack` is
    /// held until those that are running can do no more harm.
    pub(super) fn end_all(&mut self, sq: u16, status: Option<Status>, cause: &str, ack: &Ack) {
        let keys: Vec<usize> =
            self.pending.commands.iter().filter(|(_, (request, _))| request.sq == sq).map(|(key, _)| key).collect();
        for key in keys {
            // The second command of a pair ends with the first.
            let Some((request, wait)) = self.pending.commands.get_mut(key) else { continue };
            let Wait::Running(running) = wait else {
                self.end(key, status, cause);
                continue;
            };
            running.cancel();
            if running.touches >= Touches::Namespaces {
                running.waiters.push(ack.clone());
            }
            if !std::mem::replace(&mut running.orphaned, true) {
                let request = *request;
                self.trace(&request, None, 0, Some(cause));
            }
        }
        self.connection.controller.workers.purge();
    }
}
