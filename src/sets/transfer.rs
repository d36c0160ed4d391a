//! Reading and writing a checked range of a namespace: at once if it is in memory and nobody else
//! is at it, and otherwise away from the polling thread.

use super::Io;
use crate::diagnostics::Refusal;
use crate::dma::{Access, Transfer};
use crate::queue::{DataOp, Direction, Step};
use crate::storage::{Claim, Manner, Store};
use crate::subsystem::Tally;
use std::sync::Arc;

/// `tally` counts once the data pointer has passed its checks.
#[inline(always)]
pub fn transfer(io: &mut Io, offset: u64, length: u64, direction: Direction, tally: Tally) -> Result<Step, Refusal> {
    let (store, reads) = (&io.namespace.store, direction == Direction::Read);
    let transfer = io.bus.transfer(io.command, length, if reads { Access::Write } else { Access::Read })?;
    if !reads {
        transfer.check_present()?;
    }
    *io.tally = tally;
    let manner = super::manner(io.link, store);
    if !matches!(manner, Some(Manner::Alone)) {
        return shared(store, manner, offset, length, direction, transfer);
    }
    at_once(&Claim::alone(store), offset, reads, &transfer)
}

#[inline(always)]
fn at_once(claim: &Claim<&Store>, offset: u64, reads: bool, transfer: &Transfer) -> Result<Step, Refusal> {
    if reads {
        claim.read(offset, transfer.slices())?
    } else {
        claim.write(offset, transfer.slices())?
    }
    Step::DONE
}

#[inline(never)]
fn shared(
    store: &Arc<Store>,
    manner: Option<Manner>,
    offset: u64,
    length: u64,
    direction: Direction,
    transfer: Transfer,
) -> Result<Step, Refusal> {
    if let Some(Ok(claim)) = manner.map(|manner| store.claim(manner, direction.extent(offset, length))) {
        return at_once(&claim, offset, direction == Direction::Read, &transfer);
    }
    Ok(Step::Data(DataOp { store: store.clone(), offset, data: transfer.pin(), direction }))
}
