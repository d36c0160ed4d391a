//! The admin side of reservations: the Host Identifier, the notification log and its mask, and persistence.

use super::features::Query;
use super::guard::{block_namespace, block_namespaces};
use crate::device::commands::context::{AdminContext, Contents, LogContext};
use crate::device::diagnostics::{Refusal, ensure};
use crate::device::queue::Step;
use crate::spec::reservation::{EXHID, MASK, PTPL};
use crate::spec::status::HOST_IDENTIFIER_INCONSISTENT_FORMAT;
use crate::spec::{Command, prefix};
use crate::util::threads::lock;
use std::sync::atomic::Ordering::SeqCst;

fn identifier_bytes(command: &Command) -> u64 {
    if command.is_set(EXHID) { 16 } else { 8 }
}

pub fn get_host(query: &mut Query) -> Result<u32, Refusal> {
    let (host, is_wide) = (query.subsystem.host_of(query.namespaces.controller), query.command.is_set(EXHID));
    let differs = query.current(host.differs_in_width(is_wide));
    ensure!(!differs, HOST_IDENTIFIER_INCONSISTENT_FORMAT, EXHID, "the identifier of {host} has the other size");
    query.deliver(&query.current(host.id()), identifier_bytes(query.command) as usize);
    Ok(is_wide.into())
}

pub fn set_host(context: &mut AdminContext) -> Result<Step, Refusal> {
    let id = prefix(context.bus.fetch(context.command, identifier_bytes(context.command))?);
    context.subsystem.name_host(context.controller.index, id, context.command.is_set(EXHID))?;
    Step::DONE
}

pub fn get_mask(query: &mut Query) -> Result<u32, Refusal> {
    let namespace = block_namespace(query.namespaces, query.command)?;
    Ok(query.current(namespace.rights.notification_mask.load(SeqCst)))
}

pub fn set_mask(context: &mut AdminContext) -> Result<Step, Refusal> {
    for namespace in block_namespaces(context)? {
        namespace.rights.notification_mask.store(context.command.get(MASK) as u32 & !1, SeqCst);
    }
    Step::DONE
}

pub fn get_persistence(query: &mut Query) -> Result<u32, Refusal> {
    let namespace = block_namespace(query.namespaces, query.command)?;
    Ok(query.current(lock(&namespace.rights.reservation).persists).into())
}

pub fn set_persistence(context: &mut AdminContext) -> Result<Step, Refusal> {
    for namespace in block_namespaces(context)? {
        lock(&namespace.rights.reservation).persists = context.command.is_set(PTPL);
    }
    Step::DONE
}

/// Log 80h.
pub fn log(context: &LogContext) -> Result<Contents, Refusal> {
    Contents::of(&context.events.reservations.oldest())
}
