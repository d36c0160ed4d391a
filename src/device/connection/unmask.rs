//! The eventfd by which a client says that INTx has been served, in place of a message. QEMU gives KVM's: that lowers
//! the line when the guest ends the interrupt, and signals this so that the device can raise it again.

use super::signal::take_signal;
use super::{Doorbell, Doorbells, QUEUES};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::{Duration, Instant};

/// After so many signals in a row between which the host has consumed nothing, the descriptor is ignored for a
/// while. It may be one that never runs dry: a semaphore, or one that we signal ourselves.
const MOST_IN_VAIN: u8 = 8;
const REST: Duration = Duration::from_millis(5);

pub struct UnmaskEvent {
    event: OwnedFd,
    /// The head doorbells at the last signal.
    heads: [u32; QUEUES],
    in_vain: u8,
    rests_until: Option<Instant>,
}

impl UnmaskEvent {
    pub fn new(event: OwnedFd) -> Self {
        Self { event, heads: [0; QUEUES], in_vain: 0, rests_until: None }
    }

    /// What to wait on, unless it rests.
    pub fn fd(&self, now: Instant) -> Option<BorrowedFd<'_>> {
        self.deadline(now).is_none().then(|| self.event.as_fd())
    }

    /// The end of its rest.
    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        self.rests_until.filter(|until| *until > now)
    }

    /// Takes the signal that has made it readable.
    pub fn take(&mut self, doorbells: &Doorbells) {
        take_signal(&self.event);
        let heads = std::array::from_fn(|cq| doorbells.read(Doorbell::head(cq as u16)));
        self.in_vain = if std::mem::replace(&mut self.heads, heads) == heads { self.in_vain + 1 } else { 0 };
        if self.in_vain == MOST_IN_VAIN {
            (self.in_vain, self.rests_until) = (0, Some(Instant::now() + REST));
        }
    }
}
