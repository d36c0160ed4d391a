//! The Subsystem Local Memory command set: byte-addressed namespaces, whose contents are volatile.

pub mod wire;

use super::copy::{MAX_RANGES, Rules};
use super::{CommandSet, Io, IoCommand, nvm, transfer};
use crate::diagnostics::{Refusal, ensure};
use crate::queue::{Direction, Step};
use crate::subsystem::{Namespace, Tally};
use crate::topology::{Mistake, NamespaceSpec, Place, Settings};
use crate::wire::status::INVALID_FIELD;
use std::sync::Arc;
use wire::*;
use zerocopy::IntoBytes;

/// What addresses and lengths are multiples of.
const UNIT: u64 = 4;
const MAX_RANGE: u32 = 64 << 20;
const MAX_COPY: u64 = 256 << 20;

pub static SET: CommandSet = CommandSet {
    csi: CSI,
    kind_name: "memory",
    supported: |_| true,
    validate,
    new_state: || Arc::new(()),
    io: &[
        IoCommand::reading(&READ, read, 0),
        IoCommand::writing(&WRITE, write, 0),
        IoCommand::writing(&FILL, fill, 0),
        IoCommand::writing(&COPY, copy, 0),
        IoCommand::reading(&nvm::wire::FLUSH, |_| Step::DONE, 0),
    ],
    admin: &[],
    logs: &[],
    statuses: &[],
    identify_controller: || VERSION.as_bytes().into(),
    identify_namespace,
    touches: |_, _, _, _| false,
};

fn validate(place: Place, spec: &NamespaceSpec, _: &Settings) -> Result<(), Mistake> {
    super::validate_blockless(place, spec)?;
    place.check(
        spec.size.is_some_and(|it| it > 0 && it % UNIT == 0),
        "size",
        format_args!("needs a size, which is a multiple of {UNIT} bytes"),
    )
}

fn identify_namespace(namespace: Option<&Namespace>) -> Vec<u8> {
    let data = wire::Namespace {
        size: namespace.map_or(0, |it| it.size),
        write_granularity: (UNIT as u32).into(),
        max_copy: MAX_COPY.into(),
        max_range: MAX_RANGE.into(),
        max_ranges: (MAX_RANGES - 1) as u8,
        valid: wire::Namespace::VALID,
        ..wire::Namespace::default()
    };
    data.as_bytes().into()
}

fn extent(io: &Io) -> Result<(u64, u64), Refusal> {
    let (start, length, size) = (io.command.get(START), io.command.get(LENGTH), io.namespace.size);
    ensure!(start % UNIT == 0, INVALID_FIELD, START, "byte {start} is not at a multiple of {UNIT}");
    ensure!(length % UNIT == 0, INVALID_FIELD, LENGTH, "{length} bytes are not a multiple of {UNIT}");
    ensure!(
        start.saturating_add(length) <= size,
        INVALID_FIELD,
        START,
        "{length} bytes from {start} do not fit in its {size}"
    );
    Ok((start, length))
}

fn read(io: &mut Io) -> Result<Step, Refusal> {
    let (start, length) = extent(io)?;
    transfer(io, start, length, Direction::Read, Tally::default())
}

fn write(io: &mut Io) -> Result<Step, Refusal> {
    let (start, length) = extent(io)?;
    transfer(io, start, length, Direction::Write, Tally::default())
}

fn fill(io: &mut Io) -> Result<Step, Refusal> {
    super::zero(io.namespace, super::manner(io.link, &io.namespace.store), [extent(io)?].into_iter(), false)
}

fn copy(io: &mut Io) -> Result<Step, Refusal> {
    let rules = Rules {
        // Formats 2h and 3h from blocks, and 4h from memory.
        formats: 0b11100,
        destination: io.command.get(START).into(),
        unit: UNIT,
        total: Some(io.command.get(COPY_LENGTH)),
        max_range: MAX_RANGE.into(),
        max_total: MAX_COPY,
        invalid_source: INVALID_FIELD,
        out_of_bounds: INVALID_FIELD,
        sync: false,
    };
    super::copy::copy(io, &rules).map(|(step, _)| step)
}
