//! The interpreter.
//!
//! A pointer is a region's number in its high half and an offset in its low half, so a program
//! never sees an address of ours. On entry r1 points to an array of (pointer, length) pairs of
//! 64 bits each, with the command's data at index 0 and the ranges from index 1; r2 is the number
//! of ranges; r3 and r4 are the two parameters. The result is r0.

use super::isa::*;
use super::{Arguments, Program, Stop};
use std::sync::atomic::Ordering::Relaxed;
use vm_memory::{ByteValued, VolatileMemory, VolatileSlice};
use zerocopy::IntoBytes;

const FRAME_BYTES: u64 = 512;
const MAX_FRAMES: usize = 8;
/// A program may run so many instructions, and so many more for each byte that it is given.
const BUDGET: u64 = if cfg!(fuzzing) { 1 << 16 } else { 1 << 24 };
const BUDGET_PER_BYTE: u64 = 256;
const MAX_BUDGET: u64 = 1 << 35;
/// Instructions between two looks at the budget and at whether the command was aborted.
const SLICE: u64 = 1 << 16;

struct Machine<'a> {
    /// Sixteen, so that a four-bit index needs no check.
    registers: [u64; 16],
    pc: usize,
    regions: &'a [VolatileSlice<'a>],
    /// For each call: where it returns to, and r6 to r10.
    frames: Vec<(usize, [u64; 5])>,
}

/// What ends a slice of execution early.
enum Trap {
    Exit,
    Access(u64),
    TooDeep,
    Lost,
}

impl Program {
    pub fn run(&self, Arguments { ranges, data, parameters, cancel }: Arguments) -> Result<u64, Stop> {
        // Region 0 stays empty, so that null is no pointer.
        const TABLE: u64 = 1;
        const STACK: u64 = 2;
        const DATA: u64 = 3;
        let lengths =
            || [data.len()].into_iter().chain(ranges.iter().map(|range| range.len())).map(|length| length as u64);
        let budget = (BUDGET + BUDGET_PER_BYTE * lengths().sum::<u64>()).min(MAX_BUDGET);
        let mut table: Vec<[u64; 2]> = (DATA..).zip(lengths()).map(|(region, length)| [region << 32, length]).collect();
        let mut stack = [0u8; FRAME_BYTES as usize * MAX_FRAMES];
        let mut regions = Vec::from([&mut [][..], table.as_mut_bytes(), &mut stack, data].map(VolatileSlice::from));
        regions.extend(ranges);

        let mut machine = Machine { registers: [0; 16], pc: 0, regions: &regions, frames: Vec::new() };
        machine.registers[1..5].copy_from_slice(&[TABLE << 32, ranges.len() as u64, parameters[0], parameters[1]]);
        machine.registers[FRAME_POINTER] = STACK << 32 | (FRAME_BYTES * MAX_FRAMES as u64);
        for _ in 0..budget.div_ceil(SLICE) {
            if cancel.load(Relaxed) {
                return Err(Stop::Cancelled);
            }
            let why = match machine.run(&self.0) {
                None => continue,
                Some(Trap::Exit) => return Ok(machine.registers[0]),
                Some(Trap::Access(address)) => {
                    format!("accesses {address:#x}, which is outside its ranges and its stack")
                }
                Some(Trap::TooDeep) => format!("nests calls more than {MAX_FRAMES} deep"),
                Some(Trap::Lost) => "is not one that the loader accepts".into(),
            };
            return Err(Stop::Fault(format!("instruction {} of the program {why}", machine.pc.saturating_sub(1))));
        }
        Err(Stop::Fault(format!("the program used up its budget of {budget} instructions")))
    }
}

