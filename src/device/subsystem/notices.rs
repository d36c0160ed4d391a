//! What a change means to one controller: which of its logs move on, and which notices it raises.

use super::{AllocatedNamespace, Events, Namespaces, Snapshot};
use crate::reach::{Changed, Entry, View};
use crate::spec::admin::Event;
use std::collections::BTreeSet;
use std::sync::Arc;

pub(super) struct Impact {
    view: View,
    /// The namespaces that came, went, were reformatted, or turned read-only or back.
    namespaces: BTreeSet<u32>,
    /// Those of them whose zones are no longer the same ones.
    renewed: BTreeSet<u32>,
    /// Those whose group or ANA group changed, and with it their Identify data. That alone raises no Namespace
    /// Attribute Changed, as it has a notice of its own.
    moved: Vec<u32>,
    logs: Changed,
    /// What would have changed in the logs had no namespace come or gone.
    logs_anyway: Changed,
    /// The descriptors of log 0Ch, and the same two facts of it.
    ana: Arc<[Entry]>,
    ana_changed: bool,
    ana_changed_anyway: bool,
}

impl Impact {
    pub fn new(old: &Snapshot, new: &Snapshot, controller: usize) -> Self {
        let before = &old.topology.controllers[controller].namespaces;
        let after = &new.topology.controllers[controller].namespaces;
        let logs = new.views[controller].changed_from(&old.views[controller]);
        let view_of_those_that_stayed = |snapshot: &Snapshot| {
            let attached = snapshot.topology.attached(controller);
            View::new(&snapshot.rule, attached.filter(|(nsid, _)| before.contains(nsid) && after.contains(nsid)))
        };
        let format = |snapshot: &Snapshot, nsid| {
            let attached = snapshot.allocated(nsid).filter(|allocated| allocated.is_attached(controller));
            let here = Namespaces { snapshot, controller, all_sets: true };
            attached.map(|AllocatedNamespace { namespace, .. }| (namespace.format, here.is_worn_out(namespace)))
        };
        let groups = |snapshot: &Snapshot, nsid| {
            let reported = |group| Some(group).filter(|_| new.topology.settings.reachability);
            snapshot.allocated(nsid).map(|allocated| (reported(allocated.group), allocated.ana_group))
        };
        let has_moved = |&nsid: &u32| groups(old, nsid) != groups(new, nsid);
        let (ana, has_stayed) =
            (new.ana_groups(controller, |_| true), |nsid| before.contains(&nsid) && after.contains(&nsid));
        let namespaces: BTreeSet<u32> =
            before.union(after).copied().filter(|&nsid| format(old, nsid) != format(new, nsid)).collect();
        let is_renewed = |&nsid: &u32| format(old, nsid).unzip().0 != format(new, nsid).unzip().0;
        let ana_changed = ana != old.ana_groups(controller, |_| true);
        Self {
            ana_changed,
            ana_changed_anyway: if before == after {
                ana_changed
            } else {
                new.ana_groups(controller, has_stayed) != old.ana_groups(controller, has_stayed)
            },
            ana,
            view: new.views[controller].clone(),
            renewed: namespaces.iter().copied().filter(is_renewed).collect(),
            namespaces,
            moved: before.intersection(after).copied().filter(has_moved).collect(),
            logs,
            logs_anyway: if before == after {
                logs
            } else {
                view_of_those_that_stayed(new).changed_from(&view_of_those_that_stayed(old))
            },
        }
    }

    /// Whether it is a cause for Namespace Attribute Changed.
    pub fn alters_namespaces(&self) -> bool {
        !self.namespaces.is_empty()
    }

    /// Updates the controller's logs and raises its notices. A host that is told of a namespace that
    /// came or went gets no other notice for the same cause.
    pub fn announce(self, events: &mut Events, deleted_it_itself: bool) {
        let told = self.alters_namespaces() && !deleted_it_itself && events.raise(Event::NAMESPACE_ATTRIBUTE);
        events.groups.update(self.view.groups);
        events.associations.update(self.view.associations);
        events.ana.update(self.ana);
        // Their zones are gone. The entries stay, so that a notice which has been posted can still be cleared.
        for (_, starts) in events.changed_zones.iter_mut().filter(|(nsid, _)| self.renewed.contains(nsid)) {
            starts.clear();
        }
        events.changed_namespaces.extend(self.namespaces.into_iter().chain(self.moved));
        // It comes first, as it is the one of these that Linux clears.
        if self.ana_changed && (!told || self.ana_changed_anyway) {
            events.raise(Event::ANA_CHANGE);
        }
        if self.logs.groups && (!told || self.logs_anyway.groups) {
            events.raise(Event::GROUP_CHANGE);
        }
        if self.logs.associations && (!told || self.logs_anyway.associations) {
            events.raise(Event::ASSOCIATION_CHANGE);
        }
    }
}
