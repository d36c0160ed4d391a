//! Namespace Management and Namespace Attachment (Base §5.2.20, §5.2.21).

use crate::controller::{Controller, one_nsid};
use crate::diagnostics::{Refusal, ensure, refuse};
use crate::queue::Step;
use crate::sets::{Kind, nvm};
use crate::subsystem::{Draft, Origin, Slot, Snapshot};
use crate::topology::NamespaceSpec;
use crate::topology::value::show_size;
use crate::wire::admin::{CSI, SELECT};
use crate::wire::command::{NSID, PRP1};
use crate::wire::identify::ControllerList;
use crate::wire::status::*;
use crate::wire::{BROADCAST, Command, PAGE, prefix};
use serde_json::json;

fn change(
    controller: &Controller,
    verb: &str,
    nsid: Option<u32>,
    edit: impl FnOnce(&mut Draft, &Snapshot) -> Result<u32, Refusal>,
) -> Result<Step, Refusal> {
    let what = json!({"verb": verb, "nsid": nsid, "via": controller.link.port().name});
    controller.link.subsystem.change(Origin::Guest, what, edit).map(|(result, _)| Step::Done(result.into()))
}

/// Whether the command undoes (deletes, detaches) rather than does.
fn undoes(command: &Command) -> Result<bool, Refusal> {
    ensure!(command.get(SELECT) <= 1, INVALID_FIELD, SELECT, "select {} is not supported", command.get(SELECT));
    Ok(command.is_set(SELECT))
}

pub fn manage(controller: &mut Controller, command: &Command) -> Result<Step, Refusal> {
    if undoes(command)? { delete(controller, command.nsid()) } else { create(controller, command) }
}

fn create(controller: &mut Controller, command: &Command) -> Result<Step, Refusal> {
    ensure!(!command.is_set(CSI), COMMAND_SET_NOT_SUPPORTED, CSI, "only block namespaces can be created this way");
    let (size, block_size, shared) = nvm::read_creation(controller.lane.bus.fetch(command, PAGE as u64)?)?;
    change(controller, "create", None, |draft, now| {
        let (topology, free) = (&mut draft.topology, now.capacity - now.used());
        if size > free {
            let cause = format!("it needs {}, and {} of the capacity is free", show_size(size), show_size(free));
            return Err(Refusal::new(NAMESPACE_INSUFFICIENT_CAPACITY, cause).at(PRP1).information(size));
        }
        let nsid = (1..=topology.settings.max_nsid).find(|it| now.slot(*it).is_none());
        let nsid = nsid.ok_or_else(|| {
            refuse!(NAMESPACE_IDENTIFIER_UNAVAILABLE, NSID, "all {} NSIDs are in use", topology.settings.max_nsid)
        })?;
        // Unless the topology says otherwise, a group of its own: it reaches nothing.
        let known = topology.groups();
        let group =
            topology.settings.new_namespace_group.or_else(|| (1..).find(|it| !known.contains(it))).unwrap_or_default();
        let (kind, size, block_size) = (Kind::default(), Some(size), Some(block_size));
        topology.namespaces.insert(
            nsid,
            NamespaceSpec {
                group,
                kind,
                size,
                file: None,
                file_key: String::new(),
                block_size,
                read_only: false,
                shared,
                raw: false,
            },
        );
        Ok(nsid)
    })
}

fn delete(controller: &Controller, nsid: u32) -> Result<Step, Refusal> {
    change(controller, "delete", Some(nsid), |draft, now| {
        let doomed = match nsid {
            BROADCAST => now.slots().collect(),
            _ => vec![controller.link.allocated(now, nsid)?],
        };
        for Slot { namespace, .. } in doomed {
            namespace.check_writable()?;
            draft.topology.delete(namespace.id);
        }
        draft.deleting = Some(controller.link.index);
        Ok(0)
    })
}

/// The entries before the first that fails take effect.
pub fn attach(controller: &mut Controller, command: &Command) -> Result<Step, Refusal> {
    let (detach, nsid) = (undoes(command)?, one_nsid(command)?);
    let list: ControllerList = prefix(controller.lane.bus.fetch(command, PAGE as u64)?);
    let mut failure = None;
    let done = change(controller, if detach { "detach" } else { "attach" }, Some(nsid), |draft, now| {
        let shared = controller.link.allocated(now, nsid)?.namespace.shared;
        let ids = list.ids.get(..list.count.into()).filter(|it| !it.is_empty());
        let ids =
            ids.ok_or_else(|| refuse!(CONTROLLER_LIST_INVALID, PRP1, "the list claims {} controllers", list.count))?;
        let mut edit = |id: u16| {
            let port = controller.link.subsystem.ports.iter().find(|it| it.id() == id && it.is_io());
            let port =
                port.ok_or_else(|| refuse!(CONTROLLER_LIST_INVALID, PRP1, "there is no I/O controller with ID {id}"))?;
            let (controllers, name) = (&mut draft.topology.controllers, &port.name);
            let elsewhere = controllers.iter().any(|it| it.name != *name && it.namespaces.contains(&nsid));
            let attached = &mut controllers[port.index].namespaces;
            if detach {
                ensure!(
                    attached.remove(&nsid),
                    NAMESPACE_NOT_ATTACHED,
                    NSID,
                    "namespace {nsid} is not attached to {name}"
                );
            } else {
                ensure!(
                    !attached.contains(&nsid),
                    NAMESPACE_ALREADY_ATTACHED,
                    NSID,
                    "namespace {nsid} is already attached to {name}"
                );
                ensure!(
                    shared || !elsewhere,
                    NAMESPACE_IS_PRIVATE,
                    NSID,
                    "namespace {nsid} is private, and attached to another controller"
                );
                attached.insert(nsid);
            }
            Ok(())
        };
        // The Error log gets the byte offset of the entry that failed.
        for (place, &id) in (1..).zip(ids) {
            match edit(id).map_err(|refusal| refusal.information(place * size_of_val(&id) as u64)) {
                Ok(()) => {}
                Err(refusal) if place == 1 => return Err(refusal),
                Err(refusal) => {
                    failure = Some(refusal);
                    break;
                }
            }
        }
        Ok(0)
    })?;
    failure.map_or(Ok(done), Err)
}
