//! The NVM command set: block namespaces, without metadata or protection information.

mod blocks;
mod format;
pub mod prefetch;
pub mod wire;

pub use blocks::only_hints;
pub use format::{identify_namespace, read_creation};

use super::{CommandSet, IoCommand};
use crate::admin::{AdminCommand, IO_CONTROLLERS};
use crate::topology::{Mistake, NamespaceSpec, Place, Settings};
use crate::wire::admin::FORMAT_NVM;
use crate::wire::identify::Controller as Id;
use crate::wire::logs::effect;
use std::sync::Arc;
use wire::*;
use zerocopy::IntoBytes;

/// Formats 0h to 4h.
pub const COPY_FORMATS: u16 = 0b11111;
/// MSSRL and MCL, in blocks.
const MAX_RANGE_BLOCKS: u16 = u16::MAX;
const MAX_COPY_BLOCKS: u32 = 1 << 17;
/// The block size of each LBA format, as a power of two.
const BLOCK_SHIFTS: [u32; 2] = [9, 12];

pub static SET: CommandSet = CommandSet {
    csi: CSI,
    kind_name: "block",
    supported: |_| true,
    validate,
    new_state: || Arc::new(()),
    io: &[
        IoCommand::reading(&READ, blocks::read, 0),
        IoCommand::writing(&WRITE, blocks::write, 0),
        IoCommand::reading(&FLUSH, blocks::flush, 0),
        IoCommand::reading(&COMPARE, blocks::compare, oncs::COMPARE),
        IoCommand::reading(&VERIFY, blocks::verify, oncs::VERIFY),
        IoCommand::writing(&WRITE_ZEROES, blocks::write_zeroes, oncs::WRITE_ZEROES),
        IoCommand::writing(&DATASET_MANAGEMENT, blocks::dataset_management, oncs::DATASET_MANAGEMENT),
        IoCommand::writing(&COPY, blocks::copy, Id::ONCS_COPY | Id::ONCS_COPY_SINGLE_ATOMICITY),
    ],
    admin: &[AdminCommand::new(&FORMAT_NVM, format::format, IO_CONTROLLERS)
        .with_effects(effect::DATA_CHANGE | effect::NAMESPACE_CHANGE | effect::ALONE_IN_NAMESPACE)
        .advertised(Id::OACS_FORMAT)],
    logs: &[],
    statuses: &[],
    identify_controller: || Controller { version: VERSION, ..Controller::default() }.as_bytes().into(),
    // Without storage tags or extended formats, every field is zero.
    identify_namespace: |_| Vec::new(),
    touches: blocks::touches,
};

fn validate(place: Place, spec: &NamespaceSpec, _: &Settings) -> Result<(), Mistake> {
    let block = spec.block_size.unwrap_or(512);
    place.check(
        BLOCK_SHIFTS.iter().any(|it| 1 << it == block),
        "block_size",
        format_args!("has a block_size of {block}; it can be 512 or 4096"),
    )?;
    place.check(spec.size.is_some() || spec.file.is_some(), "size", format_args!("needs a size or a file"))?;
    let size = spec.size.unwrap_or(block.into());
    let whole = size > 0 && size.is_multiple_of(block.into());
    place.check(whole, "size", format_args!("has {size} bytes, which is not one or more whole blocks of {block}"))?;
    place.check(size <= i64::MAX as u64, "size", format_args!("is larger than a file can be"))
}
