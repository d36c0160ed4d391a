//! Turns a draft into the next snapshot: validates it, opens its new namespaces and numbers its new fault rules.

use super::identity::Identity;
use super::{AllocatedNamespace, Draft, Fault, Namespace, Origin, Snapshot};
use crate::device::media::{EnduranceGroups, Membership};
use crate::reach::View;
use crate::spec::logs::warning;
use crate::topology::{Capability, FaultRule, MAX_FAULTS, NamespaceSpec, Placement};
use crate::util::value::show_size;
use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

/// What a guest may allocate where the topology states no capacity.
const SPARE_CAPACITY: u64 = 1 << 30;

/// Those that have a say in every I/O command.
const GUARDS: [Capability; 5] = [
    Capability::Ana,
    Capability::Reservations,
    Capability::Sanitize,
    Capability::WriteProtection,
    Capability::PowerStates,
];

/// What must be remembered of earlier snapshots, so that no name is given out twice.
#[derive(Default)]
pub(super) struct History {
    /// For each NSID, how many namespaces that had it were deleted.
    deleted: HashMap<u32, u64>,
    last_fault: u64,
    groups: Option<EnduranceGroups>,
}

/// The namespaces that `old` has and `new` does not.
pub(super) fn deleted<'a>(old: &'a Snapshot, new: &'a Snapshot) -> impl Iterator<Item = &'a Namespace> {
    old.all().map(|allocated| &*allocated.namespace).filter(|namespace| new.allocated(namespace.id).is_none())
}

impl History {
    pub(super) fn new(groups: Option<EnduranceGroups>) -> Self {
        Self { groups, ..Self::default() }
    }

    /// After an error, nothing has changed.
    pub(super) fn realize(
        &mut self,
        mut draft: Draft,
        old: Option<&Snapshot>,
        identity: &Identity,
        origin: Origin,
    ) -> Result<Snapshot, String> {
        let rule = draft.topology.validate_knowing(draft.rule.take()).map_err(|mistake| mistake.cause)?;
        if let Some(old) = old {
            draft.topology.can_follow(&old.topology)?;
        }
        let faults = self.faults(&draft)?;

        let namespaces = self.namespaces(&draft, old, identity)?;
        let Draft { topology, conditions, .. } = draft;
        let is_guarded = conditions.warnings & warning::READ_ONLY != 0
            || GUARDS.into_iter().any(|capability| topology.settings.has(capability));
        let views = (0..topology.controllers.len()).map(|index| View::new(&rule, topology.attached(index))).collect();
        let generation = old.map_or(0, |old| old.generation + 1);
        let mut new =
            Snapshot { generation, topology, rule, namespaces, views, faults, conditions, is_guarded, capacity: 0 };
        set_capacity(&mut new, old, origin)?;

        for added in new.all().filter(|added| old.is_none_or(|old| old.allocated(added.namespace.id).is_none())) {
            added.namespace.store.image().inspect(|image| image.keep());
        }
        self.last_fault = new.faults.iter().map(|fault| fault.id).fold(self.last_fault, u64::max);
        if let Some(old) = old {
            for gone in deleted(old, &new) {
                *self.deleted.entry(gone.id).or_default() += 1;
            }
        }
        Ok(new)
    }

    fn faults(&self, draft: &Draft) -> Result<Vec<Arc<Fault>>, String> {
        let mut faults = draft.faults.clone();
        let mut specs: Vec<_> = draft.new_faults.iter().map(|spec| (spec, false)).collect();
        if draft.new_topology {
            specs.extend(draft.topology.faults.iter().map(|spec| (spec, true)));
        }
        for (id, (spec, from_topology)) in (self.last_fault + 1..).zip(specs) {
            let rule = FaultRule::new(spec, &draft.topology).map_err(|(_, cause)| cause)?;
            faults.push(Arc::new(Fault::new(id, rule, from_topology)));
        }
        if faults.len() > MAX_FAULTS {
            return Err(format!("that is past the limit of {MAX_FAULTS} fault rules"));
        }
        Ok(faults)
    }

