//! The values of a controller's features, which a reset returns to their defaults.

use crate::device::connection::{Clock, QUEUES, SharedFeatures};
use crate::device::subsystem::ControllerState;
use crate::spec::Command;
use crate::spec::admin::{DULBE, HostBehavior, THR, TIME};
use crate::util::threads::lock;
use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

/// There is nothing to measure, so the temperature is that of a room.
pub const KELVINS: u16 = 295;
pub const WARNING_KELVINS: u16 = 343;
pub const CRITICAL_KELVINS: u16 = 373;
/// The arbitration burst that we recommend, as a power of two.
pub const BURST_SHIFT: u8 = 4;

pub struct FeatureValues {
    pub arbitration: u32,
    pub power: u32,
    /// Over and under.
    pub thresholds: [u16; 2],
    /// By NSID: the UUID of the namespace that it was set for, and the command that set it.
    pub recovery: BTreeMap<u32, ([u8; 16], Command)>,
    pub write_cache: bool,
    /// The command that last set it.
    pub coalescing: Command,
    pub uncoalesced: [bool; QUEUES],
    pub atomicity: u32,
    pub events: u32,
    pub behavior: HostBehavior,
    pub clock: Clock,
}

impl Default for FeatureValues {
    fn default() -> Self {
        Self {
            arbitration: BURST_SHIFT.into(),
            power: 0,
            thresholds: [WARNING_KELVINS, 0],
            recovery: BTreeMap::new(),
            write_cache: true,
            coalescing: Command::default(),
            uncoalesced: [false; QUEUES],
            atomicity: 0,
            events: 0,
            behavior: HostBehavior::default(),
            clock: Clock::default(),
        }
    }
}

impl FeatureValues {
    pub fn temperature_warning(&self) -> bool {
        KELVINS >= self.thresholds[0] || KELVINS <= self.thresholds[1]
    }

    /// LBAFEE: whether the upper bits of a format index count, and the wider guards and storage tags may be used.
    pub fn extended_formats(&self) -> bool {
        self.behavior.lbafee != 0
    }

    /// Passes on the values that other threads go by.
    pub fn publish(&self, shared: &SharedFeatures, controller: &ControllerState) {
        shared.burst.store(1 << (self.arbitration & 7), Relaxed);
        shared.write_cache.store(self.write_cache, Relaxed);
        shared.copy_formats.store(self.behavior.cdfe, Relaxed);
        shared.extended_formats.store(self.extended_formats(), Relaxed);
        let strict = self.recovery.iter().filter(|(_, (_, command))| command.is_set(DULBE));
        let strict: BTreeMap<_, _> = strict.map(|(nsid, (uuid, _))| (*nsid, *uuid)).collect();
        shared.any_strict.store(!strict.is_empty(), Relaxed);
        *lock(&shared.strict_namespaces) = strict;
        *lock(&shared.clock) = self.clock;
        shared.coalescing_entries.store(self.coalescing.get(THR) as u32 + 1, Relaxed);
        shared.coalescing_us.store(self.coalescing.get(TIME) as u32 * 100, Relaxed);
        for (shared, value) in shared.uncoalesced.iter().zip(self.uncoalesced) {
            shared.store(value, Relaxed);
        }
        lock(&controller.events).enable(self.events);
    }
}
