//! How an idle thread goes from spinning to sleeping.

use std::time::{Duration, Instant};

pub struct Backoff {
    spin: Duration,
    last_work: Instant,
}

impl Backoff {
    /// The longest that a mapped doorbell goes unread. Waking costs up to 75 microseconds in a
    /// VM, so this keeps an idle server under 2% of a core.
    pub const LONGEST_NAP: Duration = Duration::from_millis(5);

    pub fn new(spin: Duration) -> Self {
        Self { spin, last_work: Instant::now() }
    }

    pub fn worked(&mut self, now: Instant) {
        self.last_work = now;
    }

    /// None while it is too early to sleep. Naps grow with the idle time, so that the delay
    /// which one adds to a command is small beside the pause before it.
    pub fn nap(&self, now: Instant) -> Option<Duration> {
        let idle = now.saturating_duration_since(self.last_work);
        (idle >= self.spin).then(|| (idle / 8).min(Self::LONGEST_NAP))
    }
}
