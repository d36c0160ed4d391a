//! Who is touching which bytes of a store.
//!
//! A block is written whole with respect to every other command (AWUN, NVM §2.1.4.2), which neither
//! memory nor a file sees to. So each access first claims its range. Claims are granted in the
//! order in which they were made, and that nobody holds one is what lets a deleted image go.

use super::StoreError;
use crate::util::threads::lock;
use std::collections::VecDeque;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Condvar, Mutex, PoisonError};
use std::time::Duration;

/// How often one who waits looks whether its command has ended.
const LOOK: Duration = Duration::from_millis(50);

/// The bytes that one access reads, and those that it writes.
#[derive(Clone)]
pub struct Extent {
    pub read: Range<u64>,
    pub written: Range<u64>,
}

impl Extent {
    #[inline]
    pub fn reading(offset: u64, length: u64) -> Self {
        Self { read: offset..offset + length, written: 0..0 }
    }

    #[inline]
    pub fn writing(offset: u64, length: u64) -> Self {
        Self { read: 0..0, written: offset..offset + length }
    }

    fn conflicts_with(&self, other: &Self) -> bool {
        let overlap = |a: &Range<u64>, b: &Range<u64>| a.start.max(b.start) < a.end.min(b.end);
        overlap(&self.written, &other.written)
            || overlap(&self.written, &other.read)
            || overlap(&self.read, &other.written)
    }
}

#[derive(Default)]
pub(super) struct Claims {
    state: Mutex<State>,
    released: Condvar,
}

#[derive(Default)]
struct State {
    /// Granted or awaited, by ascending ticket.
    line: VecDeque<(u64, Extent)>,
    last_ticket: u64,
    /// How many in the line write.
    writers: usize,
    /// Threads that wait for `released`.
    sleepers: usize,
    closed: bool,
    barred: bool,
}

impl State {
    fn refusal(&self) -> Option<StoreError> {
        if self.closed { Some(StoreError::Deleted) } else { self.barred.then_some(StoreError::Formatted) }
    }

    fn is_blocked(&self, ticket: u64, extent: &Extent) -> bool {
        (self.writers > 0 || !extent.written.is_empty())
            && self
                .line
                .iter()
                .take_while(|(earlier, _)| *earlier < ticket)
                .any(|(_, other)| other.conflicts_with(extent))
    }
}

impl Claims {
    /// Gives a ticket to release. One who waits with a claim in hand takes stores in the order of their addresses.
    /// Without a flag that can end the wait, there is none.
    pub fn take(&self, extent: Extent, cancel: Option<&AtomicBool>) -> Result<u64, StoreError> {
        let mut state = lock(&self.state);
        let ticket = state.last_ticket + 1;
        if let Some(error) = state.refusal() {
            return Err(error);
        }
        let blocked = state.is_blocked(ticket, &extent);
        if blocked && cancel.is_none() {
            return Err(StoreError::Busy);
        }
        state.last_ticket = ticket;
        state.writers += usize::from(!extent.written.is_empty());
        state.line.push_back((ticket, extent.clone()));
        while let Some(cancel) = cancel.filter(|_| blocked) {
            let refusal = state.refusal();
            if refusal.is_none() && !state.is_blocked(ticket, &extent) {
                break;
            }
            if let Some(error) = refusal.or(cancel.load(Relaxed).then_some(StoreError::Cancelled)) {
                drop(state);
                self.release(ticket);
                return Err(error);
            }
            state.sleepers += 1;
            state = self.released.wait_timeout(state, LOOK).unwrap_or_else(PoisonError::into_inner).0;
            state.sleepers -= 1;
        }
        Ok(ticket)
    }

    pub fn release(&self, ticket: u64) {
        let mut state = lock(&self.state);
        let place = state.line.iter().position(|(held, _)| *held == ticket);
        if let Some((_, extent)) = place.and_then(|place| state.line.remove(place)) {
            state.writers -= usize::from(!extent.written.is_empty());
        }
        if state.sleepers > 0 {
            self.released.notify_all();
        }
    }

    /// Grants no more.
    pub fn close(&self) {
        lock(&self.state).closed = true;
        self.released.notify_all();
    }

    /// Grants no more for as long as it is barred, even to those who wait already.
    pub fn bar(&self, barred: bool) {
        lock(&self.state).barred = barred;
        self.released.notify_all();
    }

    /// Says whether every claim was released in that time.
    pub fn drain(&self, patience: Duration) -> bool {
        let mut state = lock(&self.state);
        state.sleepers += 1;
        let woken = self.released.wait_timeout_while(state, patience, |state| !state.line.is_empty());
        state = woken.unwrap_or_else(PoisonError::into_inner).0;
        state.sleepers -= 1;
        state.line.is_empty()
    }
}
