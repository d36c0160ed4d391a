//! Features 7Dh, 7Eh and 7Fh, which a subsystem with a management endpoint must have (MI §6.5).

use super::features::Query;
use crate::device::commands::context::AdminContext;
use crate::device::diagnostics::{Refusal, ensure};
use crate::device::queue::Step;
use crate::device::subsystem::Namespaces;
use crate::device::upkeep::{Elements, HostMetadata};
use crate::spec::PAGE;
use crate::spec::admin::{EA, FID, fid};
use crate::spec::command::NSID;
use crate::spec::status::INVALID_NAMESPACE_OR_FORMAT;

/// A namespace does not inherit the value of one that had its NSID.
fn of_namespace(metadata: &HostMetadata, namespaces: Namespaces, nsid: u32) -> Elements {
    let found = metadata.namespaces.get(&nsid).filter(|(uuid, _)| namespaces.snapshot.has(nsid, *uuid));
    found.map(|(_, elements)| elements.clone()).unwrap_or_default()
}

/// Asked to generate a default value, the controller makes no strings, as it may.
pub fn get(query: &mut Query) -> Result<u32, Refusal> {
    let metadata = &query.values.metadata;
    let elements = match query.command.get(FID) as u8 {
        fid::ENHANCED_METADATA => &metadata.enhanced,
        fid::CONTROLLER_METADATA => &metadata.controller,
        _ => &of_namespace(metadata, query.namespaces, query.command.nsid()),
    };
    query.deliver(&elements.0, PAGE);
    Ok(0)
}

pub fn set(context: &mut AdminContext) -> Result<Step, Refusal> {
    let (command, namespaces, action) = (context.command, context.namespaces, context.command.get(EA));
    let (given, metadata) = (context.bus.fetch(command, PAGE as u64)?, &mut context.state.features.metadata);
    match command.get(FID) as u8 {
        fid::ENHANCED_METADATA => metadata.enhanced = metadata.enhanced.changed(action, given, true)?,
        fid::CONTROLLER_METADATA => metadata.controller = metadata.controller.changed(action, given, false)?,
        _ => {
            let nsid = command.nsid();
            ensure!(nsid != 0, INVALID_NAMESPACE_OR_FORMAT, NSID, "this feature is set for one namespace, or for all");
            let mut changed = Vec::new();
            for namespace in namespaces.named(nsid).map(|allocated| &allocated.namespace) {
                let elements = of_namespace(metadata, namespaces, namespace.id).changed(action, given, false)?;
                changed.push((namespace.id, (namespace.uuid, elements)));
            }
            metadata.namespaces.extend(changed);
        }
    }
    Step::DONE
}
