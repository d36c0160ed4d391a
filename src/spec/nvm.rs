//! Wire formats of the NVM Command Set 1.1.

use super::command::{fields, ops};
use super::{Command, layout, prefix};

pub const CSI: u8 = 0x00;
pub const VERSION: u32 = 0x0001_0100;

fields! {
    /// For Copy, the destination.
    SLBA = 10, 0, 64;
    /// 0-based.
    NLB = 12, 0, 16;
    DEAC = 12, 25, 1;
    FUA = 12, 30, 1;
    /// Copy: 0-based.
    NR = 12, 0, 8;
    DESFMT = 12, 8, 4;
    /// Dataset Management: 0-based.
    RANGES = 10, 0, 8;
    AD = 11, 2, 1;
}

ops! {
    IO_OPS:
    READ = 0x02, "read", [SLBA, NLB, FUA];
    WRITE = 0x01, "write", [SLBA, NLB, FUA];
    FLUSH = 0x00, "flush", [];
    COMPARE = 0x05, "compare", [SLBA, NLB, FUA];
    VERIFY = 0x0c, "verify", [SLBA, NLB, FUA];
    WRITE_ZEROES = 0x08, "write-zeroes", [SLBA, NLB, DEAC, FUA];
    DATASET_MANAGEMENT = 0x09, "dataset-management", [RANGES, AD];
    COPY = 0x19, "copy", [SLBA, NR, DESFMT, FUA];
}

/// Bits of ONCS.
pub mod oncs {
    pub const COMPARE: u16 = 1 << 0;
    pub const DATASET_MANAGEMENT: u16 = 1 << 2;
    pub const WRITE_ZEROES: u16 = 1 << 3;
    pub const VERIFY: u16 = 1 << 7;
}

layout! {
    /// Identify CNS 00h and 11h, and the data of Namespace Management. `nlbaf` and `msrc` are 0-based.
    Namespace[4096] {
        0 nsze: u64, 8 ncap: u64, 16 nuse: u64, 24 nsfeat: u8, 25 nlbaf: u8, 26 flbas: u8, 27 mc: u8, 28 dpc: u8,
        29 dps: u8, 30 nmic: u8, 31 _a: [u8; 2], 33 dlfeat: u8, 34 _b: [u8; 14], 48 nvmcap: [u8; 16], 64 _c: [u8; 10],
        74 mssrl: u16, 76 mcl: u32, 80 msrc: u8, 81 _d: [u8; 18], 99 nsattr: u8, 100 _e: [u8; 28],
        128 lbaf: [LbaFormat; 64], 384 _f: [u8; 3712],
    }

    /// `lbads` is the block size, as a power of two.
    LbaFormat[4] { 0 metadata: u16, 2 lbads: u8, 3 performance: u8 }

    /// Identify CNS 06h. The limits before `version` are 0, "none".
    Controller[24] { 0 _limits: [u8; 20], 20 version: u32 }

    /// A range of Dataset Management; `blocks` is a plain count.
    DatasetRange[16] { 0 attributes: u32, 4 blocks: u32, 8 start: u64 }

    /// The part of a Copy source range that all formats share; protection tags follow.
    /// `nsid` and `options` are reserved in formats 0h and 1h. In format 4h, `start` and `count` are bytes.
    SourceRange[24] { 0 nsid: u32, 4 _a: u32, 8 start: u64, 16 count: u32, 20 _b: u16, 22 options: u16 }
}

impl Namespace {
    /// Deallocated blocks read as zeros, and Write Zeroes can deallocate.
    pub const DLFEAT: u8 = 0b1001;

    /// The index of the format in use: FLBAS bits 3:0, and above them bits 6:5.
    pub fn format(&self) -> usize {
        usize::from(self.flbas & 0xf | self.flbas >> 1 & 0x30)
    }
}

impl DatasetRange {
    /// How many bytes of ranges a Dataset Management command carries.
    pub fn list_length(command: &Command) -> u64 {
        (command.get(RANGES) + 1) * size_of::<Self>() as u64
    }

    pub fn list(bytes: &[u8]) -> impl Iterator<Item = Self> + Clone {
        bytes.chunks_exact(size_of::<Self>()).map(prefix)
    }
}

impl SourceRange {
    pub const FAST_COPY_ONLY: u16 = 1 << 15;

    pub fn stride(format: u8) -> usize {
        if matches!(format, 1 | 3) { 40 } else { 32 }
    }

    /// How many bytes of ranges a Copy or a Memory Copy carries.
    #[inline]
    pub fn list_length(command: &Command) -> u64 {
        (command.get(NR) + 1) * Self::stride(command.get(DESFMT) as u8) as u64
    }

    pub fn list(bytes: &[u8], format: u8) -> impl ExactSizeIterator<Item = Self> {
        bytes.chunks_exact(Self::stride(format)).map(prefix)
    }

    pub fn is_fast_copy_only(&self) -> bool {
        self.options & Self::FAST_COPY_ONLY != 0
    }

    /// In formats 0h to 3h the count has 16 bits, and is 0-based.
    pub fn blocks(&self) -> u32 {
        (self.count & 0xffff) + 1
    }
}
