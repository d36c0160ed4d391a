//! A block namespace's format: how it is reported, chosen at creation, and changed by Format NVM.

use super::blocks::{MAX_COPY_BLOCKS, MAX_RANGE_BLOCKS};
use crate::device::commands::context::AdminContext;
use crate::device::commands::data::{MAX_RANGES, clear};
use crate::device::diagnostics::{Refusal, ensure, refuse};
use crate::device::queue::{Job, Step, Touches};
use crate::device::subsystem::{Namespace, Origin};
use crate::spec::admin::{LBAFL, LBAFU, PI, SES};
use crate::spec::command::{NSID, PRP1};
use crate::spec::nvm::{self, LbaFormat};
use crate::spec::status::*;
use crate::spec::{BROADCAST, Kind, prefix};
use crate::topology::{BlockFormat, NamespaceSpec};
use crate::util::threads::Work;
use serde_json::json;
use std::sync::Arc;
use zerocopy::IntoBytes;

fn has_blocks(namespace: &Namespace) -> Result<(), Refusal> {
    let Namespace { id, kind, .. } = namespace;
    ensure!(kind.has_blocks(), INVALID_COMMAND_SET, NSID, "namespace {id} is a {kind} namespace, and has no blocks");
    Ok(())
}

/// CNS 00h and 11h: of one namespace, or what all have in common.
pub fn identify_namespace(namespace: Option<&Namespace>) -> Result<Vec<u8>, Refusal> {
    let mut data = nvm::Namespace { nlbaf: BlockFormat::ALL.len() as u8 - 1, ..nvm::Namespace::default() };
    for (entry, format) in data.lbaf.iter_mut().zip(BlockFormat::ALL) {
        *entry = LbaFormat { lbads: format.block_shift(), ..LbaFormat::default() };
    }
    if let Some(namespace) = namespace {
        has_blocks(namespace)?;
        data = nvm::Namespace {
            nsze: namespace.blocks(),
            ncap: namespace.blocks(),
            nuse: namespace.blocks(),
            flbas: namespace.format.index() as u8,
            nmic: namespace.shared.into(),
            dlfeat: nvm::Namespace::DLFEAT,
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

fn chosen_format(index: usize, protection: u8) -> Result<BlockFormat, Refusal> {
    ensure!(protection == 0, INVALID_FORMAT, PI, "protection information is not supported");
    BlockFormat::ALL.get(index).copied().ok_or_else(|| {
        refuse!(INVALID_FORMAT, LBAFL, "there is no format {index}: 0 has 512-byte blocks, and 1 has 4096")
    })
}

/// The namespace that Namespace Management asks for, still without a group.
pub fn read_creation(data: &[u8]) -> Result<NamespaceSpec, Refusal> {
    let asked: nvm::Namespace = prefix(data);
    let (block, nsze, ncap) = (chosen_format(asked.format(), asked.dps & 7)?.block_size(), asked.nsze, asked.ncap);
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
    Ok(NamespaceSpec {
        kind: Kind::Block,
        size: Some(nsze.saturating_mul(block)),
        block_size: Some(block as u32),
        shared: asked.nmic & 1 != 0,
        ..NamespaceSpec::default()
    })
}

/// Erases with or without SES.
pub fn format(context: &mut AdminContext) -> Result<Step, Refusal> {
    let (command, nsid) = (context.command, context.command.nsid());
    let namespaces: Vec<Arc<Namespace>> = match nsid {
        BROADCAST => context.namespaces.attached().filter(|namespace| namespace.kind.has_blocks()).cloned().collect(),
        // It need not be attached (Base Figure 192).
        _ => vec![context.namespaces.allocated(nsid)?.namespace.clone()],
    };
    ensure!(command.get(SES) <= 1, INVALID_FIELD, SES, "the only secure erase is that of user data");
    let upper = if context.state.features.extended_formats() { command.get(LBAFU) } else { 0 };
    let format = chosen_format((upper << 4 | command.get(LBAFL)) as usize, command.get(PI) as u8)?;
    let block = format.block_size();
    for namespace in &namespaces {
        let Namespace { id, size, .. } = **namespace;
        has_blocks(namespace)?;
        namespace.check_writable()?;
        let whole = size.is_multiple_of(block);
        ensure!(whole, INVALID_FORMAT, LBAFL, "namespace {id} has {size} bytes, which are not whole blocks of {block}");
    }
    // Polling threads make no claims on a store that has no clone, so they must get to see these.
    let stores: Vec<_> = namespaces.iter().map(|namespace| namespace.store.clone()).collect();
    context.io_queues.fence();
    for syncer in stores.iter().filter_map(|store| store.syncer()) {
        context.controller.will_write(syncer);
    }
    let what = json!({"verb": "format", "nsid": nsid, "block_size": block, "via": context.controller.name});
    let (subsystem, needed) = (context.subsystem.clone(), namespaces.clone());
    let job = Job::new(Work::Long, Touches::Namespaces, move |cancel| {
        for (namespace, store) in namespaces.iter().zip(&stores) {
            clear(store, 0, namespace.size, cancel)?;
        }
        subsystem.change(Origin::Guest, what, |draft, now| {
            // One may have been replaced by another with its NSID meanwhile.
            let remaining = namespaces.iter().filter(|namespace| now.has(namespace.id, namespace.uuid));
            draft.formats = remaining.map(|namespace| (namespace.id, format)).collect();
            Ok::<_, Refusal>(())
        })?;
        Step::after_sync(stores.iter().filter_map(|store| store.syncer()).cloned(), Ok(0))
    });
    let weight = needed.len() * size_of::<Namespace>();
    Ok(Step::job(job.weighing(weight).needing(needed.iter().map(Arc::as_ref), INVALID_FIELD)))
}
