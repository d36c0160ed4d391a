//! Between a batch and the host's buffers, where metadata is apart, or follows each block, or is left out.

use super::protection::Protection;
use crate::device::diagnostics::Refusal;
use crate::device::dma::{Access, Bus, Pinned};
use crate::device::media::{Batch, Mark};
use crate::spec::Command;
use vm_memory::VolatileSlice;

#[derive(Clone, Copy, PartialEq)]
enum Metadata {
    Absent,
    Extended,
    Separate,
}

/// Where the metadata is, and the bytes that the data pointer and the metadata pointer cover.
#[inline]
fn layout(protection: &Protection, count: u64) -> (Metadata, u64, usize) {
    let format = protection.format;
    let (data, metadata) = (format.bytes(count), count * u64::from(format.metadata));
    match (protection.host_has_metadata(), format.extended) {
        (false, _) => (Metadata::Absent, data, 0),
        (true, true) => (Metadata::Extended, data + metadata, 0),
        (true, false) => (Metadata::Separate, data, metadata as usize),
    }
}

/// Goes through a buffer from its start, however that is split.
struct Cursor<'a, I> {
    piece: VolatileSlice<'a>,
    rest: I,
}

impl<'a, I: Iterator<Item = VolatileSlice<'a>>> Cursor<'a, I> {
    #[inline]
    fn new(rest: I) -> Self {
        Self { piece: VolatileSlice::from(&mut [][..]), rest }
    }

    /// Moves the buffer's next bytes into `ours`, or with `outward` the other way.
    #[inline]
    fn exchange(&mut self, ours: &mut [u8], outward: bool) {
        let mut ours = VolatileSlice::from(ours);
        while !ours.is_empty() {
            if self.piece.is_empty() {
                let Some(next) = self.rest.next() else { return };
                self.piece = next;
            }
            let length = ours.len().min(self.piece.len());
            let (Ok((here, more)), Ok((there, rest))) = (ours.split_at(length), self.piece.split_at(length)) else {
                return;
            };
            if outward {
                here.copy_to_volatile_slice(there)
            } else {
                there.copy_to_volatile_slice(here)
            }
            (ours, self.piece) = (more, rest);
        }
    }

    #[inline]
    fn data(mut self, batch: &mut Batch, metadata: Metadata, outward: bool) {
        if metadata != Metadata::Extended {
            return self.exchange(&mut batch.data, outward);
        }
        for (data, metadata) in batch.blocks_mut() {
            self.exchange(data, outward);
            self.exchange(metadata, outward);
        }
    }

    #[inline]
    fn metadata(mut self, batch: &mut Batch, outward: bool) {
        for metadata in batch.metadata_mut() {
            self.exchange(metadata, outward);
        }
    }
}

/// Fills the batch with so many blocks from the host.
#[inline]
pub(super) fn gather(
    bus: &mut Bus,
    command: &Command,
    protection: &Protection,
    count: u64,
    batch: &mut Batch,
) -> Result<(), Refusal> {
    let (metadata, data_length, metadata_length) = layout(protection, count);
    let transfer = bus.transfer(command, data_length, Access::Read)?;
    batch.prepare(protection.format, count, Mark::Written);
    Cursor::new(transfer.slices()).data(batch, metadata, false);
    if metadata == Metadata::Separate {
        Cursor::new(bus.metadata(command, metadata_length, Access::Read)?.slices()).metadata(batch, false);
    }
    bus.table.check_intact()
}

/// Where a read's blocks go.
pub(super) struct Target {
    layout: Metadata,
    data: Pinned,
    metadata: Option<Pinned>,
}

impl Target {
    #[inline]
    pub fn pin(bus: &mut Bus, command: &Command, protection: &Protection, count: u64) -> Result<Self, Refusal> {
        let (layout, data_length, metadata_length) = layout(protection, count);
        let data = bus.transfer(command, data_length, Access::Write)?.pin();
        let metadata = match layout {
            Metadata::Separate => Some(bus.metadata(command, metadata_length, Access::Write)?.pin()),
            _ => None,
        };
        Ok(Self { layout, data, metadata })
    }

    #[inline]
    pub fn scatter(&self, batch: &mut Batch) {
        Cursor::new(self.data.slices()).data(batch, self.layout, true);
        if let Some(metadata) = &self.metadata {
            Cursor::new(metadata.slices()).metadata(batch, true);
        }
    }

    pub fn weight(&self) -> usize {
        self.data.weight() + self.metadata.as_ref().map_or(0, Pinned::weight)
    }

    #[inline]
    pub fn recycle(self, bus: &mut Bus) {
        for pinned in [self.data].into_iter().chain(self.metadata) {
            bus.recycle(pinned);
        }
    }
}
