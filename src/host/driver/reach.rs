//! Who reaches whom, as a host works it out from the two logs.

use super::pages::{Entry, Pages};
use crate::spec::reachability::Characteristics;
use std::collections::{BTreeMap, HashMap};

/// The two logs, indexed by namespace and by group.
pub struct Reach<'a> {
    /// Each listed namespace's group.
    pub groups: BTreeMap<u32, u32>,
    /// Each group's NSIDs.
    members: HashMap<u32, Vec<u32>>,
    /// The associations that hold each group.
    associations: HashMap<u32, Vec<&'a Entry>>,
}

impl<'a> Reach<'a> {
    pub fn new(pages: &'a Pages) -> Self {
        let mut groups = BTreeMap::new();
        for group in &pages.groups.entries {
            groups.extend(group.list.iter().map(|nsid| (*nsid, group.head.id)));
        }
        let mut members: HashMap<u32, Vec<u32>> = HashMap::new();
        for (&nsid, &group) in &groups {
            members.entry(group).or_default().push(nsid);
        }
        let mut associations: HashMap<u32, Vec<&Entry>> = HashMap::new();
        for association in &pages.associations.entries {
            for &group in &association.list {
                associations.entry(group).or_default().push(association);
            }
        }
        // A list that repeats a group must not repeat the work.
        for holding in associations.values_mut() {
            holding.dedup_by_key(|association| association.offset);
        }
        Self { groups, members, associations }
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
            for &group in association.list.iter().filter(|&&group| group != own || association.list.len() == 1) {
                // One that says something of speed decides, and "not fast" is the safer of those.
                partners.entry(group).and_modify(|known: &mut Characteristics| *known = how.max(*known)).or_insert(how);
            }
        }
        let members = |(group, how)| self.members.get(&group).into_iter().flatten().map(move |member| (*member, how));
        partners.into_iter().flat_map(members).filter(|(other, _)| *other != nsid).collect()
    }
}
