//! The client's DMA mappings. Each thread that touches guest memory has its own copy.
#![allow(unsafe_code)]

use super::Lost;
use super::files::SharedFile;
use crate::device::diagnostics::{Check, Refusal};
use crate::spec::status::DATA_TRANSFER_ERROR;
use std::cell::{Cell, OnceCell};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{Ordering, compiler_fence};
use vm_memory::VolatileSlice;

pub const MAX_MAPPINGS: usize = 65_535;

/// What the device does to guest memory.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
}

#[derive(Clone)]
pub struct Mapping {
    /// Both ends are included, since a mapping may end exactly at 2^64.
    pub first: u64,
    pub last: u64,
    pub readable: bool,
    pub writable: bool,
    /// The file and the offset in it; none where the client sent no descriptor.
    pub host: Option<(Arc<SharedFile>, u64)>,
}

/// A mapping, reduced to what a lookup needs.
#[derive(Clone, Copy, Default)]
struct Window {
    first: u64,
    length: u64,
    host: usize,
    writable: bool,
}

#[derive(Clone, Default)]
pub struct Table {
    mappings: BTreeMap<u64, Mapping>,
    /// The controller memory buffer, which hides whatever the client has mapped at its addresses.
    overlay: Option<Mapping>,
    /// The last readable mapping that was looked up. Nearly every access falls in it.
    recent: Cell<Window>,
    files: OnceCell<Arc<[Arc<SharedFile>]>>,
    lost: Lost,
}

impl Table {
    pub fn new(lost: Lost) -> Self {
        Self { lost, ..Self::default() }
    }

    /// Whether an access, this thread's last included, has met memory that is gone.
    #[inline]
    pub fn is_lost(&self) -> bool {
        compiler_fence(Ordering::SeqCst);
        self.lost.load(Ordering::Acquire)
    }

    /// Comes between reading guest memory and acting on what was read.
    #[inline]
    pub fn check_intact(&self) -> Result<(), Refusal> {
        if self.is_lost() {
            Err(Refusal::new(DATA_TRANSFER_ERROR, "guest memory has been lost".into()))
        } else {
            Ok(())
        }
    }

    /// Why the range cannot be mapped, if it cannot.
    pub fn admits(&self, first: u64, last: u64) -> Result<(), (i32, String)> {
        if let Some(old) = self.last_at_or_below(last).filter(|mapping| mapping.last >= first) {
            return Err((libc::EEXIST, format!("it overlaps the mapping at {:#x}", old.first)));
        }
        if self.mappings.len() >= MAX_MAPPINGS {
            return Err((libc::ENOSPC, format!("it is past the limit of {MAX_MAPPINGS} DMA mappings")));
        }
        Ok(())
    }

    pub fn insert(&mut self, mapping: Mapping) {
        self.forget();
        self.mappings.insert(mapping.first, mapping);
    }

    pub fn set_overlay(&mut self, overlay: Option<Mapping>) {
        self.forget();
        self.overlay = overlay;
    }

    /// Whether removing the range would cut a mapping in two.
    pub fn splits(&self, first: u64, last: u64) -> bool {
        let holding = |address| self.last_at_or_below(address).filter(|mapping| mapping.last >= address);
        holding(first).is_some_and(|mapping| mapping.first < first)
            || holding(last).is_some_and(|mapping| mapping.last > last)
    }

    /// Removes the mappings that start in the range, and gives them.
    pub fn remove(&mut self, first: u64, last: u64) -> Vec<Mapping> {
        self.forget();
        self.mappings.extract_if(first..=last, |_, _| true).map(|(_, mapping)| mapping).collect()
    }

    fn forget(&mut self) {
        self.recent.take();
        self.files.take();
    }

    fn last_at_or_below(&self, address: u64) -> Option<&Mapping> {
        self.mappings.range(..=address).next_back().map(|(_, mapping)| mapping)
    }

    /// Keeps every file of the table mapped for as long as it is held.
    pub(super) fn files(&self) -> Arc<[Arc<SharedFile>]> {
        let collect = || {
            let files = self.mappings.values().chain(&self.overlay).filter_map(|mapping| mapping.host.as_ref());
            let distinct: BTreeMap<_, _> = files.map(|(file, _)| (Arc::as_ptr(file), file)).collect();
            distinct.into_values().cloned().collect()
        };
        self.files.get_or_init(collect).clone()
    }

