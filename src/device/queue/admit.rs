//! A command's way in: the checks that every command gets, and fault rules.

use super::pending::Wait;
use super::{Job, QueueSet, Request, Step, Touches};
use crate::device::connection::Connection;
use crate::device::diagnostics::{Blame, Check, Refusal, refuse};
use crate::device::subsystem::{Fault, Origin};
use crate::spec::command::{FUSE, PSDT};
use crate::spec::status::INVALID_FIELD;
use crate::topology::{Action, Change, PowerCut};
use crate::util::threads::Work;
use serde_json::json;
use std::sync::Arc;
use std::time::Instant;

impl QueueSet {
    /// Takes the command, which is at the head of its queue. Says whether it is to be run now; if
    /// not, it has been refused or parked.
    #[inline(always)]
    pub(super) fn admit(&mut self, request: &mut Request) -> bool {
        let Some(sq) = &mut self.sqs[usize::from(request.sq)] else { return false };
        request.owns_id = sq.take(request.command.cid());
        let is_usual = request.owns_id && !request.command.is_set(FUSE) && has_fit_pointers(request);
        let is_unwatched = self.connection.subsystem.tracer.is_none() && self.snapshot.faults.is_empty();
        (is_usual && is_unwatched) || self.examine(request)
    }

    /// The rest of [`Self::admit`], which most commands do not need.
    #[inline(never)]
    fn examine(&mut self, request: &mut Request) -> bool {
        request.started = self.connection.subsystem.tracer.is_some().then(Instant::now);
        let second = match self.check_headers(request) {
            Ok(second) => second,
            Err(refusal) => {
                self.complete(request, Err(refusal));
                return false;
            }
        };
        if let Some(fault) = self.firing_fault(request) {
            return self.inject(&fault, request, None);
        }
        match second.and_then(|second| self.firing_fault(&second)) {
            Some(fault) => self.inject(&fault, request, second),
            None => true,
        }
    }

    /// Checks dword 0, which every command shares. Gives the second command of a fused pair.
    fn check_headers(&mut self, request: &mut Request) -> Result<Option<Request>, Refusal> {
        let second = request.command.is_set(FUSE).then(|| self.take_second(request)).transpose();
        let taken = [&*request].into_iter().chain(second.iter().flatten());
        for Request { command, sq, .. } in taken.filter(|taken| !taken.owns_id) {
            // A controller need not detect this, and hardware mostly does not. SPDK relies on that.
            let cause = format!("command ID {} is still in use on queue {sq}", command.cid());
            self.connection.reporter().mistake(Check::CommandIdInUse, &cause);
        }
        let second = second?;
        check_pointers(request)?;
        second.iter().try_for_each(check_pointers).map_err(|refusal| refusal.blame(Blame::Both))?;
        Ok(second)
    }

    /// The first rule that fires decides, and those after it do not see the command.
    fn firing_fault(&mut self, request: &Request) -> Option<Arc<Fault>> {
        let (controller, command) = (&*self.connection.controller, &request.command);
        let namespace = self.snapshot.namespace(command.nsid());
        let mut faults = self.snapshot.faults.iter();
        faults.find(|fault| fault.fires(controller, request.is_admin(), namespace, command, &mut self.bus)).cloned()
    }

    /// Does what the rule says, and says whether the command is still to be run now. If it has fired on `second`,
    /// which is fused to `request`, a status is that one's alone, and anything else is done to both.
    #[cold]
    fn inject(&mut self, fault: &Fault, request: &mut Request, second: Option<Request>) -> bool {
        let (id, cid) = (fault.id, second.unwrap_or(*request).command.cid());
        self.connection.reporter().trace("fault", || json!({"fault": id, "sq": request.sq, "cid": cid}));
        match &fault.rule.action {
            &Action::Fail(failure) if second.is_some() => {
                request.fail_at = Some((1, failure));
                return true;
            }
            Action::Corrupt(_) => {
                request.corrupted_by = id;
                return true;
            }
            Action::Patch(patch) => {
                self.bus.patch = Some((request.command, patch.clone()));
                return true;
            }
            &Action::Fail(failure) => {
                self.complete(request, Err(Refusal::injected(failure, format!("injected by fault {id}"))));
            }
            &Action::FailAtRange(range, failure) => {
                request.fail_at = Some((range, failure));
                return true;
            }
            &Action::Delay(time) => {
                self.park(*request, Wait::Until(Instant::now() + time, Some(id)));
            }
            Action::Drop => {
                self.park(*request, Wait::Forever(id));
            }
            Action::Fatal => {
                self.connection.run_state.fail(format_args!("injected by fault {id}"));
                self.park(*request, Wait::Forever(id));
            }
            &Action::PowerCut(cut) => return self.cut_power(id, cut, request),
            Action::Change(change) => self.start_job(*request, self.change_first(id, change.clone())),
        }
        false
    }

    /// Says whether the command is still to be run, which it is only if the cut cannot be made.
    fn cut_power(&mut self, fault: u64, cut: PowerCut, request: &Request) -> bool {
        let Connection { subsystem, run_state, .. } = &*self.connection;
        if let Err(cause) = subsystem.cut_power(Origin::Guest, cut)
            && !subsystem.supply.is_off()
        {
            self.connection
                .reporter()
                .log(log::Level::Warn, format_args!("fault {fault} could not cut the power: {cause}"));
            return true;
        }
        // The commands that follow it in its burst are not run either.
        run_state.set_running(false);
        self.park(*request, Wait::Forever(fault));
        false
    }

    /// A job that changes the topology, and then has the command run. It has a guest's rights, as a
    /// guest may have written the rule.
    fn change_first(&self, fault: u64, change: Change) -> Job {
        let (subsystem, reporter) = (self.connection.subsystem.clone(), self.connection.controller.reporter.clone());
        Job::new(Work::Short, Touches::Namespaces, move |_| {
            if let Err(cause) = subsystem.edit(Origin::Guest, &change) {
                reporter.log(log::Level::Warn, format_args!("fault {fault} could not change the topology: {cause}"));
            }
            Ok(Step::Run { synced: false })
        })
    }
}

#[inline]
fn has_fit_pointers(request: &Request) -> bool {
    request.command.get(PSDT) <= if request.is_admin() { 0 } else { 2 }
}

fn check_pointers(request: &Request) -> Result<(), Refusal> {
    match request.command.get(PSDT) {
        _ if has_fit_pointers(request) => Ok(()),
        3 => Err(refuse!(INVALID_FIELD, PSDT, "PSDT 11b is reserved").check(Check::BadSgl)),
        _ => Err(refuse!(INVALID_FIELD, PSDT, "admin commands on PCIe take PRPs, not SGLs").check(Check::BadSgl)),
    }
}
