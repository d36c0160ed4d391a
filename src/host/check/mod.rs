//! Tests whether any NVMe controller follows the specification's rules for reachability, with one named case
//! for each requirement that a host can observe.
//!
//! Cases accept every legal reading. Where the specification is unclear they give a note, never a failure.
//!
//! To add a case, write a function from a [`Probe`] to a [`Verdict`] and list it in the `CASES` of the file for its
//! subject: `advertising`, `contents`, `offsets`, `enforcement`, `formats` or `changes`. Then give it a row in the
//! `WRONG` table of `testing::conformance`, which proves that each case catches a device that breaks its requirement.
//!
//! May use: `driver`, `spec`, `util`.

mod advertising;
mod attempt;
mod change_record;
mod changes;
mod contents;
mod copy_matrix;
mod enforcement;
mod formats;
mod offsets;
mod report;
mod site;
mod variants;

#[cfg(test)]
pub use changes::CASES as CHANGE_CASES;
#[cfg(test)]
pub use formats::CASES as FORMAT_CASES;
pub use report::{Format, Report};

use crate::host::driver::Device;
use crate::host::driver::pages::{Page, Pages};
use crate::spec::logs::lid;
use anyhow::Result;
use change_record::ChangeRecord;
use copy_matrix::CopyMatrix;
use std::rc::Rc;

/// The two reachability logs: Reachability Groups (1Ah) and Reachability Associations (1Bh).
const LOGS: [u8; 2] = [lid::GROUPS, lid::ASSOCIATIONS];

/// What one case found.
#[derive(Clone, Debug, PartialEq)]
pub enum Verdict {
    Pass,
    /// Passes, with something worth knowing.
    Note(String),
    Fail(String),
    /// Cannot be observed with this device, or without some option.
    Skip(String),
    /// The case was not run, because the controller does not claim reachability.
    NotSupported,
}

/// One requirement of the specification, and its test.
pub struct Case {
    pub name: &'static str,
    /// The rule, as the report prints it. The text of a note or a failure follows it after a colon.
    requirement: &'static str,
    /// An error counts as a failure with the error's text, so `ensure!` and `?` both fail the case.
    run: fn(&mut Probe) -> Result<Verdict>,
}

/// Makes the device's reachability change; it is given the step's number, from 1.
pub type Stimulus<'a> = &'a mut dyn FnMut(u32) -> Result<()>;

/// The record of an experiment that several cases judge or, if it could not be run, the verdict that they all get.
type Findings<T> = Result<T, Verdict>;

/// What a case is given: the device, what the user allows, and whatever earlier cases have learnt.
pub struct Probe<'a> {
    device: &'a mut Device,
    /// Whether a case may write to namespaces.
    destructive: bool,
    stimulus: Option<Stimulus<'a>>,
    // Each of these is filled in by the first case that needs it.
    pages: Option<Rc<Pages>>,
    copies: Option<Findings<CopyMatrix>>,
    changes: Option<Findings<ChangeRecord>>,
}

impl Probe<'_> {
    /// Why a case that does more than read is skipped: `in_band`, unless there is a better reason.
    fn excuse(&self, in_band: &'static str) -> &'static str {
        if self.device.transport.is_out_of_band() { "a management endpoint only reads" } else { in_band }
    }

    /// Both logs. They are read once, so that all cases judge the same bytes.
    fn pages(&mut self) -> Result<Rc<Pages>> {
        if let Some(pages) = &self.pages {
            return Ok(pages.clone());
        }
        let pages = Rc::new(self.device.pages()?);
        self.pages = Some(pages.clone());
        Ok(pages)
    }
}

impl Pages {
    /// Each page with its log identifier, in the order of [`LOGS`].
    fn both(&self) -> impl Iterator<Item = (u8, &Page)> {
        LOGS.into_iter().zip([&self.groups, &self.associations])
    }
}

fn skip(why: &str) -> Result<Verdict> {
    Ok(Verdict::Skip(why.into()))
}

/// Ends an experiment so that every case that depends on it is skipped.
fn skip_all<T>(why: &str) -> Result<Findings<T>> {
    Ok(Err(Verdict::Skip(why.into())))
}

fn failure(error: anyhow::Error) -> Verdict {
    Verdict::Fail(format!("{error:#}"))
}

/// The cases for a controller that claims reachability. Those that change it come last.
const CASES: [&[Case]; 6] =
    [advertising::CASES, contents::CASES, offsets::CASES, enforcement::CASES, formats::CASES, changes::CASES];

/// Every case in the order in which they run, and whether it is only for a controller that claims reachability.
pub fn cases() -> impl Iterator<Item = (&'static Case, bool)> {
    let always = advertising::ALWAYS.iter().map(|case| (case, false));
    always.chain(CASES.into_iter().flatten().map(|case| (case, true)))
}

/// Runs every case. Only with `destructive` is any data written, and only with a `stimulus` are changes tested.
pub fn run<'a>(device: &'a mut Device, destructive: bool, stimulus: Option<Stimulus<'a>>) -> Report {
    let supported = device.has_reachability();
    let mut probe = Probe { device, destructive, stimulus, pages: None, copies: None, changes: None };
    let (mut results, mut unjudged) = (Vec::new(), 0);
    for (case, needs_reachability) in cases() {
        let verdict = if supported || !needs_reachability {
            (case.run)(&mut probe).unwrap_or_else(failure)
        } else {
            Verdict::NotSupported
        };
        unjudged += usize::from(matches!(verdict, Verdict::Fail(_)) && probe.device.transport.is_lost());
        results.push((case, verdict));
    }
    Report { supported, results, unjudged }
}
