//! Admin commands. One table both dispatches them and fills in what the controller advertises;
//! logs and features have a table each, to the same end.

mod control;
mod features;
mod identify;
mod logs;
mod namespaces;
mod queues;

pub use logs::{Contents, Log};

use crate::controller::{Controller, Link};
use crate::diagnostics::{Refusal, ensure, refuse};
use crate::options::DoorbellMode;
use crate::queue::Step;
use crate::sets::{COMMAND_SETS, CommandSet, Kind};
use crate::wire::admin::*;
use crate::wire::command::{NSID, OPCODE};
use crate::wire::logs::effect::INVENTORY_CHANGE;
use crate::wire::status::{EVENT_REQUEST_LIMIT_EXCEEDED, INVALID_FIELD, INVALID_OPCODE};
use crate::wire::{Command, Op, identify::Controller as Id};

const MAX_EVENT_REQUESTS: usize = 16;

/// What admin commands have set up. A reset replaces it with the default.
#[derive(Default)]
pub struct State {
    pub features: features::Values,
    pub queues: queues::Queues,
    exchanges: control::Exchanges,
    /// Whether any command has come since the controller was enabled.
    pub has_run: bool,
}

type Handler = fn(&mut Controller, &Command) -> Result<Step, Refusal>;
/// Whether a controller has some command, log or feature.
pub type Offered = fn(&Link) -> bool;

pub struct AdminCommand {
    pub op: &'static Op,
    pub run: Handler,
    pub offered: Offered,
    /// Whether the NSID field means anything to it (Base Figure 142). Its handler then checks it.
    uses_nsid: bool,
    /// Its effects in log 05h, and its bit of OACS.
    pub effects: u32,
    pub oacs: u16,
}

impl AdminCommand {
    /// A command that may name a namespace.
    pub const fn new(op: &'static Op, run: Handler, offered: Offered) -> Self {
        Self { op, run, offered, uses_nsid: true, effects: 0, oacs: 0 }
    }

    /// A command that is about the controller alone.
    const fn of_controller(op: &'static Op, run: Handler, offered: Offered) -> Self {
        Self { uses_nsid: false, ..Self::new(op, run, offered) }
    }

    pub const fn with_effects(self, effects: u32) -> Self {
        Self { effects, ..self }
    }

    pub const fn advertised(self, oacs: u16) -> Self {
        Self { oacs, ..self }
    }
}

pub const EVERYWHERE: Offered = |_| true;
pub const IO_CONTROLLERS: Offered = |link| link.port().is_io();
const TRAPPED: Offered = |link| link.port().is_io() && link.options.doorbells == DoorbellMode::Trapped;
const GUEST_CONTROL: Offered = |link| link.options.guest_control;

pub const COMMANDS: &[AdminCommand] = &[
    AdminCommand::of_controller(&DELETE_SQ, queues::delete_sq, IO_CONTROLLERS),
    AdminCommand::of_controller(&CREATE_SQ, queues::create_sq, IO_CONTROLLERS),
    AdminCommand::new(&GET_LOG_PAGE, logs::get, EVERYWHERE),
    AdminCommand::of_controller(&DELETE_CQ, queues::delete_cq, IO_CONTROLLERS),
    AdminCommand::of_controller(&CREATE_CQ, queues::create_cq, IO_CONTROLLERS),
    AdminCommand::new(&IDENTIFY, identify::identify, EVERYWHERE),
    AdminCommand::of_controller(&ABORT, queues::abort, EVERYWHERE),
    AdminCommand::new(&SET_FEATURES, features::set, EVERYWHERE),
    AdminCommand::new(&GET_FEATURES, features::get, EVERYWHERE),
    AdminCommand::of_controller(&EVENT_REQUEST, event_request, EVERYWHERE),
    AdminCommand::new(&NAMESPACE_MANAGEMENT, namespaces::manage, EVERYWHERE)
        .with_effects(INVENTORY_CHANGE)
        .advertised(Id::OACS_NAMESPACE_MANAGEMENT),
    AdminCommand::new(&NAMESPACE_ATTACHMENT, namespaces::attach, EVERYWHERE)
        .with_effects(INVENTORY_CHANGE)
        .advertised(Id::OACS_NAMESPACE_MANAGEMENT),
    AdminCommand::of_controller(&DOORBELL_BUFFER_CONFIG, queues::shadow_doorbells, TRAPPED)
        .advertised(Id::OACS_DOORBELL_BUFFER),
    AdminCommand::new(&CONTROL_SEND, control::send, GUEST_CONTROL).with_effects(INVENTORY_CHANGE),
    AdminCommand::new(&CONTROL_RECEIVE, control::receive, GUEST_CONTROL),
];

/// The command sets that the subsystem supports.
fn supported_sets(link: &Link) -> impl Iterator<Item = &'static CommandSet> {
    COMMAND_SETS.into_iter().filter(|set| (set.supported)(&link.subsystem.settings))
}

/// The Base commands and those of `sets`, as far as this controller offers them.
fn offered(
    link: &Link,
    sets: impl Iterator<Item = &'static CommandSet>,
) -> impl Iterator<Item = &'static AdminCommand> {
    COMMANDS.iter().chain(sets.flat_map(|set| set.admin)).filter(|it| (it.offered)(link))
}

pub fn execute(controller: &mut Controller, command: &Command) -> Result<Step, Refusal> {
    let (link, opcode) = (&controller.link, command.opcode());
    let sets = supported_sets(link).filter(|set| link.enables(Kind::of(set)));
    let found = offered(link, sets).find(|it| it.op.code == opcode);
    match found {
        Some(found) if !found.uses_nsid => no_nsid(command).and_then(|()| (found.run)(controller, command)),
        Some(found) => (found.run)(controller, command),
        None if opcode == CONTROL_SEND.code => {
            Err(refuse!(INVALID_OPCODE, OPCODE, "control from a guest needs serve --guest-control"))
        }
        None => Err(refuse!(INVALID_OPCODE, OPCODE, "this controller has no admin command {opcode:02X}h")),
    }
}

/// For a command that does not use the NSID field (Base Figure 92).
fn no_nsid(command: &Command) -> Result<(), Refusal> {
    let nsid = command.nsid();
    ensure!(nsid == 0, INVALID_FIELD, NSID, "it is about no namespace, so its NSID must be 0, not {nsid:#x}");
    Ok(())
}

fn event_request(controller: &mut Controller, _: &Command) -> Result<Step, Refusal> {
    let room = controller.lane.event_requests() < MAX_EVENT_REQUESTS;
    ensure!(room, EVENT_REQUEST_LIMIT_EXCEEDED, OPCODE, "{MAX_EVENT_REQUESTS} event requests are outstanding already");
    Ok(Step::Hold)
}
