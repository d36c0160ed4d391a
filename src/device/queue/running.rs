//! Commands whose work is with a worker thread or with the kernel: starting it, stopping it, and
//! taking its result.

use super::pending::Wait;
use super::step::Need;
use super::uring::Uring;
use super::{DataOp, Job, QueueSet, Request, Step, Touches};
use crate::device::diagnostics::Refusal;
use crate::device::options::ImageIo;
use crate::device::subsystem::Recall;
use crate::spec::status::{ABORT_REQUESTED, ABORTED_BY_POWER_LOSS};
use crate::util::cache;
use crossbeam_channel::{Sender, bounded};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

/// Whoever asked a queue set for something waits until every clone of this has been dropped. Where
/// running commands must end first, the queue set leaves a clone with each of them.
#[derive(Clone)]
pub struct Ack {
    _held: Sender<()>,
}

impl Ack {
    /// Gives `ask` an acknowledgement to hand out, and then waits for it.
    pub fn wait_for(ask: impl FnOnce(Self)) {
        let (held, dropped) = bounded(0);
        ask(Self { _held: held });
        let _ = dropped.recv();
    }

    /// For a thread that asks its own set, and so cannot wait.
    pub fn unawaited() -> Self {
        Self { _held: bounded(0).0 }
    }
}

/// A pending command's key, and how its job ended.
pub(super) type Finished = (usize, Result<Step, Refusal>);

pub(super) struct Running {
    pub touches: Touches,
    pub weight: usize,
    pub needs: Vec<Need>,
    /// Its queue is gone, so its outcome is thrown away.
    pub orphaned: bool,
    /// Tells its job to stop. There is none while it is with the kernel.
    cancel: Option<Arc<AtomicBool>>,
    /// Why it was cancelled, if not by the host.
    pub stopped: Option<Refusal>,
    pub waiters: Vec<Ack>,
    /// These wait for the command's end, and not only for that of this job.
    pub recalls: Vec<Arc<Recall>>,
}

impl Running {
    fn new(touches: Touches, weight: usize) -> Self {
        let (needs, waiters, recalls) = Default::default();
        Self { touches, weight, needs, orphaned: false, cancel: None, stopped: None, waiters, recalls }
    }

    /// Asks its job to stop. The caller then purges the workers' pools, so that a job which has not
    /// started does not wait for its turn only to end.
    pub fn cancel(&self) {
        if let Some(cancel) = &self.cancel {
            cancel.store(true, Ordering::Relaxed);
        }
    }
}

impl QueueSet {
    pub(super) fn start_job(&mut self, request: Request, job: Job) {
        self.continue_job(request, job, None, Vec::new());
    }

    fn continue_job(&mut self, request: Request, job: Job, stopped: Option<Refusal>, recalls: Vec<Arc<Recall>>) {
        let key =
            self.park(request, Wait::Running(Running { stopped, recalls, ..Running::new(job.touches, job.weight) }));
        self.hand_over(key, job);
    }

    /// Gives the job of a parked command to a worker.
    fn hand_over(&mut self, key: usize, Job { work, needs, gate, run, .. }: Job) {
        let Some((_, Wait::Running(running))) = self.pending.commands.get_mut(key) else { return };
        let cancel = Arc::new(AtomicBool::new(running.orphaned));
        (running.cancel, running.needs) = (Some(cancel.clone()), needs);
        let (results, waker) = (self.pending.results.0.clone(), self.waker.clone());
        cache::fence();
        let (pool, flag) = (self.connection.controller.workers.pool(work), cancel.clone());
        let task = move || {
            let step = run(&cancel);
            cache::fence();
            // The queue set may be gone, if it had no need to wait for this.
            let _ = results.send((key, step));
            waker.wake();
        };
        let started = match gate {
            Some(gate) => pool.try_run_after(gate, flag, task),
            None => pool.try_run(flag, task),
        };
        if !started {
            self.finish(key, Err(Refusal::no_thread()));
        }
    }

    /// An image's data goes through io_uring if that will take it, and all else through a worker.
    pub(super) fn start_data(&mut self, request: Request, op: DataOp) {
        let key = self.park(request, Wait::Running(Running::new(Touches::GuestMemory, op.data.weight())));
        let uring = if op.store.is_image() { self.uring() } else { None };
        let pushed = match uring {
            Some(uring) => uring.push(key, op),
            None => Err(op),
        };
        if let Err(op) = pushed {
            self.hand_over(key, op.into_job());
        }
    }

