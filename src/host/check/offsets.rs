//! Reading the logs from an offset, which counts bytes or, where log 00h offers that, descriptors.
//!
//! Each case tries both logs in both forms: full, and short, in which descriptors come without their lists.

use super::Verdict::{self, Note, Pass};
use super::{Case, LOGS, Probe, skip};
use crate::host::driver::pages::Page;
use crate::host::driver::{Answer, log_command};
use crate::spec::admin::{LPO, LSP, OT};
use crate::spec::logs::effect;
use crate::spec::reachability::SHORT_FORM;
use crate::spec::status::INVALID_FIELD;
use Offset::{Byte, Index};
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

/// Where a Get Log Page command starts.
#[derive(Clone, Copy)]
enum Offset {
    Byte(usize),
    Index(usize),
}

/// One of the two logs, in one of its two forms.
struct Form {
    log: u8,
    short: bool,
    /// Whether log 00h offers index offsets for it.
    indexed: bool,
    /// The page as read from its start, which reads from an offset are compared with.
    page: Page,
}

impl Form {
    fn all(probe: &mut Probe) -> Result<Vec<Self>> {
        let mut forms = Vec::new();
        for log in LOGS {
            for short in [false, true] {
                let indexed = probe.support(log)? & effect::INDEX_OFFSET != 0;
                let page = probe.device.page(log, short)?;
                forms.push(Self { log, short, indexed, page });
            }
        }
        Ok(forms)
    }

    /// The bytes, or the answer that refused them.
    fn read(&self, probe: &mut Probe, offset: Offset, length: usize) -> Result<Result<Vec<u8>, Answer>> {
        let (is_index, offset) = match offset {
            Byte(byte) => (false, byte),
            Index(index) => (true, index),
        };
        let command = log_command(self.log, length).with(LSP, if self.short { SHORT_FORM } else { 0 });
        probe.device.fetch(command.with(OT, is_index).with(LPO, offset as u64), length)
    }

    /// Whether a read at `offset` gives the page from byte `start`. What lies past its end is undefined.
    fn gives(&self, probe: &mut Probe, offset: Offset, start: usize) -> Result<Result<bool, Answer>> {
        let expected = &self.page.bytes[start..self.page.bytes.len().min(start + 64)];
        Ok(self.read(probe, offset, expected.len())?.map(|bytes| bytes == expected))
    }

    /// Whether a read at `offset` gets Invalid Field.
    fn refuses(&self, probe: &mut Probe, offset: Offset) -> Result<bool> {
        Ok(self.read(probe, offset, 4)?.is_err_and(|answer| answer.status == INVALID_FIELD))
    }

    /// The index and the byte offset of the first descriptors, and of the last.
    fn samples(&self) -> impl Iterator<Item = (usize, usize)> {
        let count = self.page.entries.len();
        (1..)
            .zip(&self.page.entries)
            .filter(move |(index, _)| *index <= 16 || *index == count)
            .map(|(index, entry)| (index, entry.offset))
    }

    fn name(&self) -> String {
        format!("log {:02X}h{}", self.log, if self.short { " (short form)" } else { "" })
    }
}

/// Reads from within the header, and from the start and the second dword of some descriptors.
/// Passes if each read gives the bytes that the whole page has there.
fn byte_offsets(probe: &mut Probe) -> Result<Verdict> {
    let mut verdict = Pass;
    for form in Form::all(probe)? {
        for offset in [4, 8].into_iter().chain(form.samples().flat_map(|(_, at)| [at, at + 4])) {
            match form.gives(probe, Byte(offset), offset)? {
                // The specification advises hosts against exactly this case, so a device may decline it.
                Err(_) if !form.indexed && !form.short => verdict = Note(format!("{} takes no offset", form.name())),
                outcome => ensure!(matches!(outcome, Ok(true)), "{} is wrong or refused at byte {offset}", form.name()),
            }
        }
    }
    Ok(verdict)
}

/// Reads from index 0 and from the indexes of some descriptors, and compares likewise.
fn index_offsets(probe: &mut Probe) -> Result<Verdict> {
    let forms: Vec<Form> = Form::all(probe)?.into_iter().filter(|form| form.indexed).collect();
    for form in &forms {
        for (index, start) in [(0, 0)].into_iter().chain(form.samples()) {
            ensure!(
                matches!(form.gives(probe, Index(index), start)?, Ok(true)),
                "{} is wrong or refused at index {index}",
                form.name()
            );
        }
    }
    if forms.is_empty() { skip("log 00h offers no index offsets") } else { Ok(Pass) }
}

/// Reads from byte 2^40, which must be refused, and from just past the last descriptor.
/// If the second read is accepted, that is a note.
fn past_end(probe: &mut Probe) -> Result<Verdict> {
    let mut verdict = Pass;
    for form in Form::all(probe)? {
        ensure!(form.refuses(probe, Byte(1 << 40))?, "{} does not refuse offset 2^40", form.name());
        // A device may count its page as a buffer of some fixed size.
        if !form.refuses(probe, Byte(form.page.bytes.len() + 4))? {
            verdict = Note(format!("{} takes an offset past its last descriptor", form.name()));
        }
    }
    Ok(verdict)
}

/// Reads from byte 9, and passes if that is refused or gives the page from byte 8.
fn unaligned(probe: &mut Probe) -> Result<Verdict> {
    for form in Form::all(probe)? {
        let outcome = form.gives(probe, Byte(9), 8)?;
        ensure!(
            outcome.unwrap_or_else(|answer| answer.status == INVALID_FIELD),
            "{} does neither at offset 9",
            form.name()
        );
    }
    Ok(Pass)
}

/// Reads from an index past the last descriptor, or from index 0 of a log that offers no index offsets.
fn index_refused(probe: &mut Probe) -> Result<Verdict> {
    for form in Form::all(probe)? {
        // One to spare, for a device that counts the header among the entries.
        let index = if form.indexed { form.page.entries.len() + 2 } else { 0 };
        ensure!(form.refuses(probe, Index(index))?, "{} does not refuse index {index}", form.name());
    }
    Ok(Pass)
}
