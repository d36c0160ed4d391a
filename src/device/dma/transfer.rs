//! A command's data buffer, resolved to pieces of our own address space.
#![allow(unsafe_code)]

use super::files::SharedFile;
use super::{Access, Lost, Table, prp, sgl};
use crate::device::diagnostics::{Refusal, ensure};
use crate::spec::command::{MPTR, PSDT, SglDescriptor};
use crate::spec::status::INVALID_FIELD;
use crate::spec::{Command, PAGE};
use crate::topology::Patch;
use std::sync::Arc;
use vm_memory::VolatileSlice;
use zerocopy::IntoBytes;

/// A piece of guest memory, laid out as an `iovec`.
#[derive(Clone, Copy)]
#[repr(C)]
struct Span {
    base: usize,
    length: usize,
}

impl Span {
    /// # Safety
    /// The span's file must stay mapped for `'a`.
    unsafe fn slice<'a>(self) -> VolatileSlice<'a> {
        // SAFETY: a span comes from `Table::slice`, and the caller vouches for its lifetime.
        unsafe { VolatileSlice::new(self.base as *mut u8, self.length) }
    }
}

/// Adds a range of bus addresses to a buffer's pieces.
#[inline(always)]
fn add_spans(table: &Table, spans: &mut Vec<Span>, address: u64, length: usize, access: Access) -> Result<(), Refusal> {
    table.each(address, length, access, |piece| {
        let span = Span { base: piece.ptr_guard().as_ptr() as usize, length: piece.len() };
        match spans.last_mut() {
            Some(last) if last.base + last.length == span.base => last.length += span.length,
            _ => spans.push(span),
        }
    })
}

/// One thread's way to guest memory. It reuses its lists, so that a command allocates nothing.
pub struct Bus {
    pub table: Table,
    /// The bytes of all its transfers so far.
    pub moved: u64,
    /// The size of a memory page, as CC.MPS has it.
    pub page: usize,
    /// A command, and what a fault does to the data that it is about to be given.
    pub patch: Option<(Command, Patch)>,
    max_transfer: usize,
    spans: Vec<Span>,
    spare: Vec<Vec<Span>>,
    bytes: Vec<u8>,
}

/// A data buffer that has been checked from end to end.
pub struct Transfer<'a>(&'a mut Bus);

/// A data buffer that stays mapped while another thread, or the kernel, works on it.
pub struct Pinned {
    spans: Vec<Span>,
    _files: Arc<[Arc<SharedFile>]>,
}

impl Bus {
    pub fn new(max_transfer: usize, lost: Lost) -> Self {
        Self {
            table: Table::new(lost),
            moved: 0,
            page: PAGE,
            patch: None,
            max_transfer,
            spans: Vec::new(),
            spare: Vec::new(),
            bytes: Vec::new(),
        }
    }

