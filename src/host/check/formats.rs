//! Whether copies between namespaces that reach each other respect their formats and their zones.
//! Like those of `enforcement`, these cases all judge one [`CopyMatrix`].

use super::Verdict::{self, Pass};
use super::attempt::Attempt;
use super::copy_matrix::{CopyMatrix, with_matrix};
use super::site::PIECE;
use super::variants::Outcome;
use super::{Case, skip};
use crate::spec::status::{GUARD_CHECK_ERROR, NAMESPACE_NOT_REACHABLE, SUCCESS};
use crate::spec::zoned::ZONE_INVALID_WRITE;
use anyhow::{Result, ensure};

pub const CASES: &[Case] = &[
    Case {
        name: "copy-metadata",
        requirement: "A copy between like formats without protection moves the metadata too",
        run: |probe| with_matrix(probe, metadata),
    },
    Case {
        name: "copy-protection-passed",
        requirement: "Without PRACT, a copy between like formats leaves protection information as it is",
        run: |probe| with_matrix(probe, |matrix| made(matrix, Outcome::Passed)),
    },
    Case {
        name: "copy-protection-replaced",
        requirement: "With both PRACT bits, it gives the blocks the destination's tags",
        run: |probe| with_matrix(probe, |matrix| made(matrix, Outcome::Replaced)),
    },
    Case {
        name: "copy-protection-inserted",
        requirement: "A copy from plain blocks to protected ones inserts protection information",
        run: |probe| with_matrix(probe, |matrix| made(matrix, Outcome::Inserted)),
    },
    Case {
        name: "copy-protection-stripped",
        requirement: "A copy from protected blocks to plain ones strips protection information",
        run: |probe| with_matrix(probe, |matrix| made(matrix, Outcome::Stripped)),
    },
    Case {
        name: "copy-guard-checked",
        requirement: "A copy that checks its source's guards fails on a wrong one",
        run: |probe| with_matrix(probe, guard_checked),
    },
    Case {
        name: "copy-format-mismatch",
        requirement: "A copy between formats that do not go together is refused, and writes nothing",
        run: |probe| with_matrix(probe, |matrix| refused(matrix, Outcome::Mismatched)),
    },
    Case {
        name: "copy-pract-mismatch",
        requirement: "A copy whose PRACT bits do not suit its formats is refused, and writes nothing",
        run: |probe| with_matrix(probe, |matrix| refused(matrix, Outcome::WrongAction)),
    },
    Case {
        name: "copy-zone-pointer",
        requirement: "A copy into a zone lands at its write pointer, and moves it",
        run: |probe| with_matrix(probe, zone_pointer),
    },
    Case {
        name: "copy-zone-elsewhere",
        requirement: "A copy to elsewhere in a zone gets Zone Invalid Write, and leaves the write pointer",
        run: |probe| with_matrix(probe, zone_elsewhere),
    },
];

/// The copies that the logs allow, unless their reading is in doubt and the device says otherwise.
fn in_reach(matrix: &CopyMatrix) -> impl Iterator<Item = &Attempt> {
    let is_allowed = |copy: &&Attempt| !(copy.doubtful && copy.status == NAMESPACE_NOT_REACHABLE);
    matrix.copies.iter().filter(|copy| copy.expected.is_some()).filter(is_allowed)
}

/// Passes if `judge` accepts each, and is skipped if there are none.
fn each<T>(all: impl Iterator<Item = T>, needs: &str, judge: impl Fn(T) -> Result<()>) -> Result<Verdict> {
    let mut all = all.peekable();
    if all.peek().is_none() {
        return skip(&format!("it needs {needs}"));
    }
    all.try_for_each(judge).map(|()| Pass)
}

fn check_made(Attempt { name, status, arrived, metadata_is_right, .. }: &Attempt) -> Result<()> {
    ensure!(*status == SUCCESS, "{name} gets {status}");
    ensure!(*arrived, "{name} succeeds, and the data is not there");
    ensure!(*metadata_is_right, "{name} succeeds, and leaves the wrong metadata");
    Ok(())
}

fn metadata(matrix: &CopyMatrix) -> Result<Verdict> {
    let copies = in_reach(matrix).filter(|copy| copy.variant.outcome == Outcome::Plain && copy.has_metadata);
    each(copies, "a namespace with metadata and no protection", check_made)
}

fn made(matrix: &CopyMatrix, outcome: Outcome) -> Result<Verdict> {
    let needs = match outcome {
        Outcome::Inserted | Outcome::Stripped => "two namespaces in reach that differ only in having protection",
        _ => "a namespace with protection",
    };
    each(in_reach(matrix).filter(|copy| copy.variant.outcome == outcome), needs, check_made)
}

fn guard_checked(matrix: &CopyMatrix) -> Result<Verdict> {
    each(matrix.spoiled.iter(), "a namespace with protection", |&(nsid, status)| {
        ensure!(status == GUARD_CHECK_ERROR, "such a copy within namespace {nsid} gets {status}");
        Ok(())
    })
}

fn refused(matrix: &CopyMatrix, outcome: Outcome) -> Result<Verdict> {
    let needs = match outcome {
        Outcome::Mismatched => "two namespaces in reach whose formats do not go together",
        _ => "a namespace with protection",
    };
    let copies = in_reach(matrix).filter(|copy| copy.variant.outcome == outcome);
    each(copies, needs, |Attempt { name, status, untouched, variant, .. }| {
        ensure!(variant.refusals.contains(status), "{name} gets {status}");
        ensure!(*untouched, "{name} is refused, and writes all the same");
        Ok(())
    })
}

const SPARE_ZONE: &str = "a zoned namespace with an empty zone that it may open";

fn zone_pointer(matrix: &CopyMatrix) -> Result<Verdict> {
    let copies = in_reach(matrix).filter(|copy| copy.status == SUCCESS);
    each(
        copies.filter_map(|copy| Some((copy, copy.advance?))),
        SPARE_ZONE,
        |(Attempt { name, arrived, .. }, advance)| {
            ensure!(advance == PIECE as i128, "{name} has {PIECE} bytes, and moves it by {advance}");
            ensure!(*arrived, "{name} succeeds, and the data is not there");
            Ok(())
        },
    )
}

fn zone_elsewhere(matrix: &CopyMatrix) -> Result<Verdict> {
    let copies = in_reach(matrix).filter_map(|copy| Some((&copy.name, copy.elsewhere?)));
    each(copies, SPARE_ZONE, |(name, (status, untouched))| {
        ensure!(status == ZONE_INVALID_WRITE, "{name} gets {status}");
        ensure!(untouched, "{name} is refused, and moves it all the same");
        Ok(())
    })
}
