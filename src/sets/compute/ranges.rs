//! Memory range sets, and the check that a compute namespace may use some memory.

use super::wire::*;
use super::{state, target};
use crate::controller::{Controller, Link};
use crate::diagnostics::{Check, Refusal, ensure, refuse};
use crate::queue::Step;
use crate::sets::{Kind, memory};
use crate::subsystem::{Namespace, Slot, Snapshot};
use crate::wire::admin::LSP;
use crate::wire::command::PRP1;
use crate::wire::status::INVALID_FIELD;
use crate::wire::{Command, Status, prefix};
use std::collections::BTreeMap;
use std::sync::Arc;
use zerocopy::IntoBytes;

pub const MAX_SETS: u16 = 64;
pub const MAX_RANGES: usize = 32;
/// What a range's length is a multiple of.
pub const GRANULE: u32 = 4;

/// Each range, with the UUID of the namespace that it was made for. A running program holds a clone.
pub type Set = Arc<[(MemoryRange, [u8; 16])]>;

#[derive(Default)]
pub struct Sets(BTreeMap<u16, Set>);

/// Who asks for memory.
pub struct Asker<'a> {
    pub compute: &'a Slot,
    pub snapshot: &'a Snapshot,
    pub link: &'a Link,
}

impl<'a> Asker<'a> {
    /// The memory namespace of range `number`, if the compute namespace reaches it now.
    pub fn reach(&self, number: usize, nsid: u32) -> Result<&'a Arc<Namespace>, Refusal> {
        let refuse = |why: &str| refuse!(INVALID_MEMORY_NAMESPACE, PRP1, "range {number}: {why}");
        let slot = self.link.active(self.snapshot, nsid).map_err(|it| refuse(&it.cause))?;
        if slot.namespace.kind != Kind::of(&memory::SET) {
            return Err(refuse(&format!("namespace {nsid} is a {} namespace, not a memory one", slot.namespace.kind)));
        }
        self.snapshot.reach(self.compute, slot).map_err(|why| refuse(&why).check(Check::ProgramMemoryRuledOut))?;
        Ok(&slot.namespace)
    }

    /// Checks a list of ranges as the host wrote it. `misfit` is the status for a range of a wrong size.
    pub fn new_set(&self, bytes: &[u8], misfit: Status) -> Result<Set, Refusal> {
        let mut set: Vec<(MemoryRange, _)> = Vec::new();
        for (number, range) in (1..).zip(bytes.chunks_exact(size_of::<MemoryRange>()).map(prefix::<MemoryRange>)) {
            let MemoryRange { nsid, start, length, .. } = range;
            let (namespace, end) = (self.reach(number, nsid)?, start.saturating_add(length.into()));
            let whole = length > 0 && length % GRANULE == 0;
            ensure!(
                whole,
                misfit,
                PRP1,
                "range {number} has {length} bytes, which is not a positive multiple of {GRANULE}"
            );
            ensure!(end <= namespace.size, misfit, PRP1, "range {number} runs past the end of namespace {nsid}");
            if let Some(other) = set
                .iter()
                .position(|(it, _)| it.nsid == nsid && it.start < end && start < it.start + u64::from(it.length))
            {
                return Err(refuse!(OVERLAPPING_MEMORY_RANGES, PRP1, "ranges {} and {number} overlap", other + 1));
            }
            set.push((MemoryRange { nsid, start, length, ..MemoryRange::default() }, namespace.uuid));
        }
        Ok(set.into())
    }
}

/// The bytes that so many ranges take.
pub fn list_length(count: u64) -> Result<u64, Refusal> {
    ensure!(
        count <= MAX_RANGES as u64,
        MAXIMUM_MEMORY_RANGES_EXCEEDED,
        RANGES,
        "{count} ranges are past the limit of {MAX_RANGES} in a set"
    );
    Ok(count * size_of::<MemoryRange>() as u64)
}

impl Sets {
    pub fn get(&self, id: u16) -> Result<&Set, Refusal> {
        self.0.get(&id).ok_or_else(|| refuse!(INVALID_MEMORY_RANGE_SET_IDENTIFIER, RSID, "there is no range set {id}"))
    }

    /// Log 84h. It opens with an empty entry for set 0, which stands for inline ranges.
    pub fn log(&self, command: &Command) -> Vec<u8> {
        let mut bytes = [(self.0.len() as u32 + 1).as_bytes(), SetEntry::default().as_bytes()].concat();
        for (&id, set) in &self.0 {
            let ranges = if command.get(LSP) & IDENTIFIERS_ONLY != 0 { &[] } else { &**set };
            bytes.extend(SetEntry { id, ranges: (ranges.len() as u32).into(), ..SetEntry::default() }.as_bytes());
            bytes.extend(ranges.iter().flat_map(|(range, _)| range.as_bytes()));
        }
        bytes
    }
}

pub fn manage(controller: &mut Controller, command: &Command) -> Result<Step, Refusal> {
    drop(state(target(controller, command)?)?);
    match command.get(DELETE) {
        0 => create(controller, command),
        1 => delete(&mut state(target(controller, command)?)?.sets, command.get(RSID) as u16),
        other => Err(refuse!(INVALID_FIELD, DELETE, "select {other} is reserved")),
    }
}

fn create(controller: &mut Controller, command: &Command) -> Result<Step, Refusal> {
    let count = command.get(RANGES);
    ensure!(!command.is_set(RSID), INVALID_FIELD, RSID, "the controller picks a new set's ID");
    ensure!(
        (1..=MAX_LISTED_RANGES as u64).contains(&count),
        INVALID_FIELD,
        RANGES,
        "the command lists 1 to {MAX_LISTED_RANGES} ranges, not {count}"
    );
    let bytes = controller.lane.bus.fetch(command, list_length(count)?)?.to_vec();
    let compute = target(controller, command)?;
    let asker = Asker { compute, snapshot: &controller.lane.snapshot, link: &controller.link };
    let set = asker.new_set(&bytes, INVALID_MEMORY_RANGE_SET)?;
    let sets = &mut state(compute)?.sets.0;
    let id = (1..=MAX_SETS).find(|id| !sets.contains_key(id));
    let id = id.ok_or_else(|| {
        refuse!(MAXIMUM_MEMORY_RANGE_SETS_EXCEEDED, RSID, "it has the limit of {MAX_SETS} range sets already")
    })?;
    sets.insert(id, set);
    Ok(Step::Done(id.into()))
}

fn delete(sets: &mut Sets, wanted: u16) -> Result<Step, Refusal> {
    let ids: Vec<u16> = if wanted == ALL { sets.0.keys().copied().collect() } else { vec![wanted] };
    for &id in &ids {
        ensure!(
            Arc::strong_count(sets.get(id)?) == 1,
            MEMORY_RANGE_SET_IN_USE,
            RSID,
            "a program is running on range set {id}"
        );
    }
    sets.0.retain(|id, _| !ids.contains(id));
    Step::DONE
}
