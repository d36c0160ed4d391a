//! The table of the Management Interface Command Set: what MI Figure 69 makes mandatory for a storage device.

use super::configuration::Configuration;
use super::request::{Answer, Rejection, Request};
use super::{health, structures, vpd};
use crate::device::subsystem::Subsystem;
use crate::spec::Command;
use crate::spec::mi::{kind, opcode, status};

type Handler = fn(&Subsystem, &mut Configuration, &Command) -> Answer;

const COMMANDS: [(u8, &str, Handler); 6] = [
    (opcode::READ_STRUCTURE, "read-data-structure", |subsystem, _, fields| structures::read(subsystem, fields)),
    (opcode::POLL_SUBSYSTEM, "subsystem-health-poll", |subsystem, _, fields| health::poll_subsystem(subsystem, fields)),
    (opcode::POLL_CONTROLLERS, "controller-health-poll", |subsystem, _, fields| {
        health::poll_controllers(subsystem, fields)
    }),
    (opcode::SET_CONFIGURATION, "configuration-set", |subsystem, configuration, fields| {
        configuration.set(subsystem, fields)
    }),
    (opcode::GET_CONFIGURATION, "configuration-get", |_, configuration, fields| configuration.get(fields)),
    (opcode::READ_VPD, "vpd-read", |subsystem, _, fields| vpd::read(subsystem, fields)),
];

fn find(request: &Request) -> Option<(u8, &'static str, Handler)> {
    COMMANDS.into_iter().find(|(opcode, ..)| *opcode == request.opcode())
}

pub fn name(request: &Request) -> &'static str {
    find(request).map_or("unknown", |(_, name, _)| name)
}

pub fn run(subsystem: &Subsystem, configuration: &mut Configuration, request: &Request) -> Answer {
    let unknown = || format!("NVMe-MI command {:02X}h is not supported", request.opcode());
    let (.., run) = find(request).ok_or_else(|| Rejection::new(status::INVALID_OPCODE, unknown()))?;
    request.check_length(kind::COMMAND_LENGTH)?;
    run(subsystem, configuration, &request.fields)
}
