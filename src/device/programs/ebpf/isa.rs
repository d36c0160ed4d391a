//! The encoding of instructions.

use crate::spec::layout;

layout! {
    /// `registers` has the destination in its low half and the source in its high half.
    Instruction[8] { 0 opcode: u8, 1 registers: u8, 2 offset: i16, 4 imm: i32 }
}

impl Instruction {
    #[inline]
    pub fn dst(&self) -> usize {
        usize::from(self.registers & 0xf)
    }

    #[inline]
    pub fn src(&self) -> usize {
        usize::from(self.registers >> 4)
    }
}

/// The frame pointer, which is read-only.
pub const FRAME_POINTER: usize = 10;

/// The class is the opcode's low three bits.
pub const CLASS: u8 = 0x07;
pub const LDX: u8 = 1;
pub const ST: u8 = 2;
pub const STX: u8 = 3;
pub const ALU32: u8 = 4;
pub const JMP: u8 = 5;
pub const JMP32: u8 = 6;
pub const ALU64: u8 = 7;

/// Arithmetic and jumps: the operand is a register rather than `imm`; the operation is the high half.
pub const FROM_REGISTER: u8 = 0x08;
pub const OPERATION: u8 = 0xf0;
pub const ADD: u8 = 0x00;
pub const SUB: u8 = 0x10;
pub const MUL: u8 = 0x20;
pub const DIV: u8 = 0x30;
pub const OR: u8 = 0x40;
pub const AND: u8 = 0x50;
pub const LSH: u8 = 0x60;
pub const RSH: u8 = 0x70;
pub const NEG: u8 = 0x80;
pub const MOD: u8 = 0x90;
pub const XOR: u8 = 0xa0;
pub const MOV: u8 = 0xb0;
pub const ARSH: u8 = 0xc0;
pub const END: u8 = 0xd0;

pub const JA: u8 = 0x00;
pub const JEQ: u8 = 0x10;
pub const JGT: u8 = 0x20;
pub const JGE: u8 = 0x30;
pub const JSET: u8 = 0x40;
pub const JNE: u8 = 0x50;
pub const JSGT: u8 = 0x60;
pub const JSGE: u8 = 0x70;
pub const JLT: u8 = 0xa0;
pub const JLE: u8 = 0xb0;
pub const JSLT: u8 = 0xc0;
pub const JSLE: u8 = 0xd0;

/// Loads and stores: the mode is the high three bits, and the size the two below.
pub const MODE: u8 = 0xe0;
pub const MEMORY: u8 = 0x60;
pub const MEMORY_SIGNED: u8 = 0x80;
pub const SIZE: u8 = 0x18;
pub const WORD: u8 = 0x00;
pub const HALF: u8 = 0x08;
pub const BYTE: u8 = 0x10;
pub const DOUBLE: u8 = 0x18;

/// Whole opcodes. A 64-bit constant takes two instructions' room.
pub const LOAD_CONSTANT: u8 = 0x18;
pub const GOTO: u8 = JA | JMP;
pub const LONG_GOTO: u8 = JA | JMP32;
pub const CALL: u8 = 0x85;
pub const EXIT: u8 = 0x95;
/// As the source register of a call: a function of the program itself.
pub const LOCAL_CALL: usize = 1;
