//! The values of a controller's features, which a reset returns to the saved ones or the defaults.

use crate::device::connection::{Clock, Connection, QUEUES};
use crate::device::upkeep::Preferences;
use crate::spec::admin::{DULBE, HostBehavior, THR, TIME};
use crate::util::threads::lock;
use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

pub struct FeatureValues {
    pub saveable: Preferences,
    pub workload_hint: u64,
    pub uncoalesced: [bool; QUEUES],
    pub behavior: HostBehavior,
    pub clock: Clock,
}

impl Default for FeatureValues {
    fn default() -> Self {
        let (saveable, workload_hint, behavior, clock) = Default::default();
        Self { saveable, workload_hint, uncoalesced: [false; QUEUES], behavior, clock }
    }
}

impl FeatureValues {
    /// LBAFEE: whether the upper bits of a format index count, and the wider guards and storage tags may be used.
    pub fn extended_formats(&self) -> bool {
        self.behavior.lbafee != 0
    }

    /// Passes on the values that other threads go by.
    pub fn publish(&self, connection: &Connection) {
        let (shared, values) = (&connection.features, &self.saveable);
        shared.burst.store(1 << (values.arbitration & 7), Relaxed);
        shared.write_cache.store(values.write_cache, Relaxed);
        shared.copy_formats.store(self.behavior.cdfe, Relaxed);
        shared.extended_formats.store(self.extended_formats(), Relaxed);
        shared.takes_retry_delays.store(self.behavior.acre != 0, Relaxed);
        let strict = values.recovery.iter().filter(|(_, (_, command))| command.is_set(DULBE));
        let strict: BTreeMap<_, _> = strict.map(|(nsid, (uuid, _))| (*nsid, *uuid)).collect();
        shared.any_strict.store(!strict.is_empty(), Relaxed);
        *lock(&shared.strict_namespaces) = strict;
        *lock(&shared.clock) = self.clock;
        shared.coalescing_entries.store(values.coalescing.get(THR) as u32 + 1, Relaxed);
        shared.coalescing_us.store(values.coalescing.get(TIME) as u32 * 100, Relaxed);
        for (shared, value) in shared.uncoalesced.iter().zip(self.uncoalesced) {
            shared.store(value, Relaxed);
        }
        connection.set_transitions(if values.is_autonomous { values.transitions } else { Default::default() });
        let mut events = lock(&connection.controller.events);
        events.gauges.thresholds = values.thresholds;
        events.enable(values.events);
    }
}
