//! Turns an edited topology into the next snapshot, and tells each controller what changed for it.

use super::identity::Identity;
use super::{Fault, Namespace, Slot, Snapshot, Subsystem};
use crate::faults;
use crate::reach::{Changed, View};
use crate::threads::lock;
use crate::topology::value::show_size;
use crate::topology::{FaultSpec, MAX_FAULTS, Topology};
use crate::wire::admin::Event;
use serde_json::{Value, json};
use std::collections::{BTreeSet, HashMap};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

/// What a guest may allocate where the topology states no capacity.
const SPARE_CAPACITY: u64 = 1 << 30;
/// How long a deletion waits for a disk. After that the image stays locked until the disk answers.
const UNLOCK_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    Host,
    Guest,
}

/// The next state of the subsystem, while it is being edited.
pub struct Draft {
    pub topology: Topology,
    pub faults: Vec<Fault>,
    /// Rules to add to `faults`.
    pub new_faults: Vec<FaultSpec>,
    /// A namespace, with the block size that Format NVM gave it as a power of two.
    pub formats: Vec<(u32, u32)>,
    /// The controller that is deleting a namespace, which therefore hears no Namespace Attribute
    /// Changed (Base, Namespace Management: Delete).
    pub deleting: Option<usize>,
    /// Whether the topology's own fault rules have yet to be added.
    new_topology: bool,
}

impl Draft {
    pub(super) fn first(topology: Topology) -> Self {
        Self {
            topology,
            faults: Vec::new(),
            new_faults: Vec::new(),
            formats: Vec::new(),
            deleting: None,
            new_topology: true,
        }
    }

    /// Takes a whole new topology. Its fault rules replace those of the last one, and start afresh.
    pub fn replace(&mut self, topology: Topology, origin: Origin) -> Result<(), String> {
        let old = std::mem::replace(&mut self.topology, topology);
        // A guest cannot name an image, so its topology would delete every namespace that has one.
        if let Some((nsid, _)) = old.namespaces.iter().find(|(_, it)| origin == Origin::Guest && it.file.is_some()) {
            return Err(format!(
                "namespace {nsid} is on an image, so a whole topology can be applied only from the host"
            ));
        }
        self.faults.retain(|it| !it.from_topology);
        self.new_topology = true;
        Ok(())
    }

    /// Removes one rule, or all.
    pub fn clear_faults(&mut self, id: Option<u64>) -> Result<(), String> {
        let removed = self.faults.extract_if(.., |it| id.is_none_or(|id| it.id == id)).count();
        id.filter(|_| removed == 0).map_or(Ok(()), |id| Err(format!("there is no fault {id}")))
    }
}

/// What outlasts snapshots.
#[derive(Default)]
pub(super) struct History {
    /// For each NSID, how many namespaces that had it were deleted.
    deleted: HashMap<u32, u64>,
    last_fault: u64,
}

/// Images that a change created, which go again if it fails.
struct Created(Vec<PathBuf>);

impl Drop for Created {
    fn drop(&mut self) {
        self.0.iter().for_each(|path| _ = std::fs::remove_file(path));
    }
}

fn deleted<'a>(old: &'a Snapshot, new: &'a Snapshot) -> impl Iterator<Item = &'a Namespace> {
    old.slots().map(|slot| &*slot.namespace).filter(|namespace| new.slot(namespace.id).is_none())
}

impl History {
    pub(super) fn realize(
        &mut self,
        draft: Draft,
        old: Option<&Snapshot>,
        identity: &Identity,
        origin: Origin,
    ) -> Result<Snapshot, String> {
        let rule = draft.topology.validate().map_err(|it| it.cause)?;
        old.map(|old| draft.topology.can_follow(&old.topology)).transpose()?;
        let faults = self.faults(&draft)?;
        let mut created = Created(Vec::new());
        let slots = self.slots(&draft, old, identity, &mut created)?;
        let topology = draft.topology;
        let views = (0..topology.controllers.len()).map(|index| View::new(&rule, topology.attached(index))).collect();
        let generation = old.map_or(0, |it| it.generation + 1);
        let mut new = Snapshot { generation, topology, rule, slots, views, faults, capacity: 0 };

        new.capacity = match (origin, old, new.topology.settings.capacity) {
            (Origin::Guest, Some(old), stated) if stated.is_some_and(|it| it != old.capacity) => {
                return Err("the capacity cannot be changed from inside a guest".into());
            }
            (Origin::Guest, Some(old), _) => {
                new.topology.settings.capacity = old.topology.settings.capacity;
                old.capacity
            }
            (_, _, Some(stated)) => stated,
            (_, old, None) => new.used().saturating_add(old.map_or(SPARE_CAPACITY, |it| it.capacity - it.used())),
        };
        if new.used() > new.capacity {
            return Err(format!(
                "the namespaces need {}, and the capacity is {}",
                show_size(new.used()),
                show_size(new.capacity)
            ));
        }
        created.0.clear();
        self.last_fault = new.faults.iter().map(|it| it.id).fold(self.last_fault, u64::max);
        for gone in old.into_iter().flat_map(|old| deleted(old, &new)) {
            *self.deleted.entry(gone.id).or_default() += 1;
        }
        Ok(new)
    }

