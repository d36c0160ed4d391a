//! What may keep an I/O command from a namespace that has it: in this order a sanitize operation, the namespace's ANA
//! state, a reservation, and write protection. It is also where a command wakes the controller.

use super::nvm::only_hints;
use crate::device::commands::context::IoCommand;
use crate::device::connection::Connection;
use crate::device::diagnostics::{Blame, Refusal};
use crate::device::queue::Request;
use crate::device::subsystem::{AllocatedNamespace, Namespaces};
use crate::spec::nvm::{DATASET_MANAGEMENT, FLUSH, MANAGEMENT_SEND};
use crate::spec::reservation::Group;
use crate::spec::{BROADCAST, Kind, Op, zoned};

#[inline(never)]
pub fn admit(
    connection: &Connection,
    namespaces: Namespaces,
    allocated: &AllocatedNamespace,
    row: &IoCommand,
    Request { command, synced, .. }: &Request,
) -> Result<(), Refusal> {
    let (subsystem, namespace, is_flush) = (&connection.subsystem, &allocated.namespace, row.op.code == FLUSH.code);
    connection.note_io(0);
    if !is_flush {
        subsystem.sanitize.check()?;
    }
    namespaces.check_path(allocated)?;
    // A command that has been allowed once does not conflict later (Base §8.1.24).
    if !synced {
        subsystem.check_reservation(namespace, namespaces.controller, row.group)?;
    }
    let is_among = |ops: &[Op]| namespace.kind.has_blocks() && ops.iter().any(|op| op.code == row.op.code);
    if row.writes && !only_hints(command) {
        namespaces.check_writable(namespace)?;
    } else if is_among(&[MANAGEMENT_SEND]) {
        namespace.check_writable()?;
    }
    let sets_extension = is_among(&[zoned::SEND]) && command.get(zoned::ZSA) == zoned::Action::SetExtension as u64;
    let is_program = namespace.kind == Kind::Compute && !is_flush;
    if (row.writes && !is_among(&[DATASET_MANAGEMENT, zoned::SEND])) || sets_extension || is_program {
        subsystem.sanitize.note_data();
    }
    Ok(())
}

/// The Compare is judged here. Its Write has its own rights checked when its turn comes.
pub fn admit_fused(
    connection: &Connection,
    namespaces: Namespaces,
    allocated: &AllocatedNamespace,
) -> Result<(), Refusal> {
    let subsystem = &connection.subsystem;
    connection.note_io(0);
    subsystem.sanitize.check().and_then(|()| namespaces.check_path(allocated)).map_err(|why| why.blame(Blame::Both))?;
    subsystem.check_reservation(&allocated.namespace, namespaces.controller, Group::Read)?;
    subsystem.sanitize.note_data();
    Ok(())
}

/// It is refused if a Flush of any one of them would be.
pub fn admit_flush_of_all(connection: &Connection, namespaces: Namespaces) -> Result<(), Refusal> {
    connection.note_io(0);
    if !namespaces.snapshot.is_guarded {
        return Ok(());
    }
    namespaces.named(BROADCAST).try_for_each(|allocated| {
        namespaces.check_path(allocated)?;
        connection.subsystem.check_reservation(&allocated.namespace, namespaces.controller, Group::Write)
    })
}
