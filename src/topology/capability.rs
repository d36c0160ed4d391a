//! What a subsystem offers only when its topology asks, as a driver that sees it may take another path.

use super::{NamespaceSpec, Placement};
use crate::spec::Kind;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Capability {
    /// The LBA formats with metadata, and protection information.
    MetadataFormats,
    Zones,
    /// Flexible Data Placement, with its endurance groups and directive.
    Placement,
    /// Write Uncorrectable, errors on deallocated blocks, and Get LBA Status.
    BlockStatus,
    /// Compare and Write.
    Fused,
    Timestamp,
}

impl Capability {
    pub const ALL: [Self; 6] =
        [Self::MetadataFormats, Self::Zones, Self::Placement, Self::BlockStatus, Self::Fused, Self::Timestamp];

    /// Its key in `[subsystem]`.
    pub const fn key(self) -> &'static str {
        match self {
            Self::MetadataFormats => "metadata_formats",
            Self::Zones => "zones",
            Self::Placement => "fdp",
            Self::BlockStatus => "block_status",
            Self::Fused => "fused_commands",
            Self::Timestamp => "timestamp",
        }
    }

    /// A file that has such a namespace need not give the key.
    pub(super) fn is_needed_by(self, namespace: &NamespaceSpec) -> bool {
        match self {
            Self::MetadataFormats => namespace.format().metadata > 0,
            Self::Zones => namespace.kind == Kind::Zoned,
            Self::Placement => namespace.placement != Placement::Default,
            Self::BlockStatus | Self::Fused | Self::Timestamp => false,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Capabilities(u8);

impl Capabilities {
    #[inline]
    pub fn has(self, capability: Capability) -> bool {
        self.0 >> capability as u8 & 1 != 0
    }

    pub fn insert(&mut self, capability: Capability) {
        self.0 |= 1 << capability as u8;
    }

    /// For a topology that follows another: what drivers have been told stays true, though no namespace needs it now.
    pub fn keep(&mut self, earlier: Self) {
        self.0 |= earlier.0;
    }
}
