//! Counts reads and writes for their endurance group, and gives each write to a reclaim unit handle (Base §8.1.11).

use crate::device::commands::context::IoContext;
use crate::device::commands::data::{Next, Operation};
use crate::device::diagnostics::Refusal;
use crate::device::media::{Blocks, Membership};
use crate::device::queue::Step;
use crate::spec::nvm::{DSPEC, DTYPE, ZEROES_DTYPE};
use crate::spec::placement::{Event, directive};
use std::sync::atomic::Ordering::Relaxed;
use zerocopy::transmute;

/// A command counts once it has passed its checks, whether or not it then fails on a worker.
pub fn run(io: &IoContext, operation: Operation, next: Next) -> Result<Step, Refusal> {
    let Some(membership) = io.namespace.membership.as_deref().filter(|_| io.namespace.kind.has_blocks()) else {
        return next.run(io, operation);
    };
    let (counts, format) = (&membership.group.counts, io.namespace.format);
    let (blocks, kind, carries_data) = match operation {
        Operation::Read(blocks, _) | Operation::Compare(blocks, _) | Operation::Verify(blocks) => {
            let is_verify = matches!(operation, Operation::Verify(_));
            let step = next.run(io, operation)?;
            counts.reads.fetch_add((!is_verify).into(), Relaxed);
            counts.bytes_read.fetch_add(format.bytes(blocks.count), Relaxed);
            return Ok(step);
        }
        Operation::Write(blocks, _) | Operation::Append(blocks, _) | Operation::CompareAndWrite(blocks, ..) => {
            (blocks, DTYPE, true)
        }
        Operation::Copy(copy) => (copy.blocks(io), DTYPE, true),
        Operation::WriteZeroes(blocks) => (blocks, ZEROES_DTYPE, false),
        Operation::WriteUncorrectable(blocks) => (blocks, DTYPE, false),
        Operation::Deallocate(_) | Operation::Flush | Operation::ManageZones(_) => return next.run(io, operation),
    };
    // A fused Write is refused for it only once its Compare has succeeded.
    let directive = match io.directive(kind) {
        Err(_) if matches!(operation, Operation::CompareAndWrite(..)) => return next.run(io, operation),
        directive => directive?,
    };
    let step = next.run(io, operation)?;
    if carries_data {
        counts.writes.fetch_add(1, Relaxed);
        counts.bytes_written.fetch_add(format.bytes(blocks.count), Relaxed);
    }
    place(
        io,
        membership,
        blocks,
        if directive == directive::DATA_PLACEMENT { io.command.get(DSPEC) as u16 } else { 0 },
    );
    Ok(step)
}

/// A placement identifier that is not valid is no error. The write goes to the first handle.
fn place(io: &IoContext, membership: &Membership, blocks: Blocks, identifier: u16) {
    let Some(mut handles) = membership.group.handles().filter(|handles| handles.enabled) else { return };
    let (format, chosen) = (io.namespace.format, membership.handles.get(usize::from(identifier)));
    let Some(&handle) = chosen.or(membership.handles.first()) else { return };
    let event = |kind, identifier| Event {
        kind,
        identifier,
        handle,
        nsid: io.namespace.id,
        timestamp: transmute!(io.timestamp()),
        ..Event::default()
    };
    if chosen.is_none() {
        handles.raise(event(Event::INVALID_IDENTIFIER, identifier));
    }
    handles.written += u128::from(blocks.count * (format.block_size() + u64::from(format.metadata)));
    if handles.fill(handle, format.bytes(blocks.count)) {
        handles.raise(event(Event::IMPLICITLY_MODIFIED, chosen.map_or(0, |_| identifier)));
    }
}
