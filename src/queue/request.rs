//! One command's way in (checks and faults) and out (completion, logs and trace).

use super::completion::Staged;
use super::pending::Wait;
use super::{DataOp, Job, Lane, Stake};
use crate::control;
use crate::diagnostics::{Check, Outcome, Refusal, Traced, refuse};
use crate::faults::{Action, Failure};
use crate::sets::{self, Kind};
use crate::subsystem::Tally;
use crate::threads::Work;
use crate::wire::command::{FUSE, PSDT};
use crate::wire::logs::ErrorEntry;
use crate::wire::status::*;
use crate::wire::{Command, Completion, Status};
use std::time::Instant;

/// A command that has been taken from its queue.
#[derive(Clone, Copy)]
pub struct Request {
    pub command: Command,
    pub sq: u16,
    owns_id: bool,
    /// Only when tracing.
    started: Option<Instant>,
    /// The source range at which a fault stops this copy.
    pub fail_at: Option<(u8, Failure)>,
    /// Whether the sync that a read with FUA needs is done.
    pub synced: bool,
    pub tally: Tally,
}

impl Request {
    #[inline]
    pub(super) fn new(sq: u16, command: Command) -> Self {
        Self { command, sq, owns_id: false, started: None, fail_at: None, synced: false, tally: Tally::default() }
    }
}

/// How a command goes on after its handler.
pub enum Step {
    Done(u64),
    Data(DataOp),
    Job(Box<Job>),
    /// Its handler is to be called, or called once more.
    Run {
        synced: bool,
    },
    /// An event request, which waits for an event.
    Hold,
}

impl Step {
    pub const DONE: Result<Self, Refusal> = Ok(Self::Done(0));
}

impl Lane {
    /// Takes the command, which is at the head of its queue. Says whether it is to be run now.
    #[inline(always)]
    pub(super) fn admit(&mut self, request: &mut Request) -> bool {
        let Some(sq) = &mut self.sqs[usize::from(request.sq)] else { return false };
        request.owns_id = sq.take(request.command.cid());
        let is_plain = request.owns_id && !request.command.is_set(FUSE) && !request.command.is_set(PSDT);
        (is_plain && self.link.subsystem.tracer.is_none() && self.snapshot.faults.is_empty()) || self.examine(request)
    }

    #[inline(never)]
    fn examine(&mut self, request: &mut Request) -> bool {
        request.started = self.link.subsystem.tracer.is_some().then(Instant::now);
        if !request.owns_id {
            // A controller need not detect this, and hardware mostly does not. SPDK relies on that.
            let cause = format!("command ID {} is still in use on queue {}", request.command.cid(), request.sq);
            self.link.mistake(Check::CommandIdInUse, &cause);
        }
        if let Err(refusal) = check_header(request) {
            self.complete(request, Err(refusal));
            return false;
        }
        self.snapshot.faults.is_empty() || self.apply_faults(*request).map(|passed| *request = passed).is_some()
    }

    /// The first rule that fires decides.
    #[cold]
    fn apply_faults(&mut self, mut request: Request) -> Option<Request> {
        let (namespace, index) = (self.snapshot.slot(request.command.nsid()).map(|it| &*it.namespace), self.link.index);
        let fires = |it: &&crate::subsystem::Fault| {
            it.rule.fires(index, request.sq == 0, namespace, &request.command, &mut self.bus)
        };
        let Some(fault) = self.snapshot.faults.iter().find(fires).cloned() else { return Some(request) };
        let (id, cid) = (fault.id, request.command.cid());
        self.link.trace("fault", || serde_json::json!({"fault": id, "sq": request.sq, "cid": cid}));
        match fault.rule.action.clone() {
            Action::Fail(Failure { status, retry }) => {
                self.complete(&request, Err(Refusal::new(status, format!("injected by fault {id}")).retry(retry)));
            }
            Action::FailAtRange(range, failure) => {
                request.fail_at = Some((range, failure));
                return Some(request);
            }
            Action::Delay(time) => _ = self.park(request, Wait::Until(Instant::now() + time)),
            Action::Drop => _ = self.park(request, Wait::Forever),
            Action::Fatal => {
                self.link.fail(format_args!("injected by fault {id}"));
                self.park(request, Wait::Forever);
            }
            Action::Change(change) => {
                let link = self.link.clone();
                let job = Job::new(Work::Short, Stake::Data, move |_| {
                    if let Err(cause) = control::inject(&link.subsystem, &change) {
                        link.port()
                            .log
                            .log(log::Level::Warn, format_args!("fault {id} could not change the topology: {cause}"));
                    }
                    Ok(Step::Run { synced: false })
                });
                self.start_job(request, job);
            }
        }
        None
    }

    /// Acts on what a command's handler returned.
    #[inline(always)]
    pub fn settle(&mut self, request: &Request, step: Result<Step, Refusal>) {
        match step {
            Ok(Step::Done(result)) if request.started.is_none() => self.stage(request, result, SUCCESS.0),
            step => self.settle_slowly(request, step),
        }
    }

