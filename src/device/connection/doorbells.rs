//! The doorbell page, which the guest maps.

use super::QUEUES;
use crate::spec::PAGE;
use crate::spec::registers::DOORBELLS;
use rustix::fs::{MemfdFlags, SealFlags};
use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};
use std::{fmt, io};
use vm_memory::{FileOffset, MmapRegion, VolatileMemory};

/// A doorbell register, by its place in the page. The page has room for more than there can be queues.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Doorbell(pub usize);

impl Doorbell {
    /// The tail doorbell of that submission queue.
    #[inline]
    pub fn tail(sq: u16) -> Self {
        Self(2 * usize::from(sq))
    }

    /// The head doorbell of that completion queue.
    #[inline]
    pub fn head(cq: u16) -> Self {
        Self(2 * usize::from(cq) + 1)
    }

    pub fn is_tail(self) -> bool {
        self.0.is_multiple_of(2)
    }

    pub fn queue(self) -> u16 {
        (self.0 / 2) as u16
    }

    fn all() -> impl Iterator<Item = Self> {
        (0..PAGE / 4).map(Self)
    }
}

/// Its queue, such as `submission queue 3`.
impl fmt::Display for Doorbell {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} queue {}", if self.is_tail() { "submission" } else { "completion" }, self.queue())
    }
}

/// A file in memory for a client to map. One that the client could shrink would let it kill us with SIGBUS.
pub fn sealed_memory(name: &str, size: u64) -> io::Result<File> {
    let file = File::from(rustix::fs::memfd_create(name, MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?);
    file.set_len(size)?;
    rustix::fs::fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL)?;
    Ok(file)
}

pub struct Doorbells {
    /// Laid out as BAR0, since clients map it at the doorbells' offset there.
    file: Arc<File>,
    memory: MmapRegion,
    /// Whether each doorbell's queue exists.
    live: [AtomicBool; 2 * QUEUES],
    /// [`Self::admin`], as it was when the controller's thread last began a pass. A polling thread that
    /// watches the admin queue on its behalf compares the two.
    pub admin_seen: AtomicU64,
}

impl Doorbells {
    pub fn new() -> io::Result<Self> {
        let size = DOORBELLS as usize + PAGE;
        let file = Arc::new(sealed_memory("doorbells", size as u64)?);
        let memory = MmapRegion::from_file(FileOffset::from_arc(file.clone(), 0), size).map_err(io::Error::other)?;
        Ok(Self { file, memory, live: std::array::from_fn(|_| AtomicBool::new(false)), admin_seen: 0.into() })
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    #[inline]
    fn register(&self, doorbell: Doorbell) -> Option<&AtomicU32> {
        self.memory.get_atomic_ref(DOORBELLS as usize + 4 * doorbell.0).ok()
    }

    #[inline]
    pub fn read(&self, doorbell: Doorbell) -> u32 {
        self.register(doorbell).map_or(0, |register| register.load(Ordering::Acquire))
    }

    /// Both doorbells of the admin queue.
    pub fn admin(&self) -> u64 {
        u64::from(self.read(Doorbell::head(0))) << 32 | u64::from(self.read(Doorbell::tail(0)))
    }

    pub fn write(&self, doorbell: Doorbell, value: u32) {
        if let Some(register) = self.register(doorbell) {
            register.store(value, Ordering::SeqCst);
        }
    }

    /// Clears the doorbell of a queue that comes or goes.
    pub fn set_live(&self, doorbell: Doorbell, live: bool) {
        self.write(doorbell, 0);
        self.live[doorbell.0].store(live, Ordering::Release);
    }

    pub fn is_live(&self, doorbell: Doorbell) -> bool {
        self.live.get(doorbell.0).is_some_and(|live| live.load(Ordering::Acquire))
    }

    pub fn reset(&self) {
        for doorbell in Doorbell::all() {
            self.write(doorbell, 0);
        }
        for live in &self.live {
            live.store(false, Ordering::Release);
        }
    }

    pub fn save(&self) -> Vec<u32> {
        Doorbell::all().map(|doorbell| self.read(doorbell)).collect()
    }

    pub fn restore(&self, saved: &[u32]) {
        for (doorbell, value) in Doorbell::all().zip(saved) {
            self.write(doorbell, *value);
        }
    }

    /// A doorbell that was written although it has no queue.
    pub fn stray(&self) -> Option<Doorbell> {
        Doorbell::all().find(|&doorbell| self.read(doorbell) != 0 && !self.is_live(doorbell))
    }
}
