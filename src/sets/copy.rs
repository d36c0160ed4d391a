//! What Copy and Memory Copy share: reading source ranges, and holding them to reachability.
//!
//! Every range is checked before any byte moves. The specification gives no order for the checks;
//! ours is that of [`Stage`].

use super::copier::Copier;
use super::nvm::wire::{DESFMT, NR, SourceRange};
use super::{INLINE_BYTES, Io, Kind, manner, memory};
use crate::controller::Link;
use crate::diagnostics::{Check, Refusal, refuse};
use crate::queue::{Job, Stake, Step};
use crate::storage::{Manner, StoreError};
use crate::subsystem::{Namespace, Slot, Snapshot};
use crate::threads::Work;
use crate::wire::Status;
use crate::wire::command::PRP1;
use crate::wire::reachability::Characteristics;
use crate::wire::status::*;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// MSRC, as a plain count.
pub const MAX_RANGES: usize = 128;

/// How the two commands differ. Lengths and addresses are in bytes.
pub struct Rules {
    /// A bit for each descriptor format.
    pub formats: u16,
    pub destination: u128,
    /// What the destination and the total must be multiples of.
    pub unit: u64,
    /// The total, where the command states it.
    pub total: Option<u64>,
    pub max_range: u64,
    pub max_total: u64,
    pub invalid_source: Status,
    /// For the destination, and for a source in memory.
    pub out_of_bounds: Status,
    pub sync: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Stage {
    Invalid,
    Inactive,
    Kind,
    Reach,
    Limits,
    Format,
    FastCopy,
    Overlap,
    Bounds,
    Total,
}

struct Source<'a> {
    namespace: &'a Namespace,
    start: u128,
    length: u64,
}

struct Judge<'a> {
    rules: &'a Rules,
    format: u8,
    destination: &'a Slot,
    snapshot: &'a Snapshot,
    link: &'a Link,
    /// The refusal of the earliest stage so far.
    worst: Option<(Stage, Refusal)>,
    /// How the polling thread may claim every namespace so far.
    manner: Option<Manner<'static>>,
}

/// `object!(judge, STAGE, STATUS, "cause")` notes a refusal.
macro_rules! object {
    ($judge:expr, $stage:ident, $status:expr, $($cause:tt)+) => {
        $judge.note(Stage::$stage, || refuse!($status, PRP1, $($cause)+))
    };
}

impl<'a> Judge<'a> {
    #[cold]
    fn note(&mut self, stage: Stage, refusal: impl FnOnce() -> Refusal) {
        if self.worst.as_ref().is_none_or(|(worst, _)| stage < *worst) {
            self.worst = Some((stage, refusal()));
        }
    }

