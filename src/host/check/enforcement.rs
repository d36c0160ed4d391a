//! Whether commands are held to what the logs say. These cases write, so they need `--destructive`.
//!
//! The cases about copies send nothing themselves. They all judge one [`CopyMatrix`].

use super::Verdict::{self, Note, Pass};
use super::attempt::Attempt;
use super::copy_matrix::{CopyMatrix, MAX_NAMESPACES, with_matrix};
use super::site::PIECE;
use super::variants::Outcome::Unspecified;
use super::{Case, Probe, skip};
use crate::host::driver::if_supported;
use crate::host::driver::reach::Reach;
use crate::spec::compute::{self, MemoryRange};
use crate::spec::memory;
use crate::spec::reachability::Characteristics::NoFastCopy;
use crate::spec::status::{FAST_COPY_NOT_POSSIBLE, NAMESPACE_NOT_REACHABLE, SUCCESS};
use anyhow::{Result, ensure};

pub const CASES: &[Case] = &[
    Case {
        name: "copy-reachable",
        requirement: "A copy within a namespace, or between two that reach each other, moves the data",
        run: |probe| with_matrix(probe, reachable),
    },
    Case {
        name: "copy-unreachable",
        requirement: "Any other copy gets Namespace Not Reachable, and writes nothing",
        run: |probe| with_matrix(probe, unreachable),
    },
    Case {
        name: "fast-copy-only",
        requirement: "Fast Copy Only fails across a no-fast-copy association",
        run: |probe| with_matrix(probe, fast_only),
    },
    Case {
        name: "program-memory",
        requirement: "A compute namespace can use the memory that it reaches, and no other",
        run: program_memory,
    },
];

/// Passes if each copy that the logs and the formats allow succeeded, and its data was then read from the destination.
fn reachable(matrix: &CopyMatrix) -> Result<Verdict> {
    let mut verdict = Pass;
    let may_fail = |Attempt { variant, status, .. }: &Attempt| {
        variant.outcome.is_refusal() || (variant.outcome == Unspecified && *status != SUCCESS)
    };
    let allowed = matrix.copies.iter().filter(|copy| copy.expected.is_some() && !may_fail(copy));
    for Attempt { name, status, arrived, doubtful, .. } in allowed {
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

/// Passes if each copy that the logs forbid was refused, and left its destination as it was.
fn unreachable(matrix: &CopyMatrix) -> Result<Verdict> {
    let copies: Vec<&Attempt> = matrix.copies.iter().filter(|copy| copy.expected.is_none()).collect();
    for Attempt { name, status, untouched, variant, .. } in &copies {
        // A device may look at the formats before it looks at reach.
        let for_formats = variant.refusals.contains(status) || (variant.outcome == Unspecified && *status != SUCCESS);
        ensure!(*status == NAMESPACE_NOT_REACHABLE || for_formats, "{name} gets {status}");
        ensure!(*untouched, "{name} is refused, and writes all the same");
    }
    if copies.is_empty() { skip("all namespaces reach each other") } else { Ok(Pass) }
}

/// Judges the repeat, with Fast Copy Only, of each copy that succeeded. Across a no-fast-copy association it must
/// get Fast Copy Not Possible. Elsewhere it may get that or succeed, as the device decides for each copy.
fn fast_only(matrix: &CopyMatrix) -> Result<Verdict> {
    for Attempt { name, fast_status, expected, doubtful, .. } in &matrix.copies {
        let (Some(fast_status), Some(_)) = (fast_status, expected) else { continue };
        let may_succeed = *expected != Some(NoFastCopy) || matrix.all_fast || *doubtful;
        ensure!(
            *fast_status == FAST_COPY_NOT_POSSIBLE || (may_succeed && *fast_status == SUCCESS),
            "{name} with Fast Copy Only gets {fast_status}"
        );
    }
    Ok(Pass)
}

/// Creates a memory range set for each pair of a compute and a memory namespace, and deletes it again. Passes if
/// exactly the pairs that reach each other are accepted. The status of a refusal is not specified, so any will do.
fn program_memory(probe: &mut Probe) -> Result<Verdict> {
    if !probe.destructive {
        return skip(probe.excuse("needs --destructive"));
    }
    let pages = probe.pages()?;
    let reach = Reach::new(&pages);
    let device = &mut *probe.device;
    let computes = if_supported(device.active(Some(compute::CSI)))?.unwrap_or_default();
    let memories = if_supported(device.active(Some(memory::CSI)))?.unwrap_or_default();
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
