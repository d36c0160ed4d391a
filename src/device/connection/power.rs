//! A controller's power state (Base §8.1.18). No timer moves it: the transitions that were due are made whenever
//! somebody looks, or an I/O command comes.

use super::Connection;
use crate::device::media::EnduranceGroups;
use crate::spec::power::{PowerState, Transition, Transitions};
use crate::topology::{Capability, Settings};
use crate::util::threads::lock;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// Each state's power in hundredths of a watt, and its entry and exit latencies in microseconds. They are those of a
/// small drive, and nothing here is slowed to match.
const STATES: [(u16, u32, u32); 6] =
    [(800, 0, 0), (500, 0, 0), (300, 0, 0), (10, 500, 1500), (3, 2000, 8000), (1, 10_000, 40_000)];
const FIRST_NON_OPERATIONAL: u8 = 3;

#[derive(Default)]
pub struct Power {
    state: u8,
    /// The last that was operational.
    awake: u8,
    /// Since when it has been idle in this state.
    idle_since: Option<Instant>,
    /// The I/O commands that are waiting for something.
    outstanding: usize,
    transitions: Transitions,
}

impl Power {
    pub fn count(settings: &Settings) -> u8 {
        if settings.has(Capability::PowerStates) { STATES.len() as u8 } else { 1 }
    }

    pub fn is_operational(state: u8) -> bool {
        state < FIRST_NON_OPERATIONAL
    }

    /// For Identify Controller. A controller with one state says nothing of it.
    pub fn describe(settings: &Settings) -> [PowerState; 32] {
        std::array::from_fn(|state| match STATES.get(state).filter(|_| settings.has(Capability::PowerStates)) {
            Some(&(max_power, entry_latency, exit_latency)) => {
                let flags = if Self::is_operational(state as u8) { 0 } else { PowerState::NON_OPERATIONAL };
                let ranks = [state as u8; 4];
                PowerState { max_power, flags, entry_latency, exit_latency, ranks, ..PowerState::default() }
            }
            None => PowerState::default(),
        })
    }

    /// Makes the transitions that are due. A table that goes round in a circle is followed only so far.
    fn settle(&mut self, held_until: Option<Instant>) {
        let Some(mut since) = self.idle_since.max(held_until).filter(|_| self.outstanding == 0) else { return };
        for _ in &self.transitions {
            let transition = Transition::from(self.transitions[usize::from(self.state)]);
            let wait = Duration::from_millis(transition.idle_ms().into());
            if wait.is_zero() || since.elapsed() < wait {
                break;
            }
            (self.state, since) = (transition.target(), since + wait);
        }
        self.idle_since = Some(since);
    }

    fn enter(&mut self, state: u8) {
        self.state = state;
        self.idle_since = Some(Instant::now());
        if Self::is_operational(state) {
            self.awake = state;
        }
    }
}

impl Connection {
    fn with_power<T>(&self, change: impl FnOnce(&mut Power) -> T) -> T {
        let mut power = lock(&self.power);
        power.settle(self.subsystem.sanitize.last_busy());
        let was_asleep = !Power::is_operational(power.state);
        let value = change(&mut power);
        if was_asleep && Power::is_operational(power.state) {
            self.subsystem.resets.is_spun_down.store(false, Relaxed);
            let groups = self.subsystem.endurance_groups.as_ref();
            if let Some(group) = groups.and_then(|groups| groups.get(EnduranceGroups::ROTATIONAL.into())) {
                group.counts.spinups.fetch_add(1, Relaxed);
            }
        }
        value
    }

    pub fn power_state(&self) -> u8 {
        self.with_power(|power| power.state)
    }

    pub fn set_power_state(&self, state: u8) {
        self.with_power(|power| power.enter(state));
    }

    /// When the controller is enabled.
    pub fn reset_power(&self) {
        let state = if self.subsystem.resets.is_spun_down.load(Relaxed) { FIRST_NON_OPERATIONAL } else { 0 };
        self.with_power(|power| {
            *power = Power { outstanding: power.outstanding, ..Power::default() };
            power.enter(state);
        });
    }

    /// All zeros for none. With a new table, the wait starts afresh.
    pub fn set_transitions(&self, transitions: Transitions) {
        self.with_power(|power| {
            if std::mem::replace(&mut power.transitions, transitions) != transitions {
                power.enter(power.state);
            }
        });
    }

    /// An I/O command is being run, or with `waiting` one more or one fewer is waiting.
    #[inline]
    pub fn note_io(&self, waiting: isize) {
        if self.subsystem.settings.has(Capability::PowerStates) {
            self.wake_up(waiting);
        }
    }

    #[inline(never)]
    fn wake_up(&self, waiting: isize) {
        self.with_power(|power| {
            power.outstanding = power.outstanding.saturating_add_signed(waiting);
            power.enter(power.awake);
        });
    }
}
