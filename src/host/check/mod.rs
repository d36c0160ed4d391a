//! The conformance check: one named case for each requirement that a host can observe.
//!
//! Cases accept every legal reading. Where the specification is unclear they give a note, never a failure.
//!
//! May use: `driver`, `spec`, `util`.

mod advertising;
mod changes;
mod contents;
mod enforcement;
mod offsets;
mod report;

#[cfg(test)]
pub use changes::CASES as CHANGE_CASES;
pub use report::{Format, Report};

use crate::host::driver::Device;
use crate::host::driver::pages::Pages;
use anyhow::{Context, Result};
use std::rc::Rc;

#[derive(Clone, Debug, PartialEq)]
pub enum Verdict {
    Pass,
    /// Passes, with something worth knowing.
    Note(String),
    Fail(String),
    /// Cannot be observed with this device, or without some option.
    Skip(String),
    NotSupported,
}

/// A case that returns an error has failed.
pub struct Case {
    pub name: &'static str,
    requirement: &'static str,
    run: fn(&mut Probe) -> Result<Verdict>,
}

/// Makes the device's reachability change; it is given the step's number, from 1.
pub type Stimulus<'a> = &'a mut dyn FnMut(u32) -> Result<()>;

/// The device, and what has been learnt of it once for several cases.
pub struct Probe<'a> {
    device: &'a mut Device,
    destructive: bool,
    stimulus: Option<Stimulus<'a>>,
    pages: Option<Rc<Pages>>,
    copies: Option<Result<Rc<enforcement::Matrix>, Verdict>>,
    changes: Option<Result<Rc<changes::Observed>, Verdict>>,
}

impl Probe<'_> {
    fn pages(&mut self) -> Result<Rc<Pages>> {
        if self.pages.is_none() {
            self.pages = Some(Rc::new(self.device.pages()?));
        }
        self.pages.clone().context("the logs were not read")
    }
}

fn skip(why: &str) -> Result<Verdict> {
    Ok(Verdict::Skip(why.into()))
}

fn verdict(outcome: Result<Verdict>) -> Verdict {
    outcome.unwrap_or_else(|error| Verdict::Fail(format!("{error:#}")))
}

/// The cases for a controller that claims reachability. Those that change it come last.
const CASES: [&[Case]; 5] = [advertising::CASES, contents::CASES, offsets::CASES, enforcement::CASES, changes::CASES];

/// Every case in the order in which they run, and whether it is only for a controller that claims reachability.
pub fn cases() -> impl Iterator<Item = (&'static Case, bool)> {
    let always = advertising::ALWAYS.iter().map(|case| (case, false));
    always.chain(CASES.into_iter().flatten().map(|case| (case, true)))
}

pub fn run<'a>(device: &'a mut Device, destructive: bool, stimulus: Option<Stimulus<'a>>) -> Report {
    let supported = device.has_reachability();
    let mut probe = Probe { device, destructive, stimulus, pages: None, copies: None, changes: None };
    let mut results = Vec::new();
    for (case, needs_reachability) in cases() {
        let applies = supported || !needs_reachability;
        results.push((case, if applies { verdict((case.run)(&mut probe)) } else { Verdict::NotSupported }));
    }
    Report { supported, results }
}
