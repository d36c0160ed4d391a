//! Fuzz targets: each takes any bytes, and panics if our code mishandles them.
//!
//! `fuzz/run` drives them with libFuzzer. The unit tests give each a quick run from a fixed seed.
//!
//! May use: `host`, `device`, `topology`, `mctp`, `vfio`, `spec`.

mod commands;
mod control;
mod device;
mod ebpf;
mod formats;
mod guest;
mod hardware;
mod input;
mod logs;
mod management;
mod messages;
#[cfg(test)]
mod tests;
mod topology;

pub struct Target {
    pub name: &'static str,
    pub run: fn(&[u8]),
    /// Inputs that get past the first checks, to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

/// Each target's module has `seeds`, and a `run` that counts what was accepted.
macro_rules! targets {
    ($($name:ident),*) => {
        $(pub fn $name(data: &[u8]) {
            $name::run(data);
        })*

        pub const TARGETS: &[Target] = &[$(Target { name: stringify!($name), run: $name, seeds: $name::seeds }),*];
    };
}

targets!(messages, device, control, topology, logs, ebpf, management);
