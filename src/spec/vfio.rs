//! Messages of the vfio-user protocol, version 0.1.

use super::layout;
use zerocopy::IntoBytes;

pub const VERSION: u16 = 1;
pub const DMA_MAP: u16 = 2;
pub const DMA_UNMAP: u16 = 3;
pub const DEVICE_GET_INFO: u16 = 4;
pub const DEVICE_GET_REGION_INFO: u16 = 5;
pub const DEVICE_GET_IRQ_INFO: u16 = 7;
pub const DEVICE_SET_IRQS: u16 = 8;
pub const REGION_READ: u16 = 9;
pub const REGION_WRITE: u16 = 10;
pub const DMA_READ: u16 = 11;
pub const DMA_WRITE: u16 = 12;
pub const DEVICE_RESET: u16 = 13;

layout! {
    /// `size` counts the header too.
    Header[16] { 0 id: u16, 2 command: u16, 4 size: u32, 8 flags: u32, 12 errno: u32 }
    /// Optional JSON follows, ending in a NUL.
    Version[4] { 0 major: u16, 2 minor: u16 }
    DmaMap[32] { 0 argsz: u32, 4 flags: u32, 8 offset: u64, 16 address: u64, 24 size: u64 }
    DmaUnmap[24] { 0 argsz: u32, 4 flags: u32, 8 address: u64, 16 size: u64 }
    DeviceInfo[16] { 0 argsz: u32, 4 flags: u32, 8 regions: u32, 12 irqs: u32 }
    RegionInfo[32] { 0 argsz: u32, 4 flags: u32, 8 index: u32, 12 cap_offset: u32, 16 size: u64, 24 offset: u64 }
    /// The sparse-mmap capability, with one area.
    SparseMmap[32] { 0 id: u16, 2 version: u16, 4 next: u32, 8 areas: u32, 12 _reserved: u32, 16 offset: u64, 24 size: u64 }
    IrqInfo[16] { 0 argsz: u32, 4 flags: u32, 8 index: u32, 12 count: u32 }
    SetIrqs[20] { 0 argsz: u32, 4 flags: u32, 8 index: u32, 12 start: u32, 16 count: u32 }
    RegionAccess[16] { 0 offset: u64, 8 region: u32, 12 count: u32 }
    DmaAccess[16] { 0 address: u64, 8 count: u64 }
}

impl Header {
    pub const TYPE_MASK: u32 = 0xf;
    pub const REPLY: u32 = 1;
    pub const NO_REPLY: u32 = 1 << 4;
    pub const ERROR: u32 = 1 << 5;

    /// The whole message, with its size filled in.
    pub fn frame(self, body: &[u8]) -> Vec<u8> {
        [Self { size: (size_of::<Self>() + body.len()) as u32, ..self }.as_bytes(), body].concat()
    }

    /// The reply to this command: a body, or an errno.
    pub fn reply(self, outcome: Result<Vec<u8>, i32>) -> Vec<u8> {
        match outcome {
            Ok(body) => Self { flags: Self::REPLY, errno: 0, ..self }.frame(&body),
            Err(errno) => Self { flags: Self::REPLY | Self::ERROR, errno: errno as u32, ..self }.frame(&[]),
        }
    }
}

impl DmaMap {
    pub const READ: u32 = 1 << 0;
    pub const WRITE: u32 = 1 << 1;
}

impl DmaUnmap {
    pub const ALL: u32 = 1 << 1;
}
