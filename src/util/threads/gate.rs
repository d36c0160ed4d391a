//! Lets work wait for its turn without a thread.

use super::lock;
use std::sync::{Arc, Mutex};

type Action = Box<dyn FnOnce() + Send>;

enum State {
    Closed(Option<Action>),
    Open,
}

pub struct Gate(Arc<Mutex<State>>);

/// Its gate opens when it is dropped.
pub struct Opener(Arc<Mutex<State>>);

impl Gate {
    pub fn closed() -> (Self, Opener) {
        let state = Arc::new(Mutex::new(State::Closed(None)));
        (Self(state.clone()), Opener(state))
    }

    /// Whoever opens the gate runs `action`, with whatever locks it holds.
    pub(super) fn when_open(self, action: impl FnOnce() + Send + 'static) {
        if let State::Closed(waiting) = &mut *lock(&self.0) {
            *waiting = Some(Box::new(action));
            return;
        }
        action();
    }
}

impl Drop for Opener {
    fn drop(&mut self) {
        let state = std::mem::replace(&mut *lock(&self.0), State::Open);
        if let State::Closed(Some(action)) = state {
            action();
        }
    }
}
