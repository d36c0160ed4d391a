//! The values of a controller's features, which a reset returns to the saved ones or the defaults.

use super::{HostMetadata, Power, Preferences};
use crate::spec::admin::{HostBehavior, Timestamp};
use crate::spec::host_memory::Attributes;
use std::sync::{Arc, Mutex};
use std::time::Instant;

#[derive(Clone, Default)]
pub struct FeatureValues {
    pub saveable: Preferences,
    pub workload_hint: u64,
    /// A bit for each interrupt vector that is exempt from coalescing.
    pub uncoalesced: u128,
    pub behavior: HostBehavior,
    pub clock: Clock,
    pub metadata: HostMetadata,
}

impl FeatureValues {
    /// What has not been saved has its default.
    pub fn from_saved(saved: &Preferences) -> Self {
        Self { saveable: saved.clone(), ..Self::default() }
    }

    /// LBAFEE: whether the upper bits of a format index count, and the wider guards and storage tags may be used.
    pub fn extended_formats(&self) -> bool {
        self.behavior.lbafee != 0
    }
}

/// A copy of all that a host has set, for a management endpoint, which must not wait for the controller's thread.
#[derive(Default)]
pub struct HostSettings {
    pub features: FeatureValues,
    pub host_memory: Option<Attributes>,
    pub power: Arc<Mutex<Power>>,
    /// Whether CC.CSS leaves command sets out. A controller that is disabled leaves none out.
    pub has_nvm_only: bool,
}

/// The Timestamp feature. The default starts now, from 0.
#[derive(Clone, Copy)]
pub struct Clock {
    since: Instant,
    /// What the host set it to then, in milliseconds.
    set_to: Option<u64>,
}

impl Default for Clock {
    fn default() -> Self {
        Self { since: Instant::now(), set_to: None }
    }
}

impl Clock {
    pub fn starting_from(milliseconds: u64) -> Self {
        Self { set_to: Some(milliseconds), ..Self::default() }
    }

    pub fn now(&self) -> Timestamp {
        let milliseconds = self.set_to.unwrap_or(0) + self.since.elapsed().as_millis() as u64;
        let attributes = if self.set_to.is_some() { Timestamp::SET_BY_HOST } else { 0 };
        Timestamp { milliseconds: crate::spec::prefix(&milliseconds.to_le_bytes()), attributes, _reserved: 0 }
    }
}
