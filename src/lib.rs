//! An NVMe PCIe device with Reachability, emulated in user space and served over vfio-user.
//!
//! The interface is the `nvreach` command, its topology files and its control protocol; see the
//! README. The library exports only the command's entry point.

#![deny(unsafe_code)]

mod admin;
mod bench;
mod cli;
mod control;
mod controller;
mod diagnostics;
mod dma;
mod faults;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzz;
mod host;
mod options;
mod pci;
mod poller;
mod queue;
mod reach;
mod server;
mod sets;
mod show;
mod storage;
mod subsystem;
mod text;
mod threads;
mod topology;
mod vm;
mod wire;

pub use cli::main;
