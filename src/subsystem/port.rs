//! The part of a controller that outlasts its clients.

use super::Snapshot;
use super::events::Events;
use super::health::Health;
use crate::diagnostics::{Checks, Limiter};
use crate::threads::Waker;
use crate::topology::ControllerKind;
use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};

pub struct Port {
    /// The controller's place in the topology.
    pub index: usize,
    pub name: String,
    pub kind: ControllerKind,
    pub events: Mutex<Events>,
    pub health: Health,
    pub checks: Checks,
    pub log: Limiter,
    pub connected: AtomicBool,
    /// Whether the log has said that a host walks over every NSID.
    pub walk_noticed: AtomicBool,
    /// Wakes the thread that serves the controller's socket and admin queue.
    pub waker: Arc<Waker>,
}

impl Port {
    pub(super) fn new(index: usize, snapshot: &Snapshot, pollers: usize) -> io::Result<Self> {
        let spec = &snapshot.topology.controllers[index];
        Ok(Self {
            index,
            name: spec.name.clone(),
            kind: spec.kind,
            events: Mutex::new(Events::new(&snapshot.views[index], snapshot.topology.settings.style)),
            health: Health::new(pollers),
            checks: Checks::default(),
            log: Limiter::new(&spec.name),
            connected: AtomicBool::new(false),
            walk_noticed: AtomicBool::new(false),
            waker: Arc::new(Waker::new()?),
        })
    }

    /// CNTLID.
    pub fn id(&self) -> u16 {
        self.index as u16 + 1
    }

    pub fn is_io(&self) -> bool {
        self.kind == ControllerKind::Io
    }
}
