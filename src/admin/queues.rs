//! Creating and deleting I/O queues, Abort, and Doorbell Buffer Config.

use crate::controller::Controller;
use crate::diagnostics::{Check, Refusal, ensure, refuse};
use crate::dma::Access;
use crate::queue::{CqSpec, MAX_ENTRIES, MAX_IO_QUEUES, QUEUES, SqSpec, Step, cq_slot, sq_slot};
use crate::wire::admin::*;
use crate::wire::command::{PRP1, PRP2};
use crate::wire::registers::Cc;
use crate::wire::status::*;
use crate::wire::{Command, Field, PAGE};
use std::collections::{BTreeMap, BTreeSet};

/// How far into a queue Abort looks for its command.
const MAX_BURSTS: usize = 256;

/// The I/O queues that exist. Their state is with their owners.
#[derive(Default)]
pub struct Queues {
    cqs: BTreeSet<u16>,
    /// Each submission queue, with its completion queue.
    sqs: BTreeMap<u16, u16>,
    /// The doorbell slots of completion queues that were deleted with entries in them. An interrupt
    /// handler that was on its way may still consume those, as Linux's can during a reset.
    pub lingering: BTreeSet<usize>,
    pub ever_created: bool,
}

impl Queues {
    /// The I/O completion queue that a doorbell slot leads to.
    pub fn cq_of_slot(&self, slot: usize) -> Option<u16> {
        let id = (slot / 2) as u16;
        if slot == sq_slot(id) { self.sqs.get(&id).copied() } else { self.cqs.get(&id).copied() }
    }
}

fn queue_id(command: &Command, field: Field) -> Result<u16, Refusal> {
    let id = command.get(field) as u16;
    ensure!(
        (1..=MAX_IO_QUEUES).contains(&id),
        INVALID_QUEUE_IDENTIFIER,
        field,
        "I/O queue IDs go from 1 to {MAX_IO_QUEUES}, not {id}"
    );
    Ok(id)
}

/// Checks that whole pages at the address in `field` can be reached.
fn pages(
    controller: &Controller,
    command: &Command,
    field: Field,
    bytes: usize,
    access: Access,
) -> Result<u64, Refusal> {
    let base = command.get(field);
    if !base.is_multiple_of(PAGE as u64) {
        return Err(refuse!(PRP_OFFSET_INVALID, field, "{base:#x} is not the start of a page").check(Check::BadPrp));
    }
    let reached = controller.lane.bus.table.probe(base, bytes, access);
    reached
        .map_err(|it| refuse!(INVALID_FIELD, field, "{}", it.cause).check(it.check.unwrap_or(Check::DmaUnmapped)))?;
    Ok(base)
}

/// The base and the entries of a new queue. `sizes` are CC's entry size and ours, as powers of two.
fn ring(controller: &Controller, command: &Command, sizes: (u8, u8), access: Access) -> Result<(u64, u32), Refusal> {
    let entries = command.get(QSIZE) as u32 + 1;
    ensure!(
        (2..=MAX_ENTRIES).contains(&entries),
        INVALID_QUEUE_SIZE,
        QSIZE,
        "a queue has 2 to {MAX_ENTRIES} entries, not {entries}"
    );
    ensure!(
        sizes.0 == sizes.1,
        INVALID_QUEUE_SIZE,
        QSIZE,
        "CC gives this queue's entry size as {}, and it must be {}",
        sizes.0,
        sizes.1
    );
    ensure!(command.is_set(PC), INVALID_FIELD, PC, "queues must be physically contiguous (CAP.CQR)");
    Ok((pages(controller, command, PRP1, (entries as usize) << sizes.1, access)?, entries))
}

pub fn create_cq(controller: &mut Controller, command: &Command) -> Result<Step, Refusal> {
    let (id, vector) = (queue_id(command, QID)?, command.is_set(IEN).then_some(command.get(IV) as u16));
    ensure!(
        !controller.state.queues.cqs.contains(&id),
        INVALID_QUEUE_IDENTIFIER,
        QID,
        "completion queue {id} exists already"
    );
    let (base, entries) = ring(controller, command, (controller.registers.cc.iocqes(), Cc::CQES), Access::Write)?;
    ensure!(
        vector.is_none_or(|it| usize::from(it) < QUEUES),
        INVALID_INTERRUPT_VECTOR,
        IV,
        "interrupt vectors go from 0 to {MAX_IO_QUEUES}"
    );
    controller.state.queues.cqs.insert(id);
    controller.state.queues.lingering.remove(&cq_slot(id));
    controller.state.queues.ever_created = true;
    controller.link.doorbells.set_live(cq_slot(id), true);
    controller.on_owner(id, move |lane, _| lane.add_cq(CqSpec { id, base, entries, vector }));
    Step::DONE
}

