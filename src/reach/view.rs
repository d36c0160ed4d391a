//! What one controller sees: the groups that have a namespace attached to it (the available
//! ones), and the associations that hold at least one of those.
//!
//! A view is made from the one before it, at a cost that goes by what has changed.

use super::Rule;
use imbl::OrdMap;
use std::collections::BTreeMap;
use std::sync::Arc;

/// One descriptor of either log.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub characteristics: u8,
    /// A group's attached NSIDs, or *all* of an association's groups. Leaving out the unavailable
    /// ones would turn {A, B} into {A}, which says that A's members reach each other.
    pub list: Arc<[u32]>,
    /// How many of an association's groups are available.
    available: u32,
    /// Moves when one of them comes or goes. The log does not show that, but the specification calls it a change.
    turn: u32,
}

/// The descriptors of a log, by ID.
pub type Entries = OrdMap<u32, Entry>;

/// A namespace's group before a change and after it. It has none while it is not attached.
#[derive(Clone, Copy)]
pub struct Move {
    pub nsid: u32,
    pub from: Option<u32>,
    pub to: Option<u32>,
}

impl Move {
    pub fn arriving((nsid, group): (u32, u32)) -> Self {
        Self { nsid, from: None, to: Some(group) }
    }
}

impl Entry {
    /// The descriptors of groups, once their members have moved. `byte` gives what a group has in place of
    /// characteristics.
    pub fn regroup(groups: &Entries, moves: &[Move], byte: impl Fn(u32) -> u8) -> Entries {
        // By group, who leaves and who joins.
        let mut changes = BTreeMap::<u32, [Vec<u32>; 2]>::new();
        for &Move { nsid, from, to } in moves.iter().filter(|one| one.from != one.to) {
            for (side, group) in [from, to].into_iter().enumerate() {
                if let Some(group) = group {
                    changes.entry(group).or_default()[side].push(nsid);
                }
            }
        }
        let mut groups = groups.clone();
        for (id, [leaving, joining]) in changes {
            let mut list = groups.get(&id).map_or(Vec::new(), |old| old.list.to_vec());
            for nsid in leaving {
                list.remove(list.partition_point(|other| *other < nsid));
            }
            for nsid in joining {
                list.insert(list.partition_point(|other| *other < nsid), nsid);
            }
            if list.is_empty() {
                groups.remove(&id);
            } else {
                groups.insert(id, Self { characteristics: byte(id), list: list.into(), available: 0, turn: 0 });
            }
        }
        groups
    }

    pub fn with_characteristics(&self, characteristics: u8) -> Self {
        Self { characteristics, ..self.clone() }
    }
}

#[derive(Clone, Default)]
pub struct View {
    pub groups: Entries,
    pub associations: Entries,
}

/// Which of the two logs differ between two views.
#[derive(Clone, Copy)]
pub struct Changed {
    pub groups: bool,
    pub associations: bool,
}

impl View {
    /// `attached` gives each attached NSID with its group.
    pub fn new(rule: &Rule, attached: impl Iterator<Item = (u32, u32)>) -> Self {
        let ids: Vec<u32> = rule.associations().keys().copied().collect();
        Self::default().after(&attached.map(Move::arriving).collect::<Vec<_>>(), rule, &ids)
    }

    /// The view once namespaces have moved, and the associations with the ascending IDs `changed` are as `rule` has them.
    pub fn after(&self, moves: &[Move], rule: &Rule, changed: &[u32]) -> Self {
        let groups = Entry::regroup(&self.groups, moves, |_| 0);
        let mut touched: Vec<u32> = moves.iter().flat_map(|one| [one.from, one.to]).flatten().collect();
        touched.sort_unstable();
        touched.dedup();
        // By association, how many more of its groups are available.
        let mut gains = BTreeMap::<u32, i32>::new();
        for group in touched.into_iter().filter(|group| groups.contains_key(group) != self.groups.contains_key(group)) {
            for holder in rule.holders(group).iter().filter(|holder| changed.binary_search(&holder.id).is_err()) {
                *gains.entry(holder.id).or_default() += if groups.contains_key(&group) { 1 } else { -1 };
            }
        }
        let count = |id: &u32| {
            rule.associations()
                .get(id)
                .map_or(0, |one| one.groups.iter().filter(|group| groups.contains_key(*group)).count())
        };
        let recounted = changed.iter().map(|id| (*id, count(id) as u32));
        let before = |id: &u32| self.associations.get(id).map_or((0, 0), |old| (old.available, old.turn));
        let mut associations = self.associations.clone();
        for (id, available) in
            recounted.chain(gains.iter().map(|(id, gain)| (*id, before(id).0.saturating_add_signed(*gain))))
        {
            match rule.associations().get(&id).filter(|_| available > 0) {
                Some(association) => {
                    let (characteristics, list) = (association.characteristics as u8, association.groups.clone());
                    associations
                        .insert(id, Entry { characteristics, list, available, turn: before(&id).1.wrapping_add(1) })
                }
                None => associations.remove(&id),
            };
        }
        Self { groups, associations }
    }

    /// Of the view that it was made from.
    pub fn changed_from(&self, old: &Self) -> Changed {
        Changed {
            groups: differ(&old.groups, &self.groups),
            associations: differ(&old.associations, &self.associations),
        }
    }
}

/// Unlike `!=`, it passes over what the two share.
pub fn differ(old: &Entries, new: &Entries) -> bool {
    old.diff(new).next().is_some()
}
