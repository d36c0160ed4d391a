//! A zoned namespace's zones: which reads and writes they allow, and what is done to them.
//!
//! A write gets its place at once, in the order of submission, and its blocks are stored later. The state file gets
//! them together with the pointer that passes them.

use super::layout::StoredZone;
use super::state_file::StateFile;
use super::zone_table::{STRETCH, Zone, ZoneTable};
use super::{Blocks, Held, Media, Shape};
use crate::device::diagnostics::{Refusal, ensure, refuse};
use crate::device::storage::{Claiming, Extent, Store, StoreError};
use crate::spec::nvm::{NLB, SLBA};
use crate::spec::status::INVALID_FIELD;
use crate::spec::zoned::*;
use crate::topology::Geometry;
use crate::util::threads::lock;
use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard};

pub struct Zones {
    shape: Shape,
    pub geometry: Geometry,
    /// In blocks.
    pub size: u64,
    pub capacity: u64,
    pub(super) table: Mutex<ZoneTable>,
    /// Locked while zones are written to it, so that an older entry cannot follow a newer one.
    file: Option<Mutex<Arc<StateFile>>>,
}

impl Zones {
    /// The zones of a write-protected namespace cannot be active, and so are full.
    pub(super) fn open(
        shape: Shape,
        geometry: Geometry,
        file: Option<Arc<StateFile>>,
        read_only: bool,
    ) -> io::Result<Self> {
        let mut table = ZoneTable::new(geometry.max_open, geometry.max_active);
        let take = |index, stored: StoredZone, extension: Vec<u8>| {
            if let Some(zone) = State::from_code(stored.state).and_then(|state| table.set(index, state)) {
                (zone.written, zone.stored, zone.extension) = (stored.written, stored.written, extension.into());
            }
            table.settle(index);
            if read_only && table.state(index).is_active() {
                table.set(index, State::Full);
            }
        };
        file.as_ref().map_or(Ok(()), |file| file.read_zones(take))?;
        table.unsaved = file.as_ref().map(|_| Default::default());
        let (size, capacity) = (shape.format.blocks(geometry.size), shape.format.blocks(geometry.capacity));
        Ok(Self { shape, geometry, size, capacity, table: Mutex::new(table), file: file.map(Mutex::new) })
    }

    pub fn count(&self) -> u32 {
        self.shape.zones() as u32
    }

    #[inline]
    pub fn index(&self, block: u64) -> u32 {
        (block / self.size) as u32
    }

    pub fn start(&self, index: u32) -> u64 {
        u64::from(index) * self.size
    }

    /// The zone that starts with that block.
    pub fn starting_at(&self, block: u64) -> Result<u32, Refusal> {
        let size = self.size;
        ensure!(block.is_multiple_of(size), INVALID_FIELD, SLBA, "no zone starts at block {block}: each has {size}");
        Ok(self.index(block))
    }

    /// Where the next write to the zone with that block would go.
    pub fn pointer(&self, block: u64) -> u64 {
        let index = self.index(block);
        self.start(index) + lock(&self.table).get(index).map_or(0, |zone| zone.written)
    }

    /// Those that are open or closed.
    pub fn active(&self) -> Vec<u32> {
        lock(&self.table).active()
    }

    pub fn state(&self, index: u32) -> State {
        lock(&self.table).state(index)
    }

    /// The zones from `first` on in stretches, each with how many of them are in that state. The first stretch may be
    /// counted with zones before `first`.
    pub fn stretches(&self, first: u32, state: State) -> Vec<(Range<u32>, u32)> {
        let table = lock(&self.table);
        let count = |stretch: u32| {
            let (start, end) = (stretch * STRETCH, self.count().min((stretch + 1) * STRETCH));
            (start.max(first)..end, table.count_in_stretch(stretch, end - start, state))
        };
        (first / STRETCH..self.count().div_ceil(STRETCH)).map(count).collect()
    }

    pub fn count_in(&self, state: State) -> usize {
        let table = lock(&self.table);
        match state {
            State::Empty => {
                self.count() as usize - State::ALL.map(|state| table.in_state(state).len()).iter().sum::<usize>()
            }
            _ => table.in_state(state).len(),
        }
    }

    /// The first zone in that state that has one of these blocks.
    pub fn find(&self, state: State, blocks: Blocks) -> Option<u32> {
        let last = (blocks.count > 0).then(|| self.index(blocks.end() - 1))?;
        lock(&self.table).in_state(state).range(self.index(blocks.first)..=last).next().copied()
    }

    pub fn check_online(&self, blocks: Blocks) -> Result<(), Refusal> {
        match self.find(State::Offline, blocks) {
            Some(index) => {
                Err(refuse!(ZONE_IS_OFFLINE, SLBA, "zone {index} is offline").lba(blocks.first.max(self.start(index))))
            }
            None => Ok(()),
        }
    }

    pub fn check_readable(&self, blocks: Blocks) -> Result<(), Refusal> {
        self.check_online(blocks)?;
        let (first, last) = (self.index(blocks.first), self.index(blocks.end() - 1));
        let allowed = first == last || self.geometry.read_across;
        ensure!(allowed, ZONE_BOUNDARY_ERROR, NLB, "it spans zones {first} to {last}, and read_across_zones is false");
        Ok(())
    }

