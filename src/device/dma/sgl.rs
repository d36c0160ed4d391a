//! Scatter gather lists (Base §4.3.2): Data Block, Segment and Last Segment descriptors.

use super::Table;
use crate::device::diagnostics::{Check, Refusal};
use crate::spec::Status;
use crate::spec::command::{PRP1, SglDescriptor};
use crate::spec::status::*;
use zerocopy::IntoBytes;

/// Empty data blocks are legal, so only a count can end a list that loops.
const MAX_DESCRIPTORS: usize = 8192;

fn refuse(status: Status, cause: String) -> Result<(), Refusal> {
    Err(Refusal::new(status, cause).at(PRP1).check(Check::BadSgl))
}

/// The same refusal, of the SGL that MPTR leads to.
pub fn of_metadata(refusal: Refusal) -> Refusal {
    let status = if refusal.status == DATA_SGL_LENGTH_INVALID { METADATA_SGL_LENGTH_INVALID } else { refusal.status };
    refusal.status(status)
}

/// Calls `add` with the address and length of each piece of the buffer. Descriptors past `length`
/// are not looked at.
#[inline]
pub fn walk(
    table: &Table,
    mut descriptor: SglDescriptor,
    length: usize,
    add: &mut impl FnMut(u64, usize) -> Result<(), Refusal>,
) -> Result<(), Refusal> {
    let mut rest = length;
    // The segment being read: its next descriptor, how many remain, and whether it is the last.
    let (mut next, mut remaining, mut last) = (0, 0, false);
    for _ in 0..MAX_DESCRIPTORS {
        let SglDescriptor { address, length: size, kind, .. } = descriptor;
        if ![SglDescriptor::DATA_BLOCK, SglDescriptor::SEGMENT, SglDescriptor::LAST_SEGMENT].contains(&kind) {
            return refuse(SGL_DESCRIPTOR_TYPE_INVALID, format!("SGL descriptor type {kind:02X}h is not supported"));
        }
        if size > 0 && address.checked_add(u64::from(size) - 1).is_none() {
            return refuse(
                DATA_SGL_LENGTH_INVALID,
                format!("an SGL descriptor of {size} bytes at {address:#x} ends past 2^64"),
            );
        }
        if kind == SglDescriptor::DATA_BLOCK {
            let used = rest.min(size as usize);
            add(address, used)?;
            rest -= used;
            if rest == 0 {
                return Ok(());
            }
            if remaining == 0 {
                return refuse(DATA_SGL_LENGTH_INVALID, format!("the SGL covers {} of {length} bytes", length - rest));
            }
        } else if last {
            return refuse(INVALID_SGL_SEGMENT_DESCRIPTOR, "the last SGL segment points to another segment".into());
        } else if remaining > 0 {
            return refuse(
                INVALID_NUMBER_OF_SGL_DESCRIPTORS,
                "an SGL segment descriptor is not the last of its segment".into(),
            );
        } else if size == 0 || size % 16 != 0 || address % 8 != 0 {
            let cause =
                format!("an SGL segment of {size} bytes at {address:#x} is not whole descriptors at a multiple of 8");
            return refuse(INVALID_SGL_SEGMENT_DESCRIPTOR, cause);
        } else {
            (next, remaining, last) = (address, size / 16, kind == SglDescriptor::LAST_SEGMENT);
        }
        table.read(next, descriptor.as_mut_bytes())?;
        (next, remaining) = (next.wrapping_add(16), remaining - 1);
    }
    refuse(
        INVALID_NUMBER_OF_SGL_DESCRIPTORS,
        format!("the SGL loops, or is past the limit of {MAX_DESCRIPTORS} descriptors"),
    )
}
