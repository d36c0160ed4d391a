//! What the host has set that the polling threads go by. The controller's thread writes it.

use super::QUEUES;
use crate::device::options::InterruptMode;
use crate::spec::admin::Timestamp;
use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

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

/// The Timestamp feature. The default starts now, from 0.
#[derive(Clone, Copy)]
pub struct Clock {
    since: Instant,
    /// What the host set it to then, in milliseconds.
    set_to: Option<u64>,
}

impl Default for Clock {
    fn default() -> Self {
        Self { since: Instant::now(), set_to: None }
    }
}

impl Clock {
    pub fn starting_from(milliseconds: u64) -> Self {
        Self { set_to: Some(milliseconds), ..Self::default() }
    }

    pub fn now(&self) -> Timestamp {
        let milliseconds = self.set_to.unwrap_or(0) + self.since.elapsed().as_millis() as u64;
        let attributes = if self.set_to.is_some() { Timestamp::SET_BY_HOST } else { 0 };
        Timestamp { milliseconds: crate::spec::prefix(&milliseconds.to_le_bytes()), attributes, _reserved: 0 }
    }
}

pub struct SharedFeatures {
    /// Whether CC.CSS enables every command set, or NVM alone.
    pub all_sets: AtomicBool,
    /// The most commands taken from one queue in a row (Arbitration).
    pub burst: AtomicU32,
    /// A bit for each copy descriptor format that the host has enabled (Host Behavior Support).
    pub copy_formats: AtomicU16,
    /// LBAFEE, of the same feature.
    pub extended_formats: AtomicBool,
    /// ACRE, of the same feature.
    pub takes_retry_delays: AtomicBool,
    /// The namespaces whose deallocated blocks fail to be read (DULBE), each with its UUID; and whether there are any.
    pub strict_namespaces: Mutex<BTreeMap<u32, [u8; 16]>>,
    pub any_strict: AtomicBool,
    pub clock: Mutex<Clock>,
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
            extended_formats: false.into(),
            takes_retry_delays: false.into(),
            strict_namespaces: Mutex::default(),
            any_strict: false.into(),
            clock: Mutex::default(),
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