    /// Shows `visit` each of these zones. The table is locked meanwhile, so they must be few.
    pub fn visit(&self, indexes: Range<u32>, mut visit: impl FnMut(Descriptor, &[u8])) {
        let (table, empty) = (lock(&self.table), Zone::default());
        for index in indexes {
            let (Zone { state, written, extension, .. }, start) =
                (table.get(index).unwrap_or(&empty), self.start(index));
            let descriptor = Descriptor {
                kind: Descriptor::SEQUENTIAL_WRITE_REQUIRED,
                state: (*state as u8) << 4,
                attributes: if extension.is_empty() { 0 } else { Descriptor::EXTENSION_VALID },
                capacity: self.capacity,
                start,
                pointer: if *state == State::Empty || state.is_active() { start + written } else { u64::MAX },
                ..Descriptor::default()
            };
            visit(descriptor, extension);
        }
    }

    /// While this is held, nobody else writes a zone to the state file.
    #[inline]
    pub(super) fn hold_file(&self) -> Option<MutexGuard<'_, Arc<StateFile>>> {
        self.file.as_ref().map(lock)
    }

    fn write(&self, file: &StateFile, index: u32) -> io::Result<()> {
        let found =
            lock(&self.table).get(index).map(|zone| (zone.entry(zone.settled, zone.stored), zone.extension.clone()));
        let (entry, extension) = found.unwrap_or_default();
        file.write_zone(index, entry, &extension)
    }

    /// Writes the zones that have changed to the state file. The caller has a claim, which says that the file is
    /// still this ledger's.
    pub(super) fn save(&self) -> Result<(), StoreError> {
        let Some(file) = self.hold_file() else { return Ok(()) };
        let unsaved = lock(&self.table).unsaved.replace(Default::default()).unwrap_or_default();
        for &index in &unsaved {
            if let Err(error) = self.write(&file, index) {
                lock(&self.table).unsaved.get_or_insert_default().extend(unsaved.range(index..));
                return Err(StoreError::Writing(error));
            }
        }
        Ok(())
    }

    /// Writes a zone as it is before it is changed, so that a full disk is met while nothing has happened yet.
    fn find_room(&self, _: &Held, index: u32, extension: &[u8]) -> Result<(), StoreError> {
        let Some(file) = self.hold_file() else { return Ok(()) };
        if !extension.is_empty() {
            file.reserve_extension(index).map_err(StoreError::Writing)?;
        }
        self.write(&file, index).map_err(StoreError::Writing)
    }

    /// For a sync: writes what no command has, such as a change that the disk did not take at the time.
    pub fn save_the_rest(&self, store: &Store) -> Result<(), StoreError> {
        // Under the file's lock, as a save that has begun has taken its zones off the list.
        let is_saved = self
            .hold_file()
            .is_none_or(|_file| lock(&self.table).unsaved.as_ref().is_none_or(|unsaved| unsaved.is_empty()));
        if is_saved {
            return Ok(());
        }
        match store.claim(Claiming::Wait(&false.into()), Extent::reading(0, 1)) {
            Ok(_claim) => self.save(),
            Err(_deleted_or_formatted) => Ok(()),
        }
    }

    /// Does an action to one zone. `extension` is for the action that sets it.
    pub fn manage(
        &self,
        media: Media,
        claiming: Claiming,
        index: u32,
        action: Action,
        extension: &[u8],
    ) -> Result<(), Refusal> {
        let whole = Blocks { first: self.start(index), count: self.size };
        let held = media
            .claim_to_write(claiming, if action == Action::Reset { whole } else { Blocks { count: 1, ..whole } })?;
        lock(&self.table).target(index, action)?;
        self.find_room(&held, index, extension)?;
        if action == Action::Reset && lock(&self.table).state(index) != State::Empty {
            media.cache().inspect(|cache| cache.commit(whole));
            media.cache().inspect(|cache| cache.restart_zone(whole));
            return self.reset(&held, index);
        }
        let mut table = lock(&self.table);
        let state = table.target(index, action)?;
        if state.is_active() {
            table.make_room(index, state)?;
        }
        if let Some(zone) = table.set(index, state).filter(|_| action == Action::SetExtension) {
            zone.extension = extension.into();
        }
        drop(table);
        Ok(self.save()?)
    }

    /// Does an action to every zone that it selects, and shows `done` each. One that leaves such a state meanwhile is passed over.
    pub fn manage_all(
        &self,
        media: Media,
        claiming: Claiming,
        action: Action,
        done: impl Fn(u32),
    ) -> Result<(), Refusal> {
        let (states, mut from) = (lock(&self.table).selected_by(action)?, 0);
        let next = |from| {
            let table = lock(&self.table);
            states.iter().filter_map(|state| table.in_state(*state).range(from..).next().copied()).min()
        };
        while let Some(index) = next(from) {
            match self.manage(media, claiming, index, action, &[]) {
                Ok(()) => done(index),
                Err(refusal) if refusal.status == INVALID_ZONE_STATE_TRANSITION => {}
                Err(refusal) => return Err(refusal),
            }
            from = index + 1;
        }
        Ok(())
    }

    /// Makes a zone read-only or offline, as failing media would. Says whether that is a change.
    pub fn fail(&self, media: Media, claiming: Claiming, index: u32, state: State) -> Result<bool, Refusal> {
        let held = media.claim_to_write(claiming, Blocks { first: self.start(index), count: 1 })?;
        self.find_room(&held, index, &[])?;
        let mut table = lock(&self.table);
        let was = table.state(index);
        ensure!(
            was != State::Offline || state == was,
            ZONE_IS_OFFLINE,
            SLBA,
            "zone {index} is offline until Format NVM"
        );
        table.set(index, state);
        drop(table);
        // The zone has failed whatever the disk says, and the next sync tries again.
        let _ = self.save();
        Ok(was != state)
    }

    /// What an NVM Subsystem Reset and the loss of power do: open zones are closed, and unused ones are empty again.
    pub fn close_all(&self) {
        for index in self.active() {
            lock(&self.table).settle(index);
        }
    }
}
