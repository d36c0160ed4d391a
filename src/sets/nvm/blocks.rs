//! The I/O commands on blocks.

use super::wire::*;
use super::{COPY_FORMATS, MAX_COPY_BLOCKS, MAX_RANGE_BLOCKS};
use crate::diagnostics::{Outcome, Refusal, refuse};
use crate::dma::{Access, Bus};
use crate::queue::{FileOp, FileVerb, Job, Stake, Step};
use crate::sets::Io;
use crate::sets::copy::Rules;
use crate::storage::Store;
use crate::subsystem::Namespace;
use crate::wire::status::*;
use crate::wire::{Command, prefix};
use std::ops::RangeInclusive;
use std::sync::atomic::Ordering::Relaxed;
use vm_memory::VolatileSlice;

/// A range of blocks, checked, as an offset and a length in bytes.
#[inline]
fn bytes(namespace: &Namespace, first: u64, count: u64) -> Result<(u64, u64), Refusal> {
    let blocks = namespace.blocks();
    if first.checked_add(count).is_none_or(|end| end > blocks) {
        return Err(
            refuse!(LBA_OUT_OF_RANGE, SLBA, "{count} blocks from {first} do not fit in its {blocks}").lba(first)
        );
    }
    Ok((first << namespace.block_shift, count << namespace.block_shift))
}

impl Io<'_> {
    #[inline]
    fn extent(&self) -> Result<(u64, u64), Refusal> {
        bytes(self.namespace, self.command.get(SLBA), self.command.get(NLB) + 1)
    }

    /// Whether a write must reach the medium before it completes.
    fn writes_through(&self) -> bool {
        self.command.is_set(FUA) || !self.link.write_cache.load(Relaxed)
    }

    fn file(&self, offset: u64, verb: FileVerb) -> FileOp {
        FileOp { store: self.namespace.store.clone(), offset, verb }
    }

    /// A reading job, after the sync that FUA asks for: it must come from the medium.
    fn after_sync(&self, job: Job) -> Step {
        let (store, sync) = (self.namespace.store.clone(), self.command.is_set(FUA) && !self.namespace.read_only);
        Step::Job(Job::storage(job.stake, move |cancel| {
            if sync {
                store.sync().map_err(Refusal::writing)?;
            }
            (job.run)(cancel)
        }))
    }
}

pub fn read(io: &mut Io) -> Result<Step, Refusal> {
    let ((offset, length), store) = (io.extent()?, &io.namespace.store);
    let transfer = io.bus.transfer(io.command, length, Access::Write)?;
    io.counters.read(1, length);
    if store.image().is_none() {
        return store.read_all(offset, transfer.slices()).map(|()| Step::Done(0)).map_err(Refusal::reading);
    }
    let verb = FileVerb::Read(transfer.pin());
    let op = io.file(offset, verb);
    Ok(if io.command.is_set(FUA) { io.after_sync(op.into_job()) } else { Step::File(op) })
}

pub fn write(io: &mut Io) -> Result<Step, Refusal> {
    let ((offset, length), store) = (io.extent()?, &io.namespace.store);
    let transfer = io.bus.transfer(io.command, length, Access::Read)?;
    io.counters.wrote(length);
    if store.image().is_none() {
        return store.write_all(offset, transfer.slices()).map(|()| Step::Done(0)).map_err(Refusal::writing);
    }
    let verb = FileVerb::Write { data: transfer.pin(), sync: io.writes_through() };
    Ok(Step::File(io.file(offset, verb)))
}

pub fn flush(io: &mut Io) -> Result<Step, Refusal> {
    if io.namespace.store.image().is_none() || io.namespace.read_only {
        Step::DONE
    } else {
        Ok(Step::File(io.file(0, FileVerb::Sync)))
    }
}

pub fn compare(io: &mut Io) -> Result<Step, Refusal> {
    let ((offset, length), store, shift) = (io.extent()?, io.namespace.store.clone(), io.namespace.block_shift);
    let transfer = io.bus.transfer(io.command, length, Access::Read)?;
    io.counters.read(1, length);
    if store.image().is_none() {
        return compare_with(&store, offset, shift, transfer.slices()).map(Step::Done);
    }
    let data = transfer.pin();
    Ok(io.after_sync(Job::storage(Stake::GuestMemory, move |_| compare_with(&store, offset, shift, data.slices()))))
}

