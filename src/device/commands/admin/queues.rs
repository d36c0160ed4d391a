//! The commands that act on queues: creating and deleting them, Abort, Asynchronous Event Request
//! and Doorbell Buffer Config.

use crate::device::commands::context::QueueContext;
use crate::device::commands::sets::IoCommands;
use crate::device::connection::{MAX_IO_QUEUES, QUEUES};
use crate::device::diagnostics::{Check, Refusal, ensure, refuse};
use crate::device::dma::Access;
use crate::device::queue::{CompletionQueueSpec, MAX_ENTRIES, Step, SubmissionQueueSpec};
use crate::spec::admin::*;
use crate::spec::command::{OPCODE, PRP1, PRP2};
use crate::spec::registers::Cc;
use crate::spec::status::*;
use crate::spec::{Command, Field, PAGE};

pub const MAX_EVENT_REQUESTS: usize = 16;

fn queue_id(command: &Command, field: Field) -> Result<u16, Refusal> {
    let id = command.get(field) as u16;
    let valid = (1..=MAX_IO_QUEUES).contains(&id);
    ensure!(valid, INVALID_QUEUE_IDENTIFIER, field, "I/O queue IDs go from 1 to {MAX_IO_QUEUES}, not {id}");
    Ok(id)
}

/// Checks that whole pages at the address in `field` can be reached, and gives the address.
fn pages(context: &QueueContext, field: Field, bytes: usize, access: Access) -> Result<u64, Refusal> {
    let base = context.command.get(field);
    if !base.is_multiple_of(PAGE as u64) {
        return Err(refuse!(PRP_OFFSET_INVALID, field, "{base:#x} is not the start of a page").check(Check::BadPrp));
    }
    if let Err(why) = context.admin_queue.bus.table.probe(base, bytes, access) {
        return Err(refuse!(INVALID_FIELD, field, "{}", why.cause).check(why.check.unwrap_or(Check::DmaUnmapped)));
    }
    Ok(base)
}

/// The base and the entries of a new queue. The size of an entry, as CC has it and as it must be, is a power of two.
fn ring(context: &QueueContext, in_cc: u8, ours: u8, access: Access) -> Result<(u64, u32), Refusal> {
    let entries = context.command.get(QSIZE) as u32 + 1;
    let fits = (2..=MAX_ENTRIES).contains(&entries);
    ensure!(fits, INVALID_QUEUE_SIZE, QSIZE, "a queue has 2 to {MAX_ENTRIES} entries, not {entries}");
    ensure!(
        in_cc == ours,
        INVALID_QUEUE_SIZE,
        QSIZE,
        "CC gives this queue's entry size as {in_cc}, and it must be {ours}"
    );
    ensure!(context.command.is_set(PC), INVALID_FIELD, PC, "queues must be physically contiguous (CAP.CQR)");
    Ok((pages(context, PRP1, (entries as usize) << ours, access)?, entries))
}

pub fn create_cq(context: &mut QueueContext) -> Result<Step, Refusal> {
    let command = context.command;
    let (id, vector) = (queue_id(command, QID)?, command.is_set(IEN).then_some(command.get(IV) as u16));
    ensure!(!context.io_queues.has_cq(id), INVALID_QUEUE_IDENTIFIER, QID, "completion queue {id} exists already");
    let (base, entries) = ring(context, context.cc.iocqes(), Cc::CQES, Access::Write)?;
    let valid = vector.is_none_or(|vector| usize::from(vector) < QUEUES);
    ensure!(valid, INVALID_INTERRUPT_VECTOR, IV, "interrupt vectors go from 0 to {MAX_IO_QUEUES}");
    context.io_queues.add_cq(CompletionQueueSpec { id, base, entries, vector });
    Step::DONE
}

pub fn create_sq(context: &mut QueueContext) -> Result<Step, Refusal> {
    let id = queue_id(context.command, QID)?;
    ensure!(!context.io_queues.has_sq(id), INVALID_QUEUE_IDENTIFIER, QID, "submission queue {id} exists already");
    let cq = queue_id(context.command, CQID)?;
    if !context.io_queues.has_cq(cq) {
        let refusal = refuse!(COMPLETION_QUEUE_INVALID, CQID, "completion queue {cq} has not been created");
        return Err(refusal.check(Check::QueueOrder));
    }
    let (base, entries) = ring(context, context.cc.iosqes(), Cc::SQES, Access::Read)?;
    context.io_queues.add_sq(SubmissionQueueSpec { id, base, entries, cq });
    Step::DONE
}

pub fn delete_sq(context: &mut QueueContext) -> Result<Step, Refusal> {
    let id = queue_id(context.command, QID)?;
    let existed = context.io_queues.remove_sq(id);
    ensure!(existed, INVALID_QUEUE_IDENTIFIER, QID, "there is no submission queue {id}");
    Step::DONE
}

pub fn delete_cq(context: &mut QueueContext) -> Result<Step, Refusal> {
    let id = queue_id(context.command, QID)?;
    if let Some(sq) = context.io_queues.user_of(id) {
        let refusal = refuse!(INVALID_QUEUE_DELETION, QID, "submission queue {sq} still uses completion queue {id}");
        return Err(refusal.check(Check::QueueOrder));
    }
    let existed = context.io_queues.remove_cq(id);
    ensure!(existed, INVALID_QUEUE_IDENTIFIER, QID, "there is no completion queue {id}");
    Step::DONE
}

/// Dword 0 is 0 if the command was aborted, and 1 (Immediate Abort Not Performed) if not.
pub fn abort(context: &mut QueueContext) -> Result<Step, Refusal> {
    let (sq, cid) = (context.command.get(SQID) as u16, context.command.get(ABORT_CID) as u16);
    let aborted =
        if sq == 0 { context.admin_queue.abort(0, cid) } else { context.io_queues.abort::<IoCommands>(sq, cid) };
    Ok(Step::Done(u64::from(!aborted)))
}

pub fn event_request(context: &mut QueueContext) -> Result<Step, Refusal> {
    let room = context.admin_queue.event_requests() < MAX_EVENT_REQUESTS;
    ensure!(room, EVENT_REQUEST_LIMIT_EXCEEDED, OPCODE, "{MAX_EVENT_REQUESTS} event requests are outstanding already");
    Ok(Step::Hold)
}

pub fn shadow_doorbells(context: &mut QueueContext) -> Result<Step, Refusal> {
    let page = |field| {
        pages(context, field, PAGE, Access::Write).map_err(|why| refuse!(INVALID_FIELD, field, "{}", why.cause))
    };
    let (values, event_indexes) = (page(PRP1)?, page(PRP2)?);
    let apart = values != event_indexes;
    ensure!(apart, INVALID_FIELD, PRP2, "the shadow doorbells and the event indexes are the same page");
    context.admin_queue.use_shadow(values, event_indexes);
    context.io_queues.on_all(move |queues, _| queues.use_shadow(values, event_indexes));
    Step::DONE
}
