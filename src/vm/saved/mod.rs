//! Guests that are saved once they have booted, and loaded for each job.
//!
//! QEMU cannot save a guest that has a vfio-user device, but it can load one that had none into a machine that has. So
//! a guest boots without its controllers and its job, and `saving.sh` waits. Its RAM is a file of ours, and QEMU
//! stores only the rest. Once loaded, the guest gets the time and a seed, unpacks its job, and scans the PCI bus.
//!
//! May use: `monitor`, `parts`, `ports`, `scratch`, `util`.

mod file;
mod identity;
pub mod inbox;
mod qemu;
mod store;
mod waking;

pub use file::{Draft, Saved};
pub use identity::{Key, Sum};
pub use qemu::{Qemu, load, stop};
pub use store::Store;
pub use waking::await_loading;
