//! Commands whose work is with a worker thread or with the kernel: starting it, stopping it, and
//! taking its result.

use super::offload::Need;
use super::pending::Wait;
use super::uring::Uring;
use super::{Ack, DataOp, Job, Lane, Request, Stake, Step, go_on};
use crate::diagnostics::Refusal;
use crate::options::ImageIo;
use crate::storage::cache;
use crate::wire::status::{ABORT_REQUESTED, ABORTED_BY_POWER_LOSS, INTERNAL_ERROR};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

/// A pending command's key, and how its job ended.
pub(super) type Finished = (usize, Result<Step, Refusal>);

pub(super) struct Running {
    pub stake: Stake,
    pub weight: usize,
    needs: Vec<Need>,
    /// Its queue is gone, so its outcome is thrown away.
    pub orphaned: bool,
    /// None while it is with the kernel.
    cancel: Option<Arc<AtomicBool>>,
    /// Why it was cancelled, if not by the host.
    stopped: Option<Refusal>,
    pub waiters: Vec<Ack>,
}

impl Running {
    /// The workers' lines must be purged afterwards.
    pub fn cancel(&self) {
        if let Some(cancel) = &self.cancel {
            cancel.store(true, Ordering::Relaxed);
        }
    }
}

impl Lane {
    fn park_running(&mut self, request: Request, stake: Stake, weight: usize, stopped: Option<Refusal>) -> usize {
        let running =
            Running { stake, weight, needs: Vec::new(), orphaned: false, cancel: None, stopped, waiters: Vec::new() };
        self.park(request, Wait::Running(running))
    }

    pub(super) fn start_job(&mut self, request: Request, job: Job) {
        self.continue_job(request, job, None);
    }

    fn continue_job(&mut self, request: Request, job: Job, stopped: Option<Refusal>) {
        let key = self.park_running(request, job.stake, job.weight, stopped);
        self.hand_over(key, job);
    }

    fn hand_over(&mut self, key: usize, Job { work, needs, run, .. }: Job) {
        let Some((_, Wait::Running(running))) = self.pending.commands.get_mut(key) else { return };
        let cancel = Arc::new(AtomicBool::new(running.orphaned));
        (running.cancel, running.needs) = (Some(cancel.clone()), needs);
        let (results, waker) = (self.pending.results.0.clone(), self.waker.clone());
        cache::fence();
        let started = self.link.port().workers.pool(work).try_run(cancel.clone(), move || {
            let step = go_on(&cancel).and_then(|()| run(&cancel));
            cache::fence();
            // The lane may be gone, if it had no need to wait for this.
            let _ = results.send((key, step));
            waker.wake();
        });
        if !started {
            let refusal = Refusal::new(INTERNAL_ERROR, "the server could not start a thread for it".into());
            self.finish(key, Err(refusal.retry(true)));
        }
    }

    pub(super) fn start_data(&mut self, request: Request, op: DataOp) {
        let key = self.park_running(request, Stake::GuestMemory, op.data.weight(), None);
        if !op.store.is_image() {
            return self.hand_over(key, op.into_job());
        }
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

    /// Goes on with the commands whose work has ended, and says whether there were any.
    pub(super) fn collect(&mut self) -> bool {
        let mut progress = false;
        while let Some((key, op, moved)) = self.pending.uring().and_then(Uring::reap) {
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

    fn finish(&mut self, key: usize, step: Result<Step, Refusal>) {
        let Some((request, Wait::Running(running))) = self.unpark(key) else { return };
        match (step, running.stopped) {
            (Err(refusal), Some(stopped)) if refusal.status == ABORT_REQUESTED => {
                self.complete(&request, Err(stopped.result(refusal.result)))
            }
            // It has yet to sync what it did before it was stopped.
            (Ok(Step::Job(job)), stopped) => self.continue_job(request, *job, stopped),
            (step, _) => self.settle(&request, step),
        }
    }

    /// After a change: stops the work on namespaces that are no longer there for it. An admin
    /// command's need not be attached.
    #[cold]
    pub(super) fn stop_needy(&mut self) {
        let (link, snapshot, mut any) = (&self.link, &self.snapshot, false);
        for (_, (request, wait)) in &mut self.pending.commands {
            let is_gone = |need: &&Need| {
                let slot = if request.sq == 0 { snapshot.slot(need.nsid) } else { link.find(snapshot, need.nsid) };
                slot.is_none_or(|slot| slot.namespace.uuid != need.uuid)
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
            link.port().workers.purge();
        }
    }

    /// For a shutdown: stops the work that can take any time, which is that with namespaces that it needs.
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
        self.link.port().workers.purge();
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

    fn running(&self) -> impl Iterator<Item = &Running> {
        self.pending
            .commands
            .iter()
            .filter_map(|(_, (_, wait))| if let Wait::Running(running) = wait { Some(running) } else { None })
    }

    /// Whether anything that is running may still change a namespace or guest memory.
    pub fn has_stakes(&self) -> bool {
        self.running().any(|running| running.stake >= Stake::Data)
    }

    /// Whether anything is running that will complete.
    pub fn is_working(&self) -> bool {
        self.running().any(|running| !running.orphaned)
    }
}