    /// The range's namespace, if it is active and of the kind that the format is for.
    fn find(&mut self, index: usize, range: &SourceRange) -> Option<&'a Slot> {
        let nsid = if self.format < 2 { return Some(self.destination) } else { range.nsid };
        let wanted = if self.format == 4 { Kind::of(&memory::SET) } else { Kind::default() };
        match self.link.active(self.snapshot, nsid) {
            Ok(slot) if slot.namespace.kind == wanted => return Some(slot),
            Ok(slot) => {
                let (kind, format) = (slot.namespace.kind, self.format);
                object!(
                    self,
                    Kind,
                    INVALID_NAMESPACE_OR_FORMAT,
                    "range {index}: namespace {nsid} is a {kind} namespace, and format {format}h is for {wanted} ones"
                );
            }
            Err(it) if it.status == INVALID_FIELD => {
                object!(self, Inactive, INVALID_FIELD, "range {index}: {}", it.cause)
            }
            Err(it) => {
                let status = self.rules.invalid_source;
                object!(self, Invalid, status, "range {index}: {}", it.cause);
            }
        }
        None
    }

    fn measure(&self, slot: &'a Slot, range: &SourceRange) -> Source<'a> {
        let namespace = &*slot.namespace;
        let (shift, count) = if self.format == 4 { (0, range.count) } else { (namespace.block_shift, range.blocks()) };
        Source { namespace, start: u128::from(range.start) << shift, length: u64::from(count) << shift }
    }

    /// Checks one range by itself, and gives what it takes of the destination.
    fn check(&mut self, index: usize, range: &SourceRange) -> Option<u64> {
        let slot = self.find(index, range)?;
        let (Source { namespace, start, length }, rules, into) =
            (self.measure(slot, range), self.rules, &*self.destination.namespace);
        match manner(self.link, &namespace.store) {
            Some(Manner::Alone) => {}
            careful => self.manner = self.manner.and(careful),
        }
        let (nsid, in_memory) = (namespace.id, self.format == 4);
        // MSSRL and MCL count blocks, whatever their size.
        let same_kind = !in_memory && into.kind == namespace.kind;
        let counted = if same_kind { length >> namespace.block_shift << into.block_shift } else { length };
        match self.snapshot.reach(slot, self.destination) {
            Err(why) => self.note(Stage::Reach, || {
                refuse!(NAMESPACE_NOT_REACHABLE, PRP1, "range {index}: {why}").check(Check::CopyRuledOut)
            }),
            Ok(how)
                if how != Characteristics::FastCopy
                    && self.format >= 2
                    && range.options & SourceRange::FAST_COPY_ONLY != 0 =>
            {
                let (a, b, name) = (slot.group, self.destination.group, how.name());
                let refusal = || {
                    refuse!(
                        FAST_COPY_NOT_POSSIBLE,
                        PRP1,
                        "range {index} is Fast Copy Only, and groups {a} and {b} are associated as {name}"
                    )
                };
                // An association that says nothing of speed has not ruled a fast copy out.
                self.note(Stage::FastCopy, || {
                    if how == Characteristics::NoFastCopy { refusal().check(Check::CopyRuledOut) } else { refusal() }
                });
            }
            Ok(_) => {}
        }
        if counted > rules.max_range {
            object!(
                self,
                Limits,
                COMMAND_SIZE_LIMIT_EXCEEDED,
                "range {index} has {counted} bytes, and the limit is {}",
                rules.max_range
            );
        }
        if same_kind && into.block_shift != namespace.block_shift {
            let sizes = (1 << namespace.block_shift, 1 << into.block_shift);
            object!(
                self,
                Format,
                INCOMPATIBLE_NAMESPACE_OR_FORMAT,
                "range {index}: namespace {nsid} has blocks of {} bytes, not {}",
                sizes.0,
                sizes.1
            );
        }
        if start + u128::from(length) > namespace.size.into() {
            let status = if in_memory { rules.out_of_bounds } else { LBA_OUT_OF_RANGE };
            object!(self, Bounds, status, "range {index} runs past the end of namespace {nsid}");
        }
        if in_memory && (start % 4 != 0 || length % 4 != 0) {
            object!(self, Total, INVALID_FIELD, "range {index}: a memory address and a length are multiples of 4");
        }
        Some(counted)
    }

    /// Checks what depends on the total.
    fn check_whole(&mut self, ranges: impl ExactSizeIterator<Item = SourceRange>, total: u64) {
        let (rules, into, count) = (self.rules, &*self.destination.namespace, ranges.len());
        let end = rules.destination + u128::from(total);
        if count > MAX_RANGES {
            object!(self, Limits, COMMAND_SIZE_LIMIT_EXCEEDED, "it has {count} ranges, and the limit is {MAX_RANGES}");
        }
        if total > rules.max_total {
            object!(
                self,
                Limits,
                COMMAND_SIZE_LIMIT_EXCEEDED,
                "it copies {total} bytes, and the limit is {}",
                rules.max_total
            );
        }
        for (index, range) in ranges.enumerate().filter(|(_, it)| it.nsid == into.id) {
            let Source { start, length, .. } = self.measure(self.destination, &range);
            if self.format >= 2 && length > 0 && start < end && rules.destination < start + u128::from(length) {
                object!(self, Overlap, OVERLAPPING_IO_RANGE, "range {index} overlaps the destination");
            }
        }
        if end > into.size.into() {
            object!(self, Bounds, rules.out_of_bounds, "the destination runs past the end of the namespace");
        }
        if !total.is_multiple_of(rules.unit) || !rules.destination.is_multiple_of(rules.unit.into()) {
            object!(
                self,
                Total,
                INVALID_FIELD,
                "the destination's address and the total of {total} bytes must be multiples of {}",
                rules.unit
            );
        }
        if let Some(stated) = rules.total.filter(|it| *it != total) {
            object!(self, Total, INVALID_FIELD, "the command says {stated} bytes, and its ranges add up to {total}");
        }
    }
}

