//! What is shown of a namespace beside its kind, read alike from a topology and from a device.

use crate::host::driver::{Conversion, Device, Format, Protection, Zoning, if_supported};
use crate::spec::identify::{Descriptor, cns};
use crate::spec::{Kind, nvm, prefix};
use crate::topology::{BlockFormat, Capability, Name, NamespaceSpec, Settings};
use crate::util::text::hex;
use anyhow::Result;

/// Sizes are in bytes.
#[derive(Default)]
pub struct Traits {
    pub is_memory: bool,
    /// Only a namespace with blocks has one.
    pub format: Option<Format>,
    pub read_only: bool,
    /// With the capacity of the first zone, if that can be learnt.
    pub zones: Option<(Zoning, Option<u64>)>,
    pub placement_handles: Option<u64>,
    /// What is written whole even if power fails, and the boundary that it must not cross.
    pub atomic_write: Option<(u64, Option<u64>)>,
    /// Each name with its value. It is empty where there is only a UUID, as every namespace of ours has one unasked.
    pub identifiers: Vec<(&'static str, String)>,
}

/// What a copy from one namespace to another does, as far as their formats decide.
#[derive(Clone, Copy, PartialEq)]
pub enum Copying {
    AsIs,
    Inserting,
    Stripping,
    Never,
}

const IDENTIFIERS: [(&str, u8); 3] =
    [("eui64", Descriptor::EUI64), ("nguid", Descriptor::NGUID), ("uuid", Descriptor::UUID)];

impl Traits {
    pub fn of_spec(spec: &NamespaceSpec, settings: &Settings) -> Self {
        let format = spec.kind.has_blocks().then(|| format_of(spec.format()));
        let zones = spec.geometry().map(|geometry| {
            let [max_open, max_active] =
                [geometry.max_open, geometry.max_active].map(|most| (most > 0).then_some(most));
            let (size, extension, read_across) = (geometry.size, geometry.extension, geometry.read_across);
            (Zoning { size, extension, max_open, max_active, read_across }, Some(geometry.capacity))
        });
        let is_placed = spec.kind == Kind::Block && settings.has(Capability::Placement);
        // Identify cannot tell of a boundary after every block.
        let boundary = spec.atomics.boundary.filter(|bytes| *bytes > spec.format().block_size());
        let uuid = spec.uuid.unwrap_or(Name::Derived);
        Self {
            is_memory: spec.kind == Kind::Memory,
            format,
            read_only: spec.read_only,
            zones,
            placement_handles: is_placed.then(|| spec.placement.count() as u64),
            atomic_write: spec.atomics.unit.map(|unit| (unit, boundary)),
            identifiers: identifiers([spec.eui64.and_then(spelled), spec.nguid.and_then(spelled), spelled(uuid)]),
        }
    }

    pub fn of_device(device: &mut Device, nsid: u32, kind: Kind) -> Result<Self> {
        if !kind.has_blocks() {
            let identifiers = ask_identifiers(device, nsid)?;
            return Ok(Self { is_memory: kind == Kind::Memory, identifiers, ..Self::default() });
        }
        let identity: nvm::Namespace = prefix(&device.identify(cns::NAMESPACE, nsid, 0)?);
        let format = Format::decode(&identity, &device.format_extensions(nsid, &identity)?);
        // One that has just been detached is all zeros.
        let Some(format) = (identity.nsze > 0).then(|| or_warn(format, nsid, "its format is")).flatten() else {
            return Ok(Self::default());
        };
        // These two take an I/O command, which Linux may not let us send, and a management endpoint never does.
        let (takes_io, mut zones, mut placement_handles) = (!device.transport.is_out_of_band(), None, None);
        if kind == Kind::Zoned {
            let first = takes_io.then(|| device.namespace(nsid).and_then(|namespace| device.zone(&namespace, 0)));
            let capacity =
                first.and_then(|first| or_warn(first, nsid, "its zones' capacity is")).map(|zone| zone.capacity);
            zones = Some((device.zoning(nsid, &identity, format.block)?, capacity));
        } else if takes_io {
            placement_handles = or_warn(device.placement_handles(nsid), nsid, "its placement handles are").flatten();
        }
        let bytes = |blocks: u16| (u64::from(blocks) + 1) * format.block;
        let atomic_write = (bytes(identity.nawupf), (identity.nabspf > 0).then(|| bytes(identity.nabspf)));
        let is_named = identity.nguid != [0; 16] || identity.eui64 != [0; 8];
        Ok(Self {
            is_memory: false,
            format: Some(format),
            read_only: identity.nsattr & 1 != 0,
            zones,
            placement_handles,
            atomic_write: (identity.nsfeat & nvm::Namespace::NSFEAT_ATOMICS != 0).then_some(atomic_write),
            identifiers: if is_named { ask_identifiers(device, nsid)? } else { Vec::new() },
        })
    }

    pub fn holds_data(&self) -> bool {
        self.is_memory || self.format.is_some()
    }

    /// Whether it has metadata or zones.
    pub fn is_special(&self) -> bool {
        self.zones.is_some() || self.format.is_some_and(|format| format.metadata > 0)
    }

    /// None unless both hold data.
    pub fn copying_to(&self, other: &Self) -> Option<Copying> {
        (self.holds_data() && other.holds_data()).then(|| match Conversion::between(self.format, other.format) {
            _ if other.read_only => Copying::Never,
            Ok(Conversion::Unprotected | Conversion::Matching) => Copying::AsIs,
            Ok(Conversion::Insert) => Copying::Inserting,
            Ok(Conversion::Strip) => Copying::Stripping,
            Err(_) => Copying::Never,
        })
    }
}

/// For what a sound device may keep from us.
fn or_warn<T>(outcome: Result<T>, nsid: u32, subject: &str) -> Option<T> {
    outcome.inspect_err(|error| log::warn!("namespace {nsid}: {subject} left out: {error:#}")).ok()
}

fn format_of(format: BlockFormat) -> Format {
    let protection = format.is_protected().then_some(Protection {
        kind: format.protection,
        guard: format.guard,
        is_first: false,
        storage_tag_bits: format.storage_tag_bits,
        storage_tag_mask: format.storage_tag_mask.into(),
    });
    Format { block: format.block_size(), metadata: format.metadata.into(), extended: format.extended, protection }
}

/// The value of one that is derived is chosen only when the topology is served.
fn spelled<const BYTES: usize>(name: Name<BYTES>) -> Option<String> {
    match name {
        Name::None => None,
        Name::Derived => Some("auto".into()),
        Name::Given(bytes) => Some(hex(&bytes)),
    }
}

/// `values` are in the order of [`IDENTIFIERS`].
fn identifiers(mut values: [Option<String>; 3]) -> Vec<(&'static str, String)> {
    if let [None, None, _] = values {
        return Vec::new();
    }
    if let Some(uuid) = values[2].as_deref().and_then(|digits| uuid::Uuid::try_parse(digits).ok()) {
        values[2] = Some(uuid.to_string());
    }
    IDENTIFIERS.into_iter().zip(values).filter_map(|((name, _), value)| Some((name, value?))).collect()
}

fn ask_identifiers(device: &mut Device, nsid: u32) -> Result<Vec<(&'static str, String)>> {
    // A controller from before NVMe 1.3 has none.
    let descriptors = if_supported(device.descriptors(nsid))?.unwrap_or_default();
    Ok(identifiers(IDENTIFIERS.map(|(_, kind)| descriptors.get(&kind).map(|value| hex(value)))))
}
