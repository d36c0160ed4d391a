//! The subsystem at one moment. Nothing in it changes.

use super::conditions::Conditions;
use super::{Fault, Namespace};
use crate::device::storage::Syncer;
use crate::reach::{Entry, Rule, View};
use crate::spec::reachability::Characteristics;
use crate::topology::{Capability, Topology};
use std::sync::Arc;

pub struct Snapshot {
    pub generation: u64,
    pub topology: Topology,
    pub rule: Rule,
    /// By NSID.
    pub(super) namespaces: Vec<Option<AllocatedNamespace>>,
    /// By controller.
    pub(super) views: Vec<View>,
    pub faults: Vec<Arc<Fault>>,
    pub conditions: Conditions,
    /// Whether more than its namespace decides if an I/O command may run. If not, all that is passed over with one test.
    pub is_guarded: bool,
    /// What the namespaces' sizes may add up to, in bytes.
    pub capacity: u64,
}

/// A namespace that exists, with what a change can alter about it: its group, and where it is attached.
pub struct AllocatedNamespace {
    pub namespace: Arc<Namespace>,
    pub group: u32,
    /// 0 where there is no ANA.
    pub ana_group: u32,
    /// A bit for each controller that it is attached to.
    pub(super) controllers: u64,
}

impl AllocatedNamespace {
    #[inline]
    pub fn is_attached(&self, controller: usize) -> bool {
        self.controllers >> controller & 1 != 0
    }
}

impl Snapshot {
    #[inline]
    pub fn allocated(&self, nsid: u32) -> Option<&AllocatedNamespace> {
        self.namespaces.get(nsid as usize)?.as_ref()
    }

    #[inline]
    pub fn namespace(&self, nsid: u32) -> Option<&Namespace> {
        self.allocated(nsid).map(|allocated| &*allocated.namespace)
    }

    /// Whether this very namespace exists, and not just another that has taken its NSID.
    pub fn has(&self, nsid: u32, uuid: [u8; 16]) -> bool {
        self.namespace(nsid).is_some_and(|namespace| namespace.uuid == uuid)
    }

    /// In ascending order of NSID.
    pub fn all(&self) -> impl Iterator<Item = &AllocatedNamespace> {
        self.namespaces.iter().flatten()
    }

    /// Each namespace's UUID and format, whether or not it is attached.
    pub(super) fn formats(&self) -> impl Iterator<Item = impl PartialEq + use<>> {
        self.all().map(|allocated| (allocated.namespace.uuid, allocated.namespace.format))
    }

    pub fn attached(&self, controller: usize) -> impl Iterator<Item = &Arc<Namespace>> {
        self.all().filter(move |allocated| allocated.is_attached(controller)).map(|allocated| &allocated.namespace)
    }

    /// The descriptors of a controller's log 0Ch, as if it had only the NSIDs that `wanted` takes.
    pub fn ana_groups(&self, controller: usize, wanted: impl Fn(u32) -> bool) -> Arc<[Entry]> {
        if !self.topology.settings.has(Capability::Ana) {
            return Arc::default();
        }
        let attached = self.all().filter(|allocated| allocated.is_attached(controller));
        let members = attached.map(|allocated| (allocated.namespace.id, allocated.ana_group));
        Entry::groups(members.filter(|(nsid, _)| wanted(*nsid)), |group| {
            self.conditions.ana_state(controller, group) as u8
        })
    }

    /// Those of the writable images that are attached to a controller.
    pub fn syncers(&self, controller: usize) -> Vec<Arc<Syncer>> {
        self.attached(controller).filter_map(|namespace| namespace.store.syncer()).cloned().collect()
    }

    /// How much of the capacity is taken.
    pub fn used(&self) -> u64 {
        self.all().map(|allocated| allocated.namespace.size).fold(0, u64::saturating_add)
    }

    /// How two namespaces of one controller may meet, or why they may not.
    #[inline]
    pub fn reach(&self, a: &AllocatedNamespace, b: &AllocatedNamespace) -> Result<Characteristics, String> {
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