fn compare_with<'a>(
    store: &Store,
    mut offset: u64,
    block_shift: u32,
    pieces: impl Iterator<Item = VolatileSlice<'a>>,
) -> Outcome {
    let (mut theirs, mut ours) = ([0u8; 8192], [0u8; 8192]);
    for mut piece in pieces {
        while let length @ 1.. = piece.copy_to(&mut theirs) {
            store.read(offset, VolatileSlice::from(&mut ours[..length])).map_err(Refusal::reading)?;
            if theirs[..length] != ours[..length] {
                let same = theirs.iter().zip(&ours).take_while(|(a, b)| a == b).count() as u64;
                let lba = (offset + same) >> block_shift;
                return Err(refuse!(COMPARE_FAILURE, SLBA, "block {lba} differs").lba(lba));
            }
            offset += length as u64;
            let Ok(rest) = piece.offset(length) else { break };
            piece = rest;
        }
    }
    Ok(0)
}

/// Memory cannot fail to be read; an image is read and thrown away.
pub fn verify(io: &mut Io) -> Result<Step, Refusal> {
    let (offset, length) = io.extent()?;
    io.counters.read(0, length);
    if io.namespace.store.image().is_none() {
        return Step::DONE;
    }
    let store = io.namespace.store.clone();
    Ok(io.after_sync(Job::storage(Stake::Nothing, move |_| {
        store.scan(offset, length, |_, _| Ok(())).map(|()| 0).map_err(Refusal::reading)
    })))
}

pub fn write_zeroes(io: &mut Io) -> Result<Step, Refusal> {
    crate::sets::zero(io.namespace, [io.extent()?].into_iter(), io.writes_through())
}

/// Only deallocation has an effect; the other attributes are hints.
pub fn dataset_management(io: &mut Io) -> Result<Step, Refusal> {
    let (namespace, sync) = (io.namespace, !io.link.write_cache.load(Relaxed));
    let ranges = dataset_ranges(io.command, io.bus)?.map(|(first, count)| bytes(namespace, first, count));
    ranges.clone().try_for_each(|it| it.map(drop))?;
    if io.command.is_set(AD) { crate::sets::zero(namespace, ranges.flatten(), sync) } else { Step::DONE }
}

/// Whether it is a Dataset Management that deallocates nothing, which write protection lets pass.
pub fn only_hints(command: &Command) -> bool {
    command.opcode() == DATASET_MANAGEMENT.code && !command.is_set(AD)
}

/// Each range's first block and its count.
fn dataset_ranges<'a>(
    command: &Command,
    bus: &'a mut Bus,
) -> Result<impl Iterator<Item = (u64, u64)> + Clone + use<'a>, Refusal> {
    let size = size_of::<DatasetRange>();
    let bytes = bus.fetch(command, (command.get(RANGES) + 1) * size as u64)?;
    Ok(bytes.chunks_exact(size).map(prefix::<DatasetRange>).map(|it| (it.start, it.blocks.into())))
}

pub fn copy(io: &mut Io) -> Result<Step, Refusal> {
    let shift = io.namespace.block_shift;
    let rules = Rules {
        formats: COPY_FORMATS,
        destination: u128::from(io.command.get(SLBA)) << shift,
        unit: 1 << shift,
        total: None,
        max_range: u64::from(MAX_RANGE_BLOCKS) << shift,
        max_total: u64::from(MAX_COPY_BLOCKS) << shift,
        invalid_source: INVALID_NAMESPACE_OR_FORMAT,
        out_of_bounds: LBA_OUT_OF_RANGE,
        sync: io.writes_through(),
    };
    let (step, total) = crate::sets::copy::copy(io, &rules)?;
    io.counters.read(1, 0);
    io.counters.wrote(total);
    Ok(step)
}

/// A Copy touches its destination, and its sources in the same namespace.
pub fn touches(namespace: &Namespace, command: &Command, bus: &mut Bus, wanted: &RangeInclusive<u64>) -> bool {
    let overlaps = |(first, count): (u64, u64)| {
        count > 0 && first <= *wanted.end() && first.saturating_add(count - 1) >= *wanted.start()
    };
    match command.opcode() {
        code if code == DATASET_MANAGEMENT.code => dataset_ranges(command, bus).is_ok_and(|mut it| it.any(overlaps)),
        code if code == COPY.code => {
            let format = command.get(DESFMT) as u8;
            let bytes =
                bus.fetch(command, (command.get(NR) + 1) * SourceRange::stride(format) as u64).unwrap_or_default();
            let ranges = || SourceRange::list(bytes, format);
            let total: u64 = ranges().map(|it| u64::from(if format == 4 { it.count } else { it.blocks() })).sum();
            overlaps((command.get(SLBA), if format == 4 { total >> namespace.block_shift } else { total }))
                || ranges()
                    .any(|it| (format < 2 || it.nsid == namespace.id) && overlaps((it.start, it.blocks().into())))
        }
        code => code != FLUSH.code && overlaps((command.get(SLBA), command.get(NLB) + 1)),
    }
}
