//! The packet header and the control messages of MCTP (DSP0236 1.3.1).

use super::layout;
use bitfield_struct::bitfield;

/// The payload that every endpoint takes in one packet.
pub const BASELINE_UNIT: usize = 64;
/// As a destination, whoever is at the other end of the line.
pub const NULL_EID: u8 = 0;
pub const BROADCAST_EID: u8 = 0xff;
/// Those between it and the null ID are reserved.
pub const FIRST_EID: u8 = 8;

/// A message's first byte: its type, with a bit for an integrity check at its end.
pub mod message_type {
    pub const CONTROL: u8 = 0x00;
    pub const NVME: u8 = 0x04;
    pub const INTEGRITY_CHECK: u8 = 0x80;
    /// For asking the version of MCTP itself.
    pub const BASE: u8 = 0xff;
}

/// In the order of its bytes on the wire.
#[bitfield(u32)]
pub struct Header {
    #[bits(4, default = Header::VERSION)]
    pub version: u8,
    #[bits(4)]
    __: u8,
    pub destination: u8,
    pub source: u8,
    #[bits(3)]
    pub tag: u8,
    /// Whether the source chose the tag, as it does for a request.
    pub owns_tag: bool,
    #[bits(2)]
    pub sequence: u8,
    pub is_end: bool,
    pub is_start: bool,
}

impl Header {
    pub const VERSION: u8 = 1;

    /// Whether two packets would belong to one message.
    pub fn has_terminus_of(self, other: Self) -> bool {
        (self.source(), self.tag(), self.owns_tag()) == (other.source(), other.tag(), other.owns_tag())
    }

    /// For the response to this request, from the endpoint with that ID.
    pub fn reply_from(self, eid: u8) -> Self {
        Self::new().with_destination(self.source()).with_source(eid).with_tag(self.tag())
    }
}

layout! {
    /// What a control message starts with. A response has its completion code next.
    Control[3] { 0 kind: u8, 1 flags: u8, 2 command: u8 }
}

impl Control {
    pub const REQUEST: u8 = 1 << 7;
    pub const DATAGRAM: u8 = 1 << 6;
    pub const INSTANCE: u8 = 0x1f;

    pub const SET_EID: u8 = 0x01;
    pub const GET_EID: u8 = 0x02;
    pub const GET_UUID: u8 = 0x03;
    pub const GET_VERSIONS: u8 = 0x04;
    pub const GET_TYPES: u8 = 0x05;

    /// The operations of Set Endpoint ID.
    pub const OPERATION: u8 = 0b11;
    pub const SET: u8 = 0;
    pub const FORCE: u8 = 1;
    pub const RESET: u8 = 2;
    /// A simple endpoint with a static ID, which it has now, or has not.
    pub const HAS_STATIC_EID: u8 = 0b10;
    pub const HAS_OTHER_EID: u8 = 0b11;

    /// Those of MCTP and of its control protocol: 1.0 to 1.3.1.
    pub const VERSIONS: &[u32] = &[0xf1f0_ff00, 0xf1f1_ff00, 0xf1f2_ff00, 0xf1f3_f100];
    /// Those of NVMe-MI's binding (DSP0235): 1.0.
    pub const NVME_VERSIONS: &[u32] = &[0xf1f0_ff00];
}

/// Completion codes.
pub mod completion {
    pub const SUCCESS: u8 = 0x00;
    pub const INVALID_DATA: u8 = 0x02;
    pub const INVALID_LENGTH: u8 = 0x03;
    pub const UNSUPPORTED_COMMAND: u8 = 0x05;
    /// Get MCTP Version Support only.
    pub const UNSUPPORTED_TYPE: u8 = 0x80;
}
