//! How a write gets its place in a zone, waits for its turn there, and gives back what it has not stored.
//!
//! A zone's writes are stored one at a time, in the order of their places. So none completes before those under it,
//! and the pointer that the state file has passes stored blocks only.

use super::access::may_have_changed;
use super::zone_table::{Waiting, Zone, ZoneTable};
use super::{Batch, Blocks, Held, Ledger, Zones};
use crate::device::diagnostics::{Check, Refusal, ensure, refuse};
use crate::spec::nvm::SLBA;
use crate::spec::zoned::*;
use crate::util::threads::{Gate, lock};
use std::sync::Arc;

/// A write's place in the line of its zone, until it is dropped.
pub struct Admission {
    ledger: Arc<Ledger>,
    blocks: Blocks,
    is_append: bool,
    life: u64,
    ticket: u64,
    /// It opens once no write is ahead of this one.
    pub gate: Option<Gate>,
    /// How many of its blocks have been stored.
    stored: u64,
}

impl Admission {
    /// Moves the write pointer over these blocks; for an append, over as many from wherever it is.
    /// Gives None for a namespace without zones.
    pub fn ask(ledger: &Arc<Ledger>, blocks: Blocks, is_append: bool) -> Result<Option<Self>, Refusal> {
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
            _ if !is_append && first != pointer => {
                let side = if first < pointer { "behind" } else { "ahead of" };
                let why = format!("has its write pointer at block {pointer}, and block {first} is {side} it");
                return refuse(ZONE_INVALID_WRITE, why).map_err(|refusal| refusal.check(Check::WriteNotAtPointer));
            }
            _ if count > room => {
                return refuse(ZONE_BOUNDARY_ERROR, format!("has room for {room} blocks, not {count}"));
            }
            _ => {}
        }
        if !was.is_open() {
            table.make_room(index, State::ImplicitlyOpen)?;
        }
        let ticket = table.next_ticket();
        let Some(zone) = table.promise(index, if count == room { State::Full } else { opened(was) }) else {
            return Ok(None);
        };
        let (gate, opener) = (!zone.line.is_empty()).then(Gate::closed).unzip();
        zone.written += count;
        zone.line.push_back(Waiting {
            ticket,
            start: (!is_append).then_some(written),
            end: zone.written,
            count,
            opener,
        });
        let blocks = Blocks { first: pointer, count };
        Ok(Some(Self { ledger: ledger.clone(), blocks, is_append, life: zone.life, ticket, gate, stored: 0 }))
    }

    /// Once its turn has come: where it goes. A write ahead of an append may have failed, and left it more room.
    #[inline]
    pub fn place(&mut self) -> Blocks {
        if let Some(zones) = self.ledger.zones.as_ref().filter(|_| self.is_append)
            && let index = zones.index(self.blocks.first)
            && let Some(zone) = lock(&zones.table).get(index).filter(|zone| zone.life == self.life)
        {
            self.blocks.first = zones.start(index) + zone.stored;
        }
        self.blocks
    }

    /// Stores the next piece of the write. If the zone has been reset since, the write came before that, and is gone
    /// with it.
    #[inline]
    pub fn store(&mut self, held: &Held, piece: Blocks, batch: &mut Batch) -> Result<(), Refusal> {
        let Some(zones) = &self.ledger.zones else { return Ok(()) };
        let (index, _file) = (zones.index(piece.first), zones.hold_file());
        let stored = piece.end() - zones.start(index);
        let after = |zone: &Zone| match zone.state {
            State::Full if stored < zones.capacity && zone.settled != State::Full => opened(zone.settled),
            state => state,
        };
        let found = lock(&zones.table)
            .get(index)
            .filter(|zone| zone.life == self.life)
            .map(|zone| (zone.state, zones.start(index) + zone.stored, zone.entry(after(zone), stored)));
        let Some((state, pointer, entry)) = found else { return Ok(()) };
        ensure!(state != State::Offline, ZONE_IS_OFFLINE, SLBA, "zone {index} has gone offline under it");
        ensure!(state != State::ReadOnly, ZONE_IS_READ_ONLY, SLBA, "zone {index} has become read-only under it");
        if piece.first != pointer {
            let why =
                format!("a write ahead of it has failed, so zone {index} has its write pointer at block {pointer}");
            return Err(refuse!(ZONE_INVALID_WRITE, SLBA, "{why}").lba(piece.first));
        }
        let outcome = held.change_in_zone(piece, batch, Some((index, entry)));
        if may_have_changed(&outcome) {
            self.stored += piece.count;
            if let Some(zone) = lock(&zones.table).get_mut(index) {
                (zone.settled, zone.stored) = (after(zone), stored);
            }
        }
        outcome
    }
}

/// The state that a write gives a zone which it does not fill.
fn opened(state: State) -> State {
    if state.is_open() { state } else { State::ImplicitlyOpen }
}

impl Drop for Admission {
    #[inline]
    fn drop(&mut self) {
        let Some(zones) = &self.ledger.zones else { return };
        let (index, mut table) = (zones.index(self.blocks.first), lock(&zones.table));
        let Some(zone) = table.get_mut(index).filter(|zone| zone.life == self.life) else { return };
        let place = zone.line.binary_search_by_key(&self.ticket, |waiting| waiting.ticket);
        let Some(waiting) = place.ok().and_then(|place| zone.line.remove(place)) else { return };
        if let Some(next) = zone.line.front_mut() {
            next.opener = None;
        }
        if self.stored < self.blocks.count {
            if waiting.end > 0 {
                zone.count_line();
            }
            zones.give_back(&mut table, index);
        }
    }
}

impl Zones {
    /// Gives a zone the state that it has without the writes that have failed. One that they had filled stays full if
    /// its resources have been taken since.
    #[cold]
    fn give_back(&self, table: &mut ZoneTable, index: u32) {
        let Some(zone) = table.get(index).filter(|zone| zone.written < self.capacity) else { return };
        let state = match zone.state {
            _ if zone.line.is_empty() => zone.settled,
            State::Full if zone.settled != State::Full => opened(zone.settled),
            state => state,
        };
        if !state.is_active() || table.make_room(index, state).is_ok() {
            table.promise(index, state);
        } else if table.make_room(index, State::Closed).is_ok() {
            table.set(index, State::Closed);
        } else {
            table.set(index, State::Full);
        }
    }
}