impl Machine<'_> {
    fn run(&mut self, code: &[Instruction]) -> Option<Trap> {
        let mut pc = self.pc;
        let mut trap = None;
        for _ in 0..SLICE {
            let Some(instruction) = code.get(pc) else { return Some(Trap::Lost) };
            pc += 1;
            // One arm for each opcode, in which it is a constant: `step` folds to what that one needs.
            let outcome = seq_macro::seq!(OPCODE in 0..=255 {
                match instruction.opcode {
                    #(OPCODE => self.step::<OPCODE>(instruction, code, &mut pc),)*
                }
            });
            if let Err(stop) = outcome {
                trap = Some(stop);
                break;
            }
        }
        self.pc = pc;
        trap
    }

    #[inline(always)]
    fn step<const OPCODE: u8>(
        &mut self,
        instruction: &Instruction,
        code: &[Instruction],
        pc: &mut usize,
    ) -> Result<(), Trap> {
        let (dst, src, imm) =
            (self.registers[instruction.dst()], self.registers[instruction.src()], i64::from(instruction.imm) as u64);
        let operand = if OPCODE & FROM_REGISTER != 0 { src } else { imm };
        let address = |base: u64| base.wrapping_add_signed(instruction.offset.into());
        match OPCODE & CLASS {
            _ if OPCODE == LOAD_CONSTANT => {
                self.registers[instruction.dst()] =
                    (code.get(*pc).ok_or(Trap::Lost)?.imm as u64) << 32 | u64::from(instruction.imm as u32);
                *pc += 1;
            }
            _ if OPCODE == CALL => {
                if self.frames.len() + 1 == MAX_FRAMES {
                    return Err(Trap::TooDeep);
                }
                self.frames.push((*pc, std::array::from_fn(|n| self.registers[6 + n])));
                self.registers[FRAME_POINTER] -= FRAME_BYTES;
                *pc = pc.wrapping_add_signed(instruction.imm as isize);
            }
            _ if OPCODE == EXIT => {
                let (back, saved) = self.frames.pop().ok_or(Trap::Exit)?;
                self.registers[6..11].copy_from_slice(&saved);
                *pc = back;
            }
            _ if OPCODE == LONG_GOTO => *pc = pc.wrapping_add_signed(instruction.imm as isize),
            JMP | JMP32 => {
                if jumps(OPCODE, dst, operand) {
                    *pc = pc.wrapping_add_signed(instruction.offset.into());
                }
            }
            ALU32 | ALU64 => self.registers[instruction.dst()] = compute(OPCODE, instruction, dst, operand),
            LDX => {
                let (value, bits) = match OPCODE & SIZE {
                    BYTE => (self.place::<u8>(address(src))?.load().into(), 8),
                    HALF => (self.place::<u16>(address(src))?.load().into(), 16),
                    WORD => (self.place::<u32>(address(src))?.load().into(), 32),
                    _ => (self.place::<u64>(address(src))?.load(), 64),
                };
                self.registers[instruction.dst()] =
                    if OPCODE & MODE == MEMORY_SIGNED { extend(value, bits) as u64 } else { value };
            }
            ST | STX => {
                let value = if OPCODE & CLASS == STX { src } else { imm };
                match OPCODE & SIZE {
                    BYTE => self.place(address(dst))?.store(value as u8),
                    HALF => self.place(address(dst))?.store(value as u16),
                    WORD => self.place(address(dst))?.store(value as u32),
                    _ => self.place(address(dst))?.store(value),
                }
            }
            _ => return Err(Trap::Lost),
        }
        Ok(())
    }

    /// The one way from a program's pointer to memory.
    #[inline(always)]
    fn place<T: ByteValued>(&self, address: u64) -> Result<vm_memory::VolatileRef<'_, T>, Trap> {
        let (region, offset) = (self.regions.get((address >> 32) as usize), address as u32 as usize);
        region
            .filter(|region| offset + size_of::<T>() <= region.len())
            .and_then(|region| region.get_ref(offset).ok())
            .ok_or(Trap::Access(address))
    }
}

/// The low `bits` of `value`, as a signed number.
#[inline(always)]
fn extend(value: u64, bits: u32) -> i64 {
    ((value << (64 - bits)) as i64) >> (64 - bits)
}

#[inline(always)]
fn compute(opcode: u8, instruction: &Instruction, dst: u64, operand: u64) -> u64 {
    let bits = if opcode & CLASS == ALU64 { 64 } else { 32 };
    let mask = u64::MAX >> (64 - bits);
    let (a, b, shift, signed) = (dst & mask, operand & mask, operand as u32 & (bits - 1), instruction.offset != 0);
    mask & match opcode & OPERATION {
        ADD => a.wrapping_add(b),
        SUB => a.wrapping_sub(b),
        MUL => a.wrapping_mul(b),
        DIV if b == 0 => 0,
        DIV if signed => extend(a, bits).wrapping_div(extend(b, bits)) as u64,
        DIV => a / b,
        MOD if b == 0 => a,
        MOD if signed => extend(a, bits).wrapping_rem(extend(b, bits)) as u64,
        MOD => a % b,
        OR => a | b,
        AND => a & b,
        XOR => a ^ b,
        LSH => a << shift,
        RSH => a >> shift,
        ARSH => (extend(a, bits) >> shift) as u64,
        NEG => a.wrapping_neg(),
        MOV if opcode & FROM_REGISTER != 0 && signed => extend(b, instruction.offset as u32) as u64,
        MOV => b,
        // Byte order: only "to little-endian" swaps nothing. Its width is in `imm`, whatever the class.
        _ if opcode == END | ALU32 => return dst & u64::MAX.wrapping_shr(64 - instruction.imm as u32),
        _ => return dst.swap_bytes().wrapping_shr(64 - instruction.imm as u32),
    }
}

#[inline(always)]
fn jumps(opcode: u8, dst: u64, operand: u64) -> bool {
    let bits = if opcode & CLASS == JMP { 64 } else { 32 };
    let (a, b) = (dst << (64 - bits), operand << (64 - bits));
    match opcode & OPERATION {
        JEQ => a == b,
        JNE => a != b,
        JSET => a & b != 0,
        JGT => a > b,
        JGE => a >= b,
        JLT => a < b,
        JLE => a <= b,
        JSGT => a as i64 > b as i64,
        JSGE => a as i64 >= b as i64,
        JSLT => (a as i64) < b as i64,
        JSLE => a as i64 <= b as i64,
        _ => true,
    }
}
