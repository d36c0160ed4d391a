//! What a host must know of a namespace to move its bytes, and how it learns that from Identify.

use super::{Data, Device, Format, Refused, Transport, Zoning};
use crate::spec::identify::{Controller, Descriptor, cns};
use crate::spec::protection::{Tags, prinfo};
use crate::spec::status::{FDP_DISABLED, INVALID_FIELD, INVALID_NAMESPACE_OR_FORMAT};
use crate::spec::{Command, prefix};
use crate::spec::{memory as slm, nvm, placement, zoned};
use anyhow::{Context, Result, bail, ensure};
use std::collections::BTreeMap;
use std::fmt;

/// A block, zoned or memory namespace. Offsets and lengths count its data, and never its metadata.
#[derive(Clone, Copy)]
pub struct Namespace {
    pub id: u32,
    /// Its Command Set Identifier.
    pub csi: u8,
    /// In bytes, as are the next two.
    pub size: u64,
    /// What every offset and length is a multiple of.
    pub unit: u64,
    /// The most that one source range of a copy can hold.
    pub max_copy: u64,
    pub read_only: bool,
    /// That of memory has blocks of one unit, and nothing else.
    pub format: Format,
    pub zoning: Option<Zoning>,
}

/// The error for a namespace of a kind that cannot be read or written.
#[derive(Debug)]
pub struct NoData(u32);

impl fmt::Display for NoData {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "namespace {} holds no data: it is neither a block, a zoned nor a memory namespace", self.0)
    }
}

impl std::error::Error for NoData {}

impl Namespace {
    /// Its format, unless it is memory.
    #[inline]
    pub fn block_format(&self) -> Option<Format> {
        (self.csi != slm::CSI).then_some(self.format)
    }

    /// A read or a write of `length` bytes, without its data pointer. The controller checks the protection
    /// information of a read, and makes that of a write.
    #[inline]
    pub fn transfer(&self, write: bool, offset: u64, length: u64) -> Command {
        let command = self.raw_transfer(write, offset, length);
        if self.format.protection.is_none() {
            return command;
        }
        self.tags(offset).put(command.with(nvm::PRINFO, prinfo::ACTION | self.checks()))
    }

    /// The same, where protection information passes unchecked like any other metadata.
    #[inline]
    pub fn raw_transfer(&self, write: bool, offset: u64, length: u64) -> Command {
        let shift = self.unit.trailing_zeros();
        if self.csi == slm::CSI {
            Command::new(if write { &slm::WRITE } else { &slm::READ }, self.id)
                .with(slm::START, offset)
                .with(slm::LENGTH, length)
        } else {
            Command::new(if write { &nvm::WRITE } else { &nvm::READ }, self.id)
                .with(nvm::SLBA, offset >> shift)
                .with(nvm::NLB, (length >> shift) - 1)
        }
    }

    /// The bits of PRCHK for what holds whoever wrote the blocks. Only type 1 fixes the reference tag.
    #[inline]
    pub fn checks(&self) -> u8 {
        match self.format.protection {
            None => 0,
            Some(protection) if protection.kind == 1 => prinfo::CHECK_GUARD | prinfo::CHECK_REFERENCE_TAG,
            Some(_) => prinfo::CHECK_GUARD,
        }
    }

    /// The tags that Linux would give the block at `offset`.
    #[inline]
    pub fn tags(&self, offset: u64) -> Tags {
        let block = offset >> self.unit.trailing_zeros();
        Tags { space: self.format.protection.map_or(0, |protection| protection.reference(block)), ..Tags::default() }
    }

    /// As much of `length` as lies in the same zone as `offset`.
    pub fn within_zone(&self, offset: u64, length: u64) -> u64 {
        self.zoning.map_or(length, |zoning| length.min(zoning.size - offset % zoning.size))
    }

    pub fn check_range(&self, offset: u64, length: u64) -> Result<()> {
        let Self { id, size, unit, .. } = *self;
        ensure!(offset.is_multiple_of(unit), "offset {offset} in namespace {id} is not a multiple of {unit}");
        ensure!(
            offset.saturating_add(length) <= size,
            "{length} bytes from offset {offset} do not fit in the {size} of namespace {id}"
        );
        Ok(())
    }
}

