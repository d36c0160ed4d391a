//! Makes one copy between two sites, and records what the device did.

use super::site::{PIECE, Site};
use super::variants::{Outcome, Variant};
use crate::host::driver::{Contents, CopyOrder, Device, End};
use crate::spec::Status;
use crate::spec::protection::prinfo;
use crate::spec::reachability::Characteristics;
use crate::spec::status::SUCCESS;
use anyhow::Result;

/// One copy, from one namespace to another or to itself.
pub struct Attempt {
    /// What a message calls it.
    pub name: String,
    /// How the logs say that the two reach each other, if they do.
    pub expected: Option<Characteristics>,
    /// Whether `expected` may be wrong: the two share a group, and the device may trim its associations.
    pub doubtful: bool,
    pub variant: Variant,
    pub status: Status,
    /// Whether the destination then held the source's data.
    pub arrived: bool,
    /// Whether the destination has metadata, and whether that then was what the variant calls for.
    pub has_metadata: bool,
    pub metadata_is_right: bool,
    /// Whether the destination then was as before: its data, its metadata and its write pointer.
    pub untouched: bool,
    /// In a zone, the bytes by which the write pointer moved.
    pub advance: Option<i128>,
    /// If it succeeded: the status of the same copy with Fast Copy Only.
    pub fast_status: Option<Status>,
    /// If it succeeded in a zone: the status of the same copy past the write pointer, and whether that stayed.
    pub elsewhere: Option<(Status, bool)>,
}

/// The source's guards and application tags are checked. Reference tags are not: those that are passed on are another
/// block's, and devices differ on the byte order of those in a wide source range.
fn order<'a>(from: &'a Site, to: &'a Site, [strips, inserts]: [bool; 2]) -> CopyOrder<'a> {
    let end = |site: &'a Site, offset, tags, acts, checks| {
        let prinfo = if acts { prinfo::ACTION | checks } else { checks };
        let prinfo = if site.namespace.format.protection.is_some() { prinfo } else { 0 };
        End { namespace: &site.namespace, offset, prinfo, tags }
    };
    // Between blocks of two sizes, one block cannot run past the destination whichever way a device counts.
    let formats = from.namespace.block_format().zip(to.namespace.block_format());
    let length = formats.filter(|(from, to)| from.block != to.block).map_or(PIECE as u64, |(from, _)| from.block);
    CopyOrder {
        from: end(from, from.source, from.source_tags(), strips, prinfo::CHECK_GUARD | prinfo::CHECK_APPLICATION_TAG),
        to: end(to, to.destination(), to.destination_tags(), inserts, if inserts { 0 } else { prinfo::CHECK_GUARD }),
        length,
        fast_only: false,
    }
}

/// All of an [`Attempt`] but what the logs say.
pub fn attempt(device: &mut Device, from: &Site, to: &Site, variant: Variant) -> Result<Attempt> {
    let send = |device: &mut Device, order: CopyOrder| {
        to.clear(device)?;
        device.send_copy(&order).map(|answer| answer.status)
    };
    let order = order(from, to, variant.acts);
    let status = send(device, order)?;
    let found = to.inspect(device)?;
    let (mut fast_status, mut elsewhere) = (None, None);
    if status == SUCCESS {
        fast_status = Some(send(device, CopyOrder { fast_only: true, ..order })?);
    }
    if status == SUCCESS && to.namespace.zoning.is_some() {
        let offset = order.to.offset + PIECE as u64;
        let past = End { offset, tags: to.namespace.tags(offset), ..order.to };
        elsewhere = Some((send(device, CopyOrder { to: past, ..order })?, to.inspect(device)?.untouched));
    }
    let is_right = |found: &Contents| match variant.outcome {
        Outcome::Replaced | Outcome::Inserted => to.is_protected_anew(found, &from.pattern),
        _ => found.metadata.is_empty() || found.metadata == from.pattern.metadata,
    };
    Ok(Attempt {
        name: format!("a copy from namespace {} to {}{}", from.namespace.id, to.namespace.id, variant.suffix()),
        expected: None,
        doubtful: false,
        status,
        arrived: found.contents.as_ref().is_some_and(|found| found.data == from.pattern.data),
        has_metadata: to.namespace.format.metadata > 0,
        metadata_is_right: found.contents.as_ref().is_some_and(is_right),
        untouched: found.untouched,
        advance: found.advance,
        fast_status,
        elsewhere,
        variant,
    })
}

/// Both PRACT bits are set, so that only the check of the source can find the fault.
pub fn copy_spoiled(device: &mut Device, sites: &[Site]) -> Result<Vec<(u32, Status)>> {
    let copy = |site: &Site| {
        site.lay(device, &site.spoiled())?;
        Ok((site.namespace.id, device.send_copy(&order(site, site, [true; 2]))?.status))
    };
    sites.iter().filter(|site| site.namespace.format.protection.is_some()).map(copy).collect()
}
