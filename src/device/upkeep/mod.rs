//! What a drive keeps about itself rather than about its namespaces: its firmware slots, its temperatures and
//! warnings, its self-tests, its telemetry, its power state, and its features. Each is only state and its rules.
//!
//! May use: `diagnostics`, `topology`, `spec`, `util`.

mod features;
mod firmware;
mod gauges;
mod health_status;
mod host_metadata;
mod power;
mod preferences;
mod self_test;
mod telemetry;

pub use features::{Clock, FeatureValues, HostSettings};
pub use firmware::{Download, Slots};
pub use gauges::{CRITICAL_KELVINS, Gauges, SENSORS, Vitals, WARNING_KELVINS};
pub use health_status::HealthStatus;
pub use host_metadata::{Elements, HostMetadata};
pub use power::Power;
pub use preferences::{BURST_SHIFT, Preferences};
pub use self_test::{Finding, SelfTests};
pub use telemetry::Telemetry;
