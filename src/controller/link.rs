//! What a controller's thread shares with the polling threads for as long as one client is connected.

use crate::diagnostics::{Check, Refusal, ensure, refuse};
use crate::dma::Lost;
use crate::options::{InterruptMode, Options};
use crate::pci::Interrupts;
use crate::queue::{Doorbells, Halt, Policy, QUEUES};
use crate::sets::Kind;
use crate::subsystem::{Port, Slot, Snapshot, Subsystem};
use crate::threads::lock;
use crate::wire::admin::Event;
use crate::wire::command::NSID;
use crate::wire::logs::ErrorEntry;
use crate::wire::status::{INVALID_FIELD, INVALID_NAMESPACE_OR_FORMAT};
use crate::wire::{BROADCAST, Command};
use serde_json::{Value, json};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU32, Ordering::*};
use std::time::Duration;
use std::{fmt, io};

pub struct Link {
    pub subsystem: Arc<Subsystem>,
    pub index: usize,
    pub options: Options,
    pub doorbells: Doorbells,
    pub interrupts: Interrupts,
    /// Whether commands are taken: enabled, not failed and not shut down.
    pub(super) running: AtomicBool,
    /// CSTS.CFS.
    pub(super) fatal: AtomicBool,
    pub memory_lost: Lost,
    /// Whether the log has said that there is work which the present halt holds up, for each kind of [`Halt`].
    pub(super) halt_reported: [AtomicBool; 2],
    /// Whether CC.CSS enables every command set, or NVM alone.
    pub all_sets: AtomicBool,
    /// The features that I/O commands depend on.
    pub burst: AtomicU32,
    pub copy_formats: AtomicU16,
    pub write_cache: AtomicBool,
    pub coalescing_entries: AtomicU32,
    pub coalescing_us: AtomicU32,
    pub uncoalesced: [AtomicBool; QUEUES],
}

/// The NSID of a command that does not take the broadcast value (Base Figure 92).
#[inline]
pub fn one_nsid(command: &Command) -> Result<u32, Refusal> {
    ensure!(command.nsid() != BROADCAST, INVALID_FIELD, NSID, "this command is for one namespace, not for all");
    Ok(command.nsid())
}

impl Link {
    pub fn new(subsystem: Arc<Subsystem>, index: usize, options: Options) -> io::Result<Self> {
        Ok(Self {
            subsystem,
            index,
            options,
            doorbells: Doorbells::new()?,
            interrupts: Interrupts::new(),
            running: false.into(),
            fatal: false.into(),
            memory_lost: Lost::default(),
            halt_reported: Default::default(),
            all_sets: false.into(),
            burst: 1.into(),
            copy_formats: 0.into(),
            write_cache: true.into(),
            coalescing_entries: 0.into(),
            coalescing_us: 0.into(),
            uncoalesced: std::array::from_fn(|_| false.into()),
        })
    }

    #[inline]
    pub fn port(&self) -> &Port {
        &self.subsystem.ports[self.index]
    }

    #[inline]
    pub fn is_running(&self) -> bool {
        self.running.load(Acquire)
    }

    /// Administrative controllers never have it.
    pub fn has_reachability(&self) -> bool {
        self.port().is_io() && self.subsystem.settings.reachability
    }

    #[inline]
    pub fn enables(&self, kind: Kind) -> bool {
        kind == Kind::default() || self.all_sets.load(Relaxed)
    }

