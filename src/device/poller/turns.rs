//! Shares a polling thread's time among controllers.
//!
//! Taking turns pass by pass would give nearly all of it to the one whose commands are the
//! longest. So after a long pass a controller stands back, for as long as another has use for the time.

use std::time::{Duration, Instant};

/// A pass that is shorter than this costs a controller nothing.
const SHORT_PASS: Duration = Duration::from_micros(50);
/// After any other it stands back for as long again, and for so many times more what went beyond
/// this. Such commands keep workers busy too, which take the same processors.
const LONG_PASS: Duration = Duration::from_micros(100);
const FACTOR: u32 = 10;
/// There is a limit, as a pass also looks long when the thread has lost its processor.
const LONGEST_WAIT: Duration = Duration::from_millis(20);
/// A controller that has had no work for so long has no use for the time.
const IDLE: Duration = Duration::from_micros(100);

#[derive(Clone, Copy)]
pub struct Turn {
    /// When its last pass with work ended, and how long that took.
    worked: Instant,
    pass: Duration,
    /// When it has stood back for long enough.
    next: Instant,
}

impl Turn {
    pub fn new(now: Instant) -> Self {
        Self { worked: now, pass: Duration::ZERO, next: now }
    }

    #[inline]
    pub fn worked(&mut self, pass: Duration, now: Instant) {
        (self.worked, self.pass) = (now, pass);
        if pass > SHORT_PASS {
            self.next = self.next.max(now + (pass + pass.saturating_sub(LONG_PASS) * FACTOR).min(LONGEST_WAIT));
        }
    }

    /// `all` has every controller's, this one's included. Time that the others spent waiting for this
    /// controller's pass does not make them idle.
    #[inline]
    pub fn has_come(&self, now: Instant, mut all: impl Iterator<Item = Self>) -> bool {
        self.next <= now || !all.any(|other| other.next < self.next && now < other.worked + IDLE + self.pass)
    }
}
