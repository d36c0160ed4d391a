//! A shutdown (Base §3.6.1): take no more commands, stop the long ones, let the rest end, and sync.
//!
//! The controller's thread moves it on between messages, as it must go on answering reads of CSTS.

use super::Controller;
use crate::device::diagnostics::Refusal;
use crate::device::queue::sync_all;
use crate::spec::registers::Csts;
use crate::util::threads::Work;
use crossbeam_channel::{Receiver, bounded};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::*};
use std::time::Duration;

/// How often it looks whether the running commands have ended.
const LOOK: Duration = Duration::from_millis(2);

#[derive(Default)]
pub enum Shutdown {
    #[default]
    NotAsked,
    /// A write that landed after the sync would be acknowledged, and lost with the power.
    Draining,
    Syncing {
        outcome: Receiver<Result<(), Refusal>>,
        cancel: Arc<AtomicBool>,
    },
    Complete,
    /// It never completes, which a host cannot take for success.
    Failed,
}

impl Shutdown {
    /// CSTS.SHST.
    pub fn status(&self) -> u8 {
        match self {
            Self::NotAsked => 0,
            Self::Complete => Csts::SHUT_DOWN,
            Self::Draining | Self::Syncing { .. } | Self::Failed => Csts::SHUTTING_DOWN,
        }
    }

    /// How long the controller's thread may sleep.
    pub fn patience(&self) -> Option<Duration> {
        matches!(self, Self::Draining).then_some(LOOK)
    }
}

impl Controller {
    pub(super) fn start_shutdown(&mut self) {
        self.leave_host_memory();
        self.connection.run_state.set_running(false);
        self.admin_state.sequences.raise_overdue(&self.connection.controller, None);
        self.io_queues.on_all(|queues, _| queues.stop_long_work());
        self.shutdown = Shutdown::Draining;
        self.advance_shutdown();
    }

    pub(super) fn advance_shutdown(&mut self) {
        if matches!(self.shutdown, Shutdown::Draining) && !self.is_working() {
            self.sync_for_shutdown();
        } else if let Shutdown::Syncing { outcome, .. } = &self.shutdown {
            match outcome.try_recv() {
                Ok(Ok(())) => self.complete_shutdown(),
                Ok(Err(refusal)) => self.fail_shutdown(&refusal.cause),
                Err(_) => {}
            }
        }
    }

    /// Polling threads answer between passes, so each has then posted what it has done.
    fn is_working(&mut self) -> bool {
        self.admin_queue.is_working() || self.io_queues.on_all(|queues, _| queues.is_working()).contains(&true)
    }

    fn sync_for_shutdown(&mut self) {
        let state = &self.connection.controller;
        self.connection.subsystem.empty_caches(state);
        let syncers = state.syncers(&self.connection.subsystem.snapshot());
        if syncers.is_empty() {
            return self.complete_shutdown();
        }
        let ((report, outcome), cancel, waker) = (bounded(1), Arc::new(AtomicBool::new(false)), state.waker.clone());
        self.shutdown = Shutdown::Syncing { outcome, cancel: cancel.clone() };
        let started = state.workers.pool(Work::Sync).try_run(cancel.clone(), move || {
            let _ = report.send(sync_all(&syncers, &cancel));
            waker.wake();
        });
        if !started {
            self.fail_shutdown(&Refusal::no_thread().cause);
        }
    }

    fn complete_shutdown(&mut self) {
        self.connection.subsystem.power_down(&self.connection.controller);
        self.shutdown = Shutdown::Complete;
        self.report_registers();
    }

    fn fail_shutdown(&mut self, cause: &str) {
        self.connection
            .run_state
            .fail(format_args!("the shutdown cannot be completed, as an image is not synced: {cause}"));
        self.shutdown = Shutdown::Failed;
    }

    /// At a reset, and when the controller is enabled.
    pub(super) fn forget_shutdown(&mut self) {
        if let Shutdown::Syncing { cancel, .. } = std::mem::take(&mut self.shutdown) {
            cancel.store(true, Relaxed);
            self.connection.controller.workers.purge();
        }
    }
}