    /// Follows the command's data pointer for `length` bytes. An oversized length is refused
    /// before any pointer is touched: nvme-cli asks for 16 GiB with null pointers.
    #[inline]
    pub fn transfer(&mut self, command: &Command, length: u64, access: Access) -> Result<Transfer<'_>, Refusal> {
        let length = self.within_limit(length)?;
        let Self { table, spans, page, .. } = self;
        spans.clear();
        let mut add = |address, length| add_spans(table, spans, address, length, access);
        match command.get(PSDT) {
            _ if length == 0 => {}
            0 => prp::walk(table, *page, command, length, &mut add)?,
            _ => sgl::walk(table, command.sgl(), length, &mut add)?,
        }
        table.check_intact()?;
        self.moved += length as u64;
        Ok(Transfer(self))
    }

    /// Follows the command's metadata pointer for `length` bytes, which are not 0.
    #[inline]
    pub fn metadata(&mut self, command: &Command, length: usize, access: Access) -> Result<Transfer<'_>, Refusal> {
        let (Self { table, spans, .. }, address, kind) = (&mut *self, command.get(MPTR), command.get(PSDT));
        let alignment = [4, 1, 8, 1][kind as usize];
        let is_aligned = address.is_multiple_of(alignment);
        ensure!(is_aligned, INVALID_FIELD, MPTR, "MPTR is {address:#x}, which is not a multiple of {alignment}");
        spans.clear();
        let mut add = |address, length| add_spans(table, spans, address, length, access);
        let followed = if kind == 2 {
            let mut first = SglDescriptor::default();
            let read = table.read(address, first.as_mut_bytes());
            read.and_then(|()| sgl::walk(table, first, length, &mut add)).map_err(sgl::of_metadata)
        } else {
            add(address, length)
        };
        followed.map_err(|refusal| refusal.about("its metadata").at(MPTR))?;
        table.check_intact()?;
        Ok(Transfer(self))
    }

    #[inline]
    pub fn within_limit(&self, length: u64) -> Result<usize, Refusal> {
        if length > self.max_transfer as u64 {
            let cause = format!("{length} bytes are more than the maximum transfer (MDTS) of {}", self.max_transfer);
            return Err(Refusal::new(INVALID_FIELD, cause));
        }
        Ok(length as usize)
    }

    /// Reads the command's data, once, so that the guest cannot change it after it is checked.
    pub fn fetch(&mut self, command: &Command, length: u64) -> Result<&[u8], Refusal> {
        let mut bytes = std::mem::take(&mut self.bytes);
        let outcome = self.transfer(command, length, Access::Read).map(|transfer| {
            bytes.resize(length as usize, 0);
            transfer.slices().fold(0, |done, piece| done + piece.copy_to(&mut bytes[done..]))
        });
        self.bytes = bytes;
        self.table.check_intact().and(outcome).map(|length| &self.bytes[..length])
    }

    /// Returns `length` bytes to the host: those of `bytes`, then zeros.
    pub fn deliver(&mut self, command: &Command, bytes: &[u8], length: u64) -> Result<(), Refusal> {
        let mut padded = bytes[..bytes.len().min(self.within_limit(length)?)].to_vec();
        padded.resize(length as usize, 0);
        self.deliver_start(command, padded, length)
    }

    /// Fills a buffer of `length` bytes as far as `bytes` go, and leaves the rest of it alone.
    pub fn deliver_start(&mut self, command: &Command, mut bytes: Vec<u8>, length: u64) -> Result<(), Refusal> {
        let patch = self.patch.take().filter(|(patched, _)| patched.0 == command.0);
        let transfer = self.transfer(command, length, Access::Write)?;
        for &(offset, value) in patch.iter().flat_map(|(_, patch)| patch.iter()) {
            if let Some(byte) = bytes.get_mut(offset) {
                *byte = value;
            }
        }
        let mut rest = bytes.as_slice();
        for piece in transfer.slices() {
            piece.copy_from(rest);
            rest = &rest[piece.len().min(rest.len())..];
        }
        Ok(())
    }

    pub fn recycle(&mut self, pinned: Pinned) {
        // Only an odd SGL makes a long list, which is not worth its memory.
        if pinned.spans.capacity() <= 1024 && self.spare.len() < 256 {
            self.spare.push(pinned.spans);
        }
    }
}

impl Transfer<'_> {
    #[inline]
    pub fn slices(&self) -> impl Iterator<Item = VolatileSlice<'_>> {
        // SAFETY: the spans come from the bus's table, which cannot change while this borrow lasts.
        self.0.spans.iter().map(|span| unsafe { span.slice() })
    }

    /// Touches each page, so that one which is gone is found before any of the data is stored.
    #[inline]
    pub fn check_present(&self) -> Result<(), Refusal> {
        for span in &self.0.spans {
            let mut at = span.base;
            while at < span.base + span.length {
                // SAFETY: the byte lies in the span, which is mapped for as long as this borrow lasts.
                unsafe { (at as *const u8).read_volatile() };
                at = (at | (PAGE - 1)) + 1;
            }
        }
        self.0.table.check_intact()
    }

    pub fn pin(self) -> Pinned {
        let bus = self.0;
        Pinned {
            spans: std::mem::replace(&mut bus.spans, bus.spare.pop().unwrap_or_default()),
            _files: bus.table.files(),
        }
    }
}

impl Pinned {
    pub fn slices(&self) -> impl Iterator<Item = VolatileSlice<'_>> {
        // SAFETY: `_files` keeps the spans' files mapped for as long as `self` lives.
        self.spans.iter().map(|span| unsafe { span.slice() })
    }

    pub fn len(&self) -> usize {
        self.spans.iter().map(|span| span.length).sum()
    }

    /// The bytes that it pins, and those that it takes itself.
    pub fn weight(&self) -> usize {
        self.len() + self.spans.capacity() * size_of::<Span>()
    }

    /// The pieces as an array of `iovec`, which stays in place when `self` moves.
    pub fn iovecs(&self) -> (*const libc::iovec, usize) {
        (self.spans.as_ptr().cast(), self.spans.len())
    }
}
