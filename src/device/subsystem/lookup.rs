//! From an NSID to a namespace, as one controller sees them, with the status for each way in which that fails.

use super::{AllocatedNamespace, Namespace, Snapshot};
use crate::device::diagnostics::{Refusal, ensure, refuse};
use crate::spec::command::NSID;
use crate::spec::status::{INVALID_FIELD, INVALID_NAMESPACE_OR_FORMAT};
use crate::spec::{BROADCAST, Command, Kind};
use std::sync::Arc;

/// The NSID of a command that does not take the broadcast value (Base Figure 92).
#[inline]
pub fn one_nsid(command: &Command) -> Result<u32, Refusal> {
    ensure!(command.nsid() != BROADCAST, INVALID_FIELD, NSID, "this command is for one namespace, not for all");
    Ok(command.nsid())
}

/// The namespaces of one snapshot, seen from one controller.
#[derive(Clone, Copy)]
pub struct Namespaces<'a> {
    pub snapshot: &'a Snapshot,
    /// The controller's place in the topology.
    pub controller: usize,
    /// Whether CC.CSS enables every command set, or NVM alone.
    pub all_sets: bool,
}

impl<'a> Namespaces<'a> {
    #[inline]
    pub fn enables(&self, kind: Kind) -> bool {
        kind == Kind::Block || self.all_sets
    }

    /// The namespace, if it is active here: attached, and of a command set that is enabled.
    #[inline]
    pub fn find_active(&self, nsid: u32) -> Option<&'a AllocatedNamespace> {
        let allocated = self.snapshot.allocated(nsid)?;
        (allocated.is_attached(self.controller) && self.enables(allocated.namespace.kind)).then_some(allocated)
    }

    /// As [`Self::find_active`], with the status that an invalid or an inactive NSID gets.
    #[inline]
    pub fn active(&self, nsid: u32) -> Result<&'a AllocatedNamespace, Refusal> {
        self.find_active(nsid).ok_or_else(|| self.why_not_active(nsid))
    }

    #[cold]
    fn why_not_active(self, nsid: u32) -> Refusal {
        let why = match self.allocated(nsid) {
            Err(refusal) => return refusal,
            Ok(found) if found.is_attached(self.controller) => "needs a command set that CC.CSS does not enable",
            Ok(_) => "is not attached to this controller",
        };
        refuse!(INVALID_FIELD, NSID, "namespace {nsid} {why}")
    }

    /// The namespace, wherever it is attached, or the status that an invalid or an unallocated NSID gets.
    pub fn allocated(&self, nsid: u32) -> Result<&'a AllocatedNamespace, Refusal> {
        self.check_nsid(nsid)?;
        self.snapshot.allocated(nsid).ok_or_else(|| refuse!(INVALID_FIELD, NSID, "namespace {nsid} does not exist"))
    }

    /// In ascending order of NSID, whether or not their command sets are enabled.
    pub fn attached(&self) -> impl Iterator<Item = &'a Arc<Namespace>> + use<'a> {
        self.snapshot.attached(self.controller)
    }

    /// NN, the highest valid NSID.
    pub fn max_nsid(&self) -> u32 {
        self.snapshot.topology.settings.max_nsid
    }

    pub fn check_nsid(&self, nsid: u32) -> Result<(), Refusal> {
        let most = self.max_nsid();
        if (1..=most).contains(&nsid) {
            return Ok(());
        }
        Err(refuse!(INVALID_NAMESPACE_OR_FORMAT, NSID, "NSID {nsid:#x} is invalid here: they go from 1 to {most}"))
    }
}
