//! A small subsystem, and guest memory that shows a write where the device may make none.

use crate::spec::PAGE;
use crate::topology::Topology;
use rustix::fs::{MemfdFlags, memfd_create};
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::LazyLock;

pub const CANARY: u8 = 0xa5;

/// Namespaces 1 and 2 have blocks, 3 and 4 are memory, 5 computes, and 6 is out of reach.
pub const TOPOLOGY: &str = r#"
subsystem = { capacity = "2MiB", max_nsid = 12, copy_formats = "always" }
namespace = [
    { id = 1, group = 1, size = "512KiB" },
    { id = 2, group = 1, size = "64KiB" },
    { id = 3, group = 2, size = "64KiB", kind = "memory" },
    { id = 4, group = 2, size = "4KiB", kind = "memory" },
    { id = 5, group = 3, kind = "compute" },
    { id = 6, group = 4, size = "64KiB", block_size = 4096, read_only = true },
]
association = [
    { id = 1, groups = [1], characteristics = "fast-copy" },
    { id = 2, groups = [1, 2], characteristics = "no-fast-copy" },
    { id = 3, groups = [2, 3], characteristics = "reachable" },
]
controller = [{ name = "a" }, { name = "b", kind = "admin" }]
"#;

pub fn topology() -> Topology {
    static PARSED: LazyLock<Topology> = LazyLock::new(|| Topology::parse(TOPOLOGY, "fuzz", None).unwrap());
    PARSED.clone()
}

/// A file that is all canaries at first.
pub struct Memory(pub File);

impl Memory {
    pub fn new(pages: usize) -> Self {
        let memory = Self(memfd_create("guest", MemfdFlags::CLOEXEC).unwrap().into());
        memory.fill(0..pages, CANARY);
        memory
    }

    pub fn write(&self, offset: usize, bytes: &[u8]) {
        self.0.write_all_at(bytes, offset as u64).unwrap();
    }

    pub fn read(&self, offset: usize, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.0.read_exact_at(&mut bytes, offset as u64).unwrap();
        bytes
    }

    pub fn fill(&self, pages: Range<usize>, byte: u8) {
        self.write(pages.start * PAGE, &vec![byte; pages.len() * PAGE]);
    }

    pub fn assert_untouched(&self, pages: Range<usize>) {
        for page in pages {
            assert!(self.read(page * PAGE, PAGE) == [CANARY; PAGE], "the device wrote to page {page} of the file");
        }
    }
}
