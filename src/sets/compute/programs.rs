//! Program slots: loading, unloading and activation.

use super::builtin::{BUILT_IN, BuiltIn};
use super::wire::*;
use super::{ebpf, state, target};
use crate::controller::{Controller, one_nsid};
use crate::diagnostics::{Refusal, ensure, refuse};
use crate::queue::Step;
use crate::wire::Command;
use crate::wire::status::INVALID_FIELD;
use std::sync::Arc;
use zerocopy::IntoBytes;

const SLOTS: usize = 16;
pub const MAX_ACTIVE: usize = 8;
/// In bytes: of one program, of all together, and what a piece of one is a multiple of.
const MAX_SIZE: usize = 512 << 10;
pub const MAX_TOTAL: usize = 1 << 20;
pub const GRANULE: usize = 8;

pub enum Code {
    BuiltIn(BuiltIn),
    Ebpf(ebpf::Program),
}

#[derive(Default)]
enum Contents {
    #[default]
    Empty,
    /// The bytes so far, and which granules have come.
    Loading(Vec<u8>, Vec<bool>),
    /// A running program holds a clone.
    Ready(Arc<Code>),
}

#[derive(Default)]
struct Slot {
    contents: Contents,
    size: usize,
    id: Option<u64>,
    active: bool,
}

/// The device's own programs come first, and start out active.
pub struct Programs([Slot; SLOTS]);

impl Default for Programs {
    fn default() -> Self {
        let built_in = |code: &BuiltIn| Slot {
            contents: Contents::Ready(Arc::new(Code::BuiltIn(*code))),
            active: true,
            ..Slot::default()
        };
        Self(std::array::from_fn(|index| BUILT_IN.get(index).map(built_in).unwrap_or_default()))
    }
}

impl Programs {
    fn slot(&mut self, index: usize) -> Result<&mut Slot, Refusal> {
        self.0.get_mut(index).ok_or_else(|| {
            refuse!(INVALID_PROGRAM_INDEX, PIND, "program indexes go from 0 to {}, not {index}", SLOTS - 1)
        })
    }

    fn loaded(&mut self, index: usize) -> Result<(Arc<Code>, bool), Refusal> {
        match self.slot(index)? {
            Slot { contents: Contents::Ready(code), active, .. } => Ok((code.clone(), *active)),
            _ => Err(refuse!(NO_PROGRAM, PIND, "slot {index} holds no whole program")),
        }
    }

    pub fn runnable(&mut self, index: usize) -> Result<Arc<Code>, Refusal> {
        let (code, active) = self.loaded(index)?;
        ensure!(active, PROGRAM_NOT_ACTIVATED, PROGRAM, "program {index} has not been activated");
        Ok(code)
    }

    fn check_idle(&mut self, index: usize) -> Result<(), Refusal> {
        let running = matches!(&self.slot(index)?.contents, Contents::Ready(code) if Arc::strong_count(code) > 1);
        ensure!(!running, PROGRAM_IN_USE, PIND, "program {index} is running");
        Ok(())
    }

    fn check_replaceable(&mut self, index: usize) -> Result<(), Refusal> {
        ensure!(index >= BUILT_IN.len(), PROGRAM_INDEX_NOT_DOWNLOADABLE, PIND, "program {index} is the device's own");
        self.check_idle(index)
    }

    fn unload(&mut self, index: usize) -> Result<(), Refusal> {
        let indexes = if index == usize::from(ALL) { BUILT_IN.len()..SLOTS } else { index..index + 1 };
        indexes.clone().try_for_each(|it| self.check_replaceable(it))?;
        ensure!(index == usize::from(ALL) || self.0[index].size > 0, NO_PROGRAM, PIND, "slot {index} is empty");
        self.0[indexes].fill_with(Slot::default);
        Ok(())
    }

    /// A piece at offset 0 starts the slot afresh, unless it is refused.
    fn begin(&mut self, index: usize, command: &Command, piece: &[u8]) -> Result<(), Refusal> {
        let (kind, size) = (command.get(PTYPE) as u8, command.get(PSIZE) as usize);
        ensure!(
            kind == TYPE_EBPF,
            INVALID_PROGRAM_TYPE,
            PTYPE,
            "the only downloadable type is {TYPE_EBPF:02X}h (eBPF), not {kind:02X}h"
        );
        ensure!(command.get(PIT) <= 1, INVALID_FIELD, PIT, "that identifier type is reserved");
        ensure!(
            size > 0 && size.is_multiple_of(GRANULE),
            INVALID_FIELD,
            PSIZE,
            "{size} bytes are not whole instructions of {GRANULE}"
        );
        ensure!(
            size <= MAX_SIZE,
            PROGRAM_TOO_BIG,
            PSIZE,
            "{size} bytes are past the limit of {MAX_SIZE} for a program"
        );
        check_piece(0, piece, size)?;
        let total = self.0.iter().map(|it| it.size).sum::<usize>() - self.0[index].size + size;
        ensure!(
            total <= MAX_TOTAL,
            MAXIMUM_PROGRAM_BYTES_EXCEEDED,
            PSIZE,
            "{total} bytes are past the limit of {MAX_TOTAL} for all programs"
        );
        let contents = Contents::Loading(vec![0; size], vec![false; size / GRANULE]);
        self.0[index] = Slot { contents, size, id: command.is_set(PIT).then_some(command.get(PID)), active: false };
        Ok(())
    }

