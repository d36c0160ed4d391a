//! The keys of `[subsystem]` that give a controller's parts a number or a size.

use super::section::{Located, Section};
use crate::spec::PAGE;
use crate::spec::registers::{VERSION, VERSIONS};
use crate::util::value::{duration, keyword, number, quote, show_size, size};
use std::ops::RangeInclusive;

/// A part of which there is 0 is not offered.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Hardware {
    pub firmware_slots: u8,
    /// In units of 100 ms.
    pub retry_delays: [u16; 3],
    /// These three are in bytes.
    pub host_memory: u64,
    pub controller_memory: u64,
    pub max_page: u64,
    pub temperature_sensors: u8,
    /// As VS has it.
    pub version: u32,
}

impl Hardware {
    pub(super) const KEYS: [&str; 7] = [
        "firmware_slots",
        "retry_delays",
        "host_memory_buffer",
        "controller_memory_buffer",
        "max_page_size",
        "temperature_sensors",
        "nvme_version",
    ];

    pub(super) fn read(section: &Section) -> Result<Self, Located> {
        const PAGE_BYTES: u64 = PAGE as u64;
        let delays = section.list("retry_delays", retry_delay)?.unwrap_or_default();
        if delays.len() > 3 {
            return Err(Located(section.place_of("retry_delays"), "retry_delays: there can be at most three".into()));
        }
        let bytes = |key, range| section.get(key, |text| power_of_two(text, &range));
        Ok(Self {
            firmware_slots: section.get("firmware_slots", |text| count(text, 1..=7))?.unwrap_or(0),
            retry_delays: std::array::from_fn(|place| delays.get(place).copied().unwrap_or(0)),
            host_memory: section.get("host_memory_buffer", host_memory)?.unwrap_or(0),
            controller_memory: bytes("controller_memory_buffer", PAGE_BYTES..=1 << 30)?.unwrap_or(0),
            max_page: bytes("max_page_size", PAGE_BYTES..=64 << 10)?.unwrap_or(PAGE_BYTES),
            temperature_sensors: section.get("temperature_sensors", |text| count(text, 0..=8))?.unwrap_or(0),
            version: section.get("nvme_version", |text| keyword(text, &VERSIONS))?.unwrap_or(VERSION),
        })
    }
}

fn count(text: &str, range: RangeInclusive<u8>) -> Result<u8, String> {
    let found = number(text).ok().filter(|count| range.contains(count));
    found.ok_or_else(|| format!("{} is not a whole number from {} to {}", quote(text), range.start(), range.end()))
}

fn power_of_two(text: &str, range: &RangeInclusive<u64>) -> Result<u64, String> {
    let (least, most) = (show_size(*range.start()), show_size(*range.end()));
    let found = Some(size(text)?).filter(|bytes| bytes.is_power_of_two() && range.contains(bytes));
    found.ok_or_else(|| format!("{} is not a power of two from {least} to {most}", quote(text)))
}

fn host_memory(text: &str) -> Result<u64, String> {
    let found = Some(size(text)?).filter(|bytes| bytes.is_multiple_of(PAGE as u64) && (1..=128 << 20).contains(bytes));
    found.ok_or_else(|| format!("{} is not a multiple of 4 KiB, from that to 128 MiB", quote(text)))
}

fn retry_delay(text: &str) -> Result<u16, String> {
    const UNIT_NS: u128 = 100_000_000;
    let time = Some(duration(text)?.as_nanos()).filter(|time| *time > 0 && time.is_multiple_of(UNIT_NS));
    let units = time.and_then(|time| u16::try_from(time / UNIT_NS).ok());
    units.ok_or_else(|| format!("{} is not a multiple of 100ms, from that to 6553.5s", quote(text)))
}
