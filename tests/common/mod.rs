//! A server under test, and a host for it that shares no code with the product. Offsets, opcodes
//! and statuses here and in the tests are written out from the specifications.
#![allow(dead_code)]

pub mod bmc;
pub mod bully;
mod host;
pub mod seccomp;
mod server;
mod wire;

#[allow(unused_imports)]
pub use {host::*, server::*, wire::*};

use std::time::{Duration, Instant};

/// Polls until there is a value. The limit is generous: it only turns a hang into a failure.
#[track_caller]
pub fn eventually<T>(what: &str, mut poll: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(value) = poll() {
            return value;
        }
        assert!(start.elapsed() < Duration::from_secs(60), "gave up waiting for {what}");
        std::thread::sleep((start.elapsed() / 8).clamp(Duration::from_micros(10), Duration::from_millis(10)));
    }
}

pub fn u16_at(bytes: &[u8], at: usize) -> u16 {
    u16::from_le_bytes(bytes[at..at + 2].try_into().unwrap())
}

pub fn u32_at(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes(bytes[at..at + 4].try_into().unwrap())
}

pub fn u64_at(bytes: &[u8], at: usize) -> u64 {
    u64::from_le_bytes(bytes[at..at + 8].try_into().unwrap())
}

/// Bytes that differ with the seed, and from block to block.
pub fn pattern(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub fn basic_with(keys: &str) -> String {
    BASIC.replace("[subsystem]", &format!("[subsystem]\n{keys}"))
}
