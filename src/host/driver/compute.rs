//! The commands of a compute namespace.

use super::{Answer, Data, Device, Transport, log_command};
use crate::spec::admin::{LOG_CSI, LPO};
use crate::spec::command::NSID;
use crate::spec::compute::*;
use crate::spec::{Command, PAGE, prefix};
use anyhow::{Context, Result, ensure};
use object::{Object, ObjectSection, ObjectSymbol};
use zerocopy::IntoBytes;

/// The instructions of a program: the bytes as they are, or the `.text` of a compiler's object file.
pub fn instructions(file: &[u8]) -> Result<&[u8]> {
    if !file.starts_with(b"\x7fELF") {
        return Ok(file);
    }
    let elf = object::File::parse(file)?;
    ensure!(
        elf.architecture() == object::Architecture::Bpf && elf.is_little_endian(),
        "it was not compiled with -target bpfel"
    );
    let text = elf.section_by_name(".text").context("it has no .text section")?;
    ensure!(
        text.relocations().next().is_none(),
        "it needs relocation: use no global data, and make every other function static"
    );
    let entry = elf.symbols().find(|symbol| symbol.is_global() && symbol.section_index() == Some(text.index()));
    ensure!(entry.is_some_and(|symbol| symbol.address() == 0), "its one global function must come first in .text");
    Ok(text.data()?)
}

impl<T: Transport + ?Sized> Device<T> {
    pub fn load_program(&mut self, nsid: u32, index: u16, code: &[u8]) -> Result<()> {
        ensure!(!code.is_empty(), "the program is empty");
        let load =
            Command::new(&LOAD, nsid).with(PIND, index).with(PTYPE, TYPE_EBPF).with(PSIZE, u32::try_from(code.len())?);
        for (offset, piece) in (0u64..).step_by(self.max_transfer).zip(code.chunks(self.max_transfer)) {
            self.transport
                .admin(load.with(LOFF, offset).with(NUMB, piece.len() as u64), Data::Out(piece))?
                .ok()
                .context("loading the program")?;
        }
        self.admin(Command::new(&ACTIVATION, nsid).with(PIND, index).with(ACTIVATE, true))
            .context("activating the program")?;
        Ok(())
    }

    pub fn unload_program(&mut self, nsid: u32, index: u16) -> Result<()> {
        self.admin(Command::new(&LOAD, nsid).with(PIND, index).with(UNLOAD, true)).context("unloading the program")?;
        Ok(())
    }

    /// Each slot's entry in log 82h.
    pub fn programs(&mut self, nsid: u32) -> Result<Vec<ProgramEntry>> {
        let mut piece = |offset: usize| {
            let command = log_command(LOG_PROGRAMS, PAGE).with(NSID, nsid).with(LOG_CSI, CSI);
            self.require(command.with(LPO, offset as u64), PAGE).context("listing programs")
        };
        let mut log = piece(0)?;
        let count = prefix::<ProgramsHeader>(&log).count as usize;
        ensure!(count <= 1 << 16, "log {LOG_PROGRAMS:02X}h claims {count} slots, which is more than an index can name");
        let end = size_of::<ProgramsHeader>() + count * size_of::<ProgramEntry>();
        while log.len() < end {
            log.extend(piece(log.len())?);
        }
        Ok(log[size_of::<ProgramsHeader>()..end].chunks_exact(size_of::<ProgramEntry>()).map(prefix).collect())
    }

    /// On success the result is the set's ID.
    pub fn create_set(&mut self, nsid: u32, ranges: &[MemoryRange]) -> Result<Answer> {
        ensure!(ranges.len() <= MAX_LISTED_RANGES, "a set has at most {MAX_LISTED_RANGES} ranges");
        self.transport
            .admin(Command::new(&RANGE_SET, nsid).with(RANGES, ranges.len() as u64), Data::Out(ranges.as_bytes()))
    }

    pub fn delete_set(&mut self, nsid: u32, set: u16) -> Result<()> {
        self.admin(Command::new(&RANGE_SET, nsid).with(DELETE, true).with(RSID, set))
            .context("deleting the range set")?;
        Ok(())
    }

    /// Uses a stored set, since Linux cannot pass on the dword that inline ranges need.
    pub fn execute(&mut self, nsid: u32, index: u16, set: u16, parameters: [u64; 2]) -> Result<u64> {
        let command = Command::new(&EXECUTE, nsid).with(PROGRAM, index).with(RANGE_SET_ID, set);
        self.transport
            .io(command.with(CPARAM1, parameters[0]).with(CPARAM2, parameters[1]), Data::None)?
            .ok()
            .context("running the program")
    }
}
