//! Who reaches whom, as a host works it out from the two logs.

use super::pages::{Entry, Pages};
use crate::spec::reachability::Characteristics;
use std::collections::{BTreeMap, HashMap};

pub struct Reach<'a> {
    /// Each listed namespace's group.
    pub groups: BTreeMap<u32, u32>,
    members: HashMap<u32, Vec<u32>>,
    associations: HashMap<u32, Vec<&'a Entry>>,
}

impl<'a> Reach<'a> {
    pub fn new(pages: &'a Pages) -> Self {
        let groups: BTreeMap<u32, u32> =
            pages.groups.entries.iter().flat_map(|it| it.list.iter().map(|nsid| (*nsid, it.head.id))).collect();
        let mut reach = Self { groups, members: HashMap::new(), associations: HashMap::new() };
        reach.groups.iter().for_each(|(nsid, group)| reach.members.entry(*group).or_default().push(*nsid));
        for association in &pages.associations.entries {
            association.list.iter().for_each(|group| reach.associations.entry(*group).or_default().push(association));
        }
        // A list that repeats a group must not repeat the work.
        reach.associations.values_mut().for_each(|all| all.dedup_by_key(|it| it.offset));
        reach
    }

    /// The associations that hold a group.
    pub fn holding(&self, group: u32) -> &[&'a Entry] {
        self.associations.get(&group).map_or(&[], Vec::as_slice)
    }

    /// The other namespaces that one reaches, and how.
    pub fn from(&self, nsid: u32) -> BTreeMap<u32, Characteristics> {
        let Some(&own) = self.groups.get(&nsid) else { return BTreeMap::new() };
        let mut partners = BTreeMap::new();
        for association in self.holding(own) {
            let how =
                Characteristics::from_byte(association.head.characteristics).unwrap_or(Characteristics::Reachable);
            for &group in association.list.iter().filter(|&&it| it != own || association.list.len() == 1) {
                // One that says something of speed decides, and "not fast" is the safer of those.
                partners.entry(group).and_modify(|known: &mut Characteristics| *known = how.max(*known)).or_insert(how);
            }
        }
        let members = |(group, how)| self.members.get(&group).into_iter().flatten().map(move |it| (*it, how));
        partners.into_iter().flat_map(members).filter(|(other, _)| *other != nsid).collect()
    }
}
