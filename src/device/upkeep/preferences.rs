//! The values of the features that can be saved. A controller has a saved set, and starts from it after a reset.

use super::{Gauges, SENSORS};
use crate::spec::Command;
use crate::spec::power::Transitions;

/// The arbitration burst that we recommend, as a power of two.
pub const BURST_SHIFT: u8 = 4;

#[derive(Clone)]
pub struct Preferences {
    pub arbitration: u32,
    /// For each sensor, over and under.
    pub thresholds: [[u16; 2]; SENSORS],
    pub write_cache: bool,
    /// The command that last set it.
    pub coalescing: Command,
    pub atomicity: u32,
    pub events: u32,
    /// Whether power states change by themselves, and how.
    pub is_autonomous: bool,
    pub transitions: Transitions,
}

impl Default for Preferences {
    fn default() -> Self {
        Self {
            arbitration: BURST_SHIFT.into(),
            thresholds: Gauges::THRESHOLDS,
            write_cache: true,
            coalescing: Command::default(),
            atomicity: 0,
            events: 0,
            is_autonomous: false,
            transitions: Transitions::default(),
        }
    }
}
