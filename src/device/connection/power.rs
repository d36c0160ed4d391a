//! What moves a controller's power state, and the spindle that follows it.

use super::Connection;
use crate::device::media::EnduranceGroups;
use crate::device::upkeep::Power;
use crate::spec::power::Transitions;
use crate::topology::Capability;
use crate::util::threads::lock;
use crate::util::when;
use std::sync::atomic::Ordering::Relaxed;

impl Connection {
    fn change_power(&self, change: impl FnOnce(&mut Power)) {
        let mut power = lock(&self.power);
        let was_asleep = !Power::is_operational(power.settle(self.subsystem.sanitize.last_busy()));
        change(&mut power);
        if was_asleep && Power::is_operational(power.state()) && !self.controller.is_onlooker {
            self.subsystem.resets.is_spun_down.store(false, Relaxed);
            let groups = self.subsystem.endurance_groups.as_ref();
            if let Some(group) = groups.and_then(|groups| groups.get(EnduranceGroups::ROTATIONAL.into())) {
                group.counts.spinups.fetch_add(1, Relaxed);
            }
        }
    }

    pub fn set_power_state(&self, state: u8) {
        self.change_power(|power| power.enter(state));
    }

    /// When the controller is enabled.
    pub fn reset_power(&self) {
        let state = when(self.subsystem.resets.is_spun_down.load(Relaxed), Power::FIRST_NON_OPERATIONAL);
        self.change_power(|power| power.restart(state));
    }

    pub(super) fn set_transitions(&self, transitions: Transitions) {
        self.change_power(|power| power.set_transitions(transitions));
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
        self.change_power(|power| power.wake_up(waiting));
    }
}
