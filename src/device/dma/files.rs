//! Maps the files behind a client's memory, each once and whole.
//!
//! A virtual IOMMU maps single pages of one file by the ten thousand. An `mmap` for each would be
//! slow, and would run into the kernel's limit on mappings, where even `malloc` fails.

use super::allowance::{Account, Allowance, Loan};
use super::loss::{Guarded, Lost};
use crate::util::value::show_size;
use rustix::process::{Resource, getrlimit};
use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::{Arc, Weak};
use vm_memory::{FileOffset, MmapRegion};

/// What each client may map, and what all may beyond that. With 64 clients, that stays well under the
/// kernel's default of 65,530 mappings, and at half the address space.
const FILES: (u64, u64) = (128, 8192);
const BYTES: (u64, u64) = (512 << 30, 32 << 40);

pub struct SharedFile {
    mapping: Guarded,
    _loans: [Loan; 2],
}

impl SharedFile {
    #[inline]
    pub(super) fn region(&self) -> &MmapRegion {
        self.mapping.region()
    }
}

/// One client's.
pub struct SharedFiles {
    /// By device, inode and whether the mapping is writable.
    known: HashMap<(u64, u64, bool), Weak<SharedFile>>,
    files: Account,
    bytes: Account,
    lost: Lost,
}

impl SharedFiles {
    pub fn new(lost: Lost) -> Self {
        static ALL_FILES: Allowance = Allowance::new(FILES.0);
        static ALL_BYTES: Allowance = Allowance::new(BYTES.0);
        Self { known: HashMap::new(), files: ALL_FILES.account(), bytes: ALL_BYTES.account(), lost }
    }

    fn borrow(&self, size: u64) -> Result<[Loan; 2], String> {
        let past = |own: String, common: String| {
            format!("guest memory is past the limit of {own} for a client, and {common} more for all")
        };
        // Each keeps a descriptor open, and other clients need some.
        let common = FILES.1.min(getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) / 2);
        Ok([
            self.files
                .take(1, common)
                .ok_or_else(|| past(format!("{} separate files", FILES.0), common.to_string()))?,
            self.bytes
                .take(size, BYTES.1)
                .ok_or_else(|| past(format!("{} of files", show_size(BYTES.0)), show_size(BYTES.1)))?,
        ])
    }

    /// A mapping of `file` that covers its first `end` bytes. There is none for a device node,
    /// which is another device's registers and not memory.
    pub fn map(&mut self, file: File, end: u64, writable: bool) -> io::Result<Option<Arc<SharedFile>>> {
        let metadata = file.metadata()?;
        if !metadata.is_file() {
            return Ok(None);
        }
        if end > metadata.len() {
            return Err(io::Error::other(format!("it ends at byte {end} of a file of {}", metadata.len())));
        }
        let key = (metadata.dev(), metadata.ino(), writable);
        if let Some(known) =
            self.known.get(&key).and_then(Weak::upgrade).filter(|known| known.region().size() as u64 >= end)
        {
            return Ok(Some(known));
        }
        let loans = self.borrow(metadata.len()).map_err(io::Error::other)?;
        let protection = libc::PROT_READ | if writable { libc::PROT_WRITE } else { 0 };
        let flags = libc::MAP_SHARED | libc::MAP_NORESERVE;
        let region = MmapRegion::build(Some(FileOffset::new(file, 0)), metadata.len() as usize, protection, flags);
        let mapping = Guarded::new(region.map_err(io::Error::other)?, self.lost.clone());
        let shared = Arc::new(SharedFile { mapping, _loans: loans });
        self.known.retain(|_, known| known.strong_count() > 0);
        self.known.insert(key, Arc::downgrade(&shared));
        Ok(Some(shared))
    }
}
