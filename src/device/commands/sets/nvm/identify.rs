//! The Identify data of the NVM command set.

use super::blocks::{MAX_COPY_BLOCKS, MAX_RANGE_BLOCKS};
use super::format::{formats, has_blocks};
use crate::device::commands::data::MAX_RANGES;
use crate::device::diagnostics::Refusal;
use crate::device::subsystem::Namespace;
use crate::spec::nvm::{self, Controller, LbaFormat, SetNamespace, VERSION};
use crate::topology::{Capability, Settings};
use zerocopy::IntoBytes;

/// CNS 00h and 11h: of one namespace, or what all have in common.
pub fn identify_namespace(settings: &Settings, namespace: Option<&Namespace>) -> Result<Vec<u8>, Refusal> {
    let mut data = nvm::Namespace { nlbaf: formats(settings).len() as u8 - 1, ..nvm::Namespace::default() };
    for (entry, format) in data.lbaf.iter_mut().zip(formats(settings)) {
        *entry = LbaFormat { metadata: format.metadata.into(), lbads: format.shift, performance: 0 };
    }
    if settings.has(Capability::MetadataFormats) {
        (data.mc, data.dpc) = (nvm::Namespace::MC, nvm::Namespace::DPC);
    }
    if let Some(namespace @ Namespace { format, atomics, names, .. }) = namespace {
        has_blocks(namespace)?;
        let flag = |holds: bool, bit| if holds { bit } else { 0 };
        // These are 0-based, and 0 is also what says that there is no boundary. A single block cannot cross one.
        let blocks = |bytes: Option<u64>| format.blocks(bytes.unwrap_or(0)).saturating_sub(1) as u16;
        let (unit, boundary) = (blocks(atomics.unit), blocks(atomics.boundary));
        let is_fused = settings.has(Capability::Fused) && namespace.zones().is_none();
        data = nvm::Namespace {
            nsze: namespace.blocks(),
            ncap: namespace.blocks(),
            nuse: namespace.blocks(),
            nsfeat: flag(atomics.unit.is_some(), nvm::Namespace::NSFEAT_ATOMICS)
                | flag(namespace.reports_deallocation(settings), nvm::Namespace::NSFEAT_DEALLOCATED_ERROR),
            flbas: nvm::Namespace::flbas(format.index(), format.extended),
            dps: format.protection,
            nmic: namespace.shared.into(),
            dlfeat: nvm::Namespace::DLFEAT,
            nawun: unit,
            nawupf: unit,
            nacwu: if is_fused { unit } else { 0 },
            nabsn: boundary,
            nabspf: boundary,
            nvmcap: u128::from(namespace.size).to_le_bytes(),
            mssrl: MAX_RANGE_BLOCKS,
            mcl: MAX_COPY_BLOCKS,
            msrc: (MAX_RANGES - 1) as u8,
            nsattr: namespace.read_only.into(),
            endgid: namespace.endurance_group(),
            nguid: names.nguid.unwrap_or_default(),
            eui64: names.eui64.unwrap_or_default(),
            ..data
        };
    }
    Ok(data.as_bytes().into())
}

/// CNS 05h.
pub(super) fn set_namespace(settings: &Settings, namespace: Option<&Namespace>) -> Vec<u8> {
    let mut data = SetNamespace { tlbaag: settings.has(Capability::BlockStatus).into(), ..SetNamespace::default() };
    if settings.has(Capability::MetadataFormats) {
        data.pic = SetNamespace::PIC;
        data.lbstm = namespace.map_or(0, |namespace| namespace.format.storage_tag_mask.into());
        for (entry, format) in data.elbaf.iter_mut().zip(formats(settings)) {
            *entry = (format.guard as u32) << SetNamespace::ELBAF_GUARD_SHIFT | u32::from(format.storage_tag_bits);
        }
    }
    data.as_bytes().into()
}

/// CNS 06h.
pub(super) fn set_controller(settings: &Settings) -> Vec<u8> {
    let aocs = if settings.has(Capability::BlockStatus) { Controller::AOCS_ALLOCATED_BLOCKS } else { 0 };
    Controller { aocs, version: VERSION, ..Controller::default() }.as_bytes().into()
}