    /// The memory at `address`: `length` bytes, or as many as its mapping has.
    #[inline]
    pub fn slice(&self, address: u64, length: usize, access: Access) -> Result<VolatileSlice<'_>, Refusal> {
        let mut window = self.recent.get();
        if address.wrapping_sub(window.first) >= window.length || (access == Access::Write && !window.writable) {
            window = self.look_up(address, access)?;
        }
        let offset = address - window.first;
        let length = length.min((window.length - offset) as usize);
        // SAFETY: `look_up` keeps the window inside a file that this table holds mapped, the slice
        // borrows the table, and every change to the table forgets the cached window.
        Ok(unsafe { VolatileSlice::new((window.host + offset as usize) as *mut u8, length) })
    }

    /// The same, but only if it takes no search.
    #[inline]
    pub fn recent_slice(&self, address: u64, length: usize) -> Option<VolatileSlice<'_>> {
        let window = self.recent.get();
        (address.wrapping_sub(window.first) < window.length).then(|| self.slice(address, length, Access::Read).ok())?
    }

    #[inline(never)]
    fn look_up(&self, address: u64, access: Access) -> Result<Window, Refusal> {
        let refuse = |check, why: &str| {
            Refusal::new(DATA_TRANSFER_ERROR, format!("bus address {address:#x} {why}")).check(check)
        };
        let holds_it = |mapping: &&Mapping| (mapping.first..=mapping.last).contains(&address);
        let Some(mapping) = self.overlay.iter().chain(self.last_at_or_below(address)).find(holds_it) else {
            return Err(refuse(Check::DmaUnmapped, "is not mapped"));
        };
        let Some((file, offset)) = &mapping.host else {
            let why = "is not memory that the VMM shares: it is ROM or a device, or guest RAM without share=on";
            return Err(refuse(Check::DmaUnmapped, why));
        };
        match access {
            Access::Read if !mapping.readable => return Err(refuse(Check::DmaForbidden, "is mapped write-only")),
            Access::Write if !mapping.writable => return Err(refuse(Check::DmaForbidden, "is mapped read-only")),
            _ => {}
        }
        let length = (mapping.last - mapping.first).saturating_add(1);
        if offset.checked_add(length).is_none_or(|end| end > file.region().size() as u64) {
            return Err(refuse(Check::DmaUnmapped, "is mapped past the end of its file"));
        }
        let (first, last) = match &self.overlay {
            Some(overlay) if overlay.first > address => (mapping.first, mapping.last.min(overlay.first - 1)),
            Some(overlay) if overlay.last < address => (mapping.first.max(overlay.last + 1), mapping.last),
            _ => (mapping.first, mapping.last),
        };
        let window = Window {
            first,
            length: last - first + 1,
            host: file.region().as_ptr() as usize + (offset + (first - mapping.first)) as usize,
            writable: mapping.writable,
        };
        if mapping.readable {
            self.recent.set(window);
        }
        Ok(window)
    }

    /// Visits the range piece by piece, as it may cross mappings.
    #[inline]
    pub fn each(
        &self,
        mut address: u64,
        mut length: usize,
        access: Access,
        mut visit: impl FnMut(VolatileSlice),
    ) -> Result<(), Refusal> {
        if length > 0 && address.checked_add(length as u64 - 1).is_none() {
            let cause = format!("{length} bytes at {address:#x} run past the end of the address space");
            return Err(Refusal::new(DATA_TRANSFER_ERROR, cause).check(Check::DmaUnmapped));
        }
        while length > 0 {
            let piece = self.slice(address, length, access)?;
            visit(piece);
            address = address.wrapping_add(piece.len() as u64);
            length -= piece.len();
        }
        Ok(())
    }

    /// Whether the whole range can be accessed.
    pub fn probe(&self, address: u64, length: usize, access: Access) -> Result<(), Refusal> {
        self.each(address, length, access, |_| {})
    }

    #[inline]
    pub fn read(&self, address: u64, bytes: &mut [u8]) -> Result<(), Refusal> {
        let mut done = 0;
        self.each(address, bytes.len(), Access::Read, |piece| done += piece.copy_to(&mut bytes[done..]))
    }

    #[inline]
    pub fn write(&self, address: u64, mut bytes: &[u8]) -> Result<(), Refusal> {
        self.each(address, bytes.len(), Access::Write, |piece| {
            piece.copy_from(bytes);
            bytes = &bytes[piece.len()..];
        })
    }
}
