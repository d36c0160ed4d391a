//! One of the two logs on one controller: its entries, its change counts and its bytes.

use super::Entries;
use super::view::Entry;
use crate::spec::reachability::{Descriptor, Header};
use imbl::ordmap::DiffItem;
use std::sync::{Arc, OnceLock};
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

/// A page's bytes, and the byte offset of each index: 0 is the header, k is descriptor k - 1.
#[derive(Clone)]
pub struct Encoded {
    pub bytes: Arc<[u8]>,
    pub offsets: Arc<[usize]>,
}

/// A clone is cheap.
#[derive(Clone)]
pub struct Page {
    style: Style,
    entries: Entries,
    /// Its full and its short form, once they have been read. A host reads a long page in many pieces.
    encoded: Arc<[OnceLock<Encoded>; 2]>,
    changes: u64,
    /// Changes since the last reset, of each descriptor that has had any or has left the page.
    /// One that comes back goes on from here, so that a host's cached copy never looks current.
    descriptor_changes: imbl::OrdMap<u32, u64>,
    /// The most changes that any forgotten descriptor had.
    forgotten: Option<u64>,
}

impl Page {
    /// The page as it is after a Controller Level Reset.
    pub fn new(entries: Entries, style: Style) -> Self {
        Self {
            style,
            entries,
            encoded: Arc::default(),
            changes: 0,
            descriptor_changes: Default::default(),
            forgotten: None,
        }
    }

    pub fn reset(&mut self) {
        *self = Self::new(self.entries.clone(), self.style);
    }

    /// Moves on to `entries`, counting what differs.
    pub fn update(&mut self, entries: Entries) {
        let old = std::mem::replace(&mut self.entries, entries);
        let (counts, mut has_changed) = (&mut self.descriptor_changes, false);
        for difference in old.diff(&self.entries) {
            has_changed = true;
            match difference {
                DiffItem::Update { new: (id, _), .. } => *counts.entry(*id).or_default() += 1,
                DiffItem::Add(id, _) => {
                    counts.extend(counts.get(id).copied().or(self.forgotten).map(|count| (*id, count + 1)))
                }
                DiffItem::Remove(id, _) => _ = counts.entry(*id).or_default(),
            }
        }
        if has_changed {
            (self.changes, self.encoded) = (self.changes + 1, Arc::default());
        }
        if counts.len() > REMEMBERED {
            self.forgotten = self.forgotten.max(counts.values().copied().max());
            *counts = counts
                .iter()
                .filter(|(id, _)| self.entries.contains_key(*id))
                .map(|(id, count)| (*id, *count))
                .collect();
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

    pub fn encoded(&self, short: bool) -> &Encoded {
        self.encoded[usize::from(short)].get_or_init(|| self.encode(short))
    }

    fn encode(&self, short: bool) -> Encoded {
        let header =
            Header { change_count: self.change_count(), descriptors: self.entries.len() as u16, ..Header::default() };
        let (mut bytes, mut offsets) = (header.as_bytes().to_vec(), vec![0]);
        for (&id, entry) in self.ordered() {
            let list = if short { &[] } else { &*entry.list };
            let descriptor = Descriptor {
                id,
                listed: list.len() as u32,
                change_count: self.descriptor_count(id),
                characteristics: entry.characteristics,
                ..Descriptor::default()
            };
            offsets.push(bytes.len());
            bytes.extend_from_slice(descriptor.as_bytes());
            bytes.extend_from_slice(list.as_bytes());
        }
        Encoded { bytes: bytes.into(), offsets: offsets.into() }
    }

    /// A shuffled order holds until the page changes, and is never the ascending one.
    fn ordered(&self) -> Vec<(&u32, &Entry)> {
        let mut entries: Vec<_> = self.entries.iter().collect();
        if self.style.shuffled {
            entries
                .sort_by_cached_key(|(id, _)| fastrand::Rng::with_seed(self.changes << 32 | u64::from(**id)).u64(..));
            if entries.is_sorted_by_key(|(id, _)| *id) {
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
        let rule = Rule::default();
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
