//! A fault rule that has been checked: which commands it matches, and what it does to them.
//! How often it has fired is the running subsystem's to count.

use super::{Change, FaultSpec, PowerCut, Topology};
use crate::spec::admin::{CNS, FID, GET_FEATURES, GET_LOG_PAGE, IDENTIFY, LID, SET_FEATURES};
use crate::spec::{self, Command, Field, Kind, Op, Status, memory, nvm, zoned};
use crate::util::value::{self, number, quote};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

/// Do Not Retry, where nvme-cli shows it in a status.
const DNR: u16 = 0x4000;
/// The commands that have source ranges.
const COPIES: [Op; 2] = [nvm::COPY, memory::COPY];
/// The commands that store protection information, or give it to the host.
const CARRIERS: [Op; 5] = [nvm::READ, nvm::WRITE, nvm::WRITE_ZEROES, nvm::COPY, zoned::APPEND];
/// The commands that return a structure which the device makes up at once. The first three are admin commands.
const REPORTERS: [Op; 5] = [IDENTIFY, GET_LOG_PAGE, GET_FEATURES, nvm::RESERVATION_REPORT, nvm::MANAGEMENT_RECEIVE];

/// Bytes, each with its offset in a command's data.
pub type Patch = Arc<[(usize, u8)]>;

#[derive(Clone)]
pub enum Action {
    Fail(Failure),
    /// Lets a copy finish the ranges before this one.
    FailAtRange(u8, Failure),
    Delay(Duration),
    Drop,
    Fatal,
    Change(Change),
    Corrupt(Damage),
    Patch(Patch),
    PowerCut(PowerCut),
}

/// The field of the protection information that a fault spoils.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Damage {
    Guard,
    ApplicationTag,
    ReferenceTag,
    StorageTag,
}

#[derive(Clone, Copy)]
pub struct Failure {
    pub status: Status,
    pub retry: bool,
    /// Which of the retry delays it asks for, from 1, or 0 for none.
    pub delay: u8,
}

