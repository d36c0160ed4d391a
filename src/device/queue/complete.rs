//! A command's way out: its outcome becomes a staged completion, and a refusal also an Error log
//! entry and a log line.

use super::completion::{CompletionQueue, Staged};
use super::pending::Wait;
use super::{QueueSet, Request, Step};
use crate::device::diagnostics::{Outcome, Refusal, Traced};
use crate::device::subsystem::Tally;
use crate::spec::logs::ErrorEntry;
use crate::spec::nvm::{DATASET_MANAGEMENT, SLBA, names_blocks};
use crate::spec::status::{COMPARE_FAILURE, DEALLOCATED_OR_UNWRITTEN_BLOCK, SUCCESS};
use crate::spec::{self, Completion, Kind, Status};
use crate::util::when;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

impl QueueSet {
    /// Acts on what a command's handler, or its job, has answered.
    #[inline(always)]
    pub fn advance(&mut self, request: &Request, step: Result<Step, Refusal>) {
        match step {
            Ok(Step::Done(result)) if request.started.is_none() => self.stage(request, result, SUCCESS.0),
            step => self.advance_slowly(request, step),
        }
    }

    /// All but an untraced success, kept out of line so that the loop over a burst stays small.
    #[inline(never)]
    fn advance_slowly(&mut self, request: &Request, step: Result<Step, Refusal>) {
        match step {
            Ok(Step::Done(result)) => self.complete(request, Ok(result)),
            Ok(Step::Data(op)) => self.start_data(*request, op),
            Ok(Step::Job(job)) => self.start_job(*request, *job),
            Ok(Step::Run { synced }) => {
                self.park(Request { synced, ..*request }, Wait::Until(Instant::now(), None));
            }
            Ok(Step::Reply(reply)) => {
                self.park(*request, Wait::Reply(Instant::now(), reply));
            }
            Ok(Step::Hold) => {
                self.park(*request, Wait::Event);
            }
            Err(refusal) => self.complete(request, Err(refusal)),
        }
    }

    /// This is the one place where a refusal becomes a status.
    pub(super) fn complete(&mut self, request: &Request, outcome: Outcome) {
        if let Some(key) = request.second {
            return self.complete_fused(request, key, outcome);
        }
        let Some(sq) = &self.sqs[usize::from(request.sq)] else { return };
        match outcome {
            Ok(result) => {
                self.trace(request, Some(SUCCESS), result, None);
                self.stage(request, result, SUCCESS.0);
            }
            Err(refusal) => {
                self.bus.patch = None;
                let more = when(refusal.information != 0, Completion::MORE);
                let status = refusal.status.0 << 1 | more | self.retry_bits(&refusal);
                self.record_error(request, &refusal, status, sq.spec.cq);
                let op = spec::op(request.is_admin(), self.kind_of(request), request.command.opcode());
                self.connection.reporter().explain(op, &request.command, &refusal);
                self.trace(request, Some(refusal.status), refusal.result.into(), Some(&refusal.cause));
                let tally = Tally { bytes_written: 0, ..request.tally };
                self.stage(&Request { tally, ..*request }, refusal.result.into(), status);
            }
        }
    }

    /// DNR and CRD. Only a host that has said that it knows of retry delays is asked for one.
    fn retry_bits(&self, refusal: &Refusal) -> u16 {
        let delay = if self.connection.features.takes_retry_delays.load(Relaxed) { refusal.delay } else { 0 };
        if refusal.retry { u16::from(delay) << Completion::RETRY_DELAY_SHIFT } else { Completion::DO_NOT_RETRY }
    }

    /// Leaves the completion for the next [`Self::publish`]. `status` is the entry's whole field, without the phase.
    #[inline(always)]
    fn stage(&mut self, request: &Request, result: u64, status: u16) {
        let Some(sq) = &self.sqs[usize::from(request.sq)] else { return };
        let entry =
            Completion { result, sq_head: sq.head as u16, sq_id: request.sq, cid: request.command.cid(), status };
        if !request.is_admin() {
            self.connection.controller.health.counters[self.thread].count(request.tally);
        }
        if let Some(cq) = &mut self.cqs[usize::from(sq.spec.cq)] {
            cq.staged.push_back(Staged { entry, owns_id: request.owns_id });
            self.owing.insert(sq.spec.cq);
        }
    }

    /// Tells the host: the Error Information log, and SMART's count of media errors.
    #[cold]
    fn record_error(&self, request: &Request, refusal: &Refusal, status: u16, cq: u16) {
        let (health, command) = (&self.connection.controller.health, &request.command);
        let phase = self.cqs[usize::from(cq)].as_ref().is_some_and(CompletionQueue::next_phase);
        let (nsid, opcode) = (refusal.nsid.unwrap_or(command.nsid()), command.opcode());
        let has_slba = !request.is_admin()
            && self.kind_of(request).has_blocks()
            && names_blocks(opcode)
            && opcode != DATASET_MANAGEMENT.code;
        // An image, or a fault rule, fails a command as a whole.
        let starts_failing =
            has_slba && refusal.nsid.is_none() && (refusal.from_storage || refusal.status.is_media_error());
        health.record_error(ErrorEntry {
            sq_id: request.sq,
            cid: command.cid(),
            status: status | u16::from(phase),
            location: refusal.field.map_or(u16::MAX, |field| field.location()),
            lba: refusal.lba.unwrap_or(when(starts_failing, command.get(SLBA))),
            information: refusal.information,
            nsid,
            csi: if request.is_admin() { 0 } else { self.kind_of(request).csi() },
            opcode,
            ..ErrorEntry::default()
        });
        // A miscompare and an unwritten block are answers to a question, not damage.
        let is_damage = refusal.status.is_media_error()
            && ![COMPARE_FAILURE, DEALLOCATED_OR_UNWRITTEN_BLOCK].contains(&refusal.status);
        health.media_errors.fetch_add(is_damage.into(), Relaxed);
        // Identify's NSID may be no more than where a list starts.
        let is_counted =
            !(self.connection.controller.is_onlooker || (request.is_admin() && opcode == spec::admin::IDENTIFY.code));
        if is_counted
            && let Some(membership) = self.snapshot.namespace(nsid).and_then(|namespace| namespace.membership.as_ref())
        {
            membership.group.counts.errors.fetch_add(1, Relaxed);
            membership.group.counts.media_errors.fetch_add(is_damage.into(), Relaxed);
        }
    }

    /// Traces a command that has ended; with no status, it never completed.
    pub(super) fn trace(&self, request: &Request, status: Option<Status>, result: u64, cause: Option<&str>) {
        if let (Some(tracer), Some(started)) = (&self.connection.subsystem.tracer, request.started) {
            tracer.command(Traced {
                controller: self.connection.controller.index,
                sq: Some(request.sq),
                kind: self.kind_of(request),
                command: request.command,
                status,
                result,
                cause: cause.map(String::from),
                started,
            });
        }
    }

    /// The kind of the command's namespace, which gives an I/O opcode its name.
    pub(super) fn kind_of(&self, request: &Request) -> Kind {
        self.snapshot.namespace(request.command.nsid()).map(|namespace| namespace.kind).unwrap_or_default()
    }
}
