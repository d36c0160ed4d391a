//! The zone state machine, and the open and active resources that limit it (ZNS §2.1.1.3, §2.1.1.4).

use super::layout::StoredZone;
use crate::device::diagnostics::{Refusal, ensure, refuse};
use crate::spec::nvm::SLBA;
use crate::spec::zoned::State::{self, *};
use crate::spec::zoned::*;
use crate::util::threads::Opener;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

/// How many zones are counted together, so that a report can pass over them at once.
pub const STRETCH: u32 = 1024;

#[derive(Default)]
pub(super) struct Zone {
    /// Its state, and the blocks below its write pointer, as they will be if the writes in its line succeed.
    pub state: State,
    pub written: u64,
    /// The same if they all fail. This is what the state file has.
    pub settled: State,
    pub stored: u64,
    /// The writes that have their places, oldest first. Only the first is being stored.
    pub line: VecDeque<Waiting>,
    /// Empty if it has none.
    pub extension: Arc<[u8]>,
    /// Differs after each reset, so that a write can tell that its place is gone.
    pub life: u64,
}

/// Its places count from the zone's start.
pub(super) struct Waiting {
    pub ticket: u64,
    /// None for an append.
    pub start: Option<u64>,
    /// 0 once it is bound to fail, as a write ahead of it has.
    pub end: u64,
    pub count: u64,
    pub opener: Option<Opener>,
}

impl Zone {
    /// What the state file is to have of it, in that state and with so many blocks.
    pub fn entry(&self, state: State, stored: u64) -> StoredZone {
        StoredZone::new(state, stored, !self.extension.is_empty())
    }

    /// Works the write pointer out again, after a write has left the line or blocks have been taken back.
    pub fn count_line(&mut self) {
        self.written = self.stored;
        for (place, waiting) in self.line.iter_mut().enumerate() {
            // The first may have stored some of its blocks.
            let has_begun =
                place == 0 && (waiting.end.saturating_sub(waiting.count)..=waiting.end).contains(&self.stored);
            if waiting.end > 0 && !has_begun {
                waiting.end = if waiting.start.is_none_or(|start| start == self.written) {
                    self.written + waiting.count
                } else {
                    0
                };
            }
            self.written = self.written.max(waiting.end);
        }
    }
}

#[derive(Default)]
pub(super) struct ZoneTable {
    /// Only those that are not empty, so that a vast namespace costs nothing until it is used.
    zones: BTreeMap<u32, Zone>,
    /// By the value of each state but Empty, the zones that are in it.
    by_state: [BTreeSet<u32>; 16],
    /// By stretch, how many of its zones are in each of those states.
    counts: Vec<[u16; 16]>,
    /// Numbers the lives of zones, and the writes in their lines.
    tickets: u64,
    /// 0 for no limit.
    max_open: usize,
    max_active: usize,
    /// Where there is a state file, the zones that it does not have as they are.
    pub unsaved: Option<BTreeSet<u32>>,
}

impl ZoneTable {
    pub fn new(max_open: u32, max_active: u32) -> Self {
        Self { max_open: max_open as usize, max_active: max_active as usize, ..Self::default() }
    }

    pub fn get(&self, index: u32) -> Option<&Zone> {
        self.zones.get(&index)
    }

    /// For all but its state.
    pub fn get_mut(&mut self, index: u32) -> Option<&mut Zone> {
        self.zones.get_mut(&index)
    }

    pub fn next_ticket(&mut self) -> u64 {
        self.tickets += 1;
        self.tickets
    }

    /// Those that are open or closed.
    pub fn active(&self) -> Vec<u32> {
        [ImplicitlyOpen, ExplicitlyOpen, Closed].into_iter().flat_map(|state| self.in_state(state)).copied().collect()
    }

    /// How many zones of that stretch are in that state, of the `zones` that it has.
    pub fn count_in_stretch(&self, stretch: u32, zones: u32, state: State) -> u32 {
        let counts = self.counts.get(stretch as usize).unwrap_or(&[0; 16]);
        if state == Empty { zones - u32::from(counts.iter().sum::<u16>()) } else { counts[state as usize].into() }
    }

    pub fn state(&self, index: u32) -> State {
        self.get(index).map_or(Empty, |zone| zone.state)
    }

    pub fn in_state(&self, state: State) -> &BTreeSet<u32> {
        &self.by_state[state as usize]
    }

    fn open(&self) -> usize {
        self.in_state(ImplicitlyOpen).len() + self.in_state(ExplicitlyOpen).len()
    }

