//! Copies between every pair of namespaces, and records what the logs promised beside what the device did.

use super::Verdict::{self, Note, Pass};
use super::attempt::{Attempt, attempt, copy_spoiled};
use super::site::{PIECE, Site};
use super::variants::Variant;
use super::{Findings, Probe, failure, skip_all};
use crate::host::driver::pages::Pages;
use crate::host::driver::reach::Reach;
use crate::host::driver::{Device, Namespace, NoData};
use crate::spec::admin::{FID, GET_FEATURES, HostBehavior, fid};
use crate::spec::identify::Controller;
use crate::spec::protection::Guard;
use crate::spec::reachability::Characteristics::FastCopy;
use crate::spec::status::INVALID_FIELD;
use crate::spec::{Command, Status, memory, prefix};
use anyhow::Result;

/// The work grows with the square of the namespaces, so no more than these take part.
pub const MAX_NAMESPACES: usize = 32;
/// The bits of OCFS for copy formats 2 and 3, whose source is another block namespace. With protection, the first is
/// for 16-bit guards and the second for wider ones.
const NARROW_FORMAT: u16 = 0b100;
const WIDE_FORMAT: u16 = 0b1000;
/// The bit of OCFS for copy format 4, whose source is a memory namespace.
const MEMORY_SOURCE_FORMAT: u16 = 0b10000;

/// A copy for each ordered pair of the namespaces that can take part, in each of the pair's variants.
pub struct CopyMatrix {
    pub copies: Vec<Attempt>,
    /// For each protected namespace, the status of a copy within it from a block whose guard is wrong.
    pub spoiled: Vec<(u32, Status)>,
    /// Whether the controller says in ONCS that all its copies are fast.
    pub all_fast: bool,
    /// How many namespaces that hold data took no part.
    pub left_out: usize,
    /// Why the first of those could not be identified, as the end of a sentence. It is empty if all could.
    undescribed: String,
}

/// Runs a case on the matrix, and makes the copies first if no earlier case has.
/// A pass becomes a note if the matrix does not cover every namespace.
pub fn with_matrix(probe: &mut Probe, case: fn(&CopyMatrix) -> Result<Verdict>) -> Result<Verdict> {
    let findings = match probe.copies.take() {
        Some(findings) => findings,
        None => CopyMatrix::make(probe).unwrap_or_else(|error| Err(failure(error))),
    };
    let matrix = match probe.copies.insert(findings) {
        Ok(matrix) => matrix,
        Err(verdict) => return Ok(verdict.clone()),
    };
    match case(matrix)? {
        Pass if matrix.left_out > 0 => {
            Ok(Note(format!("{} namespaces were left out{}", matrix.left_out, matrix.undescribed)))
        }
        verdict => Ok(verdict),
    }
}

impl CopyMatrix {
    fn make(probe: &mut Probe) -> Result<Findings<Self>> {
        if !probe.destructive {
            return skip_all(probe.excuse("needs --destructive"));
        }
        let pages = probe.pages()?;
        let reach = Reach::new(&pages);
        let device = &mut *probe.device;
        if device.id.oncs & Controller::ONCS_COPY == 0 || device.id.ocfs & (NARROW_FORMAT | WIDE_FORMAT) == 0 {
            return skip_all("it has no cross-namespace Copy");
        }
        device.enable_copy_formats()?;
        let mut all: Vec<Result<Namespace>> = reach.groups.keys().map(|nsid| device.namespace(*nsid)).collect();
        all.retain(|found| !found.as_ref().is_err_and(|error| error.is::<NoData>()));
        let undescribed = all.iter().find_map(|found| found.as_ref().err()).map(|error| format!("; {error:#}"));
        let undescribed = undescribed.unwrap_or_default();
        let mut sites = Vec::new();
        for namespace in all.iter().flatten() {
            if sites.len() < MAX_NAMESPACES && can_take_part(namespace, &device.id) {
                sites.extend(Site::find(device, *namespace)?);
            }
        }
        let may_trim = may_trim(&device.id, &pages, &reach);

        let (copies, spoiled) = preserving(device, &sites, |device| {
            Ok((copy_all(device, &sites, &reach, may_trim)?, copy_spoiled(device, &sites)?))
        })?;

        let enabled = copy_formats_enabled(device)?;
        if copies.is_empty() {
            return skip_all(&format!("no namespace can be written{undescribed}"));
        }
        if !enabled && copies.iter().all(|copy| copy.status == INVALID_FIELD) {
            return skip_all("the host's driver has not enabled the copy formats");
        }
        let all_fast = device.id.oncs & Controller::ONCS_ALL_FAST_COPY != 0;
        Ok(Ok(Self { copies, spoiled, all_fast, left_out: all.len() - sites.len(), undescribed }))
    }
}

fn can_take_part(namespace: &Namespace, id: &Controller) -> bool {
    let formats = match namespace.format.guard() {
        _ if namespace.csi == memory::CSI => MEMORY_SOURCE_FORMAT,
        None => NARROW_FORMAT | WIDE_FORMAT,
        Some(Guard::Crc16) => NARROW_FORMAT,
        Some(_) => WIDE_FORMAT,
    };
    namespace.size >= 2 * PIECE as u64
        && namespace.max_copy >= PIECE as u64
        && !namespace.read_only
        && id.ocfs & formats != 0
}

/// Whether the device may leave out of its associations the groups that have no namespace attached here.
/// Then {A, B} can read as {A}, which wrongly says that the members of A reach each other.
/// Our own device never does so, and nor does one that is seen to list such a group.
fn may_trim(id: &Controller, pages: &Pages, reach: &Reach) -> bool {
    let is_available = |group: &u32| reach.groups.values().any(|available| available == group);
    let mut listed = pages.associations.entries.iter().flat_map(|association| &association.list);
    id.signature != Controller::SIGNATURE && listed.all(is_available)
}

/// Whether the Host Behavior Support feature has any copy format enabled.
fn copy_formats_enabled(device: &mut Device) -> Result<bool> {
    let command = Command::new(&GET_FEATURES, 0).with(FID, fid::HOST_BEHAVIOR);
    let behavior = device.fetch(command, size_of::<HostBehavior>())?;
    Ok(behavior.is_ok_and(|bytes| prefix::<HostBehavior>(&bytes).cdfe != 0))
}

/// Puts every site back after `work`, even if that fails, or if another cannot be put back.
fn preserving<T>(device: &mut Device, sites: &[Site], work: impl FnOnce(&mut Device) -> Result<T>) -> Result<T> {
    let outcome = work(device);
    let restored: Vec<Result<()>> = sites.iter().map(|site| site.restore(device)).collect();
    restored.into_iter().collect::<Result<()>>().and(outcome)
}

/// Each source holds a pattern of its own, so what is read back tells which copy wrote.
fn copy_all(device: &mut Device, sites: &[Site], reach: &Reach, may_trim: bool) -> Result<Vec<Attempt>> {
    let mut copies = Vec::new();
    for from in sites {
        let partners = reach.from(from.namespace.id);
        from.lay(device, &from.pattern)?;
        for to in sites {
            let (a, b) = (from.namespace.id, to.namespace.id);
            let expected = if a == b { Some(FastCopy) } else { partners.get(&b).copied() };
            let doubtful = may_trim && a != b && reach.groups.get(&a) == reach.groups.get(&b);
            for variant in Variant::all(&from.namespace, &to.namespace) {
                copies.push(Attempt { expected, doubtful, ..attempt(device, from, to, variant)? });
            }
        }
    }
    Ok(copies)
}