impl<T: Transport + ?Sized> Device<T> {
    /// A namespace's identification descriptors, by type.
    pub fn descriptors(&mut self, nsid: u32) -> Result<BTreeMap<u8, Vec<u8>>> {
        let list = self.identify(cns::DESCRIPTORS, nsid, 0).map_err(|error| match error.downcast_ref() {
            Some(&Refused(INVALID_FIELD | INVALID_NAMESPACE_OR_FORMAT)) => {
                error.context(format!("namespace {nsid} is not attached"))
            }
            _ => error,
        })?;
        let (mut rest, mut found) = (list.as_slice(), BTreeMap::new());
        while let Descriptor { kind: kind @ 1.., length, .. } = prefix(rest) {
            let after_head = rest.get(size_of::<Descriptor>()..).unwrap_or_default();
            let (value, next) = after_head.split_at(after_head.len().min(length.into()));
            found.entry(kind).or_insert_with(|| value.to_vec());
            rest = next;
        }
        Ok(found)
    }

    /// A namespace's command set. Controllers from before there were several do not say.
    pub fn csi(&mut self, nsid: u32) -> Result<u8> {
        Ok(self.descriptors(nsid)?.get(&Descriptor::CSI).map_or(nvm::CSI, |value| prefix(value)))
    }

    /// What [`Format::decode`] needs beside `identity`. It is asked for only where it matters.
    pub fn format_extensions(&mut self, nsid: u32, identity: &nvm::Namespace) -> Result<nvm::SetNamespace> {
        if identity.dps & nvm::Namespace::DPS_TYPE == 0 || !self.has_extended_formats() {
            return Ok(nvm::SetNamespace::default());
        }
        Ok(prefix(&self.identify(cns::SET_NAMESPACE, nsid, nvm::CSI)?))
    }

    /// How many placement handles a namespace has, where there is Flexible Data Placement.
    pub fn placement_handles(&mut self, nsid: u32) -> Result<Option<u64>> {
        if self.id.ctratt & Controller::CTRATT_PLACEMENT == 0 {
            return Ok(None);
        }
        let mut bytes = [0; size_of::<placement::StatusHeader>()];
        let command = Command::new(&nvm::MANAGEMENT_RECEIVE, nsid)
            .with(placement::MO, placement::operation::HANDLE_STATUS)
            .with(placement::NUMD, bytes.len() as u64 / 4 - 1);
        let answer = self.transport.io(command, Data::In(&mut bytes))?;
        if answer.status == FDP_DISABLED {
            return Ok(None);
        }
        answer.ok()?;
        Ok(Some(prefix::<placement::StatusHeader>(&bytes).count.into()))
    }

    pub fn namespace(&mut self, id: u32) -> Result<Namespace> {
        match self.csi(id)? {
            csi @ (nvm::CSI | zoned::CSI) => {
                let identity: nvm::Namespace = prefix(&self.identify(cns::NAMESPACE, id, 0)?);
                let format = Format::decode(&identity, &self.format_extensions(id, &identity)?)
                    .with_context(|| format!("namespace {id}"))?;
                let unit = format.block;
                ensure!(unit <= 4096, "namespace {id} has blocks of more than 4096 bytes");
                let zoning = (csi == zoned::CSI).then(|| self.zoning(id, &identity, unit)).transpose()?;
                ensure!(zoning.is_none_or(|zoning| zoning.size > 0), "namespace {id} has zones of no size");
                Ok(Namespace {
                    id,
                    csi,
                    size: identity.nsze.saturating_mul(unit),
                    unit,
                    max_copy: u64::from(identity.mcl.min(identity.mssrl.into())) * unit,
                    read_only: identity.nsattr & 1 != 0,
                    format,
                    zoning,
                })
            }
            csi @ slm::CSI => {
                let identity: slm::Namespace = prefix(&self.identify(cns::SET_NAMESPACE, id, csi)?);
                Ok(Namespace {
                    id,
                    csi,
                    size: identity.size,
                    unit: 4,
                    max_copy: identity.max_copy.get().min(identity.max_range.get().into()),
                    read_only: false,
                    format: Format { block: 4, ..Format::default() },
                    zoning: None,
                })
            }
            _ => bail!(NoData(id)),
        }
    }
}