    /// Sets io_uring up when it is first needed. There is none where it is forbidden or not wanted.
    fn uring(&mut self) -> Option<&mut Uring> {
        let connection = &self.connection;
        let set_up = || match (connection.options.image_io == ImageIo::Uring).then(Uring::new)? {
            Ok(uring) => Some(uring),
            Err(error) => {
                connection.reporter().log(log::Level::Info, format_args!("no io_uring ({error}); images use threads"));
                None
            }
        };
        self.pending.uring.get_or_insert_with(set_up).as_mut()
    }

    /// Goes on with the commands whose work has ended, and says whether there were any.
    pub fn collect(&mut self) -> bool {
        let mut progress = false;
        while let Some((key, mut op, moved)) = self.pending.uring().and_then(Uring::reap) {
            progress = true;
            if moved.is_ok_and(|moved| moved == op.data.len()) {
                self.finish(key, op.next_step());
                self.bus.recycle(op.data);
            } else {
                // Blocking calls finish a short transfer, and tell a passing error from a lasting one.
                self.hand_over(key, op.into_job());
            }
        }
        while let Ok((key, step)) = self.pending.results.1.try_recv() {
            progress = true;
            self.finish(key, step);
        }
        progress
    }

    /// Goes on with a command whose job, or whose operation on io_uring, has ended.
    fn finish(&mut self, key: usize, step: Result<Step, Refusal>) {
        let Some((request, Wait::Running(running))) = self.unpark(key) else { return };
        match (step, running.stopped) {
            (Err(refusal), Some(stopped)) if refusal.status == ABORT_REQUESTED => {
                self.complete(&request, Err(stopped.result(refusal.result)))
            }
            (Ok(Step::Run { .. }), Some(stopped)) => self.complete(&request, Err(stopped)),
            // It has yet to sync what it did before it was stopped.
            (Ok(Step::Job(job)), stopped) => return self.continue_job(request, *job, stopped, running.recalls),
            (step, _) => self.advance(&request, step),
        }
        if !running.recalls.is_empty() {
            self.pending.answered.extend(running.recalls);
            self.waker.wake();
        }
    }

    /// After a change: stops the jobs that need a namespace which is no longer active. For an admin
    /// command it is enough that the namespace exists.
    #[cold]
    pub(super) fn stop_work_on_lost_namespaces(&mut self) {
        let (namespaces, mut any) = (self.connection.namespaces(&self.snapshot), false);
        for (_, (request, wait)) in &mut self.pending.commands {
            let is_gone = |need: &&Need| {
                !self.snapshot.has(need.nsid, need.uuid)
                    || (!request.is_admin() && namespaces.find_active(need.nsid).is_none())
            };
            if let Wait::Running(running) = wait
                && let Some(Need { nsid, status, .. }) = running.needs.iter().find(is_gone)
            {
                running.stopped =
                    Some(Refusal::new(*status, format!("namespace {nsid} was detached or deleted under it")));
                running.cancel();
                any = true;
            }
        }
        if any {
            self.connection.controller.workers.purge();
        }
    }

    /// For a shutdown: stops the jobs that can take any time. Those are the ones that have named namespaces which they need.
    pub fn stop_long_work(&mut self) {
        for (_, (_, wait)) in &mut self.pending.commands {
            if let Wait::Running(running) = wait
                && !running.needs.is_empty()
            {
                running.stopped =
                    Some(Refusal::new(ABORTED_BY_POWER_LOSS, "the controller is being shut down".into()).retry(true));
                running.cancel();
            }
        }
        self.connection.controller.workers.purge();
    }

    /// Holds `ack` until the work that is running now, and touches at least that much, has ended.
    pub fn wait_for_running(&mut self, touches: Touches, ack: &Ack) {
        for (_, (_, wait)) in &mut self.pending.commands {
            if let Wait::Running(running) = wait
                && running.touches >= touches
            {
                running.waiters.push(ack.clone());
            }
        }
    }

    fn running(&self) -> impl Iterator<Item = &Running> {
        self.pending
            .commands
            .iter()
            .filter_map(|(_, (_, wait))| if let Wait::Running(running) = wait { Some(running) } else { None })
    }

    /// Whether anything that is running may still change a namespace or guest memory.
    pub fn may_touch_namespaces(&self) -> bool {
        self.running().any(|running| running.touches >= Touches::Namespaces)
    }

    /// Whether anything is running that will complete.
    pub fn is_working(&self) -> bool {
        self.running().any(|running| !running.orphaned)
    }
}
