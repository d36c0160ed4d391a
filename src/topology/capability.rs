//! What a subsystem offers only when its topology asks, as a driver that sees it may take another path.

use super::{NamespaceSpec, Placement};
use crate::spec::Kind;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Capability {
    /// The LBA formats with metadata, and protection information.
    MetadataFormats,
    Zones,
    /// Flexible Data Placement, with its directive.
    Placement,
    /// Write Uncorrectable, errors on deallocated blocks, and Get LBA Status.
    BlockStatus,
    /// Compare and Write.
    Fused,
    Timestamp,
    /// Asymmetric Namespace Access.
    Ana,
    Reservations,
    SubsystemReset,
    Rotational,
    /// Several, with autonomous transitions.
    PowerStates,
    Msi,
    NoncontiguousQueues,
    Sanitize,
    SelfTest,
    Telemetry,
    SavedFeatures,
    WriteProtection,
    NamespaceSmart,
    /// The sizes and alignments that Identify recommends.
    IoHints,
    /// NVMe-MI on a socket of its own, and the features that it asks for.
    ManagementEndpoint,
    // The rest have no switch of their own, and follow from other keys.
    Firmware,
    HostMemory,
    EnduranceGroups,
}

impl Capability {
    /// Those whose key is true or false.
    pub const SWITCHES: [Self; 21] = [
        Self::MetadataFormats,
        Self::Zones,
        Self::Placement,
        Self::BlockStatus,
        Self::Fused,
        Self::Timestamp,
        Self::Ana,
        Self::Reservations,
        Self::SubsystemReset,
        Self::Rotational,
        Self::PowerStates,
        Self::Msi,
        Self::NoncontiguousQueues,
        Self::Sanitize,
        Self::SelfTest,
        Self::Telemetry,
        Self::SavedFeatures,
        Self::WriteProtection,
        Self::NamespaceSmart,
        Self::IoHints,
        Self::ManagementEndpoint,
    ];

    /// The key in `[subsystem]` that brings it.
    pub const fn key(self) -> &'static str {
        match self {
            Self::MetadataFormats => "metadata_formats",
            Self::Zones => "zones",
            Self::Placement | Self::EnduranceGroups => "fdp",
            Self::BlockStatus => "block_status",
            Self::Fused => "fused_commands",
            Self::Timestamp => "timestamp",
            Self::Ana => "ana",
            Self::Reservations => "reservations",
            Self::SubsystemReset => "subsystem_reset",
            Self::Rotational => "rotational_media",
            Self::PowerStates => "power_states",
            Self::Msi => "msi",
            Self::NoncontiguousQueues => "noncontiguous_queues",
            Self::Sanitize => "sanitize",
            Self::SelfTest => "self_test",
            Self::Telemetry => "telemetry",
            Self::SavedFeatures => "saved_features",
            Self::WriteProtection => "write_protection",
            Self::NamespaceSmart => "namespace_smart",
            Self::IoHints => "io_hints",
            Self::ManagementEndpoint => "management_endpoint",
            Self::Firmware => "firmware_slots",
            Self::HostMemory => "host_memory_buffer",
        }
    }

    /// A line of `[subsystem]` that brings it.
    pub fn line(self) -> String {
        let value = match self {
            Self::Firmware => "3",
            Self::HostMemory => "\"8MiB\"",
            _ => "true",
        };
        format!("{} = {value}", self.key())
    }

    /// A file that has such a namespace need not give the key.
    pub(super) fn is_needed_by(self, namespace: &NamespaceSpec) -> bool {
        match self {
            Self::MetadataFormats => namespace.format().metadata > 0,
            Self::Zones => namespace.kind == Kind::Zoned,
            Self::Placement => namespace.placement != Placement::Default,
            Self::Ana => namespace.ana_group.is_some(),
            Self::Rotational => namespace.rotational,
            _ => false,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Capabilities(u32);

impl Capabilities {
    #[inline]
    pub fn has(self, capability: Capability) -> bool {
        self.0 >> capability as u8 & 1 != 0
    }

    pub fn insert(&mut self, capability: Capability) {
        self.0 |= 1 << capability as u8;
        if matches!(capability, Capability::Placement | Capability::Rotational) {
            self.insert(Capability::EnduranceGroups);
        }
    }

    /// For a topology that follows another: what drivers have been told stays true, though no namespace needs it now.
    pub fn keep(&mut self, earlier: Self) {
        self.0 |= earlier.0;
    }
}
