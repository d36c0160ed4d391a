//! Survives the loss of guest memory.
//!
//! Touching a page that its file cannot supply, because the file has shrunk or its file system is
//! full, raises SIGBUS. The handler puts a blank page in its place, so that the access can end, and
//! sets its client's flag. From then on nothing that was read is believed and no completion is
//! posted, until a reset maps the files again.
#![allow(unsafe_code)]

use crate::util::threads::lock;
use libc::{MAP_ANONYMOUS, MAP_FIXED, MAP_NORESERVE, MAP_PRIVATE, MAP_SHARED, c_int, c_void};
use std::collections::BTreeMap;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, OnceLock};
use vm_memory::MmapRegion;

/// Each blank page splits a mapping, of which a process may have only so many. Past this, a whole file goes blank.
const MAX_PATCHES: usize = 4096;

/// Whether some of one client's memory has been lost.
pub type Lost = Arc<AtomicBool>;

struct Watched {
    length: usize,
    protection: c_int,
    fd: RawFd,
    lost: Lost,
    patches: usize,
}

/// By address. Its holders touch no guest memory, so the handler never interrupts one.
static WATCHED: Mutex<BTreeMap<usize, Watched>> = Mutex::new(BTreeMap::new());
static EARLIER: OnceLock<libc::sigaction> = OnceLock::new();

/// A mapping of a file, whose loss ends only its client's work.
pub struct Guarded(MmapRegion);

impl Guarded {
    pub fn new(region: MmapRegion, lost: Lost) -> Self {
        EARLIER.get_or_init(install);
        let fd = region.file_offset().map_or(-1, |at| at.file().as_raw_fd());
        let watched = Watched { length: region.size(), protection: region.prot(), fd, lost, patches: 0 };
        lock(&WATCHED).insert(region.as_ptr() as usize, watched);
        Self(region)
    }

    #[inline]
    pub fn region(&self) -> &MmapRegion {
        &self.0
    }
}

impl Drop for Guarded {
    fn drop(&mut self) {
        lock(&WATCHED).remove(&(self.0.as_ptr() as usize));
    }
}

/// Maps the client's files over the blank pages again. Nothing may be touching its memory.
pub fn recover(lost: &Lost) {
    if !lost.swap(false, SeqCst) {
        return;
    }
    for (&start, watched) in
        lock(&WATCHED).iter_mut().filter(|(_, watched)| Arc::ptr_eq(&watched.lost, lost) && watched.patches > 0)
    {
        if replace(start, watched.length, watched.protection, MAP_SHARED, watched.fd) {
            watched.patches = 0;
        } else {
            lost.store(true, SeqCst);
        }
    }
}

/// The range must lie in a watched mapping, and [`WATCHED`] be held.
fn replace(start: usize, length: usize, protection: c_int, flags: c_int, fd: RawFd) -> bool {
    // SAFETY: the range is part of a live mapping of ours, which is only accessed as volatile memory.
    unsafe {
        libc::mmap(start as *mut c_void, length, protection, flags | MAP_FIXED | MAP_NORESERVE, fd, 0)
            != libc::MAP_FAILED
    }
}

/// Gives the action that it replaces.
fn install() -> libc::sigaction {
    // SAFETY: zeros are a valid `sigaction`, and the handler has the signature that SA_SIGINFO asks for.
    unsafe {
        let (mut action, mut earlier): (libc::sigaction, libc::sigaction) = std::mem::zeroed();
        (action.sa_sigaction, action.sa_flags) = (handle as *const () as usize, libc::SA_SIGINFO);
        libc::sigaction(libc::SIGBUS, &action, &mut earlier);
        earlier
    }
}

extern "C" fn handle(signal: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    // SAFETY: the kernel passes a valid record.
    let (is_fault, address) = unsafe { ((*info).si_code > 0, (*info).si_addr() as usize) };
    if is_fault && patch(address) {
        return;
    }
    if let Some(earlier) = EARLIER.get() {
        // SAFETY: it was the action before. A fault comes again by itself; a signal that was sent does not.
        unsafe {
            libc::sigaction(signal, earlier, std::ptr::null_mut());
            if !is_fault {
                libc::raise(signal);
            }
        }
    }
}

fn patch(address: usize) -> bool {
    let mut all = lock(&WATCHED);
    let patches: usize = all.values().map(|watched| watched.patches).sum();
    let found = all.range_mut(..=address).next_back().filter(|(start, watched)| address - **start < watched.length);
    let Some((&start, watched)) = found else { return false };
    watched.lost.store(true, SeqCst);
    watched.patches += 1;
    let (page, blank) = (rustix::param::page_size(), MAP_PRIVATE | MAP_ANONYMOUS);
    // A part of a huge page cannot be replaced either.
    (patches < MAX_PATCHES && replace(address - address % page, page, watched.protection, blank, -1))
        || replace(start, watched.length, watched.protection, blank, -1)
}
