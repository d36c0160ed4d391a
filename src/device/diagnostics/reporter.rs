//! Where everything that one controller has to say goes: the log, the trace and the counts of host checks.

use super::checks::Checks;
use super::{Check, Limiter, Refusal, Tracer};
use crate::spec::{self, BROADCAST, Command, Op};
use serde_json::{Value, json};
use std::fmt;

pub struct Reporter {
    name: String,
    log: Limiter,
    pub checks: Checks,
    pub tracer: Option<Tracer>,
}

impl Reporter {
    pub fn new(name: &str, tracer: Option<Tracer>) -> Self {
        Self { name: name.into(), log: Limiter::new(name), checks: Checks::default(), tracer }
    }

    /// Logs a line under the controller's name, unless too many have come lately.
    pub fn log(&self, level: log::Level, line: fmt::Arguments) {
        self.log.log(level, line);
    }

    /// Traces an object of the given `type`, which is only built when there is a trace.
    pub fn trace(&self, kind: &str, object: impl FnOnce() -> Value) {
        if let Some(tracer) = &self.tracer {
            let mut object = object();
            object["type"] = kind.into();
            object["controller"] = self.name.as_str().into();
            tracer.other(object);
        }
    }

    /// Counts and traces a host's mistake, for which the caller writes the log line.
    pub fn count(&self, check: Check, cause: &str) {
        self.checks.raise(check);
        self.trace("check", || json!({"name": check.to_string(), "cause": cause}));
    }

    /// Tells the user of a refusal: a log line, and the host check if the mistake has a name.
    #[cold]
    pub fn explain(&self, op: Option<&Op>, command: &Command, refusal: &Refusal) {
        if let Some(check) = refusal.check {
            self.count(check, &refusal.cause);
        }
        // The user must hear of a failing disk without having asked.
        let level = if refusal.from_storage { log::Level::Warn } else { log::Level::Info };
        if !log::log_enabled!(level) {
            return;
        }
        let (opcode, nsid) = (command.opcode(), command.nsid());
        let name = op.map_or(format!("opcode {opcode:02X}h"), |op| op.name.into());
        let on = if nsid == 0 || nsid == BROADCAST { String::new() } else { format!(" on namespace {nsid}") };
        let check = refusal.check.map(|check| format!(" [{check}]")).unwrap_or_default();
        let (status, status_name, cause) = (refusal.status, spec::status_name(refusal.status), &refusal.cause);
        self.log(level, format_args!("{name}{on} refused with {status} {status_name}: {cause}{check}"));
    }

    /// Counts, traces and logs a mistake that no completion can tell the host of.
    #[cold]
    pub fn mistake(&self, check: Check, cause: &str) {
        self.count(check, cause);
        self.log(log::Level::Warn, format_args!("{cause} [{check}]"));
    }
}
