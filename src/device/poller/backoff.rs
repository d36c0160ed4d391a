//! How an idle thread goes from spinning to sleeping.

use std::time::{Duration, Instant};

pub struct Backoff {
    last_work: Instant,
}

impl Backoff {
    /// A client that polls sends its next command sooner than this.
    const KEEP_CORE: Duration = Duration::from_micros(5);
    /// Long enough to span the pause between two commands of a guest or its firmware under software emulation.
    pub const SPIN: Duration = Duration::from_millis(1);
    /// The longest that a mapped doorbell goes unread. Waking costs up to 75 microseconds in a
    /// VM, so this keeps an idle server under 2% of a core.
    pub const LONGEST_NAP: Duration = Duration::from_millis(5);

    pub fn new() -> Self {
        Self { last_work: Instant::now() }
    }

    pub fn worked(&mut self, now: Instant) {
        self.last_work = now;
    }

    /// Between two looks that have found nothing. On a busy host, QEMU may need this core to pass our interrupt on.
    pub fn pause(&self, now: Instant) {
        if now.saturating_duration_since(self.last_work) < Self::KEEP_CORE {
            std::hint::spin_loop();
        } else {
            std::thread::yield_now();
        }
    }

    /// None while it is too early to sleep. Naps grow with the idle time, so that the delay
    /// which one adds to a command is small beside the pause before it.
    pub fn nap(&self, now: Instant) -> Option<Duration> {
        let idle = now.saturating_duration_since(self.last_work);
        (idle >= Self::SPIN).then(|| (idle / 8).min(Self::LONGEST_NAP))
    }
}
