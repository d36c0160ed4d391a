//! What a drive keeps about itself rather than about its namespaces: its firmware slots, its temperatures and
//! warnings, its self-tests, its telemetry, and the features that a host has saved. Each is only state and its rules.
//!
//! May use: `diagnostics`, `spec`, `util`.

mod firmware;
mod gauges;
mod preferences;
mod self_test;
mod telemetry;

pub use firmware::{Download, Slots};
pub use gauges::{CRITICAL_KELVINS, Gauges, SENSORS, Vitals, WARNING_KELVINS};
pub use preferences::{BURST_SHIFT, Preferences};
pub use self_test::{Finding, SelfTests};
pub use telemetry::Telemetry;