/// Gives the step, and the total in bytes.
pub fn copy(io: &mut Io, rules: &Rules) -> Result<(Step, u64), Refusal> {
    let (format, count) = (io.command.get(DESFMT) as u8, io.command.get(NR) as usize + 1);
    if rules.formats >> format & 1 == 0 {
        return Err(refuse!(INVALID_FIELD, DESFMT, "descriptor format {format:X}h is not supported"));
    }
    if format >= 2
        && !io.snapshot.topology.settings.copy_formats_always
        && io.link.copy_formats.load(Relaxed) >> format & 1 == 0
    {
        let hint = "for a host that cannot, such as Linux, set copy_formats = \"always\"";
        let refusal = refuse!(
            INVALID_FIELD,
            DESFMT,
            "the host has not enabled descriptor format {format}h in feature 16h; {hint}"
        );
        return Err(refusal.check(Check::CopyFormatNotEnabled));
    }
    let (link, snapshot) = (io.link, io.snapshot);
    let bytes = io.bus.fetch(io.command, (count * SourceRange::stride(format)) as u64)?;
    let mut judge = Judge {
        rules,
        format,
        destination: io.slot,
        snapshot,
        link,
        worst: None,
        manner: manner(link, &io.namespace.store),
    };
    let ranges = || SourceRange::list(bytes, format);
    let total = ranges().enumerate().filter_map(|(index, range)| judge.check(index, &range)).sum();
    judge.check_whole(ranges(), total);
    if let Some((_, refusal)) = judge.worst {
        return Err(refusal);
    }

    let slot_of = |range: &SourceRange| if format < 2 { Some(io.slot) } else { io.snapshot.slot(range.nsid) };
    let sources = || ranges().filter_map(|range| Some(judge.measure(slot_of(&range)?, &range)));
    let fail_at = io.fail_at.map(|(range, how)| (range.min((count - 1) as u8), how));
    let (mut copier, into) = (Copier::new(rules.destination as u64, rules.unit, fail_at), &io.namespace.store);

    if let Some(manner) = judge.manner.filter(|_| total <= INLINE_BYTES) {
        let ranges = sources().map(|source| (&*source.namespace.store, source.start as u64, source.length));
        if let Some(outcome) = copier.run(manner, into, ranges, &AtomicBool::new(false)) {
            return outcome.map(|result| (Step::Done(result), total));
        }
    }
    Ok((job(copier, io.namespace, sources().collect(), rules.sync), total))
}

#[inline(never)]
fn job(mut copier: Copier, destination: &Namespace, sources: Vec<Source>, sync: bool) -> Step {
    let ranges: Vec<_> =
        sources.iter().map(|source| (source.namespace.store.clone(), source.start as u64, source.length)).collect();
    let (into, weight) = (destination.store.clone(), 2 * size_of_val(ranges.as_slice()));
    let work = Work::for_range(sources.iter().map(|source| source.length).sum());
    let job = Job::new(work, Stake::Data, move |cancel| {
        let ranges = ranges.iter().map(|(store, start, length)| (&**store, *start, *length));
        let outcome =
            copier.run(Manner::Wait(cancel), &into, ranges, cancel).unwrap_or_else(|| Err(StoreError::Busy.into()));
        // Dword 0 of a failure vouches for the ranges before it.
        let vouches = outcome.as_ref().err().is_none_or(|refusal| refusal.result > 0);
        Step::after_sync(into.syncer().filter(|_| sync && vouches).cloned(), outcome)
    });
    let needed = sources.iter().map(|source| source.namespace).chain([destination]);
    Step::job(job.weighing(weight).needing(needed, INVALID_FIELD))
}
