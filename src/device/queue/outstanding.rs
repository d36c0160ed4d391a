//! A queue set's answer to the question of what it has not completed, and why.

use super::pass::{MAX_HELD, MAX_RUNNING, MAX_WEIGHT};
use super::pending::Wait;
use super::submission::SubmissionQueue;
use super::{QueueSet, Request};
use crate::device::connection::Halt;
use crate::device::subsystem::{Completions, Outstanding, OutstandingCommand, Submissions};
use crate::spec;
use std::time::Instant;

impl QueueSet {
    #[cold]
    pub(super) fn outstanding(&mut self) -> Outstanding {
        // The thread may have slept since it last read the doorbells.
        for id in self.live_sqs.iter() {
            self.read_tail(id);
        }
        for id in self.live_cqs.iter() {
            self.read_head(id);
        }
        let commands = self.pending.commands.iter().filter_map(|(_, (request, wait))| self.describe(request, wait));
        let submissions = self.sqs.iter().flatten().filter(|sq| sq.waiting() > 0 || sq.broken);
        let completions = self.cqs.iter().flatten().filter(|cq| cq.unconsumed() > 0 || !cq.staged.is_empty());
        Outstanding {
            commands: commands.take(Outstanding::MOST_LISTED).collect(),
            count: self.pending.commands.len() - self.event_requests(),
            event_requests: self.event_requests(),
            submissions: submissions
                .map(|sq| Submissions { sq: sq.spec.id, unfetched: sq.waiting(), cause: self.why_unfetched(sq) })
                .collect(),
            completions: completions
                .map(|cq| Completions { cq: cq.spec.id, unconsumed: cq.unconsumed(), unposted: cq.staged.len() })
                .collect(),
            ..Outstanding::default()
        }
    }

    /// None for an event request.
    fn describe(&self, request: &Request, wait: &Wait) -> Option<OutstandingCommand> {
        let now = Instant::now();
        let (state, fault, cause) = match *wait {
            Wait::Event => return None,
            Wait::Forever(id) => ("dropped", Some(id), format!("dropped by fault {id}")),
            Wait::Until(time, Some(id)) if time > now => {
                ("delayed", Some(id), format!("delayed by fault {id}, for another {:.1?}", time - now))
            }
            Wait::Until(..) | Wait::Reply(..) => {
                ("ready", None, self.why_stopped().unwrap_or("it waits for its turn").into())
            }
            Wait::First => ("fused", None, "it waits for the first command of its fused pair".into()),
            Wait::Running(ref running) if running.orphaned => {
                ("running", None, "still running, though its queue was deleted or reset".into())
            }
            Wait::Running(_) => ("running", None, "running".into()),
        };
        let Request { command, sq, .. } = *request;
        let (cid, opcode, nsid) = (command.cid(), command.opcode(), command.nsid());
        let name = spec::op(request.is_admin(), self.kind_of(request), opcode).map(|op| op.name);
        Some(OutstandingCommand { sq, cid, opcode, name, nsid, state, cause, fault })
    }

    /// Why [`Self::takes_commands`] is false, if it is.
    fn why_stopped(&self) -> Option<&'static str> {
        let (subsystem, run_state) = (&self.connection.subsystem, &self.connection.run_state);
        first_that_holds([
            (subsystem.supply.is_off(), "the power is off"),
            (run_state.is_fatal(), "the controller has a fatal status"),
            (!run_state.is_running(), "the controller is disabled or shut down"),
            (self.halt == Some(Halt::NoBusMaster), "Bus Master Enable is cleared"),
            (self.halt == Some(Halt::PoweredDown), "the function is in D3hot"),
            (self.connection.owes_reset(), "the subsystem is being reset"),
            (subsystem.is_paused(), "the subsystem is paused to activate firmware"),
        ])
    }

    fn why_unfetched(&self, sq: &SubmissionQueue) -> Option<&'static str> {
        let is_full = self.cqs[usize::from(sq.spec.cq)].as_ref().is_some_and(|cq| cq.room() == 0);
        let is_busy = sq.running >= MAX_RUNNING || sq.held >= MAX_HELD || self.pending.weight >= MAX_WEIGHT;
        self.why_stopped().or(first_that_holds([
            (sq.broken, "the queue was given an invalid doorbell value, and takes no more"),
            (sq.stalled, "the queue's memory is not mapped"),
            (is_full, "its completion queue is full"),
            (is_busy, "too many commands are outstanding"),
        ]))
    }
}

fn first_that_holds<const N: usize>(causes: [(bool, &'static str); N]) -> Option<&'static str> {
    causes.into_iter().find_map(|(holds, cause)| holds.then_some(cause))
}