    /// The draft's namespaces by NSID. Those that `old` has are kept, and the others are opened.
    fn namespaces(
        &self,
        draft: &Draft,
        old: Option<&Snapshot>,
        identity: &Identity,
    ) -> Result<Vec<Option<AllocatedNamespace>>, String> {
        let (mut namespaces, settings) = (Vec::new(), &draft.topology.settings);
        let staying = draft.topology.namespaces.keys().filter_map(|nsid| old?.namespace(*nsid)?.membership.as_ref());
        let mut taken: BTreeSet<u16> = staying.flat_map(|membership| membership.handles.clone()).collect();
        for (&nsid, spec) in &draft.topology.namespaces {
            let mut namespace = match old.and_then(|old| old.allocated(nsid)) {
                Some(allocated) => allocated.namespace.clone(),
                None => {
                    let membership =
                        self.groups.as_ref().map(|groups| join(groups, nsid, spec, &mut taken)).transpose()?;
                    let lives = self.deleted.get(&nsid).copied().unwrap_or(0);
                    Arc::new(Namespace::open((nsid, lives), spec, settings, identity, membership)?)
                }
            };
            if let Some(formatted) = draft.formatted.iter().find(|formatted| formatted.id == nsid) {
                namespace = formatted.clone();
            }
            namespaces.resize_with(nsid as usize, || None);
            let ana_group = if settings.has(Capability::Ana) { spec.ana_group() } else { 0 };
            namespaces.push(Some(AllocatedNamespace { namespace, group: spec.group, ana_group, controllers: 0 }));
        }
        for (index, controller) in draft.topology.controllers.iter().enumerate() {
            for &nsid in &controller.namespaces {
                if let Some(allocated) = &mut namespaces[nsid as usize] {
                    allocated.controllers |= 1 << index;
                }
            }
        }
        Ok(namespaces)
    }
}

/// Puts a new namespace in its endurance group. `taken` has the reclaim unit handles that others use.
fn join(
    groups: &EnduranceGroups,
    nsid: u32,
    spec: &NamespaceSpec,
    taken: &mut BTreeSet<u16>,
) -> Result<Membership, String> {
    let group = groups.of(spec);
    let can_place = group.handles().is_some();
    let handles = match &spec.placement {
        _ if !can_place => Vec::new(),
        Placement::Listed(handles) => handles.clone(),
        Placement::Picked(handle) => vec![*handle],
        own => (0..Placement::HANDLES).filter(|handle| !taken.contains(handle)).take(own.count()).collect(),
    };
    if can_place && handles.len() < spec.placement.count() {
        let (free, all) = (handles.len(), Placement::HANDLES);
        return Err(format!("namespace {nsid} needs more placement handles than the {free} of {all} that are free"));
    }
    taken.extend(&handles);
    Ok(Membership::new(group.clone(), handles, &spec.placement))
}

/// A guest keeps the capacity that it has. Where the host states none, as much stays free as was.
fn set_capacity(new: &mut Snapshot, old: Option<&Snapshot>, origin: Origin) -> Result<(), String> {
    new.capacity = match (origin, old, new.topology.settings.capacity) {
        (Origin::Guest, Some(old), Some(stated)) if stated != old.capacity => {
            return Err("the capacity cannot be changed from inside a guest".into());
        }
        (Origin::Guest, Some(old), _) => {
            new.topology.settings.capacity = old.topology.settings.capacity;
            old.capacity
        }
        (_, _, Some(stated)) => stated,
        (_, old, None) => new.used().saturating_add(old.map_or(SPARE_CAPACITY, |old| old.capacity - old.used())),
    };
    if new.used() > new.capacity {
        let (used, capacity) = (show_size(new.used()), show_size(new.capacity));
        return Err(format!("the namespaces need {used}, and the capacity is {capacity}"));
    }
    Ok(())
}