    #[inline(never)]
    fn settle_slowly(&mut self, request: &Request, step: Result<Step, Refusal>) {
        match step {
            Ok(Step::Done(result)) => self.complete(request, Ok(result)),
            Ok(Step::Data(op)) => self.start_data(*request, op),
            Ok(Step::Job(job)) => self.start_job(*request, *job),
            Ok(Step::Run { synced }) => _ = self.park(Request { synced, ..*request }, Wait::Until(Instant::now())),
            Ok(Step::Hold) => _ = self.park(*request, Wait::Event),
            Err(refusal) => self.complete(request, Err(refusal)),
        }
    }

    /// This is the one place where a refusal becomes a status.
    pub(super) fn complete(&mut self, request: &Request, outcome: Outcome) {
        let Some(sq) = &self.sqs[usize::from(request.sq)] else { return };
        let (result, status) = match &outcome {
            Ok(result) => (*result, SUCCESS.0),
            Err(refusal) => {
                let status = refusal.status.0 << 1 | if refusal.retry { 0 } else { Completion::DO_NOT_RETRY };
                self.report(request, refusal, status, sq.spec.cq);
                (refusal.result.into(), status)
            }
        };
        if request.started.is_some() {
            let refusal = outcome.err();
            let status = refusal.as_ref().map_or(SUCCESS, |refusal| refusal.status);
            self.trace(request, Some(status), result, refusal.map(|refusal| refusal.cause.clone()));
        }
        self.stage(request, result, status);
    }

    /// `status` is the entry's whole field, without the phase.
    #[inline(always)]
    fn stage(&mut self, request: &Request, result: u64, status: u16) {
        let Some(sq) = &self.sqs[usize::from(request.sq)] else { return };
        let entry =
            Completion { result, sq_head: sq.head as u16, sq_id: request.sq, cid: request.command.cid(), status };
        if request.sq != 0 {
            self.link.port().health.counters[self.thread].count(request.tally);
        }
        if let Some(cq) = &mut self.cqs[usize::from(sq.spec.cq)] {
            cq.staged.push_back(Staged { entry, owns_id: request.owns_id });
            self.owing.insert(sq.spec.cq);
        }
    }

    #[cold]
    fn report(&self, request: &Request, refusal: &Refusal, status: u16, cq: u16) {
        let (port, command, kind) = (self.link.port(), &request.command, self.kind_of(request));
        let phase = self.cqs[usize::from(cq)].as_ref().is_some_and(|it| it.next_phase());
        port.health.record_error(ErrorEntry {
            sq_id: request.sq,
            cid: command.cid(),
            status: status | u16::from(phase),
            location: refusal.field.map_or(u16::MAX, |it| it.location()),
            lba: refusal.lba,
            information: refusal.information,
            nsid: command.nsid(),
            csi: if request.sq == 0 { 0 } else { kind.set().csi },
            opcode: command.opcode(),
            ..ErrorEntry::default()
        });
        // A miscompare is the answer to a question, not damage.
        if refusal.status.0 >> 8 == 2 && refusal.status != COMPARE_FAILURE {
            port.health.media_errors.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
        }
        refusal.check.inspect(|&check| self.link.count(check, &refusal.cause));
        // The user must hear of a failing disk without having asked.
        let level = if refusal.from_storage { log::Level::Warn } else { log::Level::Info };
        if log::log_enabled!(level) {
            let name = sets::op(request.sq == 0, kind, command.opcode())
                .map_or(format!("opcode {:02X}h", command.opcode()), |it| it.name.into());
            let check = refusal.check.map(|it| format!(" [{it}]")).unwrap_or_default();
            let (nsid, status, cause) = (command.nsid(), refusal.status, &refusal.cause);
            let on = if nsid == 0 || nsid == u32::MAX { String::new() } else { format!(" on namespace {nsid}") };
            port.log.log(
                level,
                format_args!("{name}{on} refused with {status} {}: {cause}{check}", sets::status_name(status)),
            );
        }
    }

    pub(super) fn trace(&self, request: &Request, status: Option<Status>, result: u64, cause: Option<String>) {
        if let (Some(tracer), Some(started)) = (&self.link.subsystem.tracer, request.started) {
            let (controller, kind) = (self.link.index, self.kind_of(request));
            tracer.command(Traced {
                controller,
                sq: request.sq,
                kind,
                command: request.command,
                status,
                result,
                cause,
                started,
            });
        }
    }

    fn kind_of(&self, request: &Request) -> Kind {
        self.snapshot.slot(request.command.nsid()).map(|it| it.namespace.kind).unwrap_or_default()
    }
}

/// Dword 0, which every command shares.
#[inline]
fn check_header(request: &Request) -> Result<(), Refusal> {
    let Request { command, sq, .. } = request;
    if command.is_set(FUSE) {
        return Err(refuse!(INVALID_FIELD, FUSE, "fused commands are not supported"));
    }
    match (command.get(PSDT), sq) {
        (0, _) | (1 | 2, 1..) => Ok(()),
        (3, _) => Err(refuse!(INVALID_FIELD, PSDT, "PSDT 11b is reserved").check(Check::BadSgl)),
        _ => Err(refuse!(INVALID_FIELD, PSDT, "admin commands on PCIe take PRPs, not SGLs").check(Check::BadSgl)),
    }
}
