//! Runs a Linux guest under QEMU with vfio-user sockets as its NVMe controllers, and reports how it ended.
//! The scripts in `qemu-scripts/`, which are built into the program, fetch QEMU and a kernel and make the image.
//!
//! May use: `util`.

mod arch;
mod boot;
mod child;
mod guest;
mod host_files;
mod job;
mod kernel;
mod machine;
mod ports;
mod scripts;
mod terminal;

pub use boot::{Ending, Limits, Outcome};
pub use child::Interrupt;
pub use guest::{Guest, Prepared};
pub use host_files::HostFiles;
pub use job::Job;
pub use kernel::{KERNEL_CONFIG, kernel_files};
pub use machine::{Debugger, Machine, device_argument};
pub use scripts::Scripts;
