//! The Computational Programs command set: namespaces that run programs on memory namespaces.

mod builtin;
pub mod ebpf;
mod execute;
mod programs;
mod ranges;
pub mod wire;

use super::{CommandSet, IoCommand, Kind, nvm};
use crate::admin::{AdminCommand, Contents, IO_CONTROLLERS, Log};
use crate::controller::{Controller, one_nsid};
use crate::diagnostics::{Refusal, refuse};
use crate::queue::Step;
use crate::subsystem::{Namespace, Slot};
use crate::threads::lock;
use crate::topology::{Mistake, NamespaceSpec, Place, Settings};
use crate::wire::Command;
use crate::wire::command::NSID;
use crate::wire::status::INVALID_NAMESPACE_OR_FORMAT;
use std::sync::{Arc, Mutex, MutexGuard};
use wire::*;
use zerocopy::IntoBytes;

/// One compute namespace's programs and range sets. All its controllers share them, and a reset keeps them.
#[derive(Default)]
struct State {
    programs: programs::Programs,
    sets: ranges::Sets,
}

pub static SET: CommandSet = CommandSet {
    csi: CSI,
    kind_name: "compute",
    // A controller with this command set must support reachability.
    supported: |settings| settings.reachability,
    validate,
    new_state: || Arc::new(Mutex::new(State::default())),
    io: &[IoCommand::reading(&EXECUTE, execute::execute, 0), IoCommand::reading(&nvm::wire::FLUSH, |_| Step::DONE, 0)],
    admin: &[
        AdminCommand::new(&LOAD, programs::load, IO_CONTROLLERS),
        AdminCommand::new(&ACTIVATION, programs::activate, IO_CONTROLLERS),
        AdminCommand::new(&RANGE_SET, ranges::manage, IO_CONTROLLERS),
    ],
    logs: &[
        Log::of_namespace(LOG_PROGRAMS, |it| Contents::of(&*state(target(it.controller, it.command)?)?.programs.log())),
        Log::of_namespace(LOG_RANGE_SETS, |it| {
            Contents::of(&*state(target(it.controller, it.command)?)?.sets.log(it.command))
        }),
        Log::of_namespace(LOG_TYPES, |it| {
            drop(state(target(it.controller, it.command)?)?);
            Contents::of(&Types { count: 1, kind: TYPE_EBPF, version: 1, ..Types::default() })
        }),
    ],
    statuses: STATUS_NAMES,
    identify_controller: || VERSION.as_bytes().into(),
    identify_namespace,
    touches: |_, _, _, _| false,
};

fn validate(place: Place, spec: &NamespaceSpec, settings: &Settings) -> Result<(), Mistake> {
    super::validate_blockless(place, spec)?;
    place.check(spec.size.is_none(), "size", format_args!("is a compute namespace, which takes no size"))?;
    place.check(settings.reachability, "kind", format_args!("is a compute namespace, which needs reachability = true"))
}

fn identify_namespace(_: Option<&Namespace>) -> Vec<u8> {
    let data = wire::Namespace {
        max_active: programs::MAX_ACTIVE as u16,
        max_sets: ranges::MAX_SETS,
        range_granularity: ranges::GRANULE.ilog2() as u16,
        max_ranges: ranges::MAX_RANGES as u8,
        max_program_mib: (programs::MAX_TOTAL >> 20) as u64,
        load_granularity: programs::GRANULE.ilog2() as u8,
        ..wire::Namespace::default()
    };
    data.as_bytes().into()
}

/// The namespace that an admin command names.
fn target<'a>(controller: &'a Controller, command: &Command) -> Result<&'a Slot, Refusal> {
    controller.link.active(&controller.lane.snapshot, one_nsid(command)?)
}

fn state(slot: &Slot) -> Result<MutexGuard<'_, State>, Refusal> {
    let Namespace { id, kind, state, .. } = &*slot.namespace;
    let wanted = Kind::of(&SET);
    state.downcast_ref().map(lock).ok_or_else(|| {
        refuse!(INVALID_NAMESPACE_OR_FORMAT, NSID, "namespace {id} is a {kind} namespace, not a {wanted} one")
    })
}
