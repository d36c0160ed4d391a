//! The doorbell page, which the guest maps.

use super::QUEUES;
use crate::wire::PAGE;
use crate::wire::registers::DOORBELLS;
use rustix::fs::{MemfdFlags, SealFlags};
use std::fs::File;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};
use vm_memory::{FileOffset, MmapRegion, VolatileMemory};

const SLOTS: usize = PAGE / 4;

pub fn sq_slot(id: u16) -> usize {
    2 * usize::from(id)
}

pub fn cq_slot(id: u16) -> usize {
    2 * usize::from(id) + 1
}

pub struct Doorbells {
    /// Laid out as BAR0, since clients map it at the doorbells' offset there.
    file: Arc<File>,
    memory: MmapRegion,
    /// Whether each slot's queue exists.
    live: [AtomicBool; 2 * QUEUES],
    /// [`Self::admin`], as it was when the controller's thread last began a pass.
    pub admin_seen: AtomicU64,
}

impl Doorbells {
    pub fn new() -> io::Result<Self> {
        let size = DOORBELLS as usize + PAGE;
        let file = Arc::new(File::from(rustix::fs::memfd_create(
            "doorbells",
            MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING,
        )?));
        file.set_len(size as u64)?;
        // A client that could shrink the file could kill us with SIGBUS.
        rustix::fs::fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL)?;
        let memory = MmapRegion::from_file(FileOffset::from_arc(file.clone(), 0), size).map_err(io::Error::other)?;
        Ok(Self { file, memory, live: std::array::from_fn(|_| AtomicBool::new(false)), admin_seen: 0.into() })
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    #[inline]
    fn slot(&self, slot: usize) -> Option<&AtomicU32> {
        self.memory.get_atomic_ref(DOORBELLS as usize + 4 * slot).ok()
    }

    #[inline]
    pub fn read(&self, slot: usize) -> u32 {
        self.slot(slot).map_or(0, |it| it.load(Ordering::Acquire))
    }

    /// Both doorbells of the admin queue.
    pub fn admin(&self) -> u64 {
        u64::from(self.read(cq_slot(0))) << 32 | u64::from(self.read(sq_slot(0)))
    }

    pub fn write(&self, slot: usize, value: u32) {
        self.slot(slot).inspect(|it| it.store(value, Ordering::SeqCst));
    }

    /// Clears the slot for a queue that comes or goes.
    pub fn set_live(&self, slot: usize, live: bool) {
        self.write(slot, 0);
        self.live[slot].store(live, Ordering::Release);
    }

    pub fn is_live(&self, slot: usize) -> bool {
        self.live.get(slot).is_some_and(|it| it.load(Ordering::Acquire))
    }

    pub fn reset(&self) {
        (0..SLOTS).for_each(|slot| self.write(slot, 0));
        self.live.iter().for_each(|it| it.store(false, Ordering::Release));
    }

    pub fn save(&self) -> Vec<u32> {
        (0..SLOTS).map(|slot| self.read(slot)).collect()
    }

    pub fn restore(&self, saved: &[u32]) {
        for (slot, value) in saved.iter().enumerate() {
            self.write(slot, *value);
        }
    }

    /// A slot that was written although it has no queue.
    pub fn stray(&self) -> Option<usize> {
        (0..SLOTS).find(|&slot| self.read(slot) != 0 && !self.is_live(slot))
    }
}
