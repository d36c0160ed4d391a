//! The polling threads, and how a controller reaches its lanes on them.

mod backoff;
#[cfg(test)]
mod tests;
mod thread;
mod turns;

pub use backoff::Backoff;

use crate::controller::Link;
use crate::queue::{Ack, Lane};
use crate::threads::{self, Waker};
use crossbeam::channel::{Sender, bounded, unbounded};
use std::io;
use std::sync::Arc;
use thread::{Order, Poller};

/// The threads end when this is dropped.
pub struct Pollers(Vec<(Sender<Order>, Arc<Waker>)>);

impl Pollers {
    pub fn start(count: usize) -> io::Result<Self> {
        let start = |number| {
            let ((orders, inbox), waker) = (unbounded(), Arc::new(Waker::new()?));
            let own = waker.clone();
            threads::spawn(format!("poller-{number}"), move || Poller::new(number, inbox, own).run())?;
            Ok((orders, waker))
        };
        (0..count).map(start).collect::<io::Result<_>>().map(Self)
    }

    /// The thread that owns a completion queue, and with it the submission queues that use it.
    pub fn owner(&self, controller: usize, cq: u16) -> usize {
        (controller + usize::from(cq.saturating_sub(1))) % self.0.len()
    }

    pub fn wake(&self, thread: usize) {
        self.0[thread].1.wake();
    }

    pub fn wake_all(&self) {
        (0..self.0.len()).for_each(|thread| self.wake(thread));
    }

    /// Sends orders, and waits until every acknowledgement in them has been dropped. Polling
    /// threads wait for nobody, so this cannot deadlock.
    fn order(&self, threads: impl Iterator<Item = usize>, mut make: impl FnMut(Ack) -> Order) {
        let (ack, done) = bounded(0);
        for thread in threads {
            let _ = self.0[thread].0.send(make(ack.clone()));
            self.wake(thread);
        }
        drop(ack);
        let _ = done.recv();
    }

    /// Gives the controller a lane on every thread.
    pub fn attach(&self, link: &Arc<Link>) {
        self.order(0..self.0.len(), |ack| Order::Attach(link.clone(), ack));
    }

    pub fn detach(&self, controller: usize) {
        self.order(0..self.0.len(), |ack| Order::Detach(controller, ack));
    }

    /// Has one thread watch the controller's mapped admin doorbells, or stop.
    pub fn watch(&self, controller: usize, on: bool) {
        self.order([self.owner(controller, 0)].into_iter(), |ack| Order::Watch(controller, on, ack));
    }

    /// Runs `work` on the controller's lane on one thread.
    pub fn on<T: Send + 'static>(
        &self,
        thread: usize,
        controller: usize,
        work: impl Fn(&mut Lane, &Ack) -> T + Send + Clone + 'static,
    ) -> Option<T> {
        let (answer, answers) = bounded(1);
        self.order([thread].into_iter(), |ack| {
            let (work, answer) = (work.clone(), answer.clone());
            Order::Run(controller, Box::new(move |lane| _ = answer.send(work(lane, &ack))))
        });
        answers.try_recv().ok()
    }

    /// Runs `work` on each of the controller's lanes, between two passes.
    pub fn on_all<T: Send + 'static>(
        &self,
        controller: usize,
        work: impl Fn(&mut Lane, &Ack) -> T + Send + Clone + 'static,
    ) -> Vec<T> {
        let (answer, answers) = bounded(self.0.len());
        self.order(0..self.0.len(), |ack| {
            let (work, answer) = (work.clone(), answer.clone());
            Order::Run(controller, Box::new(move |lane| _ = answer.send(work(lane, &ack))))
        });
        answers.try_iter().collect()
    }
}

impl Drop for Pollers {
    fn drop(&mut self) {
        for (orders, waker) in self.0.drain(..) {
            drop(orders);
            waker.wake();
        }
    }
}
