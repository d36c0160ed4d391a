//! Runs a Linux guest under QEMU with vfio-user sockets as its NVMe controllers, and reports how it ended.
//! The scripts in `qemu-scripts/`, which are built into the program, launch QEMU and start the guest up.
//!
//! May use: `debian`, `util`.

mod arch;
mod archive;
mod boot;
mod child;
mod command_line;
mod console;
mod contents;
mod elf;
mod ending;
mod feed;
mod guest;
mod host_files;
mod image;
mod job;
mod kernel;
mod machine;
mod monitor;
mod parts;
mod ports;
mod prepared;
mod qemu;
mod saved;
mod scratch;
mod sink;
mod start;
mod terminal;

pub use arch::Arch;
pub use boot::{Limits, Outcome, Sinks};
pub use child::Interrupt;
pub use command_line::words as kernel_arguments;
pub use console::Report;
pub use elf::Ourselves;
pub use ending::Ending;
pub use guest::Guest;
pub use host_files::HostFiles;
pub use job::{Job, Nodes};
pub use kernel::{KERNEL_CONFIG, kernel_files};
pub use machine::{Debugger, Machine, device_argument};
pub use parts::{Lock, Part, Parts};
pub use prepared::Prepared;
pub use saved::await_loading;
pub use scratch::Scratch;
pub use sink::{Patience, Sink};
pub use start::{Start, Starter};
