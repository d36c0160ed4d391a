//! What we tell the processor's cache: load this early, and do not keep that.
#![allow(unsafe_code)]

#[cfg(target_arch = "x86_64")]
use std::arch::x86_64::*;
use std::cell::Cell;
use vm_memory::VolatileSlice;

/// The smallest page of the machine that we run on.
pub(super) const PAGE: usize = 4096;
const LINE: usize = 64;
/// About as much as a core can be loading at once. Asking for more makes it wait.
const IN_FLIGHT: usize = 16 * LINE;

thread_local! {
    /// The address and the length of what [`expect`] has left to load. It is never read, so it may have been freed.
    static EXPECTED: Cell<(usize, usize)> = const { Cell::new((0, 0)) };
}

#[inline(always)]
fn load_line(address: usize) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch accesses nothing and cannot fault.
    unsafe {
        _mm_prefetch::<_MM_HINT_T1>(std::ptr::without_provenance(address))
    };
}

#[inline(always)]
fn load(address: usize, length: usize) {
    (0..length).step_by(LINE).for_each(|line| load_line(address + line));
}

/// Starts loading a short range.
#[inline]
pub fn prefetch(range: VolatileSlice) {
    load(range.ptr_guard().as_ptr().addr(), range.len());
}

/// Starts loading a range, and leaves most of it to this thread's next [`copy`] or [`stream`]. Those ask for one line
/// of it with each that they move, so the wait for memory and the copying overlap.
#[inline]
pub fn expect(range: VolatileSlice) {
    let (address, now) = (range.ptr_guard().as_ptr().addr(), range.len().min(IN_FLIGHT));
    load(address, now);
    EXPECTED.set((address + now, range.len() - now));
}

#[inline]
pub(super) fn copy(from: VolatileSlice, to: VolatileSlice) {
    move_bytes::<false>(from, to, to.len() == PAGE);
}

/// Copies without loading the destination, if the ranges are fit for that: nobody is about to read
/// it, and the loading would double the traffic to memory. This thread sees the bytes at once, and
/// others only after its next [`fence`].
#[inline]
pub(super) fn stream(from: VolatileSlice, to: VolatileSlice) {
    move_bytes::<true>(from, to, to.len() >= PAGE);
}

#[inline(always)]
fn move_bytes<const STREAM: bool>(from: VolatileSlice, to: VolatileSlice, by_lines: bool) {
    let expected = EXPECTED.take();
    #[cfg(target_arch = "x86_64")]
    {
        let (source, target) = (from.ptr_guard().as_ptr(), to.ptr_guard_mut().as_ptr());
        if by_lines
            && to.len() == from.len()
            && (target.addr() | to.len()).is_multiple_of(LINE)
            && source.addr().abs_diff(target.addr()) >= to.len()
            && is_x86_feature_detected!("avx")
        {
            // A write expects nothing, and asking about it for each line would cost a tenth of its speed.
            let mover = if expected.1 == 0 { move_lines::<STREAM, false> } else { move_lines::<STREAM, true> };
            // SAFETY: the conditions above are the ones that it needs.
            return unsafe { mover(source, target, to.len(), expected) };
        }
    }
    load(expected.0, expected.1);
    from.copy_to_volatile_slice(to)
}

/// # Safety
/// Both ranges have `length` bytes and are apart, and the target is whole cache lines.
#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx")]
unsafe fn move_lines<const STREAM: bool, const EXPECTS: bool>(
    source: *const u8,
    target: *mut u8,
    length: usize,
    expected: (usize, usize),
) {
    // Over a longer range the processor's own prefetcher does better, and ours gets in its way.
    let short = length <= 4 * PAGE;
    for line in (0..length / LINE).map(|index| LINE * index) {
        if EXPECTS && line < expected.1 {
            load_line(expected.0 + line);
        }
        if short && line + PAGE < length {
            load_line(source.addr() + line + PAGE);
        }
        for at in [line, line + LINE / 2] {
            // SAFETY: the caller vouches for the ranges, and each offset is inside them.
            unsafe {
                let (bytes, place) = (_mm256_loadu_si256(source.add(at).cast()), target.add(at).cast());
                if STREAM { _mm256_stream_si256(place, bytes) } else { _mm256_store_si256(place, bytes) }
            }
        }
    }
}

/// Must come between a write to a [`super::ram::Ram`] and whatever tells another thread of it. It takes as
/// long as writing a page, so a batch of writes shares one.
#[inline]
pub fn fence() {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has the instruction.
    unsafe {
        _mm_sfence()
    };
}
