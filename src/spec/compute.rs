//! Wire formats of the Computational Programs command set. The NSID is always the compute namespace.

use super::command::{fields, ops};
use super::layout;
use super::status::statuses;
use zerocopy::little_endian::U32;

pub const CSI: u8 = 0x04;
pub const VERSION: u32 = 0x0001_0200;
/// As a program index or a range set ID.
pub const ALL: u16 = 0xffff;
/// The most ranges that one Memory Range Set Management command can carry.
pub const MAX_LISTED_RANGES: usize = 128;

pub const TYPE_DEVICE_DEFINED: u8 = 0x00;
/// From the vendor-specific range, as there is no standard type for eBPF.
pub const TYPE_EBPF: u8 = 0xc1;

pub const LOG_PROGRAMS: u8 = 0x82;
pub const LOG_TYPES: u8 = 0x83;
pub const LOG_RANGE_SETS: u8 = 0x84;
/// The bit of LSP that asks log 84h for identifiers only.
pub const IDENTIFIERS_ONLY: u64 = 1;

fields! {
    /// Execute Program.
    PROGRAM = 2, 0, 16;
    RANGE_SET_ID = 2, 16, 16;
    NUMR = 3, 0, 32;
    DLEN = 4, 0, 32;
    CPARAM1 = 10, 0, 64;
    CPARAM2 = 12, 0, 64;

    /// Load Program and Program Activation Management.
    PIND = 10, 0, 16;
    PTYPE = 10, 16, 8;
    UNLOAD = 10, 24, 1;
    PIT = 10, 25, 3;
    PSIZE = 11, 0, 32;
    PID = 12, 0, 64;
    NUMB = 14, 0, 32;
    LOFF = 15, 0, 32;
    /// 0 deactivates, and 1 activates.
    ACTIVATE = 10, 16, 4;

    /// Memory Range Set Management: 0 creates, and 1 deletes.
    DELETE = 10, 0, 4;
    RSID = 10, 16, 16;
    RANGES = 11, 0, 8;
}

ops! {
    IO_OPS:
    EXECUTE = 0x01, "execute-program", [PROGRAM, RANGE_SET_ID, NUMR, DLEN, CPARAM1, CPARAM2];
    FLUSH = 0x00, "flush", [];
}

ops! {
    ADMIN_OPS:
    LOAD = 0x85, "load-program", [PIND, PTYPE, UNLOAD, PIT, PSIZE, PID, NUMB, LOFF];
    ACTIVATION = 0x88, "program-activation", [PIND, ACTIVATE];
    RANGE_SET = 0x89, "memory-range-set", [DELETE, RSID, RANGES];
}

statuses! {
    INSUFFICIENT_PROGRAM_RESOURCES = 0x18a;
    INVALID_MEMORY_NAMESPACE = 0x18b;
    INVALID_MEMORY_RANGE_SET = 0x18c;
    INVALID_MEMORY_RANGE_SET_IDENTIFIER = 0x18d;
    INVALID_PROGRAM_DATA = 0x18e;
    INVALID_PROGRAM_INDEX = 0x18f;
    INVALID_PROGRAM_TYPE = 0x190;
    MAXIMUM_MEMORY_RANGES_EXCEEDED = 0x191;
    MAXIMUM_MEMORY_RANGE_SETS_EXCEEDED = 0x192;
    MAXIMUM_PROGRAMS_ACTIVATED = 0x193;
    MAXIMUM_PROGRAM_BYTES_EXCEEDED = 0x194;
    MEMORY_RANGE_SET_IN_USE = 0x195;
    NO_PROGRAM = 0x196;
    OVERLAPPING_MEMORY_RANGES = 0x197;
    PROGRAM_NOT_ACTIVATED = 0x198;
    PROGRAM_IN_USE = 0x199;
    PROGRAM_INDEX_NOT_DOWNLOADABLE = 0x19a;
    PROGRAM_TOO_BIG = 0x19b;
}

layout! {
    MemoryRange[32] { 0 nsid: u32, 4 length: u32, 8 start: u64, 16 _reserved: [u8; 16] }

    /// Identify CNS 05h. The granularities are powers of two, and `max_program_mib` is for all programs together.
    Namespace[24] {
        0 max_active: u16, 2 max_sets: u16, 4 range_granularity: u16, 6 max_ranges: u8, 7 _a: u8,
        8 max_program_mib: u64, 16 load_granularity: u8, 17 _b: [u8; 7],
    }

    /// Log 82h is this header, then a `ProgramEntry` for each slot.
    ProgramsHeader[64] { 0 count: u32, 4 _reserved: [u8; 60] }
    ProgramEntry[64] { 0 flags: u8, 1 kind: u8, 2 _a: [u8; 6], 8 id: u64, 16 _b: [u8; 48] }

    /// Log 83h, with one type.
    Types[64] { 0 count: u32, 4 _a: [u8; 28], 32 kind: u8, 33 version: u8, 34 _b: [u8; 30] }

    /// Log 84h is a 32-bit count, then each of these followed by its ranges.
    SetEntry[32] { 0 id: u16, 2 ranges: U32, 6 _reserved: [u8; 26] }
}

impl ProgramEntry {
    pub const DOWNLOADED: u8 = 1;
    pub const DEVICE_DEFINED: u8 = 2;
    pub const ACTIVE: u8 = 1 << 2;
    /// Identifier type 1: `id` is a unique identifier.
    pub const HAS_ID: u8 = 1 << 3;
}