    /// The other pieces may come in any order. The program is checked once it is whole.
    fn add(&mut self, index: usize, offset: usize, piece: &[u8]) -> Result<(), Refusal> {
        let slot = &mut self.0[index];
        let Contents::Loading(bytes, have) = &mut slot.contents else {
            return Err(refuse!(NO_PROGRAM, LOFF, "no load into slot {index} has begun at offset 0"));
        };
        let end = check_piece(offset, piece, bytes.len())?;
        bytes[offset..end].copy_from_slice(piece);
        have[offset / GRANULE..end / GRANULE].fill(true);
        if !have.contains(&false) {
            match ebpf::Program::new(bytes) {
                Ok(program) => slot.contents = Contents::Ready(Arc::new(Code::Ebpf(program))),
                Err(why) => {
                    *slot = Slot::default();
                    return Err(refuse!(INVALID_PROGRAM_DATA, PIND, "{why}"));
                }
            }
        }
        Ok(())
    }

    /// Log 82h. A program that is still loading does not show.
    pub fn log(&self) -> Vec<u8> {
        let mut bytes = ProgramsHeader { count: SLOTS as u32, ..ProgramsHeader::default() }.as_bytes().to_vec();
        for slot in &self.0 {
            let mut entry = ProgramEntry::default();
            if let Contents::Ready(code) = &slot.contents {
                (entry.flags, entry.kind) = match **code {
                    Code::BuiltIn(_) => (ProgramEntry::DEVICE_DEFINED, TYPE_DEVICE_DEFINED),
                    Code::Ebpf(_) => (ProgramEntry::DOWNLOADED, TYPE_EBPF),
                };
                entry.flags |=
                    if slot.active { ProgramEntry::ACTIVE } else { 0 } | slot.id.map_or(0, |_| ProgramEntry::HAS_ID);
                entry.id = slot.id.unwrap_or(0);
            }
            bytes.extend(entry.as_bytes());
        }
        bytes
    }
}

/// Gives where a piece ends, if it fits a program of `size` bytes.
fn check_piece(offset: usize, piece: &[u8], size: usize) -> Result<usize, Refusal> {
    let end = offset + piece.len();
    let fits = offset.is_multiple_of(GRANULE) && end.is_multiple_of(GRANULE) && end <= size;
    ensure!(fits, INVALID_FIELD, LOFF, "bytes {offset} to {end} are not whole instructions of a program of {size}");
    Ok(end)
}

pub fn load(controller: &mut Controller, command: &Command) -> Result<Step, Refusal> {
    let (index, offset, snapshot) =
        (command.get(PIND) as usize, command.get(LOFF) as usize, controller.lane.snapshot.clone());
    let programs = &mut state(controller.link.active(&snapshot, one_nsid(command)?)?)?.programs;
    if command.is_set(UNLOAD) {
        return programs.unload(index).and(Step::DONE);
    }
    programs.check_replaceable(index)?;
    let piece = controller.lane.bus.fetch(command, command.get(NUMB))?;
    if offset == 0 {
        programs.begin(index, command, piece)?;
    }
    programs.add(index, offset, piece).and(Step::DONE)
}

pub fn activate(controller: &mut Controller, command: &Command) -> Result<Step, Refusal> {
    let (programs, index) = (&mut state(target(controller, command)?)?.programs, command.get(PIND) as usize);
    match command.get(ACTIVATE) {
        0 if index == usize::from(ALL) => {
            (0..SLOTS).try_for_each(|it| programs.check_idle(it))?;
            programs.0.iter_mut().for_each(|it| it.active = false);
        }
        0 => {
            programs.loaded(index)?;
            programs.check_idle(index)?;
            programs.0[index].active = false;
        }
        1 => {
            let room = programs.loaded(index)?.1 || programs.0.iter().filter(|it| it.active).count() < MAX_ACTIVE;
            ensure!(room, MAXIMUM_PROGRAMS_ACTIVATED, PIND, "the limit of {MAX_ACTIVE} programs are active already");
            programs.0[index].active = true;
        }
        other => return Err(refuse!(INVALID_FIELD, ACTIVATE, "select {other} is reserved")),
    }
    Step::DONE
}
