//! A namespace's LBA format as Identify gives it, and between which formats a copy can go (NVM §3.3.2.4).

use crate::spec::nvm;
use crate::spec::protection::{Guard, ones};
use anyhow::{Context, Result, ensure};
use std::fmt;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Format {
    /// The bytes of data in a block, and the bytes of metadata that it has.
    pub block: u64,
    pub metadata: u64,
    /// Whether a block's metadata follows it in the data buffer.
    pub extended: bool,
    pub protection: Option<Protection>,
}

/// All that two protected namespaces must have in common for a copy, beside their sizes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Protection {
    /// The protection type, from 1 to 3.
    pub kind: u8,
    pub guard: Guard,
    /// Whether it is in the first bytes of the metadata, rather than the last.
    pub is_first: bool,
    pub storage_tag_bits: u8,
    pub storage_tag_mask: u64,
}

/// What a copy between two formats does about protection information.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Conversion {
    /// Neither end has any.
    Unprotected,
    /// Both have the same kind, which is passed or replaced.
    Matching,
    Insert,
    Strip,
}

impl Protection {
    pub fn reference_bits(&self) -> u32 {
        self.guard.space_bits() - u32::from(self.storage_tag_bits)
    }

    /// The reference tag that Linux gives a block, and that type 1 demands.
    #[inline]
    pub fn reference(&self, block: u64) -> u128 {
        if self.kind == 3 { 0 } else { u128::from(block) & ones(self.reference_bits()) }
    }
}

impl Format {
    /// From Identify CNS 00h and 05h. The second is all zeros for a controller without extended formats.
    pub fn decode(identity: &nvm::Namespace, more: &nvm::SetNamespace) -> Result<Self> {
        let (entry, extension) = (identity.lbaf[identity.format()], more.elbaf[identity.format()]);
        ensure!((9..32).contains(&entry.lbads), "its blocks have 2^{} bytes", entry.lbads);
        let metadata = u64::from(entry.metadata);
        let extended = metadata > 0 && identity.flbas & nvm::Namespace::FLBAS_EXTENDED != 0;
        let format = Self { block: 1 << entry.lbads, metadata, extended, protection: None };
        let kind = identity.dps & nvm::Namespace::DPS_TYPE;
        if kind == 0 {
            return Ok(format);
        }
        let (guard, storage_tag_bits) = nvm::SetNamespace::decode(extension);
        let guard = guard.context("its protection information has an unknown format")?;
        let fits = metadata >= guard.tuple_size() as u64 && u32::from(storage_tag_bits) <= guard.space_bits().min(64);
        ensure!(kind <= 3 && fits, "its protection information is of a reserved type, or does not fit its metadata");
        let is_first = identity.dps & nvm::Namespace::DPS_FIRST != 0;
        let storage_tag_mask = more.lbstm & ones(storage_tag_bits.into()) as u64;
        Ok(Self {
            protection: Some(Protection { kind, guard, is_first, storage_tag_bits, storage_tag_mask }),
            ..format
        })
    }

    #[inline]
    pub fn guard(&self) -> Option<Guard> {
        self.protection.map(|protection| protection.guard)
    }

    /// Whether its metadata is protection information and nothing else.
    #[inline]
    fn has_only_protection(&self) -> bool {
        self.guard().is_some_and(|guard| self.metadata == guard.tuple_size() as u64)
    }

    /// The bytes of metadata that each block has in the host's buffers. `acts` is PRACT.
    #[inline]
    pub fn host_metadata(&self, acts: bool) -> u64 {
        if acts && self.has_only_protection() { 0 } else { self.metadata }
    }

    /// The bytes that the data pointer and the metadata pointer cover, for `length` bytes of data.
    #[inline]
    pub fn buffers(&self, length: u64, acts: bool) -> (usize, usize) {
        let metadata = (length >> self.block.trailing_zeros()) * self.host_metadata(acts);
        if self.extended { ((length + metadata) as usize, 0) } else { (length as usize, metadata as usize) }
    }
}

impl Conversion {
    /// Or why there can be no copy. A memory namespace has no format.
    #[inline]
    pub fn between(from: Option<Format>, to: Option<Format>) -> Result<Self, &'static str> {
        let (Some(from), Some(to)) = (from, to) else {
            let has_metadata = from.or(to).is_some_and(|format| format.metadata > 0);
            return if has_metadata { Err("memory has no metadata") } else { Ok(Self::Unprotected) };
        };
        match (from.protection, to.protection) {
            _ if from.block != to.block => Err("their blocks differ in size"),
            (None, Some(_)) if from.metadata == 0 && to.has_only_protection() => Ok(Self::Insert),
            (Some(_), None) if to.metadata == 0 && from.has_only_protection() => Ok(Self::Strip),
            (None, Some(_)) | (Some(_), None) => Err("only one has protection, and there is other metadata"),
            _ if from.metadata != to.metadata => Err("their metadata differs in size"),
            (None, None) => Ok(Self::Unprotected),
            (ours, theirs) if ours == theirs => Ok(Self::Matching),
            _ => Err("their protection differs"),
        }
    }
}

/// Such as `512+0`, or `4096+16 type1 guard 64`.
impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}+{}", self.block, self.metadata)?;
        if let Some(Protection { kind, guard, is_first, storage_tag_bits, storage_tag_mask }) = self.protection {
            write!(f, " type{kind} guard {}{}", guard.bits(), if is_first { " first" } else { "" })?;
            if storage_tag_bits > 0 {
                write!(f, " storage tag {storage_tag_bits}/{storage_tag_mask:#x}")?;
            }
        }
        if self.extended { write!(f, " extended") } else { Ok(()) }
    }
}
