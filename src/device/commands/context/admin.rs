//! What admin commands may touch.

use super::FeatureValues;
use super::sequences::SequenceChecks;
use crate::device::connection::SharedFeatures;
use crate::device::control::Exchanges;
use crate::device::dma::Bus;
use crate::device::options::Options;
use crate::device::poller::IoQueues;
use crate::device::queue::QueueSet;
use crate::device::subsystem::{ControllerState, Namespaces, Subsystem};
use crate::spec::Command;
use crate::spec::registers::Cc;
use crate::topology::Settings;
use std::sync::Arc;

/// What a controller's admin commands remember from one to the next.
#[derive(Default)]
pub struct AdminState {
    pub features: FeatureValues,
    pub exchanges: Exchanges,
    pub sequences: SequenceChecks,
}

impl AdminState {
    /// A Controller Level Reset. What has been seen of the host's behaviour stays.
    pub fn reset(&mut self) {
        *self = Self { sequences: std::mem::take(&mut self.sequences), ..Self::default() };
    }
}

/// What decides which commands, logs and features a controller has. It holds while the server runs.
#[derive(Clone, Copy)]
pub struct Profile<'a> {
    /// An I/O controller, rather than an administrative one.
    pub is_io: bool,
    /// As at start. The few keys that can change are read from the snapshot.
    pub settings: &'a Settings,
    pub options: &'a Options,
}

impl Profile<'_> {
    /// Administrative controllers never have it.
    pub fn has_reachability(&self) -> bool {
        self.is_io && self.settings.reachability
    }
}

/// For an admin command that leaves the queues as they are. It has no registers, doorbells or interrupts.
pub struct AdminContext<'a> {
    pub command: &'a Command,
    pub profile: Profile<'a>,
    /// Guest memory, for the command's data.
    pub bus: &'a mut Bus,
    pub namespaces: Namespaces<'a>,
    /// For changing the topology, and for what is said of other controllers.
    pub subsystem: &'a Arc<Subsystem>,
    pub controller: &'a ControllerState,
    pub state: &'a mut AdminState,
    pub shared_features: &'a SharedFeatures,
    pub io_queues: &'a IoQueues,
}

/// For an admin command that acts on the queues themselves.
pub struct QueueContext<'a> {
    pub command: &'a Command,
    pub admin_queue: &'a mut QueueSet,
    pub io_queues: &'a mut IoQueues,
    /// It gives the sizes of queue entries.
    pub cc: Cc,
}
