//! What may keep an admin command from running: a sanitize operation, and the ANA state of the namespace that it
//! names. A command that changes namespaces holds its own list of them to [`AdminContext::check_rights`].

use crate::device::commands::context::{AdminContext, ReadContext};
use crate::device::diagnostics::{Refusal, ensure};
use crate::device::subsystem::{Namespace, Namespaces, one_nsid};
use crate::spec::admin::*;
use crate::spec::command::NSID;
use crate::spec::logs::lid;
use crate::spec::status::{INVALID_FIELD, INVALID_NAMESPACE_OR_FORMAT};
use crate::spec::{BROADCAST, Command, Op};

/// Base Figure 143. The last two are ours, and touch no user data that a host could see.
const DURING_SANITIZE: [Op; 6] = [IDENTIFY, GET_FEATURES, SET_FEATURES, SANITIZE, CONTROL_SEND, CONTROL_RECEIVE];
const LOGS_DURING_SANITIZE: [u8; 6] =
    [lid::ERRORS, lid::HEALTH, lid::CHANGED_NAMESPACES, lid::RESERVATION_NOTIFICATION, lid::ANA, lid::SANITIZE];
/// These have rules of their own for ANA (Base Figure 622), or no use for the NSID.
const WITHOUT_PATH: [Op; 9] = [
    IDENTIFY,
    GET_LOG_PAGE,
    GET_FEATURES,
    SET_FEATURES,
    FIRMWARE_COMMIT,
    FIRMWARE_DOWNLOAD,
    SANITIZE,
    CONTROL_SEND,
    CONTROL_RECEIVE,
];

/// For a command that does not act on the queues.
pub fn admit(ReadContext { command, namespaces, subsystem, .. }: ReadContext) -> Result<(), Refusal> {
    let is_among = |ops: &[Op]| ops.iter().any(|op| op.code == command.opcode());
    let is_open_log = is_among(&[GET_LOG_PAGE]) && LOGS_DURING_SANITIZE.contains(&(command.get(LID) as u8));
    if !is_among(&DURING_SANITIZE) && !is_open_log {
        subsystem.sanitize.check()?;
    }
    let creates = is_among(&[NAMESPACE_MANAGEMENT]) && !command.is_set(SELECT);
    if is_among(&WITHOUT_PATH) || creates || command.nsid() == BROADCAST {
        return Ok(());
    }
    namespaces.named(command.nsid()).try_for_each(|allocated| namespaces.check_path(allocated))
}

/// The namespace of a feature that only those with blocks have.
pub fn block_namespace<'a>(namespaces: Namespaces<'a>, command: &Command) -> Result<&'a Namespace, Refusal> {
    let namespace @ Namespace { id, kind, .. } = &*namespaces.active(one_nsid(command)?)?.namespace;
    ensure!(kind.has_blocks(), INVALID_FIELD, NSID, "namespace {id} is a {kind} namespace, which has no such feature");
    Ok(namespace)
}

/// The same for setting it, which can be done for all at once.
pub fn block_namespaces<'a>(context: &AdminContext<'a>) -> Result<Vec<&'a Namespace>, Refusal> {
    let nsid = context.command.nsid();
    ensure!(nsid != 0, INVALID_NAMESPACE_OR_FORMAT, NSID, "this feature is set for one namespace, or for all");
    if nsid != BROADCAST {
        return Ok(vec![block_namespace(context.namespaces, context.command)?]);
    }
    let all = context.namespaces.named(BROADCAST).map(|allocated| &*allocated.namespace);
    Ok(all.filter(|namespace| namespace.kind.has_blocks()).collect())
}
