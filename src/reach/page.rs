//! One of the two logs on one controller: its entries, its change counts and its bytes.

use super::view::Entry;
use crate::spec::reachability::{Descriptor, Header};
use std::collections::HashMap;
use std::sync::Arc;
use zerocopy::IntoBytes;

/// The ways in which a device may be legal but awkward.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Style {
    pub no_descriptor_counts: bool,
    pub shuffled: bool,
    /// Counts start as if so many changes had passed that the second one from now wraps.
    pub near_wrap: bool,
}

/// How many counts are kept before those of departed descriptors are folded into one.
const REMEMBERED: usize = 1 << 17;

/// A clone is cheap.
#[derive(Clone)]
pub struct Page {
    style: Style,
    entries: Arc<[Entry]>,
    changes: u64,
    /// Changes since the last reset, of each descriptor that has had any or has left the page.
    /// One that comes back goes on from here, so that a host's cached copy never looks current.
    descriptor_changes: Arc<HashMap<u32, u64>>,
    /// The most changes that any forgotten descriptor had.
    forgotten: Option<u64>,
}

impl Page {
    /// The page as it is after a Controller Level Reset.
    pub fn new(entries: Arc<[Entry]>, style: Style) -> Self {
        Self { style, entries, changes: 0, descriptor_changes: Arc::default(), forgotten: None }
    }

    pub fn reset(&mut self) {
        *self = Self::new(self.entries.clone(), self.style);
    }

    /// Moves on to `entries`, counting what differs.
    pub fn update(&mut self, entries: Arc<[Entry]>) {
        let old = std::mem::replace(&mut self.entries, entries);
        if old == self.entries {
            return;
        }
        self.changes += 1;
        // Most are where they were, so that is where the search begins.
        let find = |entries: &[Entry], id, guess: usize| match entries.get(guess) {
            Some(entry) if entry.id == id => Some(guess),
            _ => entries.binary_search_by_key(&id, |entry| entry.id).ok(),
        };
        let counts = Arc::make_mut(&mut self.descriptor_changes);
        for (now, entry) in self.entries.iter().enumerate() {
            let before = match find(&old, entry.id, now) {
                Some(place) if old[place] == *entry => None,
                Some(_) => Some(counts.get(&entry.id).copied().unwrap_or(0)),
                None => counts.get(&entry.id).copied().or(self.forgotten),
            };
            counts.extend(before.map(|count| (entry.id, count + 1)));
        }
        for (_, gone) in old.iter().enumerate().filter(|(was, entry)| find(&self.entries, entry.id, *was).is_none()) {
            counts.entry(gone.id).or_insert(0);
        }
        if counts.len() > REMEMBERED {
            self.forgotten = self.forgotten.max(counts.values().copied().max());
            counts.retain(|&id, _| find(&self.entries, id, 0).is_some());
        }
    }

    /// The header's count, which starts at 0 and wraps to 0.
    pub fn change_count(&self) -> u64 {
        self.changes.wrapping_add(if self.style.near_wrap { u64::MAX - 1 } else { 0 })
    }

    /// A descriptor's count, which starts at 1 and wraps to 1.
    fn descriptor_count(&self, id: u32) -> u64 {
        if self.style.no_descriptor_counts {
            return 0;
        }
        let first = if self.style.near_wrap { u64::MAX - 1 } else { 1 };
        let (count, wrapped) = first.overflowing_add(self.descriptor_changes.get(&id).copied().unwrap_or(0));
        count + u64::from(wrapped)
    }

    /// The page's bytes, and the byte offset of each index: 0 is the header, k is descriptor k - 1.
    pub fn encode(&self, short: bool) -> (Vec<u8>, Vec<usize>) {
        let header =
            Header { change_count: self.change_count(), descriptors: self.entries.len() as u16, ..Header::default() };
        let (mut bytes, mut offsets) = (header.as_bytes().to_vec(), vec![0]);
        for entry in self.ordered() {
            let list = if short { &[] } else { &*entry.list };
            let descriptor = Descriptor {
                id: entry.id,
                listed: list.len() as u32,
                change_count: self.descriptor_count(entry.id),
                characteristics: entry.characteristics,
                ..Descriptor::default()
            };
            offsets.push(bytes.len());
            bytes.extend_from_slice(descriptor.as_bytes());
            bytes.extend_from_slice(list.as_bytes());
        }
        (bytes, offsets)
    }

    /// A shuffled order holds until the page changes, and is never the ascending one.
    fn ordered(&self) -> Vec<&Entry> {
        let mut entries: Vec<&Entry> = self.entries.iter().collect();
        if self.style.shuffled {
            entries
                .sort_by_cached_key(|entry| fastrand::Rng::with_seed(self.changes << 32 | u64::from(entry.id)).u64(..));
            if entries.is_sorted_by_key(|entry| entry.id) {
                entries.reverse();
            }
        }
        entries
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::reach::{Rule, View};

    #[test]
    fn departed_descriptors_take_bounded_memory_and_never_come_back_looking_current() {
        let rule = Rule::new(Vec::new());
        let groups = |first: u32| View::new(&rule, (0..4096).map(|n| (n + 1, first + n))).groups;
        let mut page = Page::new(groups(1), Style::default());
        for round in 1..40 {
            page.update(groups(1 + round * 4096));
            assert!(page.descriptor_changes.len() <= REMEMBERED);
        }
        page.update(groups(1));
        assert!(page.descriptor_count(1) > 1);
    }
}
