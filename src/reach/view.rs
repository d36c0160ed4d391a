//! What one controller sees: the groups that have a namespace attached to it (the available
//! ones), and the associations that hold at least one of those.

use super::Rule;
use foldhash::HashSet;
use std::sync::Arc;

/// One descriptor of either log.
#[derive(Debug, Eq)]
pub struct Entry {
    pub id: u32,
    pub characteristics: u8,
    /// A group's attached NSIDs, or *all* of an association's groups. Leaving out the unavailable
    /// ones would turn {A, B} into {A}, which says that A's members reach each other.
    pub list: Arc<[u32]>,
    /// An association's groups that are not available. The log does not show them apart, but
    /// the specification calls it a change when one comes or goes.
    unavailable: Vec<u32>,
}

impl Entry {
    /// A descriptor for each group that `attached` names, in ascending order. `attached` gives each NSID with its
    /// group, in ascending order of NSID, and `byte` what a group has in place of characteristics.
    pub fn groups(attached: impl Iterator<Item = (u32, u32)>, byte: impl Fn(u32) -> u8) -> Arc<[Self]> {
        let mut members: Vec<(u32, u32)> = attached.map(|(nsid, group)| (group, nsid)).collect();
        members.sort_unstable();
        let group = |members: &[(u32, u32)]| Self {
            id: members[0].0,
            characteristics: byte(members[0].0),
            list: members.iter().map(|(_, nsid)| *nsid).collect(),
            unavailable: Vec::new(),
        };
        members.chunk_by(|a, b| a.0 == b.0).map(group).collect()
    }
}

impl PartialEq for Entry {
    /// `unavailable` is mostly empty, and `memcmp` is slow on the dangling pointer of an empty vector.
    fn eq(&self, other: &Self) -> bool {
        let Self { id, characteristics, list, unavailable } = self;
        (*id, *characteristics, list) == (other.id, other.characteristics, &other.list)
            && unavailable.iter().eq(&other.unavailable)
    }
}

/// Both lists are in ascending order of ID.
#[derive(Clone, Default)]
pub struct View {
    pub groups: Arc<[Entry]>,
    pub associations: Arc<[Entry]>,
}

/// Which of the two logs differ between two views.
#[derive(Clone, Copy)]
pub struct Changed {
    pub groups: bool,
    pub associations: bool,
}

impl View {
    /// `attached` gives each attached NSID with its group, in ascending order of NSID.
    pub fn new(rule: &Rule, attached: impl Iterator<Item = (u32, u32)>) -> Self {
        let groups = Entry::groups(attached, |_| 0);
        let available: HashSet<u32> = groups.iter().map(|group| group.id).collect();
        let associations = rule.associations().iter().filter_map(|association| {
            let unavailable: Vec<u32> =
                association.groups.iter().copied().filter(|group| !available.contains(group)).collect();
            (unavailable.len() < association.groups.len()).then(|| Entry {
                id: association.id,
                characteristics: association.characteristics as u8,
                list: association.groups.clone(),
                unavailable,
            })
        });
        Self { associations: associations.collect(), groups }
    }

    pub fn changed_from(&self, old: &Self) -> Changed {
        Changed { groups: self.groups != old.groups, associations: self.associations != old.associations }
    }
}
