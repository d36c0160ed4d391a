//! Logs 1Ah (Reachability Groups) and 1Bh (Reachability Associations), which share one shape:
//! a header, then descriptors back to back, each followed by its list of 32-bit IDs.

use super::layout;
use serde::{Deserialize, Serialize};

layout! {
    Header[16] { 0 change_count: u64, 8 descriptors: u16, 10 reserved: [u8; 6] }

    /// `characteristics` is reserved in log 1Ah. A `change_count` of 0 means "not reported".
    Descriptor[32] { 0 id: u32, 4 listed: u32, 8 change_count: u64, 16 characteristics: u8, 17 reserved: [u8; 15] }
}

/// The bit of LSP (RGO, RAO) that asks for descriptors without their lists.
pub const SHORT_FORM: u8 = 1;

/// What an association says of copies between its groups.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Characteristics {
    Reachable = 1,
    FastCopy = 2,
    NoFastCopy = 3,
}

impl Characteristics {
    pub const ALL: [Self; 3] = [Self::Reachable, Self::FastCopy, Self::NoFastCopy];

    pub fn from_byte(byte: u8) -> Option<Self> {
        Self::ALL.into_iter().find(|known| *known as u8 == byte)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Reachable => "reachable",
            Self::FastCopy => "fast-copy",
            Self::NoFastCopy => "no-fast-copy",
        }
    }
}