    fn faults(&self, draft: &Draft) -> Result<Vec<Fault>, String> {
        let mut faults = draft.faults.clone();
        let mut specs: Vec<(&FaultSpec, bool)> = draft.new_faults.iter().map(|it| (it, false)).collect();
        if draft.new_topology {
            specs.extend(draft.topology.faults.iter().map(|it| (it, true)));
        }
        for (id, (spec, from_topology)) in (self.last_fault + 1..).zip(specs) {
            let rule = faults::Rule::new(spec, &draft.topology).map_err(|(_, cause)| cause)?;
            faults.push(Fault { id, rule: Arc::new(rule), from_topology });
        }
        if faults.len() > MAX_FAULTS {
            Err(format!("that is past the limit of {MAX_FAULTS} fault rules"))
        } else {
            Ok(faults)
        }
    }

    fn slots(
        &self,
        draft: &Draft,
        old: Option<&Snapshot>,
        identity: &Identity,
        created: &mut Created,
    ) -> Result<Vec<Option<Slot>>, String> {
        let mut slots = Vec::new();
        for (&nsid, spec) in &draft.topology.namespaces {
            let mut namespace = match old.and_then(|it| it.slot(nsid)) {
                Some(slot) => slot.namespace.clone(),
                None => {
                    created.0.extend(spec.file.clone().filter(|path| path.symlink_metadata().is_err()));
                    let uuid = identity.namespace(nsid, self.deleted.get(&nsid).copied().unwrap_or(0));
                    Arc::new(Namespace::open(nsid, spec, uuid)?)
                }
            };
            if let Some(&(_, block_shift)) =
                draft.formats.iter().find(|it| it.0 == nsid && it.1 != namespace.block_shift)
            {
                namespace = Arc::new(Namespace { block_shift, ..Namespace::clone(&namespace) });
            }
            slots.resize_with(nsid as usize, || None);
            slots.push(Some(Slot { namespace, group: spec.group, controllers: 0 }));
        }
        for (index, controller) in draft.topology.controllers.iter().enumerate() {
            for &nsid in &controller.namespaces {
                slots[nsid as usize].iter_mut().for_each(|slot| slot.controllers |= 1 << index);
            }
        }
        Ok(slots)
    }
}

/// What one change means to one controller.
struct Impact {
    /// The namespaces that came, went or were reformatted.
    namespaces: BTreeSet<u32>,
    /// Those whose group changed, and with it their Identify data. That alone raises no Namespace
    /// Attribute Changed, as it has a notice of its own.
    moved: Vec<u32>,
    logs: Changed,
    /// What would have changed in the logs had no namespace come or gone.
    logs_anyway: Changed,
}

impl Impact {
    fn new(old: &Snapshot, new: &Snapshot, index: usize) -> Self {
        let (before, after) =
            (&old.topology.controllers[index].namespaces, &new.topology.controllers[index].namespaces);
        let logs = new.views[index].changed_from(&old.views[index]);
        let stayed = |it: &Snapshot| {
            View::new(&it.rule, it.topology.attached(index).filter(|(id, _)| before.contains(id) && after.contains(id)))
        };
        let format =
            |it: &Snapshot, nsid| it.slot(nsid).filter(|it| it.is_attached(index)).map(|it| it.namespace.block_shift);
        let group = |snapshot: &Snapshot, nsid| snapshot.slot(nsid).map(|slot| slot.group);
        let shows_groups = new.topology.settings.reachability;
        Self {
            moved: before
                .intersection(after)
                .copied()
                .filter(|&nsid| shows_groups && group(old, nsid) != group(new, nsid))
                .collect(),
            namespaces: before.union(after).copied().filter(|&nsid| format(old, nsid) != format(new, nsid)).collect(),
            logs,
            logs_anyway: if before == after { logs } else { stayed(new).changed_from(&stayed(old)) },
        }
    }
}

impl Subsystem {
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
        let mut draft = Draft { faults: old.faults.clone(), new_topology: false, ..Draft::first(old.topology.clone()) };
        let value = edit(&mut draft, &old)?;
        let deleting = draft.deleting;
        let new = Arc::new(history.realize(draft, Some(&old), &self.identity, origin)?);
        let impacts: Vec<Impact> = (0..self.ports.len()).map(|index| Impact::new(&old, &new, index)).collect();
        self.trace(|| json!({"type": "change", "origin": if origin == Origin::Host { "host" } else { "guest" }, "change": what}));

        // With every log held, a host that meets the new rule cannot then read an old page.
        let held: Vec<_> = self.ports.iter().map(|port| lock(&port.events)).collect();
        self.snapshot.store(new.clone());
        self.generation.store(new.generation, Ordering::Release);
        for (index, (mut events, impact)) in held.into_iter().zip(impacts).enumerate() {
            events.groups.update(new.views[index].groups.clone());
            events.associations.update(new.views[index].associations.clone());
            let announced =
                !impact.namespaces.is_empty() && deleting != Some(index) && events.raise(Event::NAMESPACE_ATTRIBUTE);
            events.changed_namespaces.extend(impact.namespaces.into_iter().chain(impact.moved));
            if impact.logs.groups && (!announced || impact.logs_anyway.groups) {
                events.raise(Event::GROUP_CHANGE);
            }
            if impact.logs.associations && (!announced || impact.logs_anyway.associations) {
                events.raise(Event::ASSOCIATION_CHANGE);
            }
        }
        for gone in deleted(&old, &new) {
            gone.store.close();
        }
        drop(history);
        self.ports.iter().for_each(|port| port.waker.wake());
        let deadline = Instant::now() + UNLOCK_PATIENCE;
        for gone in deleted(&old, &new) {
            gone.store.retire(deadline);
        }
        Ok((value, new))
    }
}
