//! The endurance groups of a subsystem with rotational media or Flexible Data Placement (Base §8.1.11), and its reclaim
//! unit handles.
//!
//! Placement changes no data. Each handle counts what is written to its reclaim unit, and takes a new one when that is
//! full. There is one reclaim group, and nothing is ever moved or erased.

use crate::device::diagnostics::Refusal;
use crate::spec::placement::{self, Event};
use crate::spec::status::FDP_DISABLED;
use crate::topology::{Capability, NamespaceSpec, Placement, Settings};
use crate::util::threads::lock;
use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};

/// In ascending order. A handle has a bit for each.
pub const SUPPORTED_EVENTS: [u8; 3] = [Event::NOT_FULLY_WRITTEN, Event::INVALID_IDENTIFIER, Event::IMPLICITLY_MODIFIED];

/// Placement can be enabled only where every namespace has the NVM command set. So those are in the first group, and
/// zoned ones in the second. With rotational media there is a third, for the namespaces on those.
#[derive(Clone)]
pub struct EnduranceGroups(pub Vec<Arc<EnduranceGroup>>);

impl EnduranceGroups {
    pub const ROTATIONAL: u16 = 3;

    pub fn new(settings: &Settings) -> Option<Self> {
        let group = |id| {
            let handles = || Handles { enabled: true, unit_size: settings.reclaim_unit_size, ..Handles::default() };
            let handles = (id == 1 && settings.has(Capability::Placement)).then(|| Mutex::new(handles()));
            Arc::new(EnduranceGroup { id, handles, counts: Counts::default() })
        };
        let last = if settings.has(Capability::Rotational) { Self::ROTATIONAL } else { 2 };
        settings.has(Capability::EnduranceGroups).then(|| Self((1..=last).map(group).collect()))
    }

    /// For a namespace that has blocks. No other is in a group.
    pub fn of(&self, spec: &NamespaceSpec) -> &Arc<EnduranceGroup> {
        let id = if spec.rotational { Self::ROTATIONAL } else { 1 + u16::from(!spec.can_place()) };
        &self.0[usize::from(id - 1)]
    }

    /// Whether feature 1Dh has placement enabled.
    pub fn is_placing(&self) -> bool {
        self.0[0].handles().is_some_and(|handles| handles.enabled)
    }

    pub fn get(&self, id: u64) -> Option<&EnduranceGroup> {
        self.0.iter().map(Arc::as_ref).find(|group| u64::from(group.id) == id)
    }
}

pub struct EnduranceGroup {
    pub id: u16,
    handles: Option<Mutex<Handles>>,
    pub counts: Counts,
}

/// What logs 09h and 16h report.
#[derive(Default)]
pub struct Counts {
    pub reads: AtomicU64,
    pub writes: AtomicU64,
    pub bytes_read: AtomicU64,
    pub bytes_written: AtomicU64,
    pub media_errors: AtomicU64,
    pub errors: AtomicU64,
    pub spinups: AtomicU64,
}

impl EnduranceGroup {
    /// None in a group that cannot have placement.
    pub fn handles(&self) -> Option<MutexGuard<'_, Handles>> {
        self.handles.as_ref().map(lock)
    }

    /// The same, for a command that needs placement to be enabled.
    pub fn enabled_handles(&self) -> Result<MutexGuard<'_, Handles>, Refusal> {
        let cause = || format!("endurance group {} does not have Flexible Data Placement enabled", self.id);
        self.handles().filter(|handles| handles.enabled).ok_or_else(|| Refusal::new(FDP_DISABLED, cause()))
    }
}

/// What a namespace has of its endurance group.
pub struct Membership {
    pub group: Arc<EnduranceGroup>,
    /// The reclaim unit handle behind each of its placement handles.
    pub handles: Vec<u16>,
    /// Whether the controller picked its handle, rather than a host or the topology.
    pub is_picked: bool,
    /// A bit for each controller that has the Data Placement directive enabled. A reset leaves it.
    directed: AtomicU64,
}

impl Membership {
    /// Only a namespace that a host has created waits for the host to enable the Data Placement directive.
    pub fn new(group: Arc<EnduranceGroup>, handles: Vec<u16>, placement: &Placement) -> Self {
        let is_directed = !handles.is_empty() && matches!(placement, Placement::Default | Placement::Own(_));
        let (is_picked, directed) = (matches!(placement, Placement::Picked(_)), if is_directed { u64::MAX } else { 0 });
        Self { group, handles, is_picked, directed: directed.into() }
    }

    pub fn is_directed(&self, controller: usize) -> bool {
        self.directed.load(Relaxed) >> controller & 1 != 0
    }

    pub fn direct(&self, controller: usize, enabled: bool) {
        let bit = 1 << controller;
        if enabled {
            self.directed.fetch_or(bit, Relaxed)
        } else {
            self.directed.fetch_and(!bit, Relaxed)
        };
    }
}

#[derive(Clone, Copy, Default)]
pub struct Handle {
    /// The bytes of data in its reclaim unit.
    filled: u64,
    /// Feature 1Eh: a bit for each of [`SUPPORTED_EVENTS`].
    pub events: u8,
    pub saved_events: u8,
}

pub struct Handles {
    /// Feature 1Dh.
    pub enabled: bool,
    pub unit_size: u64,
    pub all: Vec<Handle>,
    /// In bytes, with metadata.
    pub written: u128,
    /// The controller's events and the host's, oldest first.
    logs: [VecDeque<Event>; 2],
}

impl Default for Handles {
    fn default() -> Self {
        let all = vec![Handle::default(); Placement::HANDLES.into()];
        Self { enabled: false, unit_size: 0, all, written: 0, logs: Default::default() }
    }
}

impl Handles {
    /// A change starts everything afresh.
    pub fn enable(&mut self, enabled: bool) {
        if enabled != self.enabled {
            *self = Self { enabled, unit_size: self.unit_size, ..Self::default() };
        }
    }

    pub fn room(&self, handle: u16) -> u64 {
        self.unit_size - self.all[usize::from(handle)].filled
    }

    /// Counts a write, and says whether it went on into another reclaim unit.
    pub fn fill(&mut self, handle: u16, bytes: u64) -> bool {
        let overflows = bytes > self.room(handle);
        let filled = &mut self.all[usize::from(handle)].filled;
        *filled = (*filled + bytes) % self.unit_size;
        overflows
    }

    /// Gives the handle an empty reclaim unit, and says whether its last one was written in part.
    pub fn renew(&mut self, handle: u16) -> bool {
        std::mem::take(&mut self.all[usize::from(handle)].filled) > 0
    }

    /// Logs the event, if its handle has that kind enabled.
    pub fn raise(&mut self, event: Event) {
        let bit = SUPPORTED_EVENTS.iter().position(|kind| *kind == event.kind).map_or(0, |place| 1 << place);
        if self.all[usize::from(event.handle)].events & bit != 0 {
            let log = &mut self.logs[usize::from(event.is_hosts())];
            if log.len() == placement::Events::ENTRIES {
                log.pop_front();
            }
            log.push_back(Event { flags: Event::ALL_VALID, ..event });
        }
    }

    pub fn log(&self, hosts: bool) -> placement::Events {
        let log = &self.logs[usize::from(hosts)];
        let events = std::array::from_fn(|place| log.get(place).copied().unwrap_or_default());
        placement::Events { count: log.len() as u32, events, ..placement::Events::default() }
    }

    /// Feature 1Eh goes back to its saved value.
    pub fn reset_events(&mut self) {
        for handle in &mut self.all {
            handle.events = handle.saved_events;
        }
    }
}
