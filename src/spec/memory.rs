//! Wire formats of the Subsystem Local Memory command set. Addresses and lengths are in bytes.

use super::command::{fields, ops};
use super::layout;
use super::nvm::{DESFMT, NR};
use zerocopy::little_endian::{U32, U64};

pub const CSI: u8 = 0x03;
pub const VERSION: u32 = 0x0001_0200;

fields! {
    /// For Memory Copy, the destination.
    START = 10, 0, 64;
    LENGTH = 12, 0, 32;
    COPY_LENGTH = 2, 0, 64;
}

ops! {
    IO_OPS:
    READ = 0x02, "memory-read", [START, LENGTH];
    WRITE = 0x05, "memory-write", [START, LENGTH];
    FILL = 0x04, "memory-fill", [START, LENGTH];
    COPY = 0x01, "memory-copy", [COPY_LENGTH, START, NR, DESFMT];
    FLUSH = 0x00, "flush", [];
}

layout! {
    /// Identify CNS 05h, up to its first format. `formats` and `max_ranges` are 0-based.
    Namespace[528] {
        0 size: u64, 8 formats: u8, 9 write_granularity: U32, 13 max_copy: U64, 21 max_range: U32, 25 max_ranges: u8,
        26 _a: [u8; 486], 512 data_size: u8, 513 _b: [u8; 14], 527 valid: u8,
    }
}

impl Namespace {
    pub const VALID: u8 = 1 << 7;
}
