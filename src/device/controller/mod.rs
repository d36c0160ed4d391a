//! One NVMe controller, from a client's connection to its hang-up: its registers, resets and
//! shutdown. One thread owns it. This is where queues are joined to commands.
//!
//! May use: `commands`, `poller`, `queue`, `connection`, `subsystem`, `dma`, `diagnostics`, `options`, `spec`, `util`.

mod admin_queue;
mod memory;
mod modes;
mod registers;
mod shutdown;

use crate::device::commands::{AdminState, IoCommands};
use crate::device::connection::Connection;
use crate::device::options::{DoorbellMode, Options};
use crate::device::poller::{IoQueues, Pollers};
use crate::device::queue::{Ack, QueueSet};
use crate::device::subsystem::Subsystem;
use crate::util::threads::lock;
use modes::Halted;
use registers::Registers;
use shutdown::Shutdown;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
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
    /// Bus Master Enable, as configuration space has it.
    pub bus_master: bool,
    halted: Halted,
    shutdown: Shutdown,
}

impl Controller {
    /// Powers on the controller with that place in the topology, for a client that has connected.
    pub fn new(subsystem: Arc<Subsystem>, index: usize, pollers: Arc<Pollers>, options: Options) -> io::Result<Self> {
        let connection = Arc::new(Connection::new(subsystem, index, options)?);
        let state = &connection.controller;
        state.connected.store(true, Relaxed);
        state.health.power_cycles.fetch_add(1, Relaxed);
        lock(&state.events).reset();
        Ok(Self {
            io_queues: IoQueues::attach(pollers, connection.clone()),
            admin_queue: QueueSet::new(connection.clone(), 0, state.waker.clone()),
            connection,
            admin_state: AdminState::default(),
            has_run: false,
            registers: Registers::default(),
            bus_master: false,
            halted: Halted::default(),
            shutdown: Shutdown::default(),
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
        lock(&state.events).reset();
        state.health.clear_errors();
        connection.doorbells.reset();
        connection.interrupts.reset();
        connection.run_state.recover();
        self.halted.forget_doorbells();
        self.admin_state.reset();
        self.has_run = false;
        self.registers.reset();
    }

    /// As [`Self::reset`], but the admin queue's registers go too.
    pub fn reset_function(&mut self) {
        self.connection.reporter().trace("reset", || serde_json::json!({}));
        self.reset();
        self.registers = Registers::default();
    }
}

impl Drop for Controller {
    fn drop(&mut self) {
        if self.registers.cc.enable() && !matches!(self.shutdown, Shutdown::Complete) {
            self.connection.controller.health.unsafe_shutdowns.fetch_add(1, Relaxed);
        }
        self.reset();
        self.io_queues.detach();
        self.connection.subsystem.power_down(&self.connection.controller);
        self.connection.controller.connected.store(false, Relaxed);
    }
}
