//! Maps the files behind a client's memory, each once and whole.
//!
//! A virtual IOMMU maps single pages of one file by the ten thousand. An `mmap` for each would be
//! slow, and would run into the kernel's limit on mappings, where even `malloc` fails.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use vm_memory::{FileOffset, MmapRegion};

/// For all clients together, and well under the kernel's default of 65,530 mappings.
const MAX_FILES: usize = 8192;
static FILES: AtomicUsize = AtomicUsize::new(0);

pub struct SharedFile(pub(super) MmapRegion);

impl Drop for SharedFile {
    fn drop(&mut self) {
        FILES.fetch_sub(1, Relaxed);
    }
}

/// By device, inode and whether the mapping is writable.
#[derive(Default)]
pub struct SharedFiles(HashMap<(u64, u64, bool), Weak<SharedFile>>);

impl SharedFiles {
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
        if let Some(known) = self.0.get(&key).and_then(Weak::upgrade).filter(|it| it.0.size() as u64 >= end) {
            return Ok(Some(known));
        }
        if FILES.load(Relaxed) >= MAX_FILES {
            return Err(io::Error::other(format!("guest memory is past the limit of {MAX_FILES} separate files")));
        }
        let protection = libc::PROT_READ | if writable { libc::PROT_WRITE } else { 0 };
        let flags = libc::MAP_SHARED | libc::MAP_NORESERVE;
        let region = MmapRegion::build(Some(FileOffset::new(file, 0)), metadata.len() as usize, protection, flags);
        let shared = Arc::new(SharedFile(region.map_err(io::Error::other)?));
        FILES.fetch_add(1, Relaxed);
        self.0.retain(|_, it| it.strong_count() > 0);
        self.0.insert(key, Arc::downgrade(&shared));
        Ok(Some(shared))
    }
}
