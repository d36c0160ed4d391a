//! Whether commands are held to what the logs say. These cases write, so they need `--destructive`.

use super::Verdict::{self, Note, Pass};
use super::{Case, Probe, skip, verdict};
use crate::host::driver::reach::Reach;
use crate::host::driver::{Device, Namespace};
use crate::spec::Status;
use crate::spec::admin::*;
use crate::spec::compute::{CSI as COMPUTE, MemoryRange};
use crate::spec::identify::Controller;
use crate::spec::reachability::Characteristics::{self, FastCopy, NoFastCopy};
use crate::spec::status::*;
use crate::spec::{Command, prefix};
use crate::spec::{memory::CSI as MEMORY, nvm::CSI as BLOCK};
use anyhow::{Result, ensure};
use std::rc::Rc;

/// Each namespace's first piece is the source, and its second the destination.
const PIECE: usize = 4096;
const MAX_NAMESPACES: usize = 32;

pub const CASES: &[Case] = &[
    Case {
        name: "copy-reachable",
        requirement: "A copy within a namespace, or between two that reach each other, moves the data",
        run: |it| judge(it, reachable),
    },
    Case {
        name: "copy-unreachable",
        requirement: "Any other copy gets Namespace Not Reachable, and writes nothing",
        run: |it| judge(it, unreachable),
    },
    Case {
        name: "fast-copy-only",
        requirement: "Fast Copy Only fails across a no-fast-copy association",
        run: |it| judge(it, fast_only),
    },
    Case {
        name: "program-memory",
        requirement: "A compute namespace can use the memory that it reaches, and no other",
        run: program_memory,
    },
];

struct Copy {
    name: String,
    expected: Option<Characteristics>,
    /// Two members of one group, on a device that may have trimmed an association down to that group.
    doubtful: bool,
    /// Blocks of different sizes, which may be refused before reach is looked at.
    incompatible: bool,
    status: Status,
    arrived: bool,
    untouched: bool,
    fast_status: Status,
}

pub struct Matrix {
    copies: Vec<Copy>,
    all_fast: bool,
    left_out: usize,
}

fn judge(probe: &mut Probe, case: fn(&Matrix) -> Result<Verdict>) -> Result<Verdict> {
    let matrix = probe.copies.take().unwrap_or_else(|| matrix(probe).unwrap_or_else(|error| Err(verdict(Err(error)))));
    let verdict = match probe.copies.insert(matrix) {
        Ok(matrix) => case(matrix).map(|it| {
            if it == Pass && matrix.left_out > 0 {
                Note(format!("{} namespaces were left out", matrix.left_out))
            } else {
                it
            }
        })?,
        Err(verdict) => verdict.clone(),
    };
    Ok(verdict)
}

fn matrix(probe: &mut Probe) -> Result<Result<Rc<Matrix>, Verdict>> {
    if !probe.destructive {
        return skip("needs --destructive").map(Err);
    }
    let pages = probe.pages()?;
    let (reach, device) = (Reach::new(&pages), &mut *probe.device);
    if device.id.oncs & Controller::ONCS_COPY == 0 || device.id.ocfs & 0b1100 == 0 {
        return skip("it has no cross-namespace Copy").map(Err);
    }
    device.enable_copy_formats()?;
    let usable = |it: &Namespace| it.size >= 2 * PIECE as u64 && it.max_copy >= PIECE as u64 && !it.read_only;
    let all: Vec<Namespace> = reach.groups.keys().filter_map(|nsid| device.namespace(*nsid).ok()).collect();
    let formats = device.id.ocfs;
    let namespaces: Vec<Namespace> = all
        .iter()
        .copied()
        .filter(|it| usable(it) && (it.csi == BLOCK || formats & 0b10000 != 0))
        .take(MAX_NAMESPACES)
        .collect();
    let groups = |it: &crate::host::driver::pages::Entry| {
        it.list.iter().all(|group| reach.groups.values().any(|it| it == group))
    };
    let may_trim = device.id.signature != Controller::SIGNATURE && pages.associations.entries.iter().all(groups);

    let mut saved = vec![[0; 2 * PIECE]; namespaces.len()];
    namespaces.iter().zip(&mut saved).try_for_each(|(it, bytes)| device.read(it, 0, bytes))?;
    let copies = copy_all(device, &namespaces, &reach, may_trim);
    namespaces.iter().zip(&saved).try_for_each(|(it, bytes)| device.write(it, 0, bytes))?;
    let copies = copies?;

    let behavior =
        device.fetch(Command::new(&GET_FEATURES, 0).with(FID, fid::HOST_BEHAVIOR), size_of::<HostBehavior>())?;
    let enabled = behavior.is_ok_and(|it| prefix::<HostBehavior>(&it).cdfe != 0);
    if copies.is_empty() || (!enabled && copies.iter().all(|it| it.status == INVALID_FIELD)) {
        return skip(if copies.is_empty() {
            "no namespace can be written"
        } else {
            "the host's driver has not enabled the copy formats"
        })
        .map(Err);
    }
    Ok(Ok(Rc::new(Matrix {
        copies,
        all_fast: device.id.oncs & Controller::ONCS_ALL_FAST_COPY != 0,
        left_out: all.len() - namespaces.len(),
    })))
}

