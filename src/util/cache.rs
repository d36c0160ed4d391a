//! What we tell the processor's cache: load this early, and do not keep that.
#![allow(unsafe_code)]

#[cfg(target_arch = "x86_64")]
use std::arch::x86_64::*;
use vm_memory::VolatileSlice;

/// The smallest page of the machine that we run on.
pub(super) const PAGE: usize = 4096;

/// Starts loading the range.
#[inline]
pub fn prefetch(range: VolatileSlice) {
    #[cfg(target_arch = "x86_64")]
    for line in (0..range.len()).step_by(64) {
        // SAFETY: a prefetch accesses nothing and cannot fault.
        unsafe { _mm_prefetch::<_MM_HINT_T1>(range.ptr_guard().as_ptr().wrapping_add(line).cast()) };
    }
}

/// Copies without loading the destination, if the ranges are fit for that: nobody is about to read
/// it, and the loading would double the traffic to memory. This thread sees the bytes at once, and
/// others only after its next [`fence`].
#[inline]
pub(super) fn stream(from: VolatileSlice, to: VolatileSlice) {
    #[cfg(target_arch = "x86_64")]
    {
        let (source, target) = (from.ptr_guard().as_ptr(), to.ptr_guard_mut().as_ptr());
        if to.len() == from.len()
            && to.len() >= PAGE
            && (target.addr() | to.len()).is_multiple_of(64)
            && source.addr().abs_diff(target.addr()) >= to.len()
            && is_x86_feature_detected!("avx")
        {
            // SAFETY: the conditions above are the ones that it needs.
            return unsafe { stream_lines(source, target, to.len()) };
        }
    }
    from.copy_to_volatile_slice(to)
}

/// # Safety
/// Both ranges have `length` bytes and are apart, and the target is whole cache lines.
#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx")]
unsafe fn stream_lines(source: *const u8, target: *mut u8, length: usize) {
    // Over a longer range the processor's own prefetcher does better, and ours gets in its way.
    let short = length <= 4 * PAGE;
    for line in (0..length / 64).map(|index| 64 * index) {
        if short && line + PAGE < length {
            _mm_prefetch::<_MM_HINT_T1>(source.wrapping_add(line + PAGE).cast());
        }
        for at in [line, line + 32] {
            // SAFETY: the caller vouches for the ranges, and each offset is inside them.
            unsafe { _mm256_stream_si256(target.add(at).cast(), _mm256_loadu_si256(source.add(at).cast())) };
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
