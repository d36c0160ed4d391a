//! The running subsystem: its namespaces and controllers, and the one way in which it changes.
//!
//! A change is validated whole and then published as a new [`Snapshot`]. A command sees the old
//! snapshot or the new one, never a mixture.

mod change;
mod events;
mod health;
mod identity;
mod namespace;
mod port;
mod snapshot;

pub use change::{Draft, Origin};
pub use events::Events;
pub use health::{ERROR_ENTRIES, Tally};
pub use namespace::Namespace;
pub use port::Port;
pub use snapshot::{Fault, Slot, Snapshot};

use crate::diagnostics::Tracer;
use crate::topology::{Settings, Topology};
use arc_swap::ArcSwap;
use identity::Identity;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

pub struct Subsystem {
    pub identity: Identity,
    /// As at start. The few keys that can change are read from the snapshot.
    pub settings: Settings,
    pub ports: Vec<Port>,
    pub tracer: Option<Tracer>,
    snapshot: ArcSwap<Snapshot>,
    /// Moves with `snapshot`, and is cheaper to watch.
    generation: AtomicU64,
    /// Held for the whole of a change.
    history: Mutex<change::History>,
}

impl Subsystem {
    /// Opens the namespaces' storage. `seed` tells this subsystem from others, and `pollers` is
    /// how many threads will run its queues.
    pub fn new(topology: Topology, seed: &[u8], pollers: usize, tracer: Option<Tracer>) -> Result<Self, String> {
        let identity = Identity::new(&topology.settings, seed);
        let mut history = change::History::default();
        let snapshot = history.realize(Draft::first(topology), None, &identity, Origin::Host)?;
        let port = |index| Port::new(index, &snapshot, pollers).map_err(|error| error.to_string());
        Ok(Self {
            identity,
            settings: snapshot.topology.settings.clone(),
            ports: (0..snapshot.topology.controllers.len()).map(port).collect::<Result<_, _>>()?,
            tracer,
            snapshot: ArcSwap::from_pointee(snapshot),
            generation: AtomicU64::new(0),
            history: Mutex::new(history),
        })
    }

    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.snapshot.load_full()
    }

    /// Brings a thread's own snapshot up to date, and says whether it was not.
    #[inline]
    pub fn refresh(&self, snapshot: &mut Arc<Snapshot>) -> bool {
        let stale = self.generation.load(Ordering::Acquire) != snapshot.generation;
        if stale {
            self.replace(snapshot);
        }
        stale
    }

    #[cold]
    fn replace(&self, snapshot: &mut Arc<Snapshot>) {
        // Giving a deleted namespace's memory back takes too long for a polling thread.
        if let Some(last) = Arc::into_inner(std::mem::replace(snapshot, self.snapshot())) {
            crate::threads::in_background(move || drop(last));
        }
    }

    /// Traces an object, which is only built when there is a trace.
    pub fn trace(&self, object: impl FnOnce() -> serde_json::Value) {
        if let Some(tracer) = &self.tracer {
            tracer.other(object());
        }
    }
}
