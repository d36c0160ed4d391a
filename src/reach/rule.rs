//! The rule: whether two namespaces on one controller may meet in a command.
//!
//! A namespace always reaches itself. Two namespaces in different groups reach each other if an
//! association holds both groups; two in the same group, only if an association holds that group
//! and no other. Reach is symmetric, and it is not transitive.

use crate::spec::reachability::Characteristics;
use imbl::OrdMap;
use imbl::ordmap::DiffItem;
use std::sync::Arc;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Association {
    pub id: u32,
    /// Ascending, without repeats.
    pub groups: Arc<[u32]>,
    pub characteristics: Characteristics,
}

impl Association {
    pub fn new(id: u32, mut groups: Vec<u32>, characteristics: Characteristics) -> Self {
        groups.sort_unstable();
        groups.dedup();
        Self { id, groups: groups.into(), characteristics }
    }
}

/// What a group knows of an association that holds it.
#[derive(Clone, Copy)]
pub(super) struct Holder {
    pub id: u32,
    pub characteristics: Characteristics,
    /// Whether it holds no other group.
    pub is_alone: bool,
}

impl Holder {
    fn of(&Association { id, ref groups, characteristics }: &Association) -> Self {
        Self { id, characteristics, is_alone: groups.len() == 1 }
    }
}

type Holders =
    imbl::GenericHashMap<u32, Arc<[Holder]>, foldhash::fast::RandomState, imbl::shared_ptr::DefaultSharedPtr>;

/// A clone is cheap, and shares all that is not changed afterwards.
#[derive(Clone, Default)]
pub struct Rule {
    associations: OrdMap<u32, Association>,
    /// For each group that an association holds, those that do, in ascending order of ID.
    holders: Holders,
    /// The groups of all associations, added up.
    memberships: usize,
}

impl Rule {
    pub fn new(associations: OrdMap<u32, Association>) -> Self {
        let (mut holders, mut memberships) = (foldhash::HashMap::<u32, Vec<Holder>>::default(), 0);
        for association in associations.values() {
            memberships += association.groups.len();
            for &group in association.groups.iter() {
                holders.entry(group).or_default().push(Holder::of(association));
            }
        }
        Self {
            associations,
            holders: holders.into_iter().map(|(group, list)| (group, Arc::from(list))).collect(),
            memberships,
        }
    }

    /// The rule for associations that differ from its own only in the one with that ID.
    pub fn with_one_changed(&self, associations: OrdMap<u32, Association>, id: u32) -> Self {
        let mut new = Self { associations, ..self.clone() };
        for (association, joins) in [(self.associations.get(&id), false), (new.associations.get(&id), true)] {
            let Some(association) = association else { continue };
            for &group in association.groups.iter() {
                let mut list = new.holders.get(&group).map_or(Vec::new(), |list| list.to_vec());
                let place = list.partition_point(|holder| holder.id < id);
                if joins {
                    list.insert(place, Holder::of(association))
                } else {
                    _ = list.remove(place)
                }
                if list.is_empty() {
                    new.holders.remove(&group)
                } else {
                    new.holders.insert(group, list.into())
                };
            }
            let count = association.groups.len();
            new.memberships = if joins { new.memberships + count } else { new.memberships - count };
        }
        new
    }

    /// The IDs of the associations that are not the same in `others`, in ascending order.
    pub fn differences(&self, others: &OrdMap<u32, Association>) -> Vec<u32> {
        let id = |item| match item {
            DiffItem::Add(&id, _) | DiffItem::Remove(&id, _) | DiffItem::Update { new: (&id, _), .. } => id,
        };
        self.associations.diff(others).map(id).collect()
    }

    /// How a namespace in group `a` may meet *another* in group `b`, if it may.
    /// An association that says something of speed decides over one that does not.
    pub fn between(&self, a: u32, b: u32) -> Option<Characteristics> {
        let mut plain = None;
        for Holder { characteristics, .. } in self.joining(a, b) {
            if characteristics != Characteristics::Reachable {
                return Some(characteristics);
            }
            plain = Some(characteristics);
        }
        plain
    }

    pub(super) fn joining(&self, a: u32, b: u32) -> impl Iterator<Item = Holder> {
        let (mut fewer, mut more) = (self.holders(a), self.holders(b));
        if fewer.len() > more.len() {
            std::mem::swap(&mut fewer, &mut more);
        }
        let holds_both = move |holder: &Holder| more.binary_search_by_key(&holder.id, |other| other.id).is_ok();
        fewer.iter().copied().filter(move |holder| if a == b { holder.is_alone } else { holds_both(holder) })
    }

    pub fn associations(&self) -> &OrdMap<u32, Association> {
        &self.associations
    }

    pub fn memberships(&self) -> usize {
        self.memberships
    }

    pub fn names(&self, group: u32) -> bool {
        self.holders.contains_key(&group)
    }

    pub(super) fn holders(&self, group: u32) -> &[Holder] {
        self.holders.get(&group).map_or(&[], |list| list)
    }

    pub(super) fn groups(&self) -> impl Iterator<Item = u32> {
        self.holders.keys().copied()
    }
}
