//! What each kind of namespace needs of its table, and which keys it does not take.

use super::{BlockFormat, Mistake, NamespaceSpec, Place, Settings};
use crate::spec::Kind;

/// What the size of a memory namespace, and every address and length in it, is a multiple of.
pub const MEMORY_UNIT: u64 = 4;

pub(super) fn validate(place: Place, spec: &NamespaceSpec, settings: &Settings) -> Result<(), Mistake> {
    match spec.kind {
        Kind::Block => block(place, spec),
        Kind::Memory => memory(place, spec),
        Kind::Compute => compute(place, spec, settings),
    }
}

fn block(place: Place, spec: &NamespaceSpec) -> Result<(), Mistake> {
    if let Some(given) = spec.block_size {
        let known = BlockFormat::with_block_size(given).is_some();
        place.check(known, "block_size", format_args!("has a block_size of {given}; it can be 512 or 4096"))?;
    }
    place.check(spec.size.is_some() || spec.file.is_some(), "size", format_args!("needs a size or a file"))?;
    let block = spec.format().block_size();
    let size = spec.size.unwrap_or(block);
    let whole = size > 0 && size.is_multiple_of(block);
    place.check(whole, "size", format_args!("has {size} bytes, which is not one or more whole blocks of {block}"))?;
    place.check(size <= i64::MAX as u64, "size", format_args!("is larger than a file can be"))
}

fn memory(place: Place, spec: &NamespaceSpec) -> Result<(), Mistake> {
    blockless(place, spec)?;
    let whole = spec.size.is_some_and(|size| size > 0 && size.is_multiple_of(MEMORY_UNIT));
    place.check(whole, "size", format_args!("needs a size, which is a multiple of {MEMORY_UNIT} bytes"))
}

fn compute(place: Place, spec: &NamespaceSpec, settings: &Settings) -> Result<(), Mistake> {
    blockless(place, spec)?;
    place.check(spec.size.is_none(), "size", format_args!("is a compute namespace, which takes no size"))?;
    place.check(settings.reachability, "kind", format_args!("is a compute namespace, which needs reachability = true"))
}

/// Refuses the keys that only a block namespace takes.
fn blockless(place: Place, spec: &NamespaceSpec) -> Result<(), Mistake> {
    let keys = [
        ("file", spec.file.is_some()),
        ("block_size", spec.block_size.is_some()),
        ("read_only", spec.read_only),
        ("format", spec.raw),
    ];
    for (key, given) in keys {
        place.check(!given, key, format_args!("is a {} namespace, which takes no {key}", spec.kind))?;
    }
    Ok(())
}
