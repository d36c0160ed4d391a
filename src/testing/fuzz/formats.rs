//! The small subsystem with every kind of block namespace added, and sound commands for those.

use super::commands::{Add, sources};
use super::guest;
use crate::spec::admin::*;
use crate::spec::{BROADCAST, nvm, zoned};
use crate::topology::Topology;
use std::sync::LazyLock;
use zerocopy::IntoBytes;

/// Namespaces 8, 9 and 11 are protected, each in its own way; 10 and 11 are zoned.
const NAMESPACES: &str = r#"namespace = [
    { id = 8, group = 1, size = "64KiB", protection = "type1", atomic_write = 4096, placement_handles = 3 },
    { id = 9, group = 1, size = "128KiB", protection = "type2", guard = 64, storage_tag_bits = 16, metadata = "extended" },
    { id = 10, group = 1, size = "128KiB", kind = "zoned", zone_size = "32KiB", zone_capacity = "16KiB", zone_extension_size = 64, max_open_zones = 2, max_active_zones = 3 },
    { id = 11, group = 1, size = "64KiB", kind = "zoned", zone_size = "16KiB", protection = "type1", read_across_zones = true },"#;
const CAPABILITIES: &str = "subsystem = { block_status = true, fused_commands = true, timestamp = true,";

pub static TEXT: LazyLock<String> =
    LazyLock::new(|| guest::TOPOLOGY.replace("namespace = [", NAMESPACES).replace("subsystem = {", CAPABILITIES));

pub fn topology() -> Topology {
    static PARSED: LazyLock<Topology> = LazyLock::new(|| Topology::parse(&TEXT, "fuzz", None).unwrap());
    PARSED.clone()
}

/// The first lets the host see the wide formats.
pub fn add_samples(add: Add) {
    const PRACT: u64 = 0b1000;
    const GUARD: u64 = 0b0100;
    add(&SET_FEATURES, 0, &[0x16], &HostBehavior { lbafee: 1, cdfe: 0b11100, ..Default::default() }.as_bytes()[..8]);
    for nsid in [8, 9] {
        add(&nvm::WRITE, nsid, &[2, 1, 0, PRACT], &[1; 64]);
        add(&nvm::READ, nsid, &[2, 1, 0, GUARD], &[]);
        add(&nvm::COMPARE, nsid, &[2, 1], &[1; 64]);
        add(&nvm::VERIFY, nsid, &[0, 7, 0, GUARD], &[]);
        add(&nvm::WRITE_ZEROES, nsid, &[1, 3, 0, 0, PRACT], &[]);
    }
    add(&nvm::WRITE, 8, &[8, 7, 0, 0, 0, 0, 0, 0, 0, 0, 2, 1], &[3; 64]);
    add(&nvm::WRITE_UNCORRECTABLE, 8, &[20, 2], &[]);
    add(&nvm::GET_LBA_STATUS, 8, &[0, 63, 0, nvm::action::TRACKED], &[]);
    add(&nvm::GET_LBA_STATUS, 1, &[0, 63, 0, nvm::action::ALLOCATED], &[]);
    add(&nvm::DATASET_MANAGEMENT, 8, &[0, 1], nvm::DatasetRange { attributes: 0, blocks: 30, start: 3 }.as_bytes());
    add(&nvm::MANAGEMENT_RECEIVE, 8, &[1, 63], &[]);
    add(&nvm::MANAGEMENT_SEND, 8, &[1, 1], [0u16, 2].as_bytes());

    for (nsid, prinfo) in [(10, 0), (11, PRACT)] {
        add(&nvm::WRITE, nsid, &[0, 3, 0, prinfo], &[4; 64]);
        add(&zoned::APPEND, nsid, &[0, 3, 0, prinfo, prinfo >> 3], &[5; 64]);
        add(&nvm::READ, nsid, &[2, 15], &[]);
        add(&zoned::RECEIVE, nsid, &[0, 255, 1 - (prinfo >> 3)], &[]);
    }
    for (start, action, all) in [(64, 0x10, 0), (128, 3, 0), (0, 1, 1), (128, 2, 0), (0, 4, 1), (0, 5, 1)] {
        add(&zoned::SEND, 10, &[start, action, all], &[6; 64]);
    }
    add(&nvm::WRITE_ZEROES, 10, &[192, 31], &[]);
    // Protection passed, replaced, inserted and stripped, and into each kind of zone.
    for (format, to, at, from, reading, writing) in [
        (2, 8, 64, 11, 0, 0),
        (0, 8, 64, 0, PRACT, PRACT),
        (3, 9, 8, 9, PRACT, PRACT),
        (2, 8, 64, 1, 0, PRACT),
        (2, 1, 64, 8, PRACT, 0),
        (2, 10, 64, 1, 0, 0),
        (2, 11, 32, 10, 0, PRACT),
    ] {
        let sources = sources(format, from, 1);
        add(&nvm::COPY, to, &[at, 1, format.into(), 0, reading, 0, writing], &sources);
    }

    for (cns, nsid, csi) in [(5, 9, 0), (5, 10, 2), (6, 0, 2), (0x19, 0, 0), (0, BROADCAST, 0)] {
        add(&IDENTIFY, nsid, &[cns, 0, csi], &[]);
    }
    for log in [0x09, 0x0e, 0x20, 0x21, 0x22, 0x23] {
        add(&GET_LOG_PAGE, 0, &[log, 0, 0, 15, 0, 0, 0, 0, 1], &[]);
    }
    add(&GET_LOG_PAGE, 10, &[zoned::LOG_CHANGED_ZONES.into(), 0, 0, 15, 0, 0, 0, 2], &[]);
    for (feature, nsid, value) in [(0x05, 8, 1 << 16), (0x0e, 0, 0), (0x1e, 8, 1 << 16), (0x0b, 0, 1 << 27 | 1 << 13)] {
        add(&SET_FEATURES, nsid, &[feature, 0, value], &[3]);
    }
    add(&GET_FEATURES, 0, &[0x1d, 0, 1], &[]);
    add(&GET_FEATURES, 8, &[0x1e, 0, 8 << 16], &[]);
    add(&DIRECTIVE_RECEIVE, 8, &[63, 1], &[]);
    add(&DIRECTIVE_SEND, 8, &[1, 0, 0, 2], &[]);
    let protected = nvm::Namespace { nsze: 8, ncap: 8, flbas: 2, dps: 1, ..Default::default() };
    add(&NAMESPACE_MANAGEMENT, 0, &[], &protected.as_bytes()[..32]);
    add(&FORMAT_NVM, 2, &[8, 3], &[]);
    add(&FORMAT_NVM, 11, &[3, 0, 0, 0, 1], &[]);
    add(&FORMAT_NVM, 8, &[], &[]);
}
