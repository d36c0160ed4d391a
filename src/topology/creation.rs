//! What `ctl create` can say of a namespace: the keys of a `[[namespace]]` table that need no file.

use super::format::FormatKeys;
use super::{Atomics, NamespaceSpec, Place, Placement, WriteCache, ZoneKeys, keywords};
use crate::util::value::{self, json_text, number};
use serde::{Deserialize, Serialize};

/// Takes a value only if it can be read, and keeps it as it was typed.
macro_rules! checked {
    ($read:expr) => {
        |text: &str| $read(text).map(|_| text.to_owned())
    };
}

#[derive(Clone, Debug, PartialEq, clap::Args, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Creation {
    #[arg(value_parser = number::<u32>)]
    pub nsid: u32,
    /// The group that it joins
    #[arg(long, value_parser = number::<u32>)]
    group: u32,
    /// Its size, such as 64MiB
    #[arg(long, value_parser = checked!(value::size))]
    #[serde(default, deserialize_with = "json_text")]
    size: Option<String>,
    /// block (the default), zoned, memory or compute
    #[arg(long, value_parser = checked!(keywords::kind))]
    kind: Option<String>,
    /// 512 or 4096
    #[arg(long, value_parser = keywords::block_size)]
    block_size: Option<u32>,
    /// Bytes of metadata for each block: 0, 8, 16 or 64
    #[arg(long, value_name = "BYTES")]
    #[serde(skip_serializing_if = "Option::is_none")]
    metadata_size: Option<u8>,
    /// separate (the default) or extended
    #[arg(long, value_name = "PLACE", value_parser = checked!(keywords::is_extended))]
    #[serde(skip_serializing_if = "Option::is_none")]
    metadata: Option<String>,
    /// none (the default), type1, type2 or type3
    #[arg(long, value_name = "TYPE", value_parser = checked!(keywords::protection))]
    #[serde(default, deserialize_with = "json_text", skip_serializing_if = "Option::is_none")]
    protection: Option<String>,
    /// 16 (the default), 32 or 64
    #[arg(long, value_name = "BITS")]
    #[serde(skip_serializing_if = "Option::is_none")]
    guard: Option<u32>,
    /// 0 or 16; a 32-bit guard always has 16
    #[arg(long, value_name = "BITS")]
    #[serde(skip_serializing_if = "Option::is_none")]
    storage_tag_bits: Option<u8>,
    /// The largest write that is atomic
    #[arg(long, value_name = "SIZE", value_parser = checked!(value::size))]
    #[serde(default, deserialize_with = "json_text", skip_serializing_if = "Option::is_none")]
    atomic_write: Option<String>,
    /// What an atomic write must not cross a multiple of
    #[arg(long, value_name = "SIZE", value_parser = checked!(value::size))]
    #[serde(default, deserialize_with = "json_text", skip_serializing_if = "Option::is_none")]
    atomic_boundary: Option<String>,
    /// The size of each zone; 8MiB by default
    #[arg(long, value_name = "SIZE", value_parser = checked!(value::size))]
    #[serde(default, deserialize_with = "json_text", skip_serializing_if = "Option::is_none")]
    zone_size: Option<String>,
    /// How much of each zone can be written
    #[arg(long, value_name = "SIZE", value_parser = checked!(value::size))]
    #[serde(default, deserialize_with = "json_text", skip_serializing_if = "Option::is_none")]
    zone_capacity: Option<String>,
    /// The size of a zone descriptor extension
    #[arg(long, value_name = "BYTES")]
    #[serde(skip_serializing_if = "Option::is_none")]
    zone_extension_size: Option<u64>,
    /// How many zones may be open at once
    #[arg(long, value_name = "N")]
    #[serde(skip_serializing_if = "Option::is_none")]
    max_open_zones: Option<u32>,
    /// How many zones may be open or closed at once
    #[arg(long, value_name = "N")]
    #[serde(skip_serializing_if = "Option::is_none")]
    max_active_zones: Option<u32>,
    /// Whether a read may span zones
    #[arg(long, value_name = "BOOL")]
    #[serde(skip_serializing_if = "Option::is_none")]
    read_across_zones: Option<bool>,
    /// How many placement handles it has
    #[arg(long, value_name = "N")]
    #[serde(skip_serializing_if = "Option::is_none")]
    placement_handles: Option<u16>,
    /// auto (the default), none, or the value
    #[arg(long, value_parser = checked!(keywords::name::<16>))]
    #[serde(skip_serializing_if = "Option::is_none")]
    uuid: Option<String>,
    /// none (the default), auto, or the value
    #[arg(long, value_parser = checked!(keywords::name::<16>))]
    #[serde(skip_serializing_if = "Option::is_none")]
    nguid: Option<String>,
    /// none (the default), auto, or the value
    #[arg(long, value_parser = checked!(keywords::name::<8>))]
    #[serde(skip_serializing_if = "Option::is_none")]
    eui64: Option<String>,
    /// Its ANA group; 1 by default
    #[arg(long, value_name = "GROUP", value_parser = number::<u32>)]
    #[serde(skip_serializing_if = "Option::is_none")]
    ana_group: Option<u32>,
    /// Report it as a spinning disk
    #[arg(long)]
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    rotational: bool,
    /// safe (the default), or volatile for one that a power cut can lose
    #[arg(long, value_name = "KIND", value_parser = checked!(keywords::is_volatile))]
    #[serde(skip_serializing_if = "Option::is_none")]
    write_cache: Option<String>,
    /// How much a volatile write cache holds; 32MiB by default
    #[arg(long, value_name = "SIZE", value_parser = checked!(value::size))]
    #[serde(default, deserialize_with = "json_text", skip_serializing_if = "Option::is_none")]
    write_cache_size: Option<String>,
}

impl Creation {
    pub(super) fn namespace(&self) -> Result<NamespaceSpec, String> {
        let size = |text: &Option<String>| text.as_deref().map(value::size).transpose();
        let Self { block_size, metadata_size, guard, storage_tag_bits, .. } = *self;
        let (metadata, protection) = (self.metadata.clone(), self.protection.clone());
        let format = FormatKeys { block_size, metadata_size, metadata, protection, guard, storage_tag_bits };
        Ok(NamespaceSpec {
            group: self.group,
            kind: self.kind.as_deref().map(keywords::kind).transpose()?.unwrap_or_default(),
            size: size(&self.size)?,
            block_format: format.format().map_err(|(_, cause)| format!("{} {cause}", Place::Namespace(self.nsid)))?,
            atomics: Atomics { unit: size(&self.atomic_write)?, boundary: size(&self.atomic_boundary)? },
            zones: ZoneKeys {
                size: size(&self.zone_size)?,
                capacity: size(&self.zone_capacity)?,
                extension: self.zone_extension_size,
                max_open: self.max_open_zones,
                max_active: self.max_active_zones,
                read_across: self.read_across_zones,
            },
            placement: self.placement_handles.map(Placement::Own).unwrap_or_default(),
            uuid: self.uuid.as_deref().map(keywords::name).transpose()?,
            nguid: self.nguid.as_deref().map(keywords::name).transpose()?,
            eui64: self.eui64.as_deref().map(keywords::name).transpose()?,
            ana_group: self.ana_group,
            rotational: self.rotational,
            write_cache: WriteCache {
                is_volatile: self.write_cache.as_deref().map(keywords::is_volatile).transpose()?.unwrap_or(false),
                size: size(&self.write_cache_size)?,
            },
            ..NamespaceSpec::default()
        })
    }
}
