//! MSI-X, MSI and INTx, delivered through the client's event descriptors. Any thread may send one.
//!
//! VFIO has no message that lowers INTx. QEMU raises the line when it reads our signal, and lowers
//! it at the guest's next access to a BAR. A guest that finds no completion makes none, and takes
//! the interrupt over and over until it gives the line up. So a signal may stand only while a write
//! to a head doorbell is still to come, and that write takes back a signal that is still unread.
//! With KVM the line falls at the end of each interrupt instead; see `unmask.rs`.

use super::QUEUES;
use super::signal::{signal, take_signal};
use crate::util::threads::lock;
use arc_swap::ArcSwapOption;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard};

pub const MSI_VECTORS: usize = 32;

#[derive(Default)]
struct Vector {
    event: ArcSwapOption<OwnedFd>,
    /// Only once the client writes the table: QEMU keeps a table of its own, and never writes ours.
    masked: AtomicBool,
    pending: AtomicBool,
}

pub struct Interrupts {
    vectors: [Vector; QUEUES],
    function_masked: AtomicBool,
    msix_enabled: Mutex<Option<bool>>,
    msi_events: [ArcSwapOption<OwnedFd>; MSI_VECTORS],
    /// How many MSI vectors are in use; 0 with MSI-X or INTx.
    msi_vectors: AtomicU8,
    pin: ArcSwapOption<OwnedFd>,
    uses_pin: AtomicBool,
    /// Which completion queues hold the pin up.
    levels: [AtomicBool; QUEUES],
    /// INTMS, which masks the vectors of MSI, and with bit 0 the pin.
    pub mask: AtomicU32,
    /// By the Command register, and by VFIO, which masks a level interrupt as it delivers it.
    pin_disabled: AtomicBool,
    pub pin_in_service: AtomicBool,
    judging: Mutex<()>,
}

/// What configuration space says of interrupts.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct InterruptConfig {
    /// None until the host first sets it. Some clients never do, and get messages unless they ask for the pin.
    pub msix_enabled: Option<bool>,
    /// How many MSI vectors the host has enabled, if it has not enabled MSI-X.
    pub msi_vectors: u8,
    /// By the Function Mask, or because the function may not write to memory.
    pub messages_held: bool,
    pub pin_disabled: bool,
}

impl Interrupts {
    pub fn new() -> Self {
        Self {
            vectors: std::array::from_fn(|_| Vector::default()),
            function_masked: false.into(),
            msix_enabled: Mutex::new(None),
            msi_events: std::array::from_fn(|_| ArcSwapOption::empty()),
            msi_vectors: 0.into(),
            pin: ArcSwapOption::empty(),
            uses_pin: false.into(),
            levels: std::array::from_fn(|_| false.into()),
            pin_disabled: false.into(),
            mask: 0.into(),
            pin_in_service: false.into(),
            judging: Mutex::new(()),
        }
    }

    #[inline]
    pub fn uses_pin(&self) -> bool {
        self.uses_pin.load(SeqCst)
    }

    /// How many MSI vectors there are, if the host uses MSI.
    pub fn msi_vectors(&self) -> Option<usize> {
        Some(self.msi_vectors.load(SeqCst).into()).filter(|count| *count > 0)
    }

    /// Sends a message, or leaves it pending while it cannot be sent.
    #[inline]
    pub fn message(&self, number: u16) {
        if let Some(vector) = self.vectors.get(usize::from(number)).filter(|_| !self.uses_pin()) {
            vector.pending.store(true, SeqCst);
            self.release(number.into());
        }
    }

    /// Sends a pending message, if nothing holds it back any more. MSI has as many low bits of its number as it has room for.
    fn release(&self, number: usize) {
        let vector = &self.vectors[number];
        let (masked, event) = match self.msi_vectors() {
            None => (vector.masked.load(SeqCst), &vector.event),
            Some(count) => (self.mask.load(SeqCst) >> (number % count) & 1 != 0, &self.msi_events[number % count]),
        };
        if !masked
            && !self.function_masked.load(SeqCst)
            && !self.uses_pin()
            && let Some(event) = &*event.load()
            && vector.pending.swap(false, SeqCst)
        {
            signal(event);
        }
    }

