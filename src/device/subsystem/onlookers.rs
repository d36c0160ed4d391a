//! Stand-ins for controllers, which tools that only look are given in their place.
//!
//! One has the controller's ID and namespaces, and its own registers, features, logs and counters. Its coming, its
//! resets and its going are nothing to the subsystem, so a test cannot tell that it was there.

use super::{ControllerState, Subsystem};
use crate::util::threads::lock;
use std::io;
use std::sync::Arc;

impl Subsystem {
    /// It hears of changes until it is given to [`Self::disconnect`].
    pub fn onlooker(&self, index: usize) -> io::Result<Arc<ControllerState>> {
        let _no_change = lock(&self.history);
        let onlooker = Arc::new(self.controllers[index].stand_in(&self.snapshot(), self.tracer.clone())?);
        // One thread serves them, so an earlier one has gone, or never got as far as to connect.
        let mut onlookers = lock(&self.onlookers);
        onlookers.retain(|other| other.index != index);
        onlookers.push(onlooker.clone());
        Ok(onlooker)
    }

    pub(super) fn drop_onlooker(&self, onlooker: &ControllerState) {
        lock(&self.onlookers).retain(|other| other.index != onlooker.index);
    }

    pub fn has_onlooker(&self, index: usize) -> bool {
        lock(&self.onlookers).iter().any(|onlooker| onlooker.index == index)
    }

    /// The controllers, and then the stand-ins.
    pub(super) fn audience(&self) -> Vec<Arc<ControllerState>> {
        self.controllers.iter().chain(&*lock(&self.onlookers)).cloned().collect()
    }
}
