//! A compute namespace's programs, by program index: loading, unloading and activation.

use super::builtin::{BUILT_IN, BuiltIn};
use super::ebpf::{self, Arguments, Stop};
use crate::device::diagnostics::{Refusal, ensure, refuse};
use crate::spec::Command;
use crate::spec::compute::*;
use crate::spec::status::INVALID_FIELD;
use std::sync::Arc;
use zerocopy::IntoBytes;

const INDEXES: usize = 16;
pub const MAX_ACTIVE: usize = 8;
/// In bytes: of one program, of all together, and what a piece of one is a multiple of.
const MAX_SIZE: usize = 512 << 10;
pub const MAX_TOTAL: usize = 1 << 20;
pub const GRANULE: usize = 8;

pub enum Code {
    BuiltIn(BuiltIn),
    Ebpf(ebpf::Program),
}

impl Code {
    pub fn run(&self, arguments: Arguments) -> Result<u64, Stop> {
        match self {
            Self::BuiltIn(run) => run(arguments),
            Self::Ebpf(program) => program.run(arguments),
        }
    }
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

/// What one program index holds.
#[derive(Default)]
struct Program {
    contents: Contents,
    size: usize,
    id: Option<u64>,
    active: bool,
}

/// The device's own programs come first, and start out active.
pub struct Programs([Program; INDEXES]);

impl Default for Programs {
    fn default() -> Self {
        let built_in = |code: &BuiltIn| Program {
            contents: Contents::Ready(Arc::new(Code::BuiltIn(*code))),
            active: true,
            ..Program::default()
        };
        Self(std::array::from_fn(|index| BUILT_IN.get(index).map(built_in).unwrap_or_default()))
    }
}

impl Programs {
    fn program(&mut self, index: usize) -> Result<&mut Program, Refusal> {
        self.0.get_mut(index).ok_or_else(|| {
            refuse!(INVALID_PROGRAM_INDEX, PIND, "program indexes go from 0 to {}, not {index}", INDEXES - 1)
        })
    }

    fn loaded(&mut self, index: usize) -> Result<(Arc<Code>, bool), Refusal> {
        match self.program(index)? {
            Program { contents: Contents::Ready(code), active, .. } => Ok((code.clone(), *active)),
            _ => Err(refuse!(NO_PROGRAM, PIND, "slot {index} holds no whole program")),
        }
    }

    pub fn runnable(&mut self, index: usize) -> Result<Arc<Code>, Refusal> {
        let (code, active) = self.loaded(index)?;
        ensure!(active, PROGRAM_NOT_ACTIVATED, PROGRAM, "program {index} has not been activated");
        Ok(code)
    }

    fn check_idle(&mut self, index: usize) -> Result<(), Refusal> {
        let running = matches!(&self.program(index)?.contents, Contents::Ready(code) if Arc::strong_count(code) > 1);
        ensure!(!running, PROGRAM_IN_USE, PIND, "program {index} is running");
        Ok(())
    }

    pub fn check_replaceable(&mut self, index: usize) -> Result<(), Refusal> {
        ensure!(index >= BUILT_IN.len(), PROGRAM_INDEX_NOT_DOWNLOADABLE, PIND, "program {index} is the device's own");
        self.check_idle(index)
    }

    pub fn unload(&mut self, index: usize) -> Result<(), Refusal> {
        let indexes = if index == usize::from(ALL) { BUILT_IN.len()..INDEXES } else { index..index + 1 };
        for index in indexes.clone() {
            self.check_replaceable(index)?;
        }
        ensure!(index == usize::from(ALL) || self.0[index].size > 0, NO_PROGRAM, PIND, "slot {index} is empty");
        self.0[indexes].fill_with(Program::default);
        Ok(())
    }

    /// Takes the piece that a Load Program command carries, for an index that is replaceable.
    pub fn load(&mut self, index: usize, command: &Command, piece: &[u8]) -> Result<(), Refusal> {
        let offset = command.get(LOFF) as usize;
        if offset == 0 {
            self.begin(index, command, piece)?;
        }
        self.add(index, offset, piece)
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
        let total = self.0.iter().map(|program| program.size).sum::<usize>() - self.0[index].size + size;
        ensure!(
            total <= MAX_TOTAL,
            MAXIMUM_PROGRAM_BYTES_EXCEEDED,
            PSIZE,
            "{total} bytes are past the limit of {MAX_TOTAL} for all programs"
        );
        let contents = Contents::Loading(vec![0; size], vec![false; size / GRANULE]);
        self.0[index] = Program { contents, size, id: command.is_set(PIT).then_some(command.get(PID)), active: false };
        Ok(())
    }

    /// The other pieces may come in any order. The program is checked once it is whole.
    fn add(&mut self, index: usize, offset: usize, piece: &[u8]) -> Result<(), Refusal> {
        let program = &mut self.0[index];
        let Contents::Loading(bytes, have) = &mut program.contents else {
            return Err(refuse!(NO_PROGRAM, LOFF, "no load into slot {index} has begun at offset 0"));
        };
        let end = check_piece(offset, piece, bytes.len())?;
        bytes[offset..end].copy_from_slice(piece);
        have[offset / GRANULE..end / GRANULE].fill(true);
        if !have.contains(&false) {
            match ebpf::Program::new(bytes) {
                Ok(code) => program.contents = Contents::Ready(Arc::new(Code::Ebpf(code))),
                Err(why) => {
                    *program = Program::default();
                    return Err(refuse!(INVALID_PROGRAM_DATA, PIND, "{why}"));
                }
            }
        }
        Ok(())
    }

    pub fn activate(&mut self, index: usize) -> Result<(), Refusal> {
        let (_, active) = self.loaded(index)?;
        let room = active || self.0.iter().filter(|program| program.active).count() < MAX_ACTIVE;
        ensure!(room, MAXIMUM_PROGRAMS_ACTIVATED, PIND, "the limit of {MAX_ACTIVE} programs are active already");
        self.0[index].active = true;
        Ok(())
    }

    /// One program, or all. None is deactivated if any of them is running.
    pub fn deactivate(&mut self, index: usize) -> Result<(), Refusal> {
        let indexes = if index == usize::from(ALL) {
            0..INDEXES
        } else {
            self.loaded(index)?;
            index..index + 1
        };
        for index in indexes.clone() {
            self.check_idle(index)?;
        }
        for program in &mut self.0[indexes] {
            program.active = false;
        }
        Ok(())
    }

    /// Log 82h. A program that is still loading does not show.
    pub fn log(&self) -> Vec<u8> {
        let mut bytes = ProgramsHeader { count: INDEXES as u32, ..ProgramsHeader::default() }.as_bytes().to_vec();
        for program in &self.0 {
            let mut entry = ProgramEntry::default();
            if let Contents::Ready(code) = &program.contents {
                (entry.flags, entry.kind) = match **code {
                    Code::BuiltIn(_) => (ProgramEntry::DEVICE_DEFINED, TYPE_DEVICE_DEFINED),
                    Code::Ebpf(_) => (ProgramEntry::DOWNLOADED, TYPE_EBPF),
                };
                entry.flags |= if program.active { ProgramEntry::ACTIVE } else { 0 }
                    | program.id.map_or(0, |_| ProgramEntry::HAS_ID);
                entry.id = program.id.unwrap_or(0);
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
