//! Keeps a guest or a client from flooding the log.

use crate::util::threads::lock;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use std::fmt;
use std::sync::Mutex;
use std::time::{Duration, Instant};

/// So many lines may come at once, and then one for each `REFILL`.
const BURST: u32 = 300;
const REFILL: Duration = Duration::from_secs(1);

pub struct Limiter {
    name: String,
    /// When the allowance would be whole again, and how many lines were left out.
    state: Mutex<(Instant, u64)>,
}

/// A pipe that nobody reads would stop the thread that logs, and every controller that it serves.
fn has_room() -> bool {
    poll(&mut [PollFd::new(&std::io::stderr(), PollFlags::OUT)], Some(&Timespec::default())) != Ok(0)
}

impl Limiter {
    pub fn new(name: &str) -> Self {
        Self { name: name.into(), state: Mutex::new((Instant::now(), 0)) }
    }

    pub fn log(&self, level: log::Level, line: fmt::Arguments) {
        if !log::log_enabled!(level) {
            return;
        }
        let (now, mut state) = (Instant::now(), lock(&self.state));
        if state.0.saturating_duration_since(now) >= REFILL * BURST || !has_room() {
            state.1 += 1;
            return;
        }
        state.0 = state.0.max(now) + REFILL;
        let left_out = std::mem::take(&mut state.1);
        drop(state);
        match left_out {
            0 => log::log!(level, "{}: {line}", self.name),
            _ => log::log!(level, "{}: {line} ({left_out} earlier lines were left out)", self.name),
        }
    }
}
