//! End-to-end protection information (NVM §5.3): its three layouts, its guards, and the tags that a command gives.

use super::Command;
use super::nvm::{LBAT, LBATM, LBTL, LBTU_HIGH, LBTU_LOW};
use crc_fast::{CrcAlgorithm, Digest};

/// Bits of PRINFO.
pub mod prinfo {
    pub const ACTION: u8 = 1 << 3;
    pub const CHECK_GUARD: u8 = 1 << 2;
    pub const CHECK_APPLICATION_TAG: u8 = 1 << 1;
    pub const CHECK_REFERENCE_TAG: u8 = 1 << 0;
    pub const CHECKS: u8 = 0b111;
}

/// The protection information format, by its value in the PIF field.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Guard {
    #[default]
    Crc16 = 0,
    Crc32 = 1,
    Crc64 = 2,
}

/// The fields of one block's protection information.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tuple {
    pub guard: u64,
    pub application: u16,
    /// The Storage and Reference Space: a storage tag, if there is one, above the reference tag.
    pub space: u128,
}

impl Guard {
    pub const ALL: [Self; 3] = [Self::Crc16, Self::Crc32, Self::Crc64];

    #[inline]
    pub fn bits(self) -> u32 {
        16 << self as u32
    }

    /// The bytes that the protection information takes, at the end of a block's metadata.
    #[inline]
    pub fn tuple_size(self) -> usize {
        if self == Self::Crc16 { 8 } else { 16 }
    }

    /// The width of the Storage and Reference Space.
    #[inline]
    pub fn space_bits(self) -> u32 {
        8 * self.tuple_size() as u32 - 16 - self.bits()
    }

    /// The guard covers a block's data, and then the metadata that comes before the protection information.
    #[inline]
    pub fn compute(self, data: &[u8], metadata: &[u8]) -> u64 {
        let algorithm = match self {
            Self::Crc16 => CrcAlgorithm::Crc16T10Dif,
            Self::Crc32 => CrcAlgorithm::Crc32Iscsi,
            Self::Crc64 => CrcAlgorithm::Crc64Nvme,
        };
        if metadata.is_empty() {
            return crc_fast::checksum(algorithm, data);
        }
        let mut digest = Digest::new(algorithm);
        digest.update(data);
        digest.update(metadata);
        digest.finalize()
    }

    /// `bytes` are [`Self::tuple_size`] long. Together they are one big-endian number.
    #[inline]
    pub fn decode(self, bytes: &[u8]) -> Tuple {
        let whole = match self {
            Self::Crc16 => u64::from_be_bytes(super::prefix(bytes)).into(),
            _ => u128::from_be_bytes(super::prefix(bytes)),
        };
        let bits = self.space_bits();
        Tuple { guard: (whole >> (bits + 16)) as u64, application: (whole >> bits) as u16, space: whole & ones(bits) }
    }

    #[inline]
    pub fn encode(self, Tuple { guard, application, space }: Tuple, bytes: &mut [u8]) {
        let bits = self.space_bits();
        let whole = (u128::from(guard) << 16 | u128::from(application)) << bits | space & ones(bits);
        match self {
            Self::Crc16 => bytes.copy_from_slice(&(whole as u64).to_be_bytes()),
            _ => bytes.copy_from_slice(&whole.to_be_bytes()),
        }
    }
}

/// A mask of the lowest bits.
#[inline]
pub fn ones(bits: u32) -> u128 {
    (1 << bits) - 1
}

/// The tags that a command expects of its first block, or gives to it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tags {
    pub application: u16,
    pub application_mask: u16,
    /// All 80 bits, of which a format uses the lowest.
    pub space: u128,
}

impl Tags {
    #[inline]
    pub fn of(command: &Command) -> Self {
        let upper = command.get(LBTU_HIGH) << 32 | command.get(LBTU_LOW);
        Self {
            application: command.get(LBAT) as u16,
            application_mask: command.get(LBATM) as u16,
            space: u128::from(upper) << 32 | u128::from(command.get(LBTL)),
        }
    }

    /// `command`, with these tags.
    #[inline]
    pub fn put(self, command: Command) -> Command {
        let Self { application, application_mask, space } = self;
        let command = command.with(LBTU_HIGH, (space >> 64) as u16).with(LBTU_LOW, (space >> 32) as u32);
        command.with(LBTL, space as u32).with(LBAT, application).with(LBATM, application_mask)
    }

    /// The reverse of [`Self::of_source_range`].
    pub fn put_in_source_range(self, tail: &mut [u8]) {
        let (tags, application) = tail.split_at_mut(tail.len() - 4);
        match tags {
            [_, _, _, _] => tags.copy_from_slice(&(self.space as u32).to_le_bytes()),
            _ => tags[2..].copy_from_slice(&self.space.to_be_bytes()[6..]),
        }
        application.copy_from_slice([self.application, self.application_mask].map(u16::to_le_bytes).as_flattened());
    }

    /// Those of a Copy's source range, from the bytes after its common part. The ten bytes of tags in formats 1h
    /// and 3h have their most significant first, as libnvme and QEMU take them.
    pub fn of_source_range(tail: &[u8]) -> Self {
        let (tags, application) = tail.split_at(tail.len() - 4);
        let space = match tags {
            [_, _, _, _] => super::prefix::<u32>(tags).into(),
            _ => tags[2..].iter().fold(0, |space, byte| space << 8 | u128::from(*byte)),
        };
        let [application, application_mask] = super::prefix(application);
        Self { application, application_mask, space }
    }
}
