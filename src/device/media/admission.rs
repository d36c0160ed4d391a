//! How a write gets its place in a zone, and gives it back if nothing is stored.

use super::access::has_changed_nothing;
use super::{Blocks, Held, Ledger, Zones};
use crate::device::diagnostics::{Check, Refusal, ensure, refuse};
use crate::spec::nvm::SLBA;
use crate::spec::zoned::*;
use crate::util::threads::lock;
use std::sync::Arc;

/// A write's place in its zone. If it is dropped before anything was stored, the place is given back, unless
/// something else has happened to the zone since.
pub struct Admission {
    ledger: Arc<Ledger>,
    pub blocks: Blocks,
    life: u64,
    /// The zone's state before the write, and after it. None once a part of the write has been stored.
    undo: Option<(State, State)>,
}

impl Admission {
    /// Moves the write pointer over these blocks; for an append, over as many from wherever it is.
    /// Gives None for a namespace without zones.
    pub fn ask(ledger: &Arc<Ledger>, blocks: Blocks, append: bool) -> Result<Option<Self>, Refusal> {
        let Some(zones) = &ledger.zones else { return Ok(None) };
        let (index, Blocks { first, count }) = (zones.index(blocks.first), blocks);
        let refuse = |status, why: String| Err(refuse!(status, SLBA, "zone {index} {why}").lba(first));
        let mut table = lock(&zones.table);
        let (was, written) = table.get(index).map_or((State::Empty, 0), |zone| (zone.state, zone.written));
        let (pointer, room) = (zones.start(index) + written, zones.capacity - written);
        match was {
            State::Full => return refuse(ZONE_IS_FULL, "is full".into()),
            State::ReadOnly => return refuse(ZONE_IS_READ_ONLY, "is read-only".into()),
            State::Offline => return refuse(ZONE_IS_OFFLINE, "is offline".into()),
            _ if !append && first != pointer => {
                let side = if first < pointer { "behind" } else { "ahead of" };
                let why = format!("has its write pointer at block {pointer}, and block {first} is {side} it");
                return refuse(ZONE_INVALID_WRITE, why).map_err(|refusal| refusal.check(Check::WriteNotAtPointer));
            }
            _ if count > room => {
                return refuse(ZONE_BOUNDARY_ERROR, format!("has room for {room} blocks, not {count}"));
            }
            _ => {}
        }
        let open = if was.is_open() { was } else { State::ImplicitlyOpen };
        if open != was {
            table.make_room(index, open)?;
        }
        let state = if count == room { State::Full } else { open };
        let life = table.set(index, state).map_or(0, |zone| {
            zone.written += count;
            zone.life
        });
        Ok(Some(Self {
            ledger: ledger.clone(),
            blocks: Blocks { first: pointer, count },
            life,
            undo: Some((was, state)),
        }))
    }

    /// Stores a piece of the write. If the zone has been reset since, the write came before that, and is gone with it.
    pub fn store(&mut self, _: &Held, store: impl FnOnce() -> Result<(), Refusal>) -> Result<(), Refusal> {
        let Some(zones) = &self.ledger.zones else { return store() };
        let index = zones.index(self.blocks.first);
        let state = lock(&zones.table).get(index).filter(|zone| zone.life == self.life).map(|zone| zone.state);
        let Some(state) = state else { return Ok(()) };
        ensure!(state != State::Offline, ZONE_IS_OFFLINE, SLBA, "zone {index} has gone offline under it");
        ensure!(state != State::ReadOnly, ZONE_IS_READ_ONLY, SLBA, "zone {index} has become read-only under it");
        let stored = zones.save().map_err(Refusal::from).and_then(|()| store());
        if has_changed_nothing(&stored) {
            self.give_back();
            let _ = self.ledger.zones.as_ref().map(Zones::save);
        }
        self.undo = None;
        stored
    }

    fn give_back(&mut self) {
        let Some((zones, (was, became))) = self.ledger.zones.as_ref().zip(self.undo.take()) else { return };
        let (index, mut table) = (zones.index(self.blocks.first), lock(&zones.table));
        let ours = (self.life, became, self.blocks.end() - zones.start(index));
        if table.get(index).is_some_and(|zone| (zone.life, zone.state, zone.written) == ours && !zone.is_finished)
            && (!was.is_active() || table.make_room(index, was).is_ok())
            && let Some(zone) = table.set(index, was)
        {
            zone.written -= self.blocks.count;
        }
    }
}

impl Drop for Admission {
    #[inline]
    fn drop(&mut self) {
        self.give_back();
    }
}
