//! The I/O commands on blocks.

use super::wire::*;
use super::{COPY_FORMATS, MAX_COPY_BLOCKS, MAX_RANGE_BLOCKS};
use crate::diagnostics::{Outcome, Refusal, refuse};
use crate::dma::{Access, Bus};
use crate::queue::{Direction, Job, Stake, Step, go_on, sync_all};
use crate::sets::copy::Rules;
use crate::sets::{Io, transfer};
use crate::storage::{Claim, Extent, Manner, PIECE, Store};
use crate::subsystem::{Namespace, Tally};
use crate::threads::Work;
use crate::wire::status::*;
use crate::wire::{Command, prefix};
use std::iter::once;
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

    /// With FUA, data must come from the medium. So the command first syncs, and is then run again.
    #[inline]
    fn sync_first(&self) -> Option<Step> {
        let syncer = self.namespace.store.syncer().filter(|_| self.command.is_set(FUA) && !self.synced)?.clone();
        let sync = move |cancel: &_| sync_all(&[syncer], cancel).map(|()| Step::Run { synced: true });
        Some(Step::job(Job::new(Work::Sync, Stake::Nothing, sync)))
    }
}

pub fn read(io: &mut Io) -> Result<Step, Refusal> {
    let (offset, length) = io.extent()?;
    if let Some(step) = io.sync_first() {
        return Ok(step);
    }
    transfer(io, offset, length, Direction::Read, Tally::reading(length))
}

pub fn write(io: &mut Io) -> Result<Step, Refusal> {
    let (offset, length) = io.extent()?;
    let direction = if io.writes_through() { Direction::WriteThrough } else { Direction::Write };
    transfer(io, offset, length, direction, Tally::writing(length))
}

pub fn flush(io: &mut Io) -> Result<Step, Refusal> {
    Step::after_sync(io.namespace.store.syncer().cloned(), Ok(0))
}

pub fn compare(io: &mut Io) -> Result<Step, Refusal> {
    let ((offset, length), store, shift) = (io.extent()?, &io.namespace.store, io.namespace.block_shift);
    if let Some(step) = io.sync_first() {
        return Ok(step);
    }
    let (manner, extent) = (crate::sets::manner(io.link, store), Extent::reading(offset, length));
    let transfer = io.bus.transfer(io.command, length, Access::Read)?;
    *io.tally = Tally::reading(length);
    if let Some(Ok(claim)) = manner.map(|manner| store.claim(manner, extent.clone())) {
        return compare_with(&claim, offset, shift, transfer.slices()).map(Step::Done);
    }
    let (store, data) = (store.clone(), transfer.pin());
    let weight = data.weight();
    let run = move |cancel: &_| {
        compare_with(&store.claim(Manner::Wait(cancel), extent)?, offset, shift, data.slices()).map(Step::Done)
    };
    Ok(Step::job(Job::new(Work::for_transfer(length as usize), Stake::GuestMemory, run).weighing(weight)))
}

fn compare_with<'a>(
    claim: &Claim<&Store>,
    mut offset: u64,
    block_shift: u32,
    pieces: impl Iterator<Item = VolatileSlice<'a>>,
) -> Outcome {
    let (mut theirs, mut ours) = ([0u8; 8192], [0u8; 8192]);
    for mut piece in pieces {
        while let length @ 1.. = piece.copy_to(&mut theirs) {
            claim.read(offset, once(VolatileSlice::from(&mut ours[..length])))?;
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
    if let Some(step) = io.sync_first() {
        return Ok(step);
    }
    *io.tally = Tally { read: false, ..Tally::reading(length) };
    if !io.namespace.store.is_image() {
        return Step::DONE;
    }
    let store = io.namespace.store.clone();
    let job = Job::new(Work::for_range(length), Stake::Nothing, move |cancel| {
        let (mut buffer, end) = (vec![0; length.min(PIECE) as usize], offset + length);
        for at in (offset..end).step_by(PIECE as usize) {
            go_on(cancel)?;
            let piece = VolatileSlice::from(&mut buffer[..(end - at).min(PIECE) as usize]);
            store.claim(Manner::Wait(cancel), Extent::reading(at, piece.len() as u64))?.read(at, once(piece))?;
        }
        Step::DONE
    });
    Ok(Step::job(job.needing([io.namespace], INVALID_FIELD)))
}

pub fn write_zeroes(io: &mut Io) -> Result<Step, Refusal> {
    crate::sets::zero(
        io.namespace,
        crate::sets::manner(io.link, &io.namespace.store),
        [io.extent()?].into_iter(),
        io.writes_through(),
    )
}

/// Only deallocation has an effect; the other attributes are hints.
pub fn dataset_management(io: &mut Io) -> Result<Step, Refusal> {
    let (namespace, sync) = (io.namespace, !io.link.write_cache.load(Relaxed));
    let manner = crate::sets::manner(io.link, &namespace.store);
    let ranges = dataset_ranges(io.command, io.bus)?.map(|(first, count)| bytes(namespace, first, count));
    ranges.clone().try_for_each(|it| it.map(drop))?;
    if io.command.is_set(AD) { crate::sets::zero(namespace, manner, ranges.flatten(), sync) } else { Step::DONE }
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
    *io.tally = Tally { read: true, ..Tally::writing(total) };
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
