//! Reading and writing a checked range of a namespace: at once if it is in memory and nobody else
//! is at it, and otherwise away from the polling thread.

use super::Io;
use crate::diagnostics::Refusal;
use crate::dma::Access;
use crate::queue::{DataOp, Direction, Step};
use crate::storage::Extent;

#[inline]
pub fn read(io: &mut Io, offset: u64, length: u64) -> Result<Step, Refusal> {
    let store = &io.namespace.store;
    let manner = super::manner(io.link, store);
    let transfer = io.bus.transfer(io.command, length, Access::Write)?;
    if let Some(Ok(claim)) = manner.map(|manner| store.claim(manner, Extent::reading(offset, length))) {
        claim.read(offset, transfer.slices())?;
        return Step::DONE;
    }
    Ok(Step::Data(DataOp { store: store.clone(), offset, data: transfer.pin(), direction: Direction::Read }))
}

#[inline]
pub fn write(io: &mut Io, offset: u64, length: u64, through: bool) -> Result<Step, Refusal> {
    let store = &io.namespace.store;
    let manner = super::manner(io.link, store);
    let transfer = io.bus.transfer(io.command, length, Access::Read)?;
    if let Some(Ok(claim)) = manner.map(|manner| store.claim(manner, Extent::writing(offset, length))) {
        claim.write(offset, transfer.slices())?;
        return Step::DONE;
    }
    let direction = if through { Direction::WriteThrough } else { Direction::Write };
    Ok(Step::Data(DataOp { store: store.clone(), offset, data: transfer.pin(), direction }))
}
