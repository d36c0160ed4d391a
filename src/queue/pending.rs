//! Commands that have been taken and have not completed: held, delayed, or running elsewhere.

use super::uring::Uring;
use super::{FileOp, FileVerb, Job, Lane, Request, Stake};
use crate::diagnostics::{Outcome, Refusal};
use crate::options::ImageIo;
use crate::storage::cache;
use crate::wire::Status;
use crate::wire::status::ABORT_REQUESTED;
use crossbeam::channel::{Receiver, Sender, unbounded};
use slab::Slab;
use std::collections::{BTreeSet, VecDeque};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

/// Whoever asked a lane for something waits until every clone of this has been dropped.
pub type Ack = Sender<()>;

/// A pending command's key, and how its job ended.
type Finished = (usize, Outcome);

pub(super) enum Wait {
    Until(Instant),
    Forever,
    Event,
    Running(Running),
}

pub(super) struct Running {
    stake: Stake,
    /// Whether the command itself has yet to run, once this work is done.
    then_run: bool,
    /// Its queue is gone, so its outcome is thrown away.
    orphaned: bool,
    cancel: Option<Arc<AtomicBool>>,
    waiters: Vec<Ack>,
}

pub(super) struct Pending {
    commands: Slab<(Request, Wait)>,
    timers: BTreeSet<(Instant, usize)>,
    event_requests: VecDeque<usize>,
    /// Workers' results.
    results: (Sender<Finished>, Receiver<Finished>),
    /// Set up by the first operation on an image; inside, none where it is forbidden.
    uring: Option<Option<Uring>>,
}

impl Pending {
    pub fn new() -> Self {
        Self {
            commands: Slab::new(),
            timers: BTreeSet::new(),
            event_requests: VecDeque::new(),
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
        self.timers.first().map(|it| it.0)
    }
}

impl Lane {
    pub(super) fn park(&mut self, request: Request, wait: Wait) {
        let key = self.pending.commands.vacant_key();
        match wait {
            Wait::Until(time) => drop(self.pending.timers.insert((time, key))),
            Wait::Event => self.pending.event_requests.push_back(key),
            Wait::Forever | Wait::Running(_) => {}
        }
        self.count_pending(&request, &wait, 1);
        self.pending.commands.insert((request, wait));
    }

    fn unpark(&mut self, key: usize) -> Option<(Request, Wait)> {
        let (request, wait) = self.pending.commands.try_remove(key)?;
        match wait {
            Wait::Until(time) => drop(self.pending.timers.remove(&(time, key))),
            Wait::Event => self.pending.event_requests.retain(|it| *it != key),
            Wait::Running(Running { orphaned: true, .. }) => return None,
            Wait::Forever | Wait::Running(_) => {}
        }
        self.count_pending(&request, &wait, -1);
        Some((request, wait))
    }

    fn count_pending(&mut self, request: &Request, wait: &Wait, change: isize) {
        if let Some(sq) = &mut self.sqs[usize::from(request.sq)] {
            let count = if matches!(wait, Wait::Running(_)) { &mut sq.running } else { &mut sq.parked };
            *count = count.saturating_add_signed(change);
        }
    }

    fn park_running(&mut self, request: Request, stake: Stake, then_run: bool) -> usize {
        let key = self.pending.commands.vacant_key();
        self.park(
            request,
            Wait::Running(Running { stake, then_run, orphaned: false, cancel: None, waiters: Vec::new() }),
        );
        key
    }

    pub(super) fn start_job(&mut self, request: Request, job: Job, then_run: bool) {
        let key = self.park_running(request, job.stake, then_run);
        self.hand_over(key, job);
    }

    fn hand_over(&mut self, key: usize, job: Job) {
        let cancel = Arc::new(AtomicBool::new(false));
        if let Some((_, Wait::Running(running))) = self.pending.commands.get_mut(key) {
            running.cancel = Some(cancel.clone());
        }
        let (results, wake) = (self.pending.results.0.clone(), self.waker.clone());
        cache::fence();
        job.pool.run(move || {
            let outcome = (job.run)(&cancel);
            cache::fence();
            // The lane may be gone, if it had no need to wait for this.
            let _ = results.send((key, outcome));
            wake.wake();
        });
    }

    pub(super) fn start_file(&mut self, request: Request, op: FileOp) {
        let key = self.park_running(request, op.stake(), false);
        let link = &self.link;
        let uring = self.pending.uring.get_or_insert_with(|| {
            let complain = |error: &io::Error| {
                link.port().log.log(log::Level::Info, format_args!("no io_uring ({error}); images use threads"))
            };
            (link.options.image_io == ImageIo::Uring).then(|| Uring::new().inspect_err(complain).ok()).flatten()
        });
        if let Err(op) = match uring {
            Some(uring) => uring.push(key, op),
            None => Err(op),
        } {
            self.hand_over(key, op.into_job());
        }
    }

