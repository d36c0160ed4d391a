//! Fault rules: which commands they match, when they fire, and what they do.

use crate::dma::Bus;
use crate::sets::{self, nvm};
use crate::subsystem::Namespace;
use crate::topology::value::{self, number, quote};
use crate::topology::{Change, FaultSpec, Topology};
use crate::wire::admin::{GET_LOG_PAGE, LID};
use crate::wire::{Command, Status};
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// Do Not Retry, where nvme-cli shows it in a status.
const DNR: u16 = 0x4000;

#[derive(Clone)]
pub enum Action {
    Fail(Failure),
    /// Lets a copy finish the ranges before this one.
    FailAtRange(u8, Failure),
    Delay(Duration),
    Drop,
    Fatal,
    Change(Change),
}

#[derive(Clone, Copy)]
pub struct Failure {
    pub status: Status,
    pub retry: bool,
}

enum Opcode {
    Any,
    Number(u8),
    /// I/O opcodes repeat between command sets; names do not.
    Named(&'static str),
}

pub struct Rule {
    pub spec: FaultSpec,
    controller: Option<usize>,
    admin: bool,
    opcode: Opcode,
    blocks: Option<RangeInclusive<u64>>,
    pub action: Action,
    matched: AtomicU64,
    fired: AtomicU64,
}

/// The key at fault, and why.
type Wrong = (&'static str, String);

fn wrong<T>(key: &'static str, cause: &str) -> Result<T, Wrong> {
    Err((key, cause.into()))
}

impl Rule {
    pub fn new(spec: &FaultSpec, topology: &Topology) -> Result<Self, Wrong> {
        let texts = [&spec.controller, &spec.opcode, &spec.lba, &spec.delay, &spec.change];
        if texts.into_iter().flatten().any(|text| text.len() > 4096) {
            return wrong("change", "a fault's values are past the limit of 4096 bytes");
        }
        let (opcode, admin) = opcode(spec)?;
        if spec.log.is_some() && !(admin && opcode.may_be(GET_LOG_PAGE.code, GET_LOG_PAGE.name)) {
            return wrong("log", "log matches get-log-page only, and the opcode is another");
        }
        if spec.lba.is_some() && admin {
            return wrong("lba", "lba matches I/O commands only");
        }
        if let (Some(_), Opcode::Named(name)) = (&spec.lba, &opcode)
            && (*name == nvm::wire::FLUSH.name || nvm::SET.io.iter().all(|it| it.op.name != *name))
        {
            return wrong("lba", &format!("{name} has no blocks, so lba would never match"));
        }
        if spec.at_range.is_some()
            && (spec.status.is_none() || admin || !(opcode.may_be(0x19, "copy") || opcode.may_be(0x01, "memory-copy")))
        {
            return wrong("at_range", "at_range goes with a status, and with copy or memory-copy");
        }
        if spec.probability.is_some_and(|it| !(0.0..=1.0).contains(&it)) {
            return wrong("probability", "a probability is a number from 0 to 1");
        }
        if spec.seed.is_some() && spec.probability.is_none() {
            return wrong("seed", "a seed goes with a probability; without one the rule would always fire");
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
            matched: AtomicU64::new(0),
            fired: AtomicU64::new(0),
        })
    }

    /// Counts the command if it matches, and says whether the rule fires on it.
    pub fn fires(
        &self,
        controller: usize,
        admin: bool,
        namespace: Option<&Namespace>,
        command: &Command,
        bus: &mut Bus,
    ) -> bool {
        let kind = namespace.map(|it| it.kind).unwrap_or_default();
        let (spec, name) = (&self.spec, sets::op(admin, kind, command.opcode()).map_or("", |it| it.name));
        let matches = self.admin == admin
            && self.controller.is_none_or(|it| it == controller)
            && self.opcode.may_be(command.opcode(), name)
            && spec.nsid.is_none_or(|it| it == command.nsid())
            && spec.log.is_none_or(|it| name == GET_LOG_PAGE.name && u64::from(it) == command.get(LID))
            && (spec.at_range.is_none() || name.ends_with("copy"))
            && self
                .blocks
                .as_ref()
                .is_none_or(|it| namespace.is_some_and(|namespace| (kind.set().touches)(namespace, command, bus, it)));
        if !matches {
            return false;
        }
        let turn = self.matched.fetch_add(1, Relaxed);
        // The draw depends only on the seed and the turn, so a run can be repeated.
        let draw = || {
            fastrand::Rng::with_seed(fastrand::Rng::with_seed(spec.seed.unwrap_or(0)).u64(..).wrapping_add(turn)).f64()
        };
        turn >= spec.after.unwrap_or(0)
            && spec.probability.is_none_or(|it| draw() < it)
            && self
                .fired
                .fetch_update(Relaxed, Relaxed, |fired| (fired < spec.count.unwrap_or(u64::MAX)).then_some(fired + 1))
                .is_ok()
    }

    /// How many commands have matched, and on how many it has fired.
    pub fn tally(&self) -> (u64, u64) {
        (self.matched.load(Relaxed), self.fired.load(Relaxed))
    }
}

impl Opcode {
    fn may_be(&self, code: u8, name: &str) -> bool {
        match self {
            Self::Any => true,
            Self::Number(it) => *it == code,
            Self::Named(it) => *it == name,
        }
    }
}

/// The opcode, and whether the rule is for the admin queue.
fn opcode(spec: &FaultSpec) -> Result<(Opcode, bool), Wrong> {
    let admin = spec.admin || spec.log.is_some();
    let Some(text) = &spec.opcode else { return Ok((Opcode::Any, admin)) };
    if let Ok(code) = number(text) {
        return Ok((Opcode::Number(code), admin));
    }
    match sets::ops().find(|(_, op)| op.name == value::fold(text)) {
        Some((false, op)) if spec.admin => Err(("admin", format!("{} is not an admin command", op.name))),
        Some((admin, op)) => Ok((Opcode::Named(op.name), admin)),
        None => {
            let hint = value::suggest(text, sets::ops().map(|(_, op)| op.name));
            Err(("opcode", format!("there is no command {}; {hint}", quote(text))))
        }
    }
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
        let failure = Failure { status: Status(code & Status::MASK), retry: code & DNR == 0 };
        actions.push(spec.at_range.map_or(Action::Fail(failure), |range| Action::FailAtRange(range, failure)));
    }
    if let Some(text) = &spec.delay {
        if text.parse::<f64>().is_ok() {
            return wrong("delay", "a delay needs a unit, as in 800ms or 2s");
        }
        actions.push(Action::Delay(value::duration(text).map_err(|cause| ("delay", cause))?));
    }
    if let Some(words) = &spec.change {
        actions.push(Action::Change(Change::parse(words).map_err(|cause| ("change", cause))?));
    }
    actions.extend(spec.drop.then_some(Action::Drop));
    actions.extend(spec.fatal.then_some(Action::Fatal));
    match <[Action; 1]>::try_from(actions) {
        Ok([action]) => Ok(action),
        Err(_) => wrong("status", "a fault needs exactly one of: status, delay, drop, fatal, change"),
    }
}
