//! Copies between every pair of namespaces, and records what the logs promised beside what the device did.

use super::{Findings, Probe, skip_all};
use crate::host::driver::pages::Pages;
use crate::host::driver::reach::Reach;
use crate::host::driver::{Device, Namespace};
use crate::spec::admin::{FID, GET_FEATURES, HostBehavior, fid};
use crate::spec::identify::Controller;
use crate::spec::reachability::Characteristics::{self, FastCopy};
use crate::spec::status::{INCOMPATIBLE_NAMESPACE_OR_FORMAT, INVALID_FIELD};
use crate::spec::{Command, Status, nvm, prefix};
use anyhow::Result;

/// The bytes in one copy. Each namespace's first piece is the source, and its second the destination.
pub const PIECE: usize = 4096;
/// The work grows with the square of the namespaces, so no more than these take part.
pub const MAX_NAMESPACES: usize = 32;
/// The bits of OCFS for copy formats 2 and 3, whose source is another block namespace.
const BLOCK_SOURCE_FORMATS: u16 = 0b1100;
/// The bit of OCFS for copy format 4, whose source is a memory namespace.
const MEMORY_SOURCE_FORMAT: u16 = 0b10000;

/// One copy, from one namespace to another or to itself.
pub struct Attempt {
    /// What a message calls it.
    pub name: String,
    /// How the logs say that the two reach each other, if they do.
    pub expected: Option<Characteristics>,
    /// Whether `expected` may be wrong: the two share a group, and [`may_trim`] holds of the device.
    pub doubtful: bool,
    /// Whether it was refused for blocks of different sizes, which a device may look at before reach.
    pub incompatible: bool,
    pub status: Status,
    /// Whether the destination then held the source's data.
    pub arrived: bool,
    /// Whether the destination then held what it did before.
    pub untouched: bool,
    /// The status of the same copy with Fast Copy Only.
    pub fast_status: Status,
}

/// A copy for each ordered pair of the namespaces that can take part.
pub struct CopyMatrix {
    pub copies: Vec<Attempt>,
    /// Whether the controller says in ONCS that all its copies are fast.
    pub all_fast: bool,
    /// How many namespaces that hold data took no part.
    pub left_out: usize,
}

impl CopyMatrix {
    pub fn make(probe: &mut Probe) -> Result<Findings<Self>> {
        if !probe.destructive {
            return skip_all("needs --destructive");
        }
        let pages = probe.pages()?;
        let reach = Reach::new(&pages);
        let device = &mut *probe.device;
        if device.id.oncs & Controller::ONCS_COPY == 0 || device.id.ocfs & BLOCK_SOURCE_FORMATS == 0 {
            return skip_all("it has no cross-namespace Copy");
        }
        device.enable_copy_formats()?;
        let all: Vec<Namespace> = reach.groups.keys().filter_map(|nsid| device.namespace(*nsid).ok()).collect();
        let usable = all.iter().copied().filter(|namespace| can_take_part(namespace, &device.id));
        let namespaces: Vec<Namespace> = usable.take(MAX_NAMESPACES).collect();
        let may_trim = may_trim(&device.id, &pages, &reach);

        let copies = preserving_data(device, &namespaces, |device| copy_all(device, &namespaces, &reach, may_trim))?;

        let enabled = copy_formats_enabled(device)?;
        if copies.is_empty() {
            return skip_all("no namespace can be written");
        }
        if !enabled && copies.iter().all(|copy| copy.status == INVALID_FIELD) {
            return skip_all("the host's driver has not enabled the copy formats");
        }
        let all_fast = device.id.oncs & Controller::ONCS_ALL_FAST_COPY != 0;
        Ok(Ok(Self { copies, all_fast, left_out: all.len() - namespaces.len() }))
    }
}

fn can_take_part(namespace: &Namespace, id: &Controller) -> bool {
    namespace.size >= 2 * PIECE as u64
        && namespace.max_copy >= PIECE as u64
        && !namespace.read_only
        && (namespace.csi == nvm::CSI || id.ocfs & MEMORY_SOURCE_FORMAT != 0)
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

/// Saves the first two pieces of each namespace, and writes them back after `work`, even if that fails.
fn preserving_data<T>(
    device: &mut Device,
    namespaces: &[Namespace],
    work: impl FnOnce(&mut Device) -> Result<T>,
) -> Result<T> {
    let mut saved = vec![[0; 2 * PIECE]; namespaces.len()];
    for (namespace, bytes) in namespaces.iter().zip(&mut saved) {
        device.read(namespace, 0, bytes)?;
    }
    let outcome = work(device);
    for (namespace, bytes) in namespaces.iter().zip(&saved) {
        device.write(namespace, 0, bytes)?;
    }
    outcome
}

/// Each source holds a pattern of its own and each destination is zeroed first, so what is read back tells
/// whether this very copy wrote.
fn copy_all(device: &mut Device, namespaces: &[Namespace], reach: &Reach, may_trim: bool) -> Result<Vec<Attempt>> {
    const BLANK: [u8; PIECE] = [0; PIECE];
    let mut copies = Vec::new();
    let mut found = BLANK;
    for from in namespaces {
        let partners = reach.from(from.id);
        let mut pattern = BLANK;
        fastrand::Rng::with_seed(from.id.into()).fill(&mut pattern);
        device.write(from, 0, &pattern)?;
        for to in namespaces {
            let copy = |device: &mut Device, fast_only| {
                device.copy((from, 0), (to, PIECE as u64), PIECE as u64, fast_only).map(|answer| answer.status)
            };
            device.write(to, PIECE as u64, &BLANK)?;
            let status = copy(device, false)?;
            device.read(to, PIECE as u64, &mut found)?;
            let fast_status = copy(device, true)?;
            copies.push(Attempt {
                name: format!("a copy from namespace {} to {}", from.id, to.id),
                expected: if from.id == to.id { Some(FastCopy) } else { partners.get(&to.id).copied() },
                doubtful: may_trim && from.id != to.id && reach.groups.get(&from.id) == reach.groups.get(&to.id),
                incompatible: from.csi == to.csi && from.unit != to.unit && status == INCOMPATIBLE_NAMESPACE_OR_FORMAT,
                status,
                arrived: found == pattern,
                untouched: found == BLANK,
                fast_status,
            });
        }
    }
    Ok(copies)
}
