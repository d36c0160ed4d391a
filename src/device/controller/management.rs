//! What a controller leaves for a management endpoint to read.

use super::Controller;
use crate::device::upkeep::{FeatureValues, HostSettings};
use crate::spec::mi::controller_status as status;
use crate::util::threads::lock;
use crate::util::when;
use std::sync::Arc;

impl Controller {
    /// After a change to CC or CSTS.
    pub(super) fn report_registers(&self) {
        let bits = when(self.registers.ready, status::READY)
            | when(self.registers.cc.enable(), status::ENABLED)
            | u16::from(self.shutdown.status()) << status::SHUTDOWN.trailing_zeros();
        // Held first, as a polling thread may be about to report a failure.
        let mut health_status = lock(&self.connection.controller.health_status);
        health_status.set_registers(bits | when(self.connection.run_state.is_fatal(), status::FATAL));
    }

    /// At the end of a reset, when the features are the saved ones.
    pub(super) fn report_reset(&self) {
        let state = &self.connection.controller;
        let features = FeatureValues::from_saved(&lock(&state.saved));
        let mut events = lock(&state.events);
        events.gauges.thresholds = features.saveable.thresholds;
        state.review_health(&events);
        *lock(&state.host_settings) = Arc::new(HostSettings { features, ..HostSettings::default() });
        self.report_registers();
    }
}