    /// Completes what has finished elsewhere, and stops at a command that is now due to run.
    pub(super) fn collect(&mut self, now: Instant, progress: &mut bool) -> Option<Request> {
        while let Some((key, op, moved)) = self.pending.uring().and_then(Uring::reap) {
            *progress = true;
            self.finish_file(key, op, moved);
        }
        while let Ok((key, outcome)) = self.pending.results.1.try_recv() {
            *progress = true;
            match self.unpark(key) {
                Some((request, Wait::Running(Running { then_run: true, .. }))) => return Some(request),
                Some((request, _)) => self.complete(&request, outcome),
                None => {}
            }
        }
        let &(_, key) = self.pending.timers.first().filter(|it| it.0 <= now && self.link.is_running())?;
        *progress = true;
        self.unpark(key).map(|(request, _)| request)
    }

    fn finish_file(&mut self, key: usize, op: FileOp, moved: io::Result<usize>) {
        let synced =
            |outcome| op.store.image().map_or(Ok(()), |image| image.note_sync(outcome)).map_err(Refusal::writing);
        let outcome = match (&op.verb, moved) {
            (FileVerb::Sync, moved) => synced(moved.map(drop)),
            (FileVerb::Write { sync: true, .. }, Err(error)) if error.raw_os_error() == Some(libc::EIO) => {
                synced(Err(error))
            }
            (FileVerb::Read(data) | FileVerb::Write { data, .. }, Ok(moved)) if moved == data.len() => Ok(()),
            // Blocking calls finish a short transfer, and tell a passing error from a lasting one.
            _ => return self.hand_over(key, op.into_job()),
        };
        if let FileVerb::Read(data) | FileVerb::Write { data, .. } = op.verb {
            self.bus.recycle(data);
        }
        if let Some((request, _)) = self.unpark(key) {
            self.complete(&request, outcome.map(|()| 0));
        }
    }

    pub fn event_requests(&self) -> usize {
        self.pending.event_requests.len()
    }

    /// Completes the oldest event request.
    pub fn post_event(&mut self, dword0: u32) {
        if let Some((request, _)) = self.pending.event_requests.front().copied().and_then(|key| self.unpark(key)) {
            self.complete(&request, Ok(dword0.into()));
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
        match self.pending.commands.iter().find(|(_, it)| wanted(it)) {
            None => false,
            Some((_, (_, Wait::Running(running)))) => {
                running.cancel.as_ref().inspect(|it| it.store(true, Ordering::Relaxed));
                false
            }
            Some((key, _)) => {
                self.end(key, Some(ABORT_REQUESTED), "the host aborted it");
                self.publish(Instant::now());
                true
            }
        }
    }

    fn end(&mut self, key: usize, status: Option<Status>, cause: &str) {
        match (self.unpark(key), status) {
            (Some((request, _)), Some(status)) => {
                self.complete(&request, Err(Refusal::new(status, cause.into()).retry(true)))
            }
            (Some((request, _)), None) => self.trace(&request, None, 0, Some(cause.into())),
            (None, _) => {}
        }
    }

    /// Ends the commands of a queue that is going, with `status` or with no completion. `ack` is
    /// held until those that are running can do no more harm.
    pub(super) fn end_all(&mut self, sq: u16, status: Option<Status>, cause: &str, ack: &Ack) {
        let keys: Vec<usize> =
            self.pending.commands.iter().filter(|(_, it)| it.0.sq == sq).map(|(key, _)| key).collect();
        for key in keys {
            let (request, wait) = &mut self.pending.commands[key];
            let Wait::Running(running) = wait else {
                self.end(key, status, cause);
                continue;
            };
            running.cancel.as_ref().inspect(|it| it.store(true, Ordering::Relaxed));
            running.waiters.extend((running.stake >= Stake::Data).then(|| ack.clone()));
            if !std::mem::replace(&mut running.orphaned, true) {
                let request = *request;
                self.trace(&request, None, 0, Some(cause.into()));
            }
        }
    }

    /// Holds `ack` until the work that is running now, with at least that at stake, has ended.
    pub fn wait_for_running(&mut self, stake: Stake, ack: &Ack) {
        for (_, (_, wait)) in &mut self.pending.commands {
            if let Wait::Running(running) = wait
                && running.stake >= stake
            {
                running.waiters.push(ack.clone());
            }
        }
    }

    /// Whether anything that is running may still change a namespace or guest memory.
    pub fn has_stakes(&self) -> bool {
        self.pending
            .commands
            .iter()
            .any(|(_, it)| matches!(&it.1, Wait::Running(running) if running.stake >= Stake::Data))
    }
}