    /// A queue's owner calls this on every pass while its level is up, so an unmask needs only
    /// to wake the owners: each then judges by the head doorbell as it is now.
    #[inline]
    pub fn set_level(&self, cq: u16, up: bool) {
        let level = &self.levels[usize::from(cq)];
        if level.load(SeqCst) != up {
            level.store(up, SeqCst);
        }
        if up
            && !self.pin_is_closed()
            && !self.pin_in_service.load(SeqCst)
            && let Some(event) = &*self.pin.load()
            && !self.pin_in_service.swap(true, SeqCst)
        {
            signal(event);
        }
    }

    fn pin_is_closed(&self) -> bool {
        !self.uses_pin() || self.pin_disabled.load(SeqCst) || self.mask.load(SeqCst) & 1 != 0
    }

    /// A pin that has just been masked, disabled or given up for MSI-X must not rise afterwards.
    pub fn withdraw_closed_pin(&self) {
        if self.pin_is_closed() {
            self.withdraw_pin();
        }
    }

    /// Held from reading a head doorbell until the level is set by it.
    pub fn judge_pin(&self) -> MutexGuard<'_, ()> {
        lock(&self.judging)
    }

    /// After a head doorbell has moved: takes back a signal that the client has not read. Says
    /// whether there was one, as the queues' owners must then judge again.
    pub fn withdraw_pin(&self) -> bool {
        let _judging = self.judge_pin();
        let unread = self.pin_in_service.load(SeqCst) && self.pin.load().as_deref().is_some_and(take_signal);
        if unread {
            self.pin_in_service.store(false, SeqCst);
        }
        unread
    }

    pub fn pin_asserted(&self) -> bool {
        self.mask.load(SeqCst) & 1 == 0 && self.levels.iter().any(|level| level.load(SeqCst))
    }

    pub fn is_pending(&self, vector: usize) -> bool {
        self.vectors.get(vector).is_some_and(|vector| vector.pending.load(SeqCst))
    }

    /// Clears the pending bits, and gives them.
    pub fn take_pending(&self) -> u128 {
        self.vectors.iter().rev().fold(0, |bits, vector| bits << 1 | u128::from(vector.pending.swap(false, SeqCst)))
    }

    pub fn announce(&self, vectors: u128) {
        for vector in (0..QUEUES as u16).filter(|vector| vectors >> vector & 1 != 0) {
            self.message(vector);
        }
    }

    pub fn configure(&self, config: InterruptConfig) {
        *lock(&self.msix_enabled) = config.msix_enabled;
        self.pin_disabled.store(config.pin_disabled, SeqCst);
        // No message may slip out between the two changes.
        self.function_masked.fetch_or(config.messages_held, SeqCst);
        self.msi_vectors.store(config.msi_vectors, SeqCst);
        self.choose_pin_or_messages();
        self.function_masked.store(config.messages_held, SeqCst);
        self.release_all();
    }

    pub fn release_all(&self) {
        (0..QUEUES).for_each(|number| self.release(number));
    }

    fn choose_pin_or_messages(&self) {
        let messages = lock(&self.msix_enabled).unwrap_or_else(|| self.pin.load().is_none());
        self.uses_pin.store(!messages && self.msi_vectors().is_none(), SeqCst);
    }

    pub fn mask_vector(&self, vector: usize, masked: bool) {
        self.vectors[vector].masked.store(masked, SeqCst);
        self.release(vector);
    }

    pub fn set_vector_event(&self, vector: usize, event: Option<OwnedFd>) {
        self.vectors[vector].event.store(event.map(Arc::new));
        self.release(vector);
    }

    pub fn set_msi_event(&self, vector: usize, event: Option<OwnedFd>) {
        self.msi_events[vector].store(event.map(Arc::new));
        self.release_all();
    }

    pub fn set_pin_event(&self, event: Option<OwnedFd>) {
        {
            // A signal between these two would be forgotten, and sent again.
            let _judging = self.judge_pin();
            self.pin.store(event.map(Arc::new));
            self.pin_in_service.store(false, SeqCst);
        }
        self.choose_pin_or_messages();
    }

    /// Signals the descriptor whatever the state, as a client may ask in order to test it.
    pub fn loop_back(&self, vector: Option<usize>) {
        if let Some(event) = &*vector.map_or(&self.pin, |vector| &self.vectors[vector].event).load() {
            signal(event);
        }
    }

    pub fn loop_back_msi(&self, vector: usize) {
        if let Some(event) = &*self.msi_events[vector].load() {
            signal(event);
        }
    }

    /// A controller reset takes back what was pending.
    pub fn reset(&self) {
        self.take_pending();
        self.mask.store(0, SeqCst);
        self.withdraw_pin();
    }
}
