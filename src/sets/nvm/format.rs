//! A block namespace's format: how it is reported, chosen at creation, and changed by Format NVM.

use super::wire::{self, LbaFormat};
use super::{BLOCK_SHIFTS, MAX_COPY_BLOCKS, MAX_RANGE_BLOCKS};
use crate::controller::Controller;
use crate::diagnostics::{Refusal, ensure, refuse};
use crate::queue::{Job, Stake, Step};
use crate::sets::copy::MAX_RANGES;
use crate::sets::{Kind, zero};
use crate::storage::cache;
use crate::subsystem::{Namespace, Origin, Slot};
use crate::threads::Work;
use crate::wire::admin::{LBAFL, LBAFU, PI, SES};
use crate::wire::command::{NSID, PRP1};
use crate::wire::status::*;
use crate::wire::{BROADCAST, Command, prefix};
use std::sync::Arc;
use zerocopy::IntoBytes;

fn has_blocks(namespace: &Namespace) -> Result<(), Refusal> {
    let Namespace { id, kind, .. } = namespace;
    ensure!(
        *kind == Kind::default(),
        INVALID_COMMAND_SET,
        NSID,
        "namespace {id} is a {kind} namespace, and has no blocks"
    );
    Ok(())
}

/// CNS 00h and 11h: of one namespace, or what all have in common.
pub fn identify_namespace(slot: Option<&Slot>) -> Result<Vec<u8>, Refusal> {
    let mut data = wire::Namespace { nlbaf: BLOCK_SHIFTS.len() as u8 - 1, ..wire::Namespace::default() };
    for (format, shift) in data.lbaf.iter_mut().zip(BLOCK_SHIFTS) {
        *format = LbaFormat { lbads: shift as u8, ..LbaFormat::default() };
    }
    if let Some(Slot { namespace, .. }) = slot {
        has_blocks(namespace)?;
        data = wire::Namespace {
            nsze: namespace.blocks(),
            ncap: namespace.blocks(),
            nuse: namespace.blocks(),
            flbas: BLOCK_SHIFTS.iter().position(|it| *it == namespace.block_shift).unwrap_or(0) as u8,
            nmic: namespace.shared.into(),
            dlfeat: wire::Namespace::DLFEAT,
            nvmcap: u128::from(namespace.size).to_le_bytes(),
            mssrl: MAX_RANGE_BLOCKS,
            mcl: MAX_COPY_BLOCKS,
            msrc: (MAX_RANGES - 1) as u8,
            nsattr: namespace.read_only.into(),
            ..data
        };
    }
    Ok(data.as_bytes().into())
}

fn block_shift(index: usize, protection: u8) -> Result<u32, Refusal> {
    ensure!(protection == 0, INVALID_FORMAT, PI, "protection information is not supported");
    BLOCK_SHIFTS.get(index).copied().ok_or_else(|| {
        refuse!(INVALID_FORMAT, LBAFL, "there is no format {index}: 0 has 512-byte blocks, and 1 has 4096")
    })
}

/// What Namespace Management asks for: the size in bytes, the block size, and whether it is shared.
pub fn read_creation(data: &[u8]) -> Result<(u64, u32, bool), Refusal> {
    let asked: wire::Namespace = prefix(data);
    let (block, nsze, ncap) = (1 << block_shift(asked.format(), asked.dps & 7)?, asked.nsze, asked.ncap);
    ensure!(
        nsze > 0 && ncap <= nsze,
        INVALID_FIELD,
        PRP1,
        "a size of {nsze} blocks and a capacity of {ncap} make no namespace"
    );
    ensure!(
        ncap == nsze,
        THIN_PROVISIONING_NOT_SUPPORTED,
        PRP1,
        "the capacity of {ncap} blocks is less than the size of {nsze}"
    );
    Ok((nsze.saturating_mul(block.into()), block, asked.nmic & 1 != 0))
}

/// Erases with or without SES.
pub fn format(controller: &mut Controller, command: &Command) -> Result<Step, Refusal> {
    let (link, snapshot, nsid) = (controller.link.clone(), &controller.lane.snapshot, command.nsid());
    let namespaces: Vec<Arc<Namespace>> = match nsid {
        BROADCAST => snapshot
            .slots()
            .filter(|it| it.is_attached(link.index) && it.namespace.kind == Kind::default())
            .map(|it| it.namespace.clone())
            .collect(),
        // It need not be attached (Base Figure 192).
        _ => vec![link.allocated(snapshot, nsid)?.namespace.clone()],
    };
    ensure!(command.get(SES) <= 1, INVALID_FIELD, SES, "the only secure erase is that of user data");
    let upper = if controller.state.features.extended_formats() { command.get(LBAFU) } else { 0 };
    let shift = block_shift((upper << 4 | command.get(LBAFL)) as usize, command.get(PI) as u8)?;
    for namespace in &namespaces {
        let Namespace { id, size, .. } = **namespace;
        has_blocks(namespace)?;
        namespace.check_writable()?;
        ensure!(
            size.is_multiple_of(1 << shift),
            INVALID_FORMAT,
            LBAFL,
            "namespace {id} has {size} bytes, which are not whole blocks of {}",
            1 << shift
        );
    }
    // Polling threads make no claims on a store that has no clone, so they must get to see these.
    let stores: Vec<_> = namespaces.iter().map(|namespace| namespace.store.clone()).collect();
    controller.pollers.on_all(link.index, |_, _| cache::fence());
    for syncer in stores.iter().filter_map(|store| store.syncer()) {
        link.port().will_write(syncer);
    }
    let needed = namespaces.clone();
    let job = Job::new(Work::Long, Stake::Data, move |cancel| {
        for (namespace, store) in namespaces.iter().zip(&stores) {
            zero::clear(store, 0, namespace.size, cancel)?;
        }
        let what =
            serde_json::json!({"verb": "format", "nsid": nsid, "block_size": 1 << shift, "via": link.port().name});
        link.subsystem.change(Origin::Guest, what, |draft, now| {
            // One may have been replaced by another with its NSID meanwhile.
            let same =
                namespaces.iter().filter(|it| now.slot(it.id).is_some_and(|slot| slot.namespace.uuid == it.uuid));
            draft.formats = same.map(|it| (it.id, shift)).collect();
            Ok::<_, Refusal>(())
        })?;
        Step::after_sync(stores.iter().filter_map(|store| store.syncer()).cloned(), Ok(0))
    });
    let weight = needed.len() * size_of::<Namespace>();
    Ok(Step::job(job.weighing(weight).needing(needed.iter().map(Arc::as_ref), INVALID_FIELD)))
}