fn copy_all(device: &mut Device, namespaces: &[Namespace], reach: &Reach, may_trim: bool) -> Result<Vec<Copy>> {
    let (mut copies, mut found, blank) = (Vec::new(), [0; PIECE], [0; PIECE]);
    for from in namespaces {
        let (mut marker, partners) = ([0; PIECE], reach.from(from.id));
        fastrand::Rng::with_seed(from.id.into()).fill(&mut marker);
        device.write(from, 0, &marker)?;
        for to in namespaces {
            let copy = |device: &mut Device, fast_only| {
                device.copy((from, 0), (to, PIECE as u64), PIECE as u64, fast_only).map(|it| it.status)
            };
            device.write(to, PIECE as u64, &blank)?;
            let status = copy(device, false)?;
            device.read(to, PIECE as u64, &mut found)?;
            copies.push(Copy {
                name: format!("a copy from namespace {} to {}", from.id, to.id),
                expected: if from.id == to.id { Some(FastCopy) } else { partners.get(&to.id).copied() },
                doubtful: may_trim && from.id != to.id && reach.groups.get(&from.id) == reach.groups.get(&to.id),
                incompatible: from.csi == to.csi && from.unit != to.unit && status == INCOMPATIBLE_NAMESPACE_OR_FORMAT,
                status,
                arrived: found == marker,
                untouched: found == blank,
                fast_status: copy(device, true)?,
            });
        }
    }
    Ok(copies)
}

fn reachable(matrix: &Matrix) -> Result<Verdict> {
    let mut verdict = Pass;
    for Copy { name, status, arrived, doubtful, .. } in
        matrix.copies.iter().filter(|it| it.expected.is_some() && !it.incompatible)
    {
        if *doubtful && *status == NAMESPACE_NOT_REACHABLE {
            verdict = Note(format!(
                "{name} is refused, which is right only if their group's association has others that are not listed"
            ));
            continue;
        }
        ensure!(*status == SUCCESS, "{name} gets {status}");
        ensure!(*arrived, "{name} succeeds, and the data is not there");
    }
    Ok(verdict)
}

fn unreachable(matrix: &Matrix) -> Result<Verdict> {
    let copies: Vec<&Copy> = matrix.copies.iter().filter(|it| it.expected.is_none()).collect();
    for Copy { name, status, untouched, incompatible, .. } in &copies {
        ensure!(*status == NAMESPACE_NOT_REACHABLE || *incompatible, "{name} gets {status}");
        ensure!(*untouched, "{name} is refused, and writes all the same");
    }
    if copies.is_empty() { skip("all namespaces reach each other") } else { Ok(Pass) }
}

/// Elsewhere the device decides for each copy whether it can be fast.
fn fast_only(matrix: &Matrix) -> Result<Verdict> {
    for Copy { name, fast_status, expected, doubtful, .. } in
        matrix.copies.iter().filter(|it| it.status == SUCCESS && it.expected.is_some())
    {
        let may_succeed = *expected != Some(NoFastCopy) || matrix.all_fast || *doubtful;
        ensure!(
            *fast_status == FAST_COPY_NOT_POSSIBLE || (may_succeed && *fast_status == SUCCESS),
            "{name} with Fast Copy Only gets {fast_status}"
        );
    }
    Ok(Pass)
}

/// The status of a refusal is not specified, so any will do.
fn program_memory(probe: &mut Probe) -> Result<Verdict> {
    if !probe.destructive {
        return skip("needs --destructive");
    }
    let pages = probe.pages()?;
    let (reach, device) = (Reach::new(&pages), &mut *probe.device);
    let [computes, memories] = [COMPUTE, MEMORY].map(|csi| device.active(Some(csi)).unwrap_or_default());
    for &compute in computes.iter().take(MAX_NAMESPACES) {
        for &nsid in memories.iter().take(MAX_NAMESPACES) {
            let length = device.namespace(nsid)?.size.min(PIECE as u64) as u32;
            let answer = device.create_set(compute, &[MemoryRange { nsid, length, ..MemoryRange::default() }])?;
            if answer.status == SUCCESS {
                device.delete_set(compute, answer.result as u16)?;
            }
            let reached = reach.from(compute).contains_key(&nsid);
            ensure!(
                reached == (answer.status == SUCCESS),
                "a range set of namespace {compute} on memory {nsid} gets {}",
                answer.status
            );
        }
    }
    if computes.is_empty() || memories.is_empty() {
        skip("it needs a compute and a memory namespace")
    } else {
        Ok(Pass)
    }
}