enum Opcode {
    Any,
    Number(u8),
    /// I/O opcodes repeat between command sets; names do not.
    Named(&'static str),
}

pub struct FaultRule {
    pub spec: FaultSpec,
    controller: Option<usize>,
    admin: bool,
    opcode: Opcode,
    /// A command must touch one of these.
    pub blocks: Option<RangeInclusive<u64>>,
    pub action: Action,
}

/// The key at fault, and why.
type Wrong = (&'static str, String);

fn wrong<T>(key: &'static str, cause: &str) -> Result<T, Wrong> {
    Err((key, cause.into()))
}

impl FaultRule {
    pub fn new(spec: &FaultSpec, topology: &Topology) -> Result<Self, Wrong> {
        let texts = [&spec.controller, &spec.opcode, &spec.lba, &spec.delay, &spec.change, &spec.patch];
        if texts.into_iter().flatten().any(|text| text.len() > 4096) {
            return wrong("change", "a fault's values are past the limit of 4096 bytes");
        }
        let (opcode, admin) = opcode(spec)?;
        for (key, _, ops, _) in selectors(spec) {
            if !(admin && ops.iter().any(|op| opcode.may_be(op))) || selectors(spec).count() > 1 {
                return wrong(key, &format!("{key} matches {} only, and the opcode is another", names(ops)));
            }
        }
        let reporters = if admin { &REPORTERS[..3] } else { &REPORTERS[3..] };
        if spec.patch.is_some() && !reporters.iter().any(|op| opcode.may_be(op)) {
            return wrong("patch", &format!("patch goes with {}", names(&REPORTERS)));
        }
        if spec.lba.is_some() && admin {
            return wrong("lba", "lba matches I/O commands only");
        }
        if let (Some(_), Opcode::Named(name)) = (&spec.lba, &opcode)
            && !has_blocks(name)
        {
            return wrong("lba", &format!("{name} has no blocks, so lba would never match"));
        }
        if spec.at_range.is_some() && (spec.status.is_none() || admin || !COPIES.iter().any(|op| opcode.may_be(op))) {
            return wrong("at_range", "at_range goes with a status, and with copy or memory-copy");
        }
        if let Some(delay) = spec.retry_delay {
            let offered = topology.settings.hardware.retry_delays.iter().filter(|delay| **delay > 0).count();
            if spec.status.is_none_or(|status| status & DNR != 0) {
                return wrong("retry_delay", "retry_delay goes with a status that is without Do Not Retry");
            }
            if !(1..=offered).contains(&delay.into()) {
                let cause = format!("there is no retry delay {delay}: the topology's retry_delays has {offered}");
                return wrong("retry_delay", &cause);
            }
        }
        if spec.corrupt.is_some() && (admin || !CARRIERS.iter().any(|op| opcode.may_be(op))) {
            return wrong("corrupt", "corrupt goes with read, write, write-zeroes, copy or zone-append");
        }
        if spec.probability.is_some_and(|probability| !(0.0..=1.0).contains(&probability)) {
            return wrong("probability", "a probability is a number from 0 to 1");
        }
        if spec.seed.is_some() && spec.probability.is_none() && !spec.power_cut {
            return wrong("seed", "a seed goes with a probability; without one the rule would always fire");
        }
        if spec.keep.is_some() && !spec.power_cut {
            return wrong("keep", "keep goes with power_cut");
        }
        Ok(Self {
            controller: spec
                .controller
                .as_deref()
                .map(|name| topology.controller(name))
                .transpose()
                .map_err(|cause| ("controller", cause))?,
            admin,
            opcode,
            blocks: spec.lba.as_deref().map(blocks).transpose().map_err(|cause| ("lba", cause))?,
            action: action(spec)?,
            spec: spec.clone(),
        })
    }

    /// How often it may fire. A guest that is booted again would never get past a power cut that always did.
    pub fn most_firings(&self) -> u64 {
        let is_once = matches!(self.action, Action::PowerCut(_)) && self.spec.probability.is_none();
        self.spec.count.unwrap_or(if is_once { 1 } else { u64::MAX })
    }

    /// Whether a command matches in all but its blocks. `kind` is that of its namespace.
    pub fn matches(&self, controller: usize, admin: bool, kind: Kind, command: &Command) -> bool {
        let name = spec::op(admin, kind, command.opcode()).map_or("", |op| op.name);
        let is_among = |ops: &[Op]| ops.iter().any(|op| op.name == name);
        self.admin == admin
            && self.controller.is_none_or(|wanted| wanted == controller)
            && self.opcode.admits(command.opcode(), name)
            && self.spec.nsid.is_none_or(|nsid| nsid == command.nsid())
            && selectors(&self.spec)
                .all(|(_, value, ops, field)| is_among(ops) && command.get(field) == u64::from(value))
            && (self.spec.at_range.is_none() || is_among(&COPIES))
            && (self.spec.corrupt.is_none() || is_among(&CARRIERS))
            && (self.spec.patch.is_none() || is_among(&REPORTERS))
    }
}

/// The matchers that the rule has on a field of some admin commands: the key, its value, the commands and the field.
fn selectors(spec: &FaultSpec) -> impl Iterator<Item = (&'static str, u8, &'static [Op], Field)> {
    let all: [(_, _, &[Op], _); 3] = [
        ("log", spec.log, &[GET_LOG_PAGE], LID),
        ("cns", spec.cns, &[IDENTIFY], CNS),
        ("feature", spec.feature, &[GET_FEATURES, SET_FEATURES], FID),
    ];
    all.into_iter().filter_map(|(key, value, ops, field)| Some((key, value?, ops, field)))
}

fn names(ops: &[Op]) -> String {
    ops.iter().map(|op| op.name).collect::<Vec<_>>().join(" or ")
}

fn patch(text: &str) -> Result<Patch, String> {
    let mut bytes = Vec::new();
    for run in text.split(',') {
        let unreadable = || format!("{} is not an offset and bytes in hexadecimal, such as 78=0100", quote(run));
        let (offset, digits) = run.split_once('=').ok_or_else(unreadable)?;
        let digits: Option<Vec<u32>> = digits.trim().chars().map(|digit| digit.to_digit(16)).collect();
        let digits = digits.filter(|digits| !digits.is_empty() && digits.len() % 2 == 0).ok_or_else(unreadable)?;
        bytes.extend(
            (number::<u32>(offset)? as usize..).zip(digits.chunks(2).map(|pair| (pair[0] << 4 | pair[1]) as u8)),
        );
    }
    Ok(bytes.into())
}

impl Opcode {
    fn admits(&self, code: u8, name: &str) -> bool {
        match self {
            Self::Any => true,
            Self::Number(wanted) => *wanted == code,
            Self::Named(wanted) => *wanted == name,
        }
    }

    fn may_be(&self, op: &Op) -> bool {
        self.admits(op.code, op.name)
    }
}

/// The opcode, and whether the rule is for the admin queue.
fn opcode(spec: &FaultSpec) -> Result<(Opcode, bool), Wrong> {
    let admin = spec.admin || selectors(spec).next().is_some();
    let Some(text) = &spec.opcode else { return Ok((Opcode::Any, admin)) };
    if let Ok(code) = number(text) {
        return Ok((Opcode::Number(code), admin));
    }
    match spec::ops().find(|(_, op)| op.name == value::fold(text)) {
        Some((false, op)) if spec.admin => Err(("admin", format!("{} is not an admin command", op.name))),
        Some((admin, op)) => Ok((Opcode::Named(op.name), admin)),
        None => {
            let hint = value::suggest(text, spec::ops().map(|(_, op)| op.name));
            Err(("opcode", format!("there is no command {}; {hint}", quote(text))))
        }
    }
}

/// Whether the I/O command of that name is about some blocks of its namespace.
fn has_blocks(name: &str) -> bool {
    let mut ops = Kind::ALL.into_iter().filter(|kind| kind.has_blocks()).flat_map(Kind::io_ops);
    ops.any(|op| op.name == name && nvm::names_blocks(op.code))
}

fn blocks(text: &str) -> Result<RangeInclusive<u64>, String> {
    let (first, last) = text.split_once("..").unwrap_or((text, text));
    let range = number(first)?..=number(last.trim_start_matches('='))?;
    if range.is_empty() { Err(format!("the blocks {} end before they start", quote(text))) } else { Ok(range) }
}

fn action(spec: &FaultSpec) -> Result<Action, Wrong> {
    let mut actions = Vec::new();
    if let Some(code) = spec.status {
        if code & Status::MASK == 0 || code & !(Status::MASK | DNR) != 0 {
            return wrong("status", "a status is a type and a code from 0x1 to 0x7ff, plus 0x4000 for Do Not Retry");
        }
        let failure = Failure {
            status: Status(code & Status::MASK),
            retry: code & DNR == 0,
            delay: spec.retry_delay.unwrap_or(0),
        };
        actions.push(spec.at_range.map_or(Action::Fail(failure), |range| Action::FailAtRange(range, failure)));
    }
    if let Some(text) = &spec.delay {
        if text.parse::<f64>().is_ok() {
            return wrong("delay", "a delay needs a unit, as in 800ms or 2s");
        }
        actions.push(Action::Delay(value::duration(text).map_err(|cause| ("delay", cause))?));
    }
    if let Some(words) = &spec.change {
        actions.push(match Change::parse(words).map_err(|cause| ("change", cause))? {
            Change::PowerCut(cut) => Action::PowerCut(cut),
            change => Action::Change(change),
        });
    }
    if spec.power_cut {
        actions.push(Action::PowerCut(PowerCut { keep: spec.keep.unwrap_or_default(), seed: spec.seed }));
    }
    if let Some(field) = &spec.corrupt {
        let fields = [
            ("guard", Damage::Guard),
            ("application-tag", Damage::ApplicationTag),
            ("reference-tag", Damage::ReferenceTag),
            ("storage-tag", Damage::StorageTag),
        ];
        actions.push(Action::Corrupt(value::keyword(field, &fields).map_err(|cause| ("corrupt", cause))?));
    }
    if let Some(text) = &spec.patch {
        actions.push(Action::Patch(patch(text).map_err(|cause| ("patch", cause))?));
    }
    actions.extend(spec.drop.then_some(Action::Drop));
    actions.extend(spec.fatal.then_some(Action::Fatal));
    match <[Action; 1]>::try_from(actions) {
        Ok([action]) => Ok(action),
        Err(_) => wrong(
            "status",
            "a fault needs exactly one of: status, delay, drop, fatal, change, corrupt, patch, power_cut",
        ),
    }
}
