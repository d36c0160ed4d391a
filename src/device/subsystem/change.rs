//! The one way in which the subsystem changes, whoever asks: `ctl`, an admin command or a fault rule.

use super::history::deleted;
use super::notices::Impact;
use super::{Draft, Origin, Snapshot, Subsystem};
use crate::topology::Change;
use crate::util::threads::lock;
use serde_json::{Value, json};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

/// How long a deletion waits for a disk. After that the image stays locked until the disk answers.
const UNLOCK_PATIENCE: Duration = Duration::from_secs(2);

impl Subsystem {
    /// Makes a single change to the topology, such as `move 30 2`.
    pub fn edit(&self, origin: Origin, change: &Change) -> Result<Arc<Snapshot>, String> {
        if let Change::Zone { nsid, zone, state } = *change {
            return self.fail_zone(origin, json!(change), nsid, zone, state.state());
        }
        let ((), snapshot) = self.change(origin, json!(change), |draft, _| draft.topology.edit(change))?;
        Ok(snapshot)
    }

    /// Makes the change that `edit` drafts, whole or not at all. When this returns, every new
    /// command sees it. `what` describes it for the trace.
    pub fn change<T, E: From<String>>(
        &self,
        origin: Origin,
        what: Value,
        edit: impl FnOnce(&mut Draft, &Snapshot) -> Result<T, E>,
    ) -> Result<(T, Arc<Snapshot>), E> {
        let mut history = lock(&self.history);
        let old = self.snapshot();
        let mut draft = Draft::after(&old);
        let value = edit(&mut draft, &old)?;
        let deleting = draft.deleting;
        let new = Arc::new(history.realize(draft, Some(&old), &self.identity, origin)?);
        let impacts = (0..self.controllers.len()).map(|index| Impact::new(&old, &new, index)).collect();
        self.trace_change(origin, what);
        self.publish(&new, impacts, deleting);
        for gone in deleted(&old, &new) {
            gone.store.close();
        }
        // The next change need not wait while a deleted image's last accesses end.
        drop(history);
        for controller in &self.controllers {
            controller.waker.wake();
        }
        let deadline = Instant::now() + UNLOCK_PATIENCE;
        for gone in deleted(&old, &new) {
            gone.store.retire(deadline);
        }
        Ok((value, new))
    }

    pub(super) fn trace_change(&self, origin: Origin, what: Value) {
        if let Some(tracer) = &self.tracer {
            let origin = if origin == Origin::Host { "host" } else { "guest" };
            tracer.other(json!({"type": "change", "origin": origin, "change": what}));
        }
    }

    /// Swaps the snapshot while every controller's logs are held, so that a host which has met the
    /// new rule cannot then read an old page.
    fn publish(&self, new: &Arc<Snapshot>, impacts: Vec<Impact>, deleting: Option<usize>) {
        let held: Vec<_> = self.controllers.iter().map(|controller| lock(&controller.events)).collect();
        self.snapshot.store(new.clone());
        self.generation.store(new.generation, Ordering::Release);
        for (index, (mut events, impact)) in held.into_iter().zip(impacts).enumerate() {
            impact.announce(&mut events, deleting == Some(index));
        }
    }
}