pub fn create_sq(controller: &mut Controller, command: &Command) -> Result<Step, Refusal> {
    let id = queue_id(command, QID)?;
    ensure!(
        !controller.state.queues.sqs.contains_key(&id),
        INVALID_QUEUE_IDENTIFIER,
        QID,
        "submission queue {id} exists already"
    );
    let cq = queue_id(command, CQID)?;
    if !controller.state.queues.cqs.contains(&cq) {
        return Err(refuse!(COMPLETION_QUEUE_INVALID, CQID, "completion queue {cq} has not been created")
            .check(Check::QueueOrder));
    }
    let (base, entries) = ring(controller, command, (controller.registers.cc.iosqes(), Cc::SQES), Access::Read)?;
    controller.state.queues.sqs.insert(id, cq);
    controller.link.doorbells.set_live(sq_slot(id), true);
    controller.on_owner(cq, move |lane, _| lane.add_sq(SqSpec { id, base, entries, cq }));
    Step::DONE
}

pub fn delete_sq(controller: &mut Controller, command: &Command) -> Result<Step, Refusal> {
    let id = queue_id(command, QID)?;
    let cq = controller
        .state
        .queues
        .sqs
        .remove(&id)
        .ok_or_else(|| refuse!(INVALID_QUEUE_IDENTIFIER, QID, "there is no submission queue {id}"))?;
    controller.on_owner(cq, move |lane, ack| lane.remove_sq(id, ack));
    controller.link.doorbells.set_live(sq_slot(id), false);
    Step::DONE
}

pub fn delete_cq(controller: &mut Controller, command: &Command) -> Result<Step, Refusal> {
    let (id, queues) = (queue_id(command, QID)?, &mut controller.state.queues);
    if let Some((sq, _)) = queues.sqs.iter().find(|(_, cq)| **cq == id) {
        return Err(refuse!(INVALID_QUEUE_DELETION, QID, "submission queue {sq} still uses completion queue {id}")
            .check(Check::QueueOrder));
    }
    ensure!(queues.cqs.remove(&id), INVALID_QUEUE_IDENTIFIER, QID, "there is no completion queue {id}");
    let lingers = controller.on_owner(id, move |lane, _| {
        lane.read_head(id);
        lane.remove_cq(id)
    });
    controller.state.queues.lingering.extend((lingers == Some(true)).then_some(cq_slot(id)));
    controller.link.doorbells.set_live(cq_slot(id), false);
    Step::DONE
}

/// Dword 0 is 0 if the command was aborted, and 1 (Immediate Abort Not Performed) if not.
pub fn abort(controller: &mut Controller, command: &Command) -> Result<Step, Refusal> {
    let (sq, cid) = (command.get(SQID) as u16, command.get(ABORT_CID) as u16);
    let aborted = match controller.state.queues.sqs.get(&sq) {
        Some(&cq) => {
            // A sleeping owner may not have seen the command yet. Other controllers get a turn between the bursts.
            for _ in 0..MAX_BURSTS {
                if controller.on_owner(cq, move |lane, _| lane.catch_up(sq)) != Some(true) {
                    break;
                }
            }
            controller.on_owner(cq, move |lane, _| lane.abort(sq, cid))
        }
        None => Some(sq == 0 && controller.lane.abort(0, cid)),
    };
    Ok(Step::Done(u64::from(aborted != Some(true))))
}

pub fn shadow_doorbells(controller: &mut Controller, command: &Command) -> Result<Step, Refusal> {
    let page = |field| {
        pages(controller, command, field, PAGE, Access::Write)
            .map_err(|it| refuse!(INVALID_FIELD, field, "{}", it.cause))
    };
    let (values, event_indexes) = (page(PRP1)?, page(PRP2)?);
    ensure!(
        values != event_indexes,
        INVALID_FIELD,
        PRP2,
        "the shadow doorbells and the event indexes are the same page"
    );
    controller.lane.use_shadow(values, event_indexes);
    controller.pollers.on_all(controller.link.index, move |lane, _| lane.use_shadow(values, event_indexes));
    Step::DONE
}
