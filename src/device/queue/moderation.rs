//! When a completion queue's interrupt is sent.
//!
//! We complete a command long before an emulated guest can submit the next, so left alone the
//! guest would take an interrupt for each. The adaptive policy holds the interrupt while commands
//! keep coming, since such a host is not waiting for it. A host that does wait (depth 1) is found
//! out by a hold that gathers nothing, and is then tried again only rarely.

use crate::device::connection::InterruptPolicy;
use std::time::{Duration, Instant};

/// The longest that the adaptive policy holds an interrupt.
const LONGEST_HOLD: Duration = Duration::from_millis(2);
/// The bounds of the silence after which the host is taken to be waiting.
const QUIET: (Duration, Duration) = (Duration::from_micros(10), Duration::from_micros(300));
const LARGEST_BATCH: u32 = 32;
/// The most interrupts sent at once between two tries at holding.
const LONGEST_PAUSE: u32 = 1024;

pub struct Moderator {
    /// Completions posted since the last interrupt, the first and the last of them at these times.
    held: u32,
    oldest: Instant,
    newest: Instant,
    /// The usual time between completions.
    gap: Duration,
    /// How many commands the host seems to submit before it waits.
    depth: u32,
    /// Interrupts to send at once before holding again, and the next such pause.
    pause: u32,
    next_pause: u32,
    rounds: u32,
}

impl Moderator {
    pub fn new() -> Self {
        let now = Instant::now();
        Self {
            held: 0,
            oldest: now,
            newest: now,
            gap: QUIET.1,
            depth: LARGEST_BATCH,
            pause: 16,
            next_pause: 1,
            rounds: 0,
        }
    }

    pub fn posted(&mut self, count: u32, now: Instant) {
        if self.held == 0 {
            self.oldest = now;
        }
        self.gap = (self.gap * 7 + now.saturating_duration_since(self.newest).min(QUIET.1)) / 8;
        self.held = self.held.saturating_add(count);
        self.newest = now;
    }

    /// When the interrupt is due, if one is owed.
    pub fn deadline(&self, policy: InterruptPolicy) -> Option<Instant> {
        (self.held > 0).then(|| match policy {
            InterruptPolicy::Coalesce { entries, time } if self.held < entries => self.oldest + time,
            InterruptPolicy::Adaptive if self.is_holding() => {
                (self.newest + (self.gap * 3).clamp(QUIET.0, QUIET.1)).min(self.oldest + LONGEST_HOLD)
            }
            _ => self.oldest,
        })
    }

    fn is_holding(&self) -> bool {
        self.pause == 0 && self.held < self.depth
    }

    /// The host has taken the completions without an interrupt.
    pub fn forget(&mut self) {
        self.held = 0;
    }

    /// Learns from the interrupt that has just been sent.
    pub fn sent(&mut self) {
        if self.pause > 0 {
            self.pause -= 1;
        } else if self.oldest == self.newest && self.is_holding() {
            self.pause = self.next_pause;
            self.next_pause = (self.next_pause * 2).min(LONGEST_PAUSE);
        } else {
            // Try for a deeper batch now and then, in case the host has more to give.
            self.rounds = self.rounds.wrapping_add(1);
            self.depth = if self.rounds.is_multiple_of(16) { LARGEST_BATCH } else { self.held.clamp(2, LARGEST_BATCH) };
            self.next_pause = 1;
        }
        self.held = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Simulates a host that takes 80 µs to submit a command and waits once `depth` are outstanding.
    /// Gives the interrupts that 32,000 commands took, and the time that the host spent waiting.
    fn simulate(depth: u32, policy: InterruptPolicy) -> (u32, Duration) {
        let (mut moderator, mut now) = (Moderator::new(), Instant::now());
        let (mut outstanding, mut interrupts, mut waited) = (0, 0, Duration::ZERO);
        for _ in 0..32_000 {
            now += Duration::from_micros(80);
            moderator.posted(1, now);
            outstanding += 1;
            let due = moderator.deadline(policy).unwrap();
            if due <= now || outstanding == depth {
                waited += due.saturating_duration_since(now);
                now = now.max(due);
                moderator.sent();
                (outstanding, interrupts) = (0, interrupts + 1);
            }
        }
        (interrupts, waited)
    }

    #[test]
    fn a_host_that_waits_for_each_command_is_hardly_delayed() {
        let (interrupts, waited) = simulate(1, InterruptPolicy::Adaptive);
        assert_eq!(interrupts, 32_000);
        assert!(waited < Duration::from_millis(20), "{waited:?}");
    }

    #[test]
    fn a_deep_queue_gets_few_interrupts_and_hardly_waits() {
        for depth in [4, 8, 32] {
            let (interrupts, waited) = simulate(depth, InterruptPolicy::Adaptive);
            assert!(interrupts < 2 * 32_000 / depth, "{interrupts} at depth {depth}");
            assert!(waited < Duration::from_millis(150), "{waited:?} at depth {depth}");
        }
        assert_eq!(simulate(32, InterruptPolicy::Immediate), (32_000, Duration::ZERO));
    }

    #[test]
    fn coalescing_waits_for_its_threshold_or_its_time() {
        let policy = InterruptPolicy::Coalesce { entries: 8, time: Duration::from_millis(1) };
        assert_eq!(simulate(32, policy), (4000, Duration::ZERO));
        assert_eq!(simulate(1, policy), (32_000, Duration::from_secs(32)));
    }
}
