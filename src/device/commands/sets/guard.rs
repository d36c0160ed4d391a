//! What may keep an I/O command from a namespace that has it: in this order a sanitize operation, the namespace's ANA
//! state, a reservation, and write protection. It is also where a command wakes the controller.

use super::nvm::only_hints;
use crate::device::commands::context::IoCommand;
use crate::device::connection::Connection;
use crate::device::diagnostics::{Blame, Refusal};
use crate::device::subsystem::{AllocatedNamespace, Namespaces};
use crate::spec::nvm::FLUSH;
use crate::spec::reservation::Group;
use crate::spec::{BROADCAST, Command, Kind};

#[inline(never)]
pub fn admit(
    connection: &Connection,
    namespaces: Namespaces,
    allocated: &AllocatedNamespace,
    row: &IoCommand,
    command: &Command,
) -> Result<(), Refusal> {
    let (subsystem, namespace, is_flush) = (&connection.subsystem, &allocated.namespace, row.op.code == FLUSH.code);
    connection.note_io(0);
    if !is_flush {
        subsystem.sanitize.check()?;
    }
    namespaces.check_path(allocated)?;
    subsystem.check_reservation(namespace, namespaces.controller, row.group)?;
    if row.writes && !only_hints(command) {
        namespaces.check_writable(namespace)?;
    }
    // A program may write to memory.
    if row.writes || (namespace.kind == Kind::Compute && !is_flush) {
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
