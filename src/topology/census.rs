//! What validation has learnt of a whole topology, so that the next one need be looked at only where it differs.

use super::{Name, NamespaceSpec, Placement, Topology};
use crate::reach::Rule;
use imbl::ordmap::DiffItem;
use imbl::{OrdMap, OrdSet};

/// The default is that of a topology with nothing in it. A clone is cheap.
#[derive(Clone, Default)]
pub struct Census {
    pub rule: Rule,
    pub(super) namespaces: OrdMap<u32, NamespaceSpec>,
    /// By controller.
    pub(super) attached: Vec<OrdSet<u32>>,
    /// The stated sizes, and the placement handles that namespaces have to themselves, each added up.
    pub(super) bytes: u128,
    pub(super) handles: usize,
    /// The identifiers that namespaces spell out, each with its key, and whose they are.
    pub(super) names: OrdMap<(&'static str, Vec<u8>), u32>,
    /// By group, how many namespaces are in it.
    members: OrdMap<u32, u32>,
    /// Each group from 1 up to this is named by something, or else is among the `unnamed`.
    last_looked_at: u32,
    unnamed: OrdSet<u32>,
}

/// A namespace as it was and as it is, where the two differ.
#[derive(Clone, Copy)]
pub struct Difference<'a> {
    pub nsid: u32,
    pub old: Option<&'a NamespaceSpec>,
    pub new: Option<&'a NamespaceSpec>,
}

/// In ascending order of NSID.
pub fn differences<'a>(
    old: &'a OrdMap<u32, NamespaceSpec>,
    new: &'a OrdMap<u32, NamespaceSpec>,
) -> impl Iterator<Item = Difference<'a>> {
    old.diff(new).map(|item| match item {
        DiffItem::Add(&nsid, new) => Difference { nsid, old: None, new: Some(new) },
        DiffItem::Remove(&nsid, old) => Difference { nsid, old: Some(old), new: None },
        DiffItem::Update { old: (&nsid, old), new: (_, new) } => Difference { nsid, old: Some(old), new: Some(new) },
    })
}

impl Census {
    /// Whether a namespace or an association names it.
    pub fn has_group(&self, group: u32) -> bool {
        self.members.contains_key(&group) || self.rule.names(group)
    }

    /// The lowest that nothing names.
    pub fn free_group(&self) -> u32 {
        self.unnamed.get_min().copied().unwrap_or(self.last_looked_at + 1)
    }

    pub(super) fn remove(&mut self, namespace: &NamespaceSpec) {
        self.bytes -= u128::from(namespace.size.unwrap_or(0));
        self.handles -= own_handles(namespace);
        for name in given_names(namespace) {
            self.names.remove(&name);
        }
        match self.members[&namespace.group] {
            1 => self.members.remove(&namespace.group),
            count => self.members.insert(namespace.group, count - 1),
        };
    }

    /// Gives the key of an identifier that another namespace has already, and that one's NSID.
    pub(super) fn add(&mut self, nsid: u32, namespace: &NamespaceSpec) -> Option<(&'static str, u32)> {
        self.bytes += u128::from(namespace.size.unwrap_or(0));
        self.handles += own_handles(namespace);
        *self.members.entry(namespace.group).or_default() += 1;
        given_names(namespace).find_map(|name| Some((name.0, self.names.insert(name, nsid)?)))
    }

    /// Once all else is counted. `groups` are those that may have gained or lost their last mention.
    pub(super) fn finish(&mut self, topology: &Topology, groups: impl Iterator<Item = u32>) {
        for group in groups {
            match self.has_group(group) {
                true => self.unnamed.remove(&group),
                false if group <= self.last_looked_at => self.unnamed.insert(group),
                false => None,
            };
        }
        // Only as far as the first that is free, or moves through ever new groups would each leave one behind.
        while self.unnamed.is_empty() && self.has_group(self.last_looked_at + 1) {
            self.last_looked_at += 1;
        }
        self.namespaces = topology.namespaces.clone();
        self.attached = topology.controllers.iter().map(|controller| controller.namespaces.clone()).collect();
    }
}

fn own_handles(namespace: &NamespaceSpec) -> usize {
    let has_own = namespace.can_place() && matches!(namespace.placement, Placement::Default | Placement::Own(_));
    if has_own { namespace.placement.count() } else { 0 }
}

fn given_names(namespace: &NamespaceSpec) -> impl Iterator<Item = (&'static str, Vec<u8>)> {
    fn bytes<const BYTES: usize>(name: Option<Name<BYTES>>) -> Option<Vec<u8>> {
        if let Some(Name::Given(bytes)) = name { Some(bytes.into()) } else { None }
    }
    let names = [("uuid", bytes(namespace.uuid)), ("nguid", bytes(namespace.nguid)), ("eui64", bytes(namespace.eui64))];
    names.into_iter().filter_map(|(key, name)| Some((key, name?)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn moves_through_ever_new_groups_leave_nothing_behind() {
        let (topology, mut census) = (Topology::parse("", "empty", None).unwrap(), Census::default());
        for group in 1..1000 {
            census.members = OrdMap::unit(group, 1);
            census.finish(&topology, [group - 1, group].into_iter().filter(|group| *group > 0));
            assert_eq!(census.free_group(), if group == 1 { 2 } else { 1 });
        }
        assert_eq!(census.unnamed.len(), 1);
    }
}