    /// The namespace, if it is active here: attached, and of a command set that is enabled.
    #[inline]
    pub fn find<'a>(&self, snapshot: &'a Snapshot, nsid: u32) -> Option<&'a Slot> {
        snapshot.slot(nsid).filter(|it| it.is_attached(self.index) && self.enables(it.namespace.kind))
    }

    pub fn check_nsid(&self, nsid: u32) -> Result<(), Refusal> {
        let most = self.subsystem.settings.max_nsid;
        if (1..=most).contains(&nsid) {
            return Ok(());
        }
        Err(refuse!(INVALID_NAMESPACE_OR_FORMAT, NSID, "NSID {nsid:#x} is invalid here: they go from 1 to {most}"))
    }

    /// The namespace, wherever it is attached, or the status that an invalid or an unallocated NSID gets.
    pub fn allocated<'a>(&self, snapshot: &'a Snapshot, nsid: u32) -> Result<&'a Slot, Refusal> {
        self.check_nsid(nsid)?;
        snapshot.slot(nsid).ok_or_else(|| refuse!(INVALID_FIELD, NSID, "namespace {nsid} does not exist"))
    }

    /// As [`Self::find`], with the status that an invalid or an inactive NSID gets.
    #[inline]
    pub fn active<'a>(&self, snapshot: &'a Snapshot, nsid: u32) -> Result<&'a Slot, Refusal> {
        self.find(snapshot, nsid).ok_or_else(|| {
            let why = match snapshot.slot(nsid) {
                None => "does not exist",
                Some(slot) if slot.is_attached(self.index) => "needs a command set that CC.CSS does not enable",
                Some(_) => "is not attached to this controller",
            };
            self.check_nsid(nsid).err().unwrap_or_else(|| refuse!(INVALID_FIELD, NSID, "namespace {nsid} {why}"))
        })
    }

    /// Coalescing does not apply to the admin queue.
    #[inline]
    pub fn policy(&self, cq: u16, vector: u16) -> Policy {
        let (entries, micros) = (self.coalescing_entries.load(Relaxed), self.coalescing_us.load(Relaxed));
        if cq == 0 || self.uncoalesced[usize::from(vector)].load(Relaxed) {
            Policy::Immediate
        } else if entries > 1 && micros > 0 {
            Policy::Coalesce { entries, time: Duration::from_micros(micros.into()) }
        } else if self.options.interrupts == InterruptMode::Adaptive {
            Policy::Adaptive
        } else {
            Policy::Immediate
        }
    }

    /// Traces an object of this controller's, which is only built when there is a trace.
    pub fn trace(&self, kind: &str, object: impl FnOnce() -> Value) {
        self.subsystem.trace(|| {
            let mut object = object();
            object["type"] = kind.into();
            object["controller"] = self.port().name.as_str().into();
            object
        });
    }

    /// Counts and traces a host's mistake.
    pub fn count(&self, check: Check, cause: &str) {
        self.port().checks.raise(check);
        self.trace("check", || json!({"name": check.to_string(), "cause": cause}));
    }

    /// Reports a mistake that no completion can tell the host of.
    #[cold]
    pub fn mistake(&self, check: Check, cause: &str) {
        self.count(check, cause);
        self.port().log.log(log::Level::Warn, format_args!("{cause} [{check}]"));
    }

    #[cold]
    pub fn bad_doorbell(&self, event: Event, cause: &str) {
        self.mistake(Check::BadDoorbell, cause);
        let port = self.port();
        port.health.record_error(ErrorEntry {
            sq_id: u16::MAX,
            cid: u16::MAX,
            location: u16::MAX,
            ..ErrorEntry::default()
        });
        lock(&port.events).raise(event);
        port.waker.wake();
    }

    /// Reports, once for each halt, that the host has left work which cannot be done.
    #[cold]
    pub fn halted_work(&self, halt: Halt) {
        if !self.halt_reported[halt as usize].swap(true, Relaxed) {
            match halt {
                Halt::NoBusMaster => self.mistake(
                    Check::BusMasterOff,
                    "commands are outstanding with Bus Master Enable cleared, and wait until it is set again",
                ),
                Halt::PoweredDown => self.mistake(
                    Check::PoweredDown,
                    "the function was used in D3hot: accesses are lost, and outstanding commands wait for D0",
                ),
            }
        }
    }

    /// Sets CSTS.CFS and stops taking commands, until a reset.
    pub fn fail(&self, cause: fmt::Arguments) {
        self.running.store(false, Release);
        self.fatal.store(true, Release);
        self.trace("fatal", || json!({"cause": cause.to_string()}));
        self.port().log.log(log::Level::Error, format_args!("controller fatal status: {cause}"));
    }
}
