//! The subsystem at one moment. Nothing in it changes.

use super::Namespace;
use crate::faults;
use crate::reach::{Rule, View};
use crate::storage::Syncer;
use crate::topology::Topology;
use crate::wire::reachability::Characteristics;
use std::sync::Arc;

pub struct Snapshot {
    pub generation: u64,
    pub topology: Topology,
    pub rule: Rule,
    /// By NSID.
    pub(super) slots: Vec<Option<Slot>>,
    /// By controller.
    pub(super) views: Vec<View>,
    pub faults: Vec<Fault>,
    /// What the namespaces' sizes may add up to, in bytes.
    pub capacity: u64,
}

pub struct Slot {
    pub namespace: Arc<Namespace>,
    pub group: u32,
    /// A bit for each controller that it is attached to.
    pub(super) controllers: u64,
}

#[derive(Clone)]
pub struct Fault {
    pub id: u64,
    pub rule: Arc<faults::Rule>,
    /// Whether a topology brought it, so that the next one replaces it.
    pub from_topology: bool,
}

impl Slot {
    #[inline]
    pub fn is_attached(&self, controller: usize) -> bool {
        self.controllers >> controller & 1 != 0
    }
}

impl Snapshot {
    #[inline]
    pub fn slot(&self, nsid: u32) -> Option<&Slot> {
        self.slots.get(nsid as usize)?.as_ref()
    }

    /// In ascending order of NSID.
    pub fn slots(&self) -> impl Iterator<Item = &Slot> {
        self.slots.iter().flatten()
    }

    /// Those of the writable images that are attached to a controller.
    pub fn syncers(&self, controller: usize) -> Vec<Arc<Syncer>> {
        let attached = self.slots().filter(|slot| slot.is_attached(controller));
        attached.filter_map(|slot| slot.namespace.store.syncer()).cloned().collect()
    }

    pub fn used(&self) -> u64 {
        self.slots().map(|it| it.namespace.size).fold(0, u64::saturating_add)
    }

    /// How two namespaces of one controller may meet, or why they may not.
    #[inline]
    pub fn reach(&self, a: &Slot, b: &Slot) -> Result<Characteristics, String> {
        let (from, to) = (a.namespace.id, b.namespace.id);
        if from == to {
            return Ok(Characteristics::FastCopy);
        }
        if !self.topology.settings.reachability {
            return Ok(Characteristics::Reachable);
        }
        match self.rule.between(a.group, b.group) {
            Some(association) => Ok(association.characteristics),
            None if a.group == b.group => Err(format!(
                "namespaces {from} and {to} are both in group {}, and no association holds that group alone",
                a.group
            )),
            None => Err(format!(
                "namespace {from} is in group {} and namespace {to} is in group {}, and those groups share no association",
                a.group, b.group
            )),
        }
    }
}
