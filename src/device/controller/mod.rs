//! One NVMe controller, from a client's connection to its hang-up: its registers, resets and
//! shutdown. One thread owns it. This is where queues are joined to commands.
//!
//! May use: `commands`, `poller`, `queue`, `connection`, `subsystem`, `dma`, `diagnostics`, `options`,
//! `topology`, `spec`, `util`.

mod admin_queue;
mod buffer;
mod memory;
mod modes;
mod power_cut;
mod registers;
mod shutdown;

use crate::device::commands::{AdminState, IoCommands};
use crate::device::connection::{Connection, UnmaskEvent};
use crate::device::options::{DoorbellMode, Options};
use crate::device::poller::{IoQueues, Pollers};
use crate::device::queue::{Ack, QueueSet};
use crate::device::subsystem::{ControllerState, Subsystem};
use crate::util::threads::lock;
use buffer::Buffer;
use modes::Halted;
use registers::Registers;
use shutdown::Shutdown;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

/// Starts the threads that run the I/O commands of all controllers.
pub fn start_pollers(count: usize) -> io::Result<Arc<Pollers>> {
    Pollers::start::<IoCommands>(count).map(Arc::new)
}

pub struct Controller {
    pub connection: Arc<Connection>,
    /// The admin queue pair, which this thread runs itself.
    pub admin_queue: QueueSet,
    pub io_queues: IoQueues,
    admin_state: AdminState,
    /// Whether any admin command has come since the last reset.
    has_run: bool,
    registers: Registers,
    pub buffer: Option<Buffer>,
    /// Bus Master Enable, as configuration space has it.
    pub bus_master: bool,
    /// It is the client's, so it outlasts every reset.
    pub unmask_event: Option<UnmaskEvent>,
    halted: Halted,
    shutdown: Shutdown,
    /// Its guest has lost power with it and has yet to be stopped, so it stays disabled.
    has_lost_its_host: bool,
}

impl Controller {
    /// Powers on the controller, for a client that has connected.
    pub fn new(
        subsystem: Arc<Subsystem>,
        state: Arc<ControllerState>,
        pollers: Arc<Pollers>,
        options: Options,
    ) -> io::Result<Self> {
        let connection = Arc::new(Connection::new(subsystem, state, options)?);
        let Connection { subsystem, controller: state, run_state, .. } = &*connection;
        let (size, erasures) =
            (subsystem.settings.hardware.controller_memory, subsystem.sanitize.erasures.load(SeqCst));
        let buffer = (size > 0).then(|| Buffer::new(size, run_state.memory_lost.clone(), erasures)).transpose()?;
        subsystem.connect(state);
        Ok(Self {
            io_queues: IoQueues::attach(pollers, connection.clone()),
            admin_queue: QueueSet::new(connection.clone(), 0, state.waker.clone()),
            buffer,
            connection,
            admin_state: AdminState::default(),
            has_run: false,
            registers: Registers::default(),
            bus_master: false,
            unmask_event: None,
            halted: Halted::default(),
            shutdown: Shutdown::default(),
            has_lost_its_host: false,
        })
    }

    /// Makes every thread look at this controller's queues again.
    pub fn wake_queues(&self) {
        self.io_queues.wake_all();
        self.connection.controller.waker.wake();
    }

    /// A Controller Level Reset. When it returns, nothing of the old commands can still act.
    fn reset(&mut self) {
        let connection = self.connection.clone();
        let state = &connection.controller;
        connection.run_state.set_running(false);
        self.forget_shutdown();
        if connection.options.doorbells == DoorbellMode::Mapped {
            self.io_queues.watch_admin_doorbells(false);
        }
        self.admin_queue.reset(&Ack::unawaited());
        self.io_queues.reset();
        // Nobody else can take the results of the admin queue's jobs, so this thread waits by taking them.
        while self.admin_queue.may_touch_namespaces() {
            state.waker.sleep(&[], Some(Duration::from_millis(100)));
            self.admin_queue.refresh();
            self.admin_queue.collect();
        }
        self.admin_state.sequences.raise_overdue(state, None);
        // From here on, nothing that another controller does leaves a notification for the old host.
        connection.subsystem.after_reset_of(state);
        if let Some(cause) = connection.run_state.failure() {
            state.capture(&mut lock(&state.events), &format!("fatal: {cause}"));
        }
        state.reset();
        connection.doorbells.reset();
        connection.interrupts.reset();
        connection.run_state.recover();
        self.halted.forget_doorbells();
        self.admin_state.reset();
        self.has_run = false;
        self.registers.reset();
        self.report_registers();
    }

    /// As [`Self::reset`], but the admin queue's registers go too.
    pub fn reset_function(&mut self) {
        self.connection.reporter().trace("reset", || serde_json::json!({}));
        self.reset();
        self.registers = Registers::default();
    }

    /// Takes its part in an NVM Subsystem Reset that any controller has started, or in a power cut. Configuration space
    /// stays as it is.
    pub fn follow_subsystem_reset(&mut self) {
        if !self.connection.owes_reset() {
            return;
        }
        let count = self.connection.subsystem.resets.count.load(SeqCst);
        // The host had no warning, so it is not to blame for what it has left undone.
        self.admin_state.sequences.excuse(&self.connection.controller);
        let cut = self.notice_cut();
        self.reset_function();
        self.place_buffer(0);
        self.connection.subsystem.power_down(&self.connection.controller);
        if let Some(number) = cut {
            self.finish_cut(number);
        }
        self.connection.subsystem_resets.store(count, SeqCst);
    }
}

impl Drop for Controller {
    fn drop(&mut self) {
        if self.connection.controller.cuts.load(SeqCst) != self.connection.subsystem.supply.cuts() {
            self.follow_subsystem_reset();
        }
        if self.registers.cc.enable() && !matches!(self.shutdown, Shutdown::Complete) {
            self.connection.controller.health.unsafe_shutdowns.fetch_add(1, Relaxed);
        }
        self.reset();
        self.io_queues.detach();
        self.connection.subsystem.disconnect(&self.connection.controller);
    }
}
