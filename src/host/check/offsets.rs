//! Reading the logs from an offset.

use super::Verdict::{self, Note, Pass};
use super::{Case, Probe, skip};
use crate::host::driver::pages::Page;
use crate::host::driver::{Answer, log_command};
use crate::spec::admin::{LPO, LSP, OT};
use crate::spec::logs::effect;
use crate::spec::reachability::SHORT_FORM;
use crate::spec::status::INVALID_FIELD;
use anyhow::{Result, ensure};

pub const CASES: &[Case] = &[
    Case {
        name: "byte-offsets",
        requirement: "A byte offset gives the page from there, in both forms",
        run: byte_offsets,
    },
    Case {
        name: "index-offsets",
        requirement: "Index 0 is the page's start and k is descriptor k - 1, in both forms",
        run: index_offsets,
    },
    Case { name: "offset-past-end", requirement: "An offset above the page's size gets Invalid Field", run: past_end },
    Case {
        name: "offset-unaligned",
        requirement: "An offset that is no multiple of 4 gets Invalid Field, or is rounded down",
        run: unaligned,
    },
    Case {
        name: "index-refused",
        requirement: "An index above the count, or any without support, gets Invalid Field",
        run: index_refused,
    },
];

/// One of the two logs, in one of its two forms.
struct Form {
    log: u8,
    short: bool,
    indexed: bool,
    page: Page,
}

impl Form {
    fn all(probe: &mut Probe) -> Result<Vec<Self>> {
        let forms = super::advertising::LOGS.into_iter().flat_map(|log| [(log, false), (log, true)]);
        forms
            .map(|(log, short)| {
                Ok(Self {
                    log,
                    short,
                    indexed: probe.support(log)? & effect::INDEX_OFFSET != 0,
                    page: probe.device.page(log, short)?,
                })
            })
            .collect()
    }

    fn read(&self, probe: &mut Probe, index: bool, offset: usize, length: usize) -> Result<Result<Vec<u8>, Answer>> {
        let command = log_command(self.log, length).with(LSP, if self.short { SHORT_FORM } else { 0 });
        probe.device.fetch(command.with(OT, index).with(LPO, offset as u64), length)
    }

    /// Whether a read at `offset` gives the page from byte `start`. What lies past its end is undefined.
    fn gives(&self, probe: &mut Probe, index: bool, offset: usize, start: usize) -> Result<Result<bool, Answer>> {
        let expected = &self.page.bytes[start..self.page.bytes.len().min(start + 64)];
        Ok(self.read(probe, index, offset, expected.len())?.map(|it| it == expected))
    }

    fn refuses(&self, probe: &mut Probe, index: bool, offset: usize) -> Result<bool> {
        Ok(self.read(probe, index, offset, 4)?.is_err_and(|it| it.status == INVALID_FIELD))
    }

    /// The index and the byte offset of the first descriptors, and of the last.
    fn samples(&self) -> impl Iterator<Item = (usize, usize)> {
        let count = self.page.entries.len();
        (1..)
            .zip(&self.page.entries)
            .filter(move |(index, _)| *index <= 16 || *index == count)
            .map(|(index, it)| (index, it.offset))
    }

    fn name(&self) -> String {
        format!("log {:02X}h{}", self.log, if self.short { " (short form)" } else { "" })
    }
}

fn byte_offsets(probe: &mut Probe) -> Result<Verdict> {
    let mut verdict = Pass;
    for form in Form::all(probe)? {
        for offset in [4, 8].into_iter().chain(form.samples().flat_map(|(_, at)| [at, at + 4])) {
            match form.gives(probe, false, offset, offset)? {
                // The specification advises hosts against exactly this case, so a device may decline it.
                Err(_) if !form.indexed && !form.short => verdict = Note(format!("{} takes no offset", form.name())),
                outcome => ensure!(matches!(outcome, Ok(true)), "{} is wrong or refused at byte {offset}", form.name()),
            }
        }
    }
    Ok(verdict)
}

fn index_offsets(probe: &mut Probe) -> Result<Verdict> {
    let forms: Vec<Form> = Form::all(probe)?.into_iter().filter(|it| it.indexed).collect();
    for form in &forms {
        for (index, start) in [(0, 0)].into_iter().chain(form.samples()) {
            ensure!(
                matches!(form.gives(probe, true, index, start)?, Ok(true)),
                "{} is wrong or refused at index {index}",
                form.name()
            );
        }
    }
    if forms.is_empty() { skip("log 00h offers no index offsets") } else { Ok(Pass) }
}

fn past_end(probe: &mut Probe) -> Result<Verdict> {
    let mut verdict = Pass;
    for form in Form::all(probe)? {
        ensure!(form.refuses(probe, false, 1 << 40)?, "{} does not refuse offset 2^40", form.name());
        // A device may count its page as a buffer of some fixed size.
        if !form.refuses(probe, false, form.page.bytes.len() + 4)? {
            verdict = Note(format!("{} takes an offset past its last descriptor", form.name()));
        }
    }
    Ok(verdict)
}

fn unaligned(probe: &mut Probe) -> Result<Verdict> {
    for form in Form::all(probe)? {
        let outcome = form.gives(probe, false, 9, 8)?;
        ensure!(outcome.unwrap_or_else(|it| it.status == INVALID_FIELD), "{} does neither at offset 9", form.name());
    }
    Ok(Pass)
}

fn index_refused(probe: &mut Probe) -> Result<Verdict> {
    for form in Form::all(probe)? {
        // One to spare, for a device that counts the header among the entries.
        let index = if form.indexed { form.page.entries.len() + 2 } else { 0 };
        ensure!(form.refuses(probe, true, index)?, "{} does not refuse index {index}", form.name());
    }
    Ok(Pass)
}
