//! What the host has set that the polling threads go by. The controller's thread writes it.

use super::QUEUES;
use crate::device::options::InterruptMode;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU32, Ordering::Relaxed};
use std::time::Duration;

/// When a completion queue's interrupt is sent.
#[derive(Clone, Copy)]
pub enum InterruptPolicy {
    Immediate,
    /// A little later, while the host keeps submitting.
    Adaptive,
    /// The Interrupt Coalescing feature.
    Coalesce {
        entries: u32,
        time: Duration,
    },
}

pub struct SharedFeatures {
    /// Whether CC.CSS enables every command set, or NVM alone.
    pub all_sets: AtomicBool,
    /// The most commands taken from one queue in a row (Arbitration).
    pub burst: AtomicU32,
    /// A bit for each copy descriptor format that the host has enabled (Host Behavior Support).
    pub copy_formats: AtomicU16,
    pub write_cache: AtomicBool,
    pub coalescing_entries: AtomicU32,
    pub coalescing_us: AtomicU32,
    /// By vector: whether the host has exempted it from coalescing.
    pub uncoalesced: [AtomicBool; QUEUES],
    /// What holds where the host has not set Interrupt Coalescing.
    fallback: InterruptPolicy,
}

impl SharedFeatures {
    pub(super) fn new(interrupts: InterruptMode) -> Self {
        Self {
            all_sets: false.into(),
            burst: 1.into(),
            copy_formats: 0.into(),
            write_cache: true.into(),
            coalescing_entries: 0.into(),
            coalescing_us: 0.into(),
            uncoalesced: std::array::from_fn(|_| false.into()),
            fallback: match interrupts {
                InterruptMode::Adaptive => InterruptPolicy::Adaptive,
                InterruptMode::Immediate => InterruptPolicy::Immediate,
            },
        }
    }

    /// The admin queue's interrupt is never held back.
    #[inline]
    pub fn interrupt_policy(&self, cq: u16, vector: u16) -> InterruptPolicy {
        let (entries, micros) = (self.coalescing_entries.load(Relaxed), self.coalescing_us.load(Relaxed));
        if cq == 0 || self.uncoalesced[usize::from(vector)].load(Relaxed) {
            InterruptPolicy::Immediate
        } else if entries > 1 && micros > 0 {
            InterruptPolicy::Coalesce { entries, time: Duration::from_micros(micros.into()) }
        } else {
            self.fallback
        }
    }
}
