//! The rule: whether two namespaces on one controller may meet in a command.
//!
//! A namespace always reaches itself. Two namespaces in different groups reach each other if an
//! association holds both groups; two in the same group, only if an association holds that group
//! and no other. Reach is symmetric, and it is not transitive.

use crate::spec::reachability::Characteristics;
use foldhash::HashMap;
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

pub struct Rule {
    associations: Vec<Association>,
    /// For each group, the places in `associations` of those that hold it.
    holding: HashMap<u32, Vec<u32>>,
}

impl Rule {
    /// `associations` come in ascending order of ID.
    pub fn new(associations: Vec<Association>) -> Self {
        let mut holding = HashMap::<u32, Vec<u32>>::default();
        for (place, association) in (0..).zip(&associations) {
            for &group in association.groups.iter() {
                holding.entry(group).or_insert_with(|| Vec::with_capacity(6)).push(place);
            }
        }
        Self { associations, holding }
    }

    /// The association that lets a namespace in group `a` meet *another* in group `b`, if any.
    /// One that says something of speed decides over one that does not.
    pub fn between(&self, a: u32, b: u32) -> Option<&Association> {
        let mut plain = None;
        for association in self.joining(a, b) {
            if association.characteristics != Characteristics::Reachable {
                return Some(association);
            }
            plain = plain.or(Some(association));
        }
        plain
    }

    pub(super) fn joining(&self, a: u32, b: u32) -> impl Iterator<Item = &Association> {
        self.holding(a).filter(move |association| {
            if a == b { association.groups.len() == 1 } else { association.groups.binary_search(&b).is_ok() }
        })
    }

    pub fn associations(&self) -> &[Association] {
        &self.associations
    }

    pub(super) fn holding(&self, group: u32) -> impl Iterator<Item = &Association> {
        self.places(group).map(|place| &self.associations[place])
    }

    /// Where those are in [`Self::associations`].
    pub(super) fn places(&self, group: u32) -> impl Iterator<Item = usize> {
        self.holding.get(&group).map_or(&[][..], Vec::as_slice).iter().map(|&place| place as usize)
    }

    pub(super) fn groups(&self) -> impl Iterator<Item = u32> {
        self.holding.keys().copied()
    }
}
