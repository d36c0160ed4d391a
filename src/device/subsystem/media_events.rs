//! What happens to a namespace's media rather than to the topology, and how its controllers hear of it.

use super::{ControllerState, Events, Namespace, Origin, Snapshot, Subsystem};
use crate::device::storage::Claiming;
use crate::spec::admin::Event;
use crate::spec::zoned::State;
use crate::util::threads::lock;
use serde_json::Value;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

impl Subsystem {
    /// Makes a zone read-only or offline. `what` describes that for the trace.
    pub(super) fn fail_zone(
        &self,
        origin: Origin,
        what: Value,
        nsid: u32,
        index: u32,
        state: State,
    ) -> Result<Arc<Snapshot>, String> {
        let snapshot = self.snapshot();
        let namespace = snapshot.namespace(nsid).ok_or_else(|| format!("there is no namespace {nsid}"))?;
        let zones = namespace
            .zones()
            .ok_or_else(|| format!("namespace {nsid} is a {} namespace, and has no zones", namespace.kind))?;
        if index >= zones.count() {
            return Err(format!("namespace {nsid} has no zone {index}: they go from 0 to {}", zones.count() - 1));
        }
        namespace.check_writable().map_err(|refusal| refusal.cause.clone())?;
        // No block is touched, so a namespace in memory needs no claim.
        let never = AtomicBool::new(false);
        let claiming = if namespace.store.is_image() { Claiming::Wait(&never) } else { Claiming::Alone };
        if zones.fail(namespace.media(), claiming, index, state).map_err(|refusal| refusal.cause.clone())? {
            self.trace_change(origin, what);
            self.tell(namespace, |events| events.zone_changed(nsid, zones.start(index)));
        }
        Ok(snapshot)
    }

    /// After Write Uncorrectable.
    pub fn announce_uncorrectable(&self, namespace: &Namespace) {
        self.tell(namespace, |events| {
            events.status_generation = events.status_generation.wrapping_add(1);
            events.raise(Event::LBA_STATUS);
        });
    }

    /// Tells every controller that has the namespace.
    pub(super) fn tell(&self, namespace: &Namespace, note: impl Fn(&mut Events)) {
        self.tell_some(namespace, |_| true, note);
    }

    /// Tells those of them that `wanted` takes.
    pub(super) fn tell_some(&self, namespace: &Namespace, wanted: impl Fn(usize) -> bool, note: impl Fn(&mut Events)) {
        let snapshot = self.snapshot();
        let allocated = snapshot.allocated(namespace.id).filter(|allocated| allocated.namespace.uuid == namespace.uuid);
        let has_it = |index| allocated.is_some_and(|found| found.is_attached(index));
        for controller in self.controllers.iter().filter(|other| has_it(other.index) && wanted(other.index)) {
            note(&mut lock(&controller.events));
            controller.waker.wake();
        }
    }

    /// For a controller that has been shut down, or whose client has gone. With the last one, the power goes.
    pub fn power_down(&self, controller: &ControllerState) {
        if !controller.is_up.swap(false, SeqCst) || self.controllers.iter().any(|other| other.is_up.load(SeqCst)) {
            return;
        }
        self.power_down_media();
    }

    pub(super) fn power_down_media(&self) {
        for zones in self.snapshot().all().filter_map(|allocated| allocated.namespace.zones()) {
            zones.close_all();
        }
        for mut handles in self.endurance_groups.iter().flat_map(|groups| &groups.0).filter_map(|group| group.handles())
        {
            handles.power_down();
        }
    }
}
