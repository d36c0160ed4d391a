//! The driver's memory, and a polled queue pair in it.

use crate::spec::command::{PRP1, PRP2};
use crate::spec::{Command, Completion, PAGE};
use anyhow::{Result, ensure};
use rustix::fs::MemfdFlags;
use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use vm_memory::{Bytes, FileOffset, MmapRegion, VolatileMemory, VolatileSlice};
use zerocopy::IntoBytes;

/// Memory that the device can reach. Pages are taken only as they are used.
pub struct Dma {
    pub file: Arc<File>,
    region: MmapRegion,
    used: usize,
}

/// A data buffer, with its PRP list.
#[derive(Clone, Copy)]
pub struct Buffer {
    pub address: u64,
    list: u64,
}

impl Dma {
    pub const BASE: u64 = 1 << 32;
    pub const SIZE: usize = 1 << 30;

    pub fn new() -> Result<Self> {
        let file = Arc::new(File::from(rustix::fs::memfd_create("nvreach-host", MemfdFlags::CLOEXEC)?));
        file.set_len(Self::SIZE as u64)?;
        Ok(Self { region: MmapRegion::from_file(FileOffset::from_arc(file.clone(), 0), Self::SIZE)?, file, used: 0 })
    }

    pub fn allocate(&mut self, bytes: usize) -> Result<u64> {
        let address = Self::BASE + self.used as u64;
        self.used += bytes.next_multiple_of(PAGE);
        ensure!(self.used <= Self::SIZE, "the buffers need more than {} MiB", Self::SIZE >> 20);
        Ok(address)
    }

    #[inline]
    pub fn at(&self, address: u64, length: usize) -> Result<VolatileSlice<'_>> {
        Ok(self.region.get_slice((address - Self::BASE) as usize, length)?)
    }

    /// Of at most 2 MiB, so that one page holds its list.
    pub fn buffer(&mut self, length: usize) -> Result<Buffer> {
        let address = self.allocate(length)?;
        let pages: Vec<u64> = (PAGE..length).step_by(PAGE).map(|offset| address + offset as u64).collect();
        let list = if pages.len() > 1 { self.allocate(PAGE)? } else { address };
        self.at(list, PAGE)?.copy_from(if pages.len() > 1 { pages.as_bytes() } else { &[] });
        Ok(Buffer { address, list })
    }
}

impl Buffer {
    /// `command`, with its data pointer set for `length` bytes here.
    #[inline]
    pub fn attach(self, command: Command, length: usize) -> Command {
        let second = [0, 0, self.address + PAGE as u64].get(length.div_ceil(PAGE)).copied().unwrap_or(self.list);
        command.with(PRP1, if length == 0 { 0 } else { self.address }).with(PRP2, second)
    }
}

/// A submission queue at address `sq` and its completion queue at `cq`, each of `entries` entries.
pub struct QueuePair {
    pub id: u16,
    pub entries: u32,
    pub sq: u64,
    pub cq: u64,
    pub tail: u32,
    pub head: u32,
    /// The phase tag that marks a completion as new. It flips each time that `head` wraps.
    phase: bool,
}

impl QueuePair {
    pub fn new(dma: &mut Dma, id: u16, entries: u32) -> Result<Self> {
        let (sq, cq) = (dma.allocate(64 * entries as usize)?, dma.allocate(16 * entries as usize)?);
        Ok(Self { id, entries, sq, cq, tail: 0, head: 0, phase: true })
    }

    /// The caller keeps fewer commands outstanding than there are entries, and rings the doorbell.
    #[inline]
    pub fn push(&mut self, dma: &Dma, command: &Command) -> Result<()> {
        dma.at(self.sq + 64 * u64::from(self.tail), 64)?.write_obj(command.0, 0)?;
        self.tail = if self.tail + 1 == self.entries { 0 } else { self.tail + 1 };
        Ok(())
    }

    #[inline]
    pub fn pop(&mut self, dma: &Dma) -> Result<Option<Completion>> {
        let slot = dma.at(self.cq + 16 * u64::from(self.head), 16)?;
        if (slot.load::<u16>(std::mem::offset_of!(Completion, status), Ordering::Acquire)? & 1 != 0) != self.phase {
            return Ok(None);
        }
        self.head += 1;
        if self.head == self.entries {
            (self.head, self.phase) = (0, !self.phase);
        }
        let entry: [u64; 2] = [slot.load(0, Ordering::Relaxed)?, slot.load(8, Ordering::Relaxed)?];
        Ok(Some(zerocopy::transmute!(entry)))
    }
}
