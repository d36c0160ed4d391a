//! The subsystem with every format and every optional part of a controller, and sound commands for those parts.

use super::commands::{Add, LIST, page};
use super::formats;
use crate::spec::admin::*;
use crate::spec::host_memory::Descriptor;
use crate::spec::power::Transition;
use crate::spec::{BROADCAST, nvm};
use crate::topology::Topology;
use std::sync::LazyLock;
use zerocopy::IntoBytes;

const KEYS: &str = "subsystem = { ana = true, reservations = true, subsystem_reset = true, firmware_slots = 2, \
    retry_delays = [\"100ms\", \"1s\"], host_memory_buffer = 8192, controller_memory_buffer = 16384, msi = true, \
    max_page_size = 16384, noncontiguous_queues = true, sanitize = true, self_test = true, telemetry = true, \
    saved_features = true, write_protection = true, namespace_smart = true, temperature_sensors = 2, io_hints = true, \
    management_endpoint = true,";
const CACHE: &str = "write_cache = 'volatile', write_cache_size = 16384";

/// A sanitize operation needs every namespace to be writable, so the one that was not is rotational instead.
/// Two plain namespaces, a protected one and a zoned one have volatile write caches.
pub fn topology() -> Topology {
    static PARSED: LazyLock<Topology> = LazyLock::new(|| {
        let text = formats::TEXT
            .replace("subsystem = {", KEYS)
            .replace("read_only = true", "rotational = true, ana_group = 2");
        let cache = |text: String, id| {
            text.replace(&format!("{{ id = {id}, group ="), &format!("{{ {CACHE}, id = {id}, group ="))
        };
        let text = [1, 2, 8, 10].into_iter().fold(text, cache);
        Topology::parse(&text, "fuzz", None).unwrap()
    });
    PARSED.clone()
}

/// What hands out memory for the host memory buffer. The driver puts it at [`HOST_MEMORY_LIST`].
pub const HOST_MEMORY: Descriptor = Descriptor { address: page(24), pages: 2, _reserved: 0 };
pub const HOST_MEMORY_LIST: u64 = LIST + 4096;

/// Those that pause or bar the others come last.
pub fn add_samples(add: Add) {
    let keys = |current: u64, other: u64| [current, other].as_bytes().to_vec();
    add(&SET_FEATURES, 0, &[fid::HOST_IDENTIFIER.into(), 0, 1], &[7; 16]);
    add(&SET_FEATURES, 1, &[fid::NAMESPACE_METADATA.into()], &[2, 0, 1, 0, 1, 0, 7, 2, 0, 2, 0, 8, 9]);
    add(&nvm::RESERVATION_REGISTER, 1, &[0, 0, 3], &keys(0, 5));
    add(&nvm::RESERVATION_ACQUIRE, 1, &[0, 0, 2], &keys(5, 0));
    add(&SET_FEATURES, 0, &[fid::HOST_IDENTIFIER.into()], &[9; 8]);
    add(&nvm::RESERVATION_REGISTER, 1, &[2, 1], &keys(0, 6));
    add(&nvm::RESERVATION_ACQUIRE, 1, &[2, 0, 5], &keys(6, 5));
    add(&nvm::RESERVATION_REPORT, 1, &[63], &[]);
    add(&nvm::RESERVATION_RELEASE, 1, &[0, 0, 5], &keys(6, 0));
    add(&nvm::RESERVATION_RELEASE, 1, &[1], &keys(6, 0));

    for (feature, nsid, value) in
        [(0x82, 1, 6), (0x83, BROADCAST, 1), (0x84, 10, 1), (0x84, BROADCAST, 0), (2, 0, 4), (0x1a, 0, 1)]
    {
        add(&SET_FEATURES, nsid, &[feature, 0, value], &[]);
    }
    add(&SET_FEATURES, 0, &[4, 1, 0xf_0100], &[]);
    add(&SET_FEATURES, 0, &[0xb, 1, 0xfff], &[]);
    let transitions = [3, 3, 3, 4, 3].map(|target| u64::from(Transition::new().with_target(target).with_idle_ms(1)));
    add(&SET_FEATURES, 0, &[fid::AUTONOMOUS_TRANSITIONS.into(), 0, 1], transitions.as_bytes());
    for value in [1, 0, 3] {
        add(&SET_FEATURES, 0, &[fid::HOST_MEMORY.into(), 0, value, 2, HOST_MEMORY_LIST, 1], &[]);
    }
    for (feature, nsid) in [(2, 0), (0xc, 0), (0xd, 0), (0x81, 0), (0x84, 1)] {
        add(&GET_FEATURES, nsid, &[feature], &[]);
    }
    add(&SELF_TEST, BROADCAST, &[1], &[]);
    for (log, specific) in [(3, 0), (6, 0), (7, 1), (8, 0), (0xc, 1), (0x16, 0), (0x80, 0), (0x81, 0)] {
        add(&GET_LOG_PAGE, 0, &[log, specific, 0, 255, 0, 0, 0, 0, 3], &[]);
    }
    add(&SELF_TEST, 0, &[0xf], &[]);
    add(&CREATE_CQ, 0, &[5, 300, 0, 0, 0], [page(26), page(22)].as_bytes());
    add(&CREATE_SQ, 0, &[5, 70, 0, 5], [page(27), page(23)].as_bytes());
    add(&FIRMWARE_DOWNLOAD, 0, &[15], b"fuzz 2.0");
    add(&FIRMWARE_COMMIT, 0, &[2, 0], &[]);
    add(&SANITIZE, 0, &[1], &[]);
    add(&SANITIZE, 0, &[2, 1], &[]);
    add(&FIRMWARE_COMMIT, 0, &[2, 3], &[]);
}
