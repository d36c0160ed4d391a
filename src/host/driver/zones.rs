//! The zones of a zoned namespace: their shape, their state, and where they can be written.

use super::{Data, Device, Namespace, Transport};
use crate::spec::identify::cns;
use crate::spec::zoned::{self, Action, Descriptor, ReportHeader, State};
use crate::spec::{Command, nvm, prefix};
use anyhow::{Context, Result, ensure};

/// What Identify says of a namespace's zones. Sizes are in bytes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Zoning {
    pub size: u64,
    pub extension: u64,
    /// None for no limit.
    pub max_open: Option<u32>,
    pub max_active: Option<u32>,
    pub read_across: bool,
}

/// One zone, in bytes.
#[derive(Clone, Copy)]
pub struct Zone {
    pub start: u64,
    pub capacity: u64,
    pub state: State,
    /// The write pointer, as an offset in the namespace. It means nothing once the zone is full.
    pub pointer: u64,
}

impl Namespace {
    /// The command that empties the zone that starts at `start`.
    pub fn zone_reset(&self, start: u64) -> Command {
        Command::new(&zoned::SEND, self.id).with(nvm::SLBA, start / self.unit).with(zoned::ZSA, Action::Reset as u8)
    }
}

impl Zone {
    /// Says why `length` bytes, which do not leave the zone, cannot be written at `offset`.
    pub fn check_write(&self, offset: u64, length: u64) -> Result<()> {
        let Self { start, capacity, state, pointer } = *self;
        ensure!(state == State::Empty || state.is_active(), "the zone at offset {start} is {}", state.name());
        ensure!(
            offset == pointer,
            "the zone at offset {start} can be written only at its write pointer, which is at {pointer}, not {offset}"
        );
        let room = (start + capacity).saturating_sub(pointer);
        ensure!(length <= room, "the zone at offset {start} has room for only {room} more bytes");
        Ok(())
    }
}

impl<T: Transport + ?Sized> Device<T> {
    pub fn zoning(&mut self, nsid: u32, identity: &nvm::Namespace, block: u64) -> Result<Zoning> {
        let own: zoned::Namespace = prefix(&self.identify(cns::SET_NAMESPACE, nsid, zoned::CSI)?);
        let entry = own.lbafe[identity.format()];
        Ok(Zoning {
            size: entry.zone_size.checked_mul(block).unwrap_or(0),
            extension: u64::from(entry.extension_size) * zoned::EXTENSION_UNIT,
            max_open: own.mor.checked_add(1),
            max_active: own.mar.checked_add(1),
            read_across: own.ozcs & zoned::Namespace::OZCS_READ_ACROSS_ZONES != 0,
        })
    }

    /// Of the zones from `offset` on, or only those in one state: how many there are, and the first.
    /// Without `counts`, the controller stops counting at that one.
    fn report(
        &mut self,
        namespace: &Namespace,
        offset: u64,
        state: Option<State>,
        counts: bool,
    ) -> Result<(u64, Option<Zone>)> {
        let mut bytes = [0; size_of::<ReportHeader>() + size_of::<Descriptor>()];
        let option = State::ALL.iter().position(|known| Some(*known) == state).map_or(0, |index| index + 1);
        let command = Command::new(&zoned::RECEIVE, namespace.id)
            .with(nvm::SLBA, offset / namespace.unit)
            .with(zoned::NUMD, bytes.len() as u64 / 4 - 1)
            .with(zoned::ZRASF, option as u64)
            .with(zoned::PARTIAL, !counts);
        let answer = self.transport.io(command, Data::In(&mut bytes))?;
        answer.ok().with_context(|| format!("reporting the zones of namespace {}", namespace.id))?;
        let (count, first) = (prefix::<ReportHeader>(&bytes).zones, &bytes[size_of::<ReportHeader>()..]);
        if count == 0 {
            return Ok((0, None));
        }
        let first: Descriptor = prefix(first);
        let [start, capacity, pointer] =
            [first.start, first.capacity, first.pointer].map(|blocks| blocks.saturating_mul(namespace.unit));
        let fits = start.checked_add(capacity).is_some_and(|end| end <= namespace.size);
        let state = State::from_code(first.state >> 4).filter(|_| fits);
        let state = state.with_context(|| format!("namespace {} reports a zone that cannot be", namespace.id))?;
        Ok((count, Some(Zone { start, capacity, state, pointer })))
    }

    /// The zone that holds `offset`.
    pub fn zone(&mut self, namespace: &Namespace, offset: u64) -> Result<Zone> {
        let (_, zone) = self.report(namespace, offset, None, false)?;
        zone.with_context(|| format!("namespace {} reports no zone at offset {offset}", namespace.id))
    }

    /// The zones that a range touches, each with the offset and the length of its share. None without zones.
    pub fn zones(&mut self, namespace: &Namespace, mut offset: u64, length: u64) -> Result<Vec<(Zone, u64, u64)>> {
        let (end, mut zones) = (offset + length, Vec::new());
        while namespace.zoning.is_some() && offset < end {
            let share = namespace.within_zone(offset, end - offset);
            zones.push((self.zone(namespace, offset)?, offset, share));
            offset += share;
        }
        Ok(zones)
    }

    /// An empty zone that can be written without the controller closing another, or refusing for its limits.
    pub fn spare_zone(&mut self, namespace: &Namespace) -> Result<Option<Zone>> {
        let Some(Zoning { max_open, max_active, .. }) = namespace.zoning else { return Ok(None) };
        let mut count = |state| self.report(namespace, 0, Some(state), true).map(|(count, _)| count);
        let open = count(State::ImplicitlyOpen)?.saturating_add(count(State::ExplicitlyOpen)?);
        let active = open.saturating_add(count(State::Closed)?);
        let is_below = |count, limit: Option<u32>| limit.is_none_or(|limit| count < u64::from(limit));
        let (_, zone) = self.report(namespace, 0, Some(State::Empty), false)?;
        Ok(zone.filter(|zone| zone.state == State::Empty && is_below(open, max_open) && is_below(active, max_active)))
    }

    pub fn reset_zone(&mut self, namespace: &Namespace, start: u64) -> Result<()> {
        let answer = self.transport.io(namespace.zone_reset(start), Data::None)?;
        answer.ok().map(drop).with_context(|| format!("resetting a zone of namespace {}", namespace.id))
    }
}
