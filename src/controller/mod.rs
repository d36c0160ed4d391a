//! One NVMe controller, from a client's connection to its hang-up. One thread owns it.

mod admin_queue;
mod habits;
mod link;
mod memory;
mod modes;
mod registers;
mod shutdown;

pub use link::{Link, one_nsid};

use crate::options::DoorbellMode;
use crate::poller::Pollers;
use crate::queue::{Ack, Lane};
use crate::threads::lock;
use crate::{admin, dma};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::time::{Duration, Instant};

pub struct Controller {
    pub link: Arc<Link>,
    pub pollers: Arc<Pollers>,
    /// The admin queue pair.
    pub lane: Lane,
    /// What admin commands have set up since the last reset.
    pub state: admin::State,
    pub habits: habits::Habits,
    pub registers: registers::Registers,
    pub bus_master: bool,
    halted: modes::Halted,
    shutdown: shutdown::Shutdown,
}

impl Controller {
    pub fn new(link: Arc<Link>, pollers: Arc<Pollers>) -> Self {
        let port = link.port();
        port.connected.store(true, Relaxed);
        port.health.power_cycles.fetch_add(1, Relaxed);
        lock(&port.events).reset();
        pollers.attach(&link);
        Self {
            lane: Lane::new(link.clone(), 0, port.waker.clone()),
            link,
            pollers,
            state: admin::State::default(),
            habits: habits::Habits::default(),
            registers: registers::Registers::default(),
            bus_master: false,
            halted: modes::Halted::default(),
            shutdown: shutdown::Shutdown::default(),
        }
    }

    /// Runs `work` on the thread that owns an I/O completion queue, and waits for it.
    pub fn on_owner<T: Send + 'static>(
        &self,
        cq: u16,
        work: impl Fn(&mut Lane, &Ack) -> T + Send + Clone + 'static,
    ) -> Option<T> {
        self.pollers.on(self.pollers.owner(self.link.index, cq), self.link.index, work)
    }

    /// Makes every lane look at its queues again.
    pub fn wake_lanes(&self) {
        self.pollers.wake_all();
        self.link.port().waker.wake();
    }

    /// A Controller Level Reset. When it returns, nothing of the old commands can still act.
    fn reset(&mut self) {
        let link = self.link.clone();
        link.running.store(false, Release);
        self.forget_shutdown();
        if link.options.doorbells == DoorbellMode::Mapped {
            self.pollers.watch(link.index, false);
        }
        self.lane.reset(&crossbeam::channel::bounded(0).0);
        self.pollers.on_all(link.index, |lane, ack| lane.reset(ack));
        while self.lane.has_stakes() {
            link.port().waker.sleep(&[], Some(Duration::from_millis(100)));
            self.lane.next_admin(Instant::now(), &mut false);
        }
        self.habits.settle(&link, None);
        lock(&link.port().events).reset();
        link.port().health.clear_errors();
        link.doorbells.reset();
        link.interrupts.reset();
        dma::recover(&link.memory_lost);
        self.halted.forget_doorbells();
        link.fatal.store(false, Release);
        self.state = admin::State::default();
        self.registers.reset();
    }

    /// As [`Self::reset`], but the admin queue's registers go too.
    pub fn reset_function(&mut self) {
        self.link.trace("reset", || serde_json::json!({}));
        self.reset();
        self.registers = registers::Registers::default();
    }
}

impl Drop for Controller {
    fn drop(&mut self) {
        if self.registers.cc.enable() && !matches!(self.shutdown, shutdown::Shutdown::Complete) {
            self.link.port().health.unsafe_shutdowns.fetch_add(1, Relaxed);
        }
        self.reset();
        self.pollers.detach(self.link.index);
        self.link.port().connected.store(false, Relaxed);
    }
}
