//! One polling thread's loop.

use super::Backoff;
use super::turns::Turn;
use crate::controller::Link;
use crate::options::{DoorbellMode, Idle};
use crate::queue::{Ack, Lane};
use crate::threads::Waker;
use crossbeam::channel::{Receiver, TryRecvError};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// Long enough to span the pause between two commands of a guest under software emulation.
const SPIN: Duration = Duration::from_millis(1);
/// While some queue is busy, the idle ones are looked at this often.
const SWEEP: Duration = Duration::from_micros(25);
/// How often the doorbell page is searched for writes that belong to no queue.
const STRAY_SEARCH: Duration = Duration::from_millis(5);

/// Each names a controller by its index.
pub enum Order {
    Attach(Arc<Link>, Ack),
    Detach(usize, Ack),
    Watch(usize, bool, Ack),
    Run(usize, Box<dyn FnOnce(&mut Lane) + Send>),
}

/// Stands in for the controller's own thread, so that only one thread wakes to poll.
struct Watch {
    admin_doorbells: u64,
    next_search: Instant,
}

struct Seat {
    lane: Lane,
    watch: Option<Watch>,
    turn: Turn,
}

pub struct Poller {
    number: usize,
    inbox: Receiver<Order>,
    waker: Arc<Waker>,
    seats: Vec<Seat>,
}

impl Poller {
    pub fn new(number: usize, inbox: Receiver<Order>, waker: Arc<Waker>) -> Self {
        Self { number, inbox, waker, seats: Vec::new() }
    }

    pub fn run(mut self) {
        let mut backoff = Backoff::new(SPIN);
        let (mut now, mut next_sweep) = (Instant::now(), Instant::now());
        loop {
            let sweep = now >= next_sweep || !self.seats.iter().any(|seat| seat.lane.is_hot());
            if sweep {
                next_sweep = now + SWEEP;
                if !self.obey() {
                    return;
                }
                for Seat { lane, watch, .. } in &mut self.seats {
                    if let Some(watch) = watch {
                        watch.look(&lane.link, now);
                    }
                }
            }
            let mut progress = false;
            for place in 0..self.seats.len() {
                let in_turn = self.seats[place].turn.has_come(now, self.seats.iter().map(|seat| seat.turn));
                let Seat { lane, turn, .. } = &mut self.seats[place];
                let (started, worked) = (now, lane.poll(now, sweep, in_turn));
                progress |= !in_turn;
                now = Instant::now();
                if worked {
                    let pass = now - started;
                    lane.link.port().health.counters[self.number].busy(pass);
                    turn.worked(pass, now);
                    progress = true;
                }
            }
            if progress {
                backoff.worked(now);
            } else if let Some(nap) = backoff.nap(now).or(self.seats.is_empty().then_some(SPIN)).filter(|_| sweep) {
                self.rest(now, nap);
                now = Instant::now();
                next_sweep = now;
            } else {
                std::hint::spin_loop();
            }
        }
    }

    /// Carries out the orders that have come. Gives false when there will be no more.
    fn obey(&mut self) -> bool {
        loop {
            let place = |index| self.seats.iter().position(|seat| seat.lane.link.index == index);
            match self.inbox.try_recv() {
                Err(error) => return error == TryRecvError::Empty,
                Ok(Order::Attach(link, _ack)) => {
                    let lane = Lane::new(link, self.number, self.waker.clone());
                    self.seats.push(Seat { lane, watch: None, turn: Turn::new(Instant::now()) })
                }
                Ok(Order::Detach(index, _ack)) => self.seats.retain(|seat| seat.lane.link.index != index),
                Ok(Order::Watch(index, on, _ack)) => {
                    let watch = || on.then(|| Watch { admin_doorbells: 0, next_search: Instant::now() });
                    place(index).into_iter().for_each(|place| self.seats[place].watch = watch());
                }
                Ok(Order::Run(index, work)) => {
                    if let Some(place) = place(index) {
                        work(&mut self.seats[place].lane);
                    }
                }
            }
        }
    }

    /// Sleeps for as long as nothing can be missed.
    fn rest(&mut self, now: Instant, nap: Duration) {
        let mut until = None;
        for Seat { lane, watch, .. } in &mut self.seats {
            let (options, live) = (lane.link.options, lane.has_queues() || watch.is_some());
            if (live && options.idle == Idle::Spin) || !lane.arm() {
                return;
            }
            let polled = (live && options.doorbells == DoorbellMode::Mapped).then_some(now + nap);
            until = [until, polled, lane.deadline(now)].into_iter().flatten().min();
        }
        let rings: Vec<_> = self.seats.iter().filter_map(|seat| seat.lane.fd()).collect();
        self.waker.sleep(&rings, until.map(|it| it.saturating_duration_since(now)));
    }
}

impl Watch {
    fn look(&mut self, link: &Link, now: Instant) {
        let admin_doorbells = link.doorbells.admin();
        let mut news = std::mem::replace(&mut self.admin_doorbells, admin_doorbells) != admin_doorbells;
        if now >= self.next_search {
            self.next_search = now + STRAY_SEARCH;
            news |= link.doorbells.stray().is_some();
            // Between two looks, the queue may have gone right round to the same values.
            news |= link.doorbells.admin_seen.load(Relaxed) != admin_doorbells;
        }
        if news {
            link.port().waker.wake();
        }
    }
}
