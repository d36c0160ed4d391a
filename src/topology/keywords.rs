//! The values of a topology that are NVMe's own, as people type them.

use crate::spec::Kind;
use crate::spec::reachability::Characteristics;
use crate::util::value::{keyword, number, quote, size};

pub fn characteristics(text: &str) -> Result<Characteristics, String> {
    keyword(text, &Characteristics::ALL.map(|known| (known.name(), known)))
        .or_else(|cause| number(text).ok().and_then(Characteristics::from_byte).ok_or(cause))
}

pub fn kind(text: &str) -> Result<Kind, String> {
    keyword(text, &Kind::ALL.map(|kind| (kind.name(), kind)))
}

pub fn block_size(text: &str) -> Result<u32, String> {
    u32::try_from(size(text)?).map_err(|_| format!("{} is too large for a block", quote(text)))
}
