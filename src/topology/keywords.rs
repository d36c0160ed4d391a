//! The values of a topology that are NVMe's own, as people type them.

use super::{Keep, Name};
use crate::spec::reachability::Characteristics;
use crate::spec::{Kind, ana};
use crate::util::value::{keyword, number, quote, size};

pub fn characteristics(text: &str) -> Result<Characteristics, String> {
    keyword(text, &Characteristics::ALL.map(|known| (known.name(), known)))
        .or_else(|cause| number(text).ok().and_then(Characteristics::from_byte).ok_or(cause))
}

pub fn kind(text: &str) -> Result<Kind, String> {
    keyword(text, &Kind::ALL.map(|kind| (kind.name(), kind)))
}

pub fn ana_state(text: &str) -> Result<ana::State, String> {
    keyword(text, &ana::State::ALL.map(|state| (state.name(), state)))
}

pub fn block_size(text: &str) -> Result<u32, String> {
    u32::try_from(size(text)?).map_err(|_| format!("{} is too large for a block", quote(text)))
}

pub fn protection(text: &str) -> Result<u8, String> {
    keyword(text, &[("none", 0), ("type1", 1), ("type2", 2), ("type3", 3)])
        .or_else(|cause| keyword(text, &[("type-1", 1), ("type-2", 2), ("type-3", 3)]).or(Err(cause)))
        .or_else(|cause| number(text).ok().filter(|kind| *kind <= 3).ok_or(cause))
}

pub fn is_extended(text: &str) -> Result<bool, String> {
    keyword(text, &[("separate", false), ("extended", true)])
}

pub fn is_volatile(text: &str) -> Result<bool, String> {
    keyword(text, &[("safe", false), ("volatile", true)])
}

pub fn keep(text: &str) -> Result<Keep, String> {
    keyword(text, &[("none", Keep::None), ("all", Keep::All), ("random", Keep::Random)])
}

/// `auto`, `none`, or every byte in hexadecimal, with or without `0x`, dashes and colons.
pub fn name<const BYTES: usize>(text: &str) -> Result<Name<BYTES>, String> {
    keyword(text, &[("auto", Name::Derived), ("none", Name::None)]).or_else(|_| {
        let digits = text.trim().to_ascii_lowercase().trim_start_matches("0x").replace(['-', ':'], "");
        let is_whole = digits.len() == 2 * BYTES && digits.bytes().all(|digit| digit.is_ascii_hexdigit());
        match u128::from_str_radix(&digits, 16).ok().filter(|_| is_whole) {
            None => {
                Err(format!("{} is not \"auto\", \"none\", or {} hexadecimal digits in quotes", quote(text), 2 * BYTES))
            }
            Some(0) => Err("all zeros would say that there is none; write \"none\" for that".into()),
            Some(value) => Ok(Name::Given(std::array::from_fn(|at| value.to_be_bytes()[16 - BYTES + at]))),
        }
    })
}
