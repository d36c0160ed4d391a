//! A compute namespace's stored memory range sets.

use crate::device::diagnostics::{Refusal, ensure, refuse};
use crate::spec::compute::*;
use std::collections::BTreeMap;
use std::sync::Arc;
use zerocopy::IntoBytes;

pub const MAX_SETS: u16 = 64;
pub const MAX_RANGES: usize = 32;
/// What a range's length is a multiple of.
pub const GRANULE: u32 = 4;

/// Each range, with the UUID of the namespace that it was made for. A running program holds a clone.
pub type RangeSet = Arc<[(MemoryRange, [u8; 16])]>;

#[derive(Default)]
pub struct RangeSets(BTreeMap<u16, RangeSet>);

impl RangeSets {
    pub fn get(&self, id: u16) -> Result<&RangeSet, Refusal> {
        self.0.get(&id).ok_or_else(|| refuse!(INVALID_MEMORY_RANGE_SET_IDENTIFIER, RSID, "there is no range set {id}"))
    }

    /// Stores the set under the lowest free ID, and gives that.
    pub fn insert(&mut self, set: RangeSet) -> Result<u16, Refusal> {
        let id = (1..=MAX_SETS).find(|id| !self.0.contains_key(id)).ok_or_else(|| {
            refuse!(MAXIMUM_MEMORY_RANGE_SETS_EXCEEDED, RSID, "it has the limit of {MAX_SETS} range sets already")
        })?;
        self.0.insert(id, set);
        Ok(id)
    }

    /// One set, or all. None goes if a program is running on any of them.
    pub fn delete(&mut self, wanted: u16) -> Result<(), Refusal> {
        let ids: Vec<u16> = if wanted == ALL { self.0.keys().copied().collect() } else { vec![wanted] };
        for &id in &ids {
            let idle = Arc::strong_count(self.get(id)?) == 1;
            ensure!(idle, MEMORY_RANGE_SET_IN_USE, RSID, "a program is running on range set {id}");
        }
        self.0.retain(|id, _| !ids.contains(id));
        Ok(())
    }

    /// Log 84h. It opens with an empty entry for set 0, which stands for inline ranges.
    pub fn log(&self, identifiers_only: bool) -> Vec<u8> {
        let mut bytes = [(self.0.len() as u32 + 1).as_bytes(), SetEntry::default().as_bytes()].concat();
        for (&id, set) in &self.0 {
            let ranges = if identifiers_only { &[] } else { &**set };
            bytes.extend(SetEntry { id, ranges: (ranges.len() as u32).into(), ..SetEntry::default() }.as_bytes());
            bytes.extend(ranges.iter().flat_map(|(range, _)| range.as_bytes()));
        }
        bytes
    }
}
