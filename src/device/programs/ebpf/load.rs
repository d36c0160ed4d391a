//! The checks at load time. After them, every instruction that can be reached is a known one,
//! and control never leaves the program.

use super::Program;
use super::isa::*;
use crate::spec::prefix;

impl Program {
    pub fn new(bytes: &[u8]) -> Result<Self, String> {
        if bytes.starts_with(b"\x7fELF") {
            return Err("this is an ELF file; the device takes the instructions of its .text section".into());
        }
        if bytes.is_empty() || !bytes.len().is_multiple_of(8) {
            return Err(format!("{} bytes are not whole instructions of 8", bytes.len()));
        }
        let code: Vec<Instruction> = bytes.chunks_exact(8).map(prefix).collect();
        let mut at = 0;
        while at < code.len() {
            let width = if code[at].opcode == LOAD_CONSTANT { 2 } else { 1 };
            check(&code, at, at + width)
                .map_err(|why| format!("instruction {at} (opcode {:#04x}) {why}", code[at].opcode))?;
            at += width;
        }
        Ok(Self(code))
    }
}

fn check(code: &[Instruction], at: usize, next: usize) -> Result<(), &'static str> {
    let instruction @ Instruction { opcode, offset, imm, .. } = code[at];
    let need = |holds, why| if holds { Ok(()) } else { Err(why) };
    let known = |holds| need(holds, "is not a supported instruction");
    let writes = || need(instruction.dst() != FRAME_POINTER, "writes to r10, which is read-only");
    // Opcode 0 is no instruction, so wherever it stands in a valid program it is half of a constant.
    let lands = |distance: i32| {
        let target = next.checked_add_signed(distance as isize).and_then(|at| code.get(at));
        need(
            target.is_some_and(|target| target.opcode != 0),
            "jumps out of the program, or into the middle of a constant",
        )
    };
    need(instruction.dst() <= FRAME_POINTER && instruction.src() <= FRAME_POINTER, "names a register above r10")?;
    need(
        next < code.len() || (next == code.len() && [EXIT, GOTO, LONG_GOTO].contains(&opcode)),
        "runs off the end of the program",
    )?;
    let (class, operation, from_register) = (opcode & CLASS, opcode & OPERATION, opcode & FROM_REGISTER != 0);
    match class {
        _ if opcode == LOAD_CONSTANT => {
            need(instruction.src() == 0 && code[at + 1].opcode == 0, "is not a plain constant: there are no maps")
                .and(writes())
        }
        _ if opcode == EXIT => Ok(()),
        _ if opcode == CALL => {
            need(instruction.src() == LOCAL_CALL, "calls a helper, and there are none").and(lands(imm))
        }
        _ if opcode == LONG_GOTO => lands(imm),
        JMP | JMP32 => known(opcode == GOTO || matches!(operation, JEQ..=JSGE | JLT..=JSLE)).and(lands(offset.into())),
        LDX => {
            known(opcode & MODE == MEMORY || (opcode & MODE == MEMORY_SIGNED && opcode & SIZE != DOUBLE)).and(writes())
        }
        ST | STX => known(opcode & MODE == MEMORY),
        ALU32 | ALU64 => known(match operation {
            DIV | MOD => matches!(offset, 0 | 1),
            MOV => offset == 0 || (from_register && (matches!(offset, 8 | 16) || (offset == 32 && class == ALU64))),
            NEG => offset == 0 && !from_register,
            END => offset == 0 && matches!(imm, 16 | 32 | 64) && !(class == ALU64 && from_register),
            _ => offset == 0 && operation < END,
        })
        .and(writes()),
        _ => known(false),
    }
}
