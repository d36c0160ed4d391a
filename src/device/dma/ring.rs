//! Where a queue's entries are: in one run of bus addresses, or in pages that a PRP list names.

use super::{Access, Table};
use crate::device::diagnostics::Refusal;
use std::sync::Arc;

#[derive(Clone)]
pub enum Ring {
    /// From that address.
    Contiguous(u64),
    /// A page has 2^`shift` bytes. The list is read once, when the queue is created.
    Scattered { pages: Arc<[u64]>, shift: u32 },
}

impl Ring {
    /// The address of that byte of the queue, and how many bytes at least follow on from there if the queue has them.
    #[inline]
    pub fn locate(&self, offset: u64) -> (u64, u64) {
        match self {
            Self::Contiguous(base) => (base + offset, u64::MAX),
            Self::Scattered { pages, shift } => {
                let within = offset & ((1 << shift) - 1);
                (pages[(offset >> shift) as usize] + within, (1 << shift) - within)
            }
        }
    }

    /// Whether so many bytes of it can be accessed.
    pub fn probe(&self, table: &Table, bytes: u64, access: Access) -> Result<(), Refusal> {
        let mut done = 0;
        while done < bytes {
            let (address, run) = self.locate(done);
            let length = run.min(bytes - done);
            table.probe(address, length as usize, access)?;
            done += length;
        }
        Ok(())
    }
}