    /// Puts a zone in a state, whatever the limits, and gives it for its other attributes to be set.
    pub fn set(&mut self, index: u32, state: State) -> Option<&mut Zone> {
        if let Some(unsaved) = &mut self.unsaved {
            unsaved.insert(index);
        }
        let zone = self.promise(index, state)?;
        zone.settled = state;
        Some(zone)
    }

    /// The same for a state that rests on the writes in its line.
    pub fn promise(&mut self, index: u32, state: State) -> Option<&mut Zone> {
        let (was, life) = (self.state(index), self.next_ticket());
        if was != state {
            self.by_state[was as usize].remove(&index);
            self.by_state[state as usize].extend((state != Empty).then_some(index));
            let stretch = (index / STRETCH) as usize;
            self.counts.resize(self.counts.len().max(stretch + 1), [0; 16]);
            self.counts[stretch][was as usize] -= u16::from(was != Empty);
            self.counts[stretch][state as usize] += u16::from(state != Empty);
        }
        if state == Empty {
            self.zones.remove(&index);
            return None;
        }
        let zone = self.zones.entry(index).or_insert_with(|| Zone { life, ..Zone::default() });
        zone.state = state;
        if state == Offline {
            zone.extension = Arc::default();
        }
        Some(zone)
    }

    /// Finds the resources for a zone to take an open or an active state. To open one more than it may, the
    /// controller closes the lowest that was opened implicitly.
    pub fn make_room(&mut self, index: u32, state: State) -> Result<(), Refusal> {
        let (was, Self { max_open, max_active, .. }) = (self.state(index), &*self);
        let active = self.open() + self.in_state(Closed).len();
        let has_active = was.is_active() || *max_active == 0 || active < *max_active;
        ensure!(has_active, TOO_MANY_ACTIVE_ZONES, SLBA, "zone {index} would be active, and {max_active} are already");
        if state.is_open() && !was.is_open() && *max_open != 0 && self.open() >= *max_open {
            let Some(&other) = self.in_state(ImplicitlyOpen).first() else {
                return Err(refuse!(
                    TOO_MANY_OPEN_ZONES,
                    SLBA,
                    "zone {index} would be open, and {max_open} were opened explicitly"
                ));
            };
            self.set(other, Closed);
        }
        Ok(())
    }

    /// The state that an action on one zone leads to.
    pub fn target(&self, index: u32, action: Action) -> Result<State, Refusal> {
        match (action, self.state(index)) {
            (Action::Close, ImplicitlyOpen | ExplicitlyOpen | Closed) | (Action::SetExtension, Empty) => Ok(Closed),
            (Action::Finish, Empty | ImplicitlyOpen | ExplicitlyOpen | Closed | Full) => Ok(Full),
            (Action::Open, Empty | ImplicitlyOpen | ExplicitlyOpen | Closed) => Ok(ExplicitlyOpen),
            (Action::Reset, Empty | ImplicitlyOpen | ExplicitlyOpen | Closed | Full) => Ok(Empty),
            (Action::Offline, ReadOnly | Offline) => Ok(Offline),
            (_, state) => Err(refuse!(
                INVALID_ZONE_STATE_TRANSITION,
                ZSA,
                "zone {index} is {}, and so cannot take the action {action:?}",
                state.name()
            )),
        }
    }

    /// The states of the zones that an action takes with Select All. Opening is for all of them, or for none.
    pub fn selected_by(&self, action: Action) -> Result<&'static [State], Refusal> {
        let (wanted, most) = (self.open() + self.in_state(Closed).len(), self.max_open);
        let fits = action != Action::Open || most == 0 || wanted <= most || self.in_state(Closed).is_empty();
        ensure!(fits, TOO_MANY_OPEN_ZONES, SELECT_ALL, "{wanted} zones would be open, and the limit is {most}");
        Ok(match action {
            Action::Close => &[ImplicitlyOpen, ExplicitlyOpen],
            Action::Finish => &[ImplicitlyOpen, ExplicitlyOpen, Closed],
            Action::Open => &[Closed],
            Action::Reset => &[ImplicitlyOpen, ExplicitlyOpen, Closed, Full],
            Action::Offline => &[ReadOnly],
            Action::SetExtension => &[],
        })
    }

    /// Gives an active zone the state that it has when the power comes on. The state file need not be told, as
    /// reading it does the same.
    pub fn settle(&mut self, index: u32) {
        if let Some(zone) = self.get(index).filter(|zone| zone.state.is_active()) {
            let is_unused = zone.written == 0 && zone.line.is_empty() && zone.extension.is_empty();
            let state = if is_unused { Empty } else { Closed };
            let unsaved = self.unsaved.take();
            self.set(index, state);
            self.unsaved = unsaved;
        }
    }
}
