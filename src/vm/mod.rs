//! Runs a small Linux guest under QEMU with vfio-user sockets as its NVMe controllers, and reports how it ended.
//! The scripts in `qemu-scripts/`, which are built into the program, fetch QEMU and a kernel and make the image.
//!
//! May use: nothing.

mod boot;
mod child;
mod scripts;

pub use boot::{Boot, Ending};
pub use child::Interrupt;
pub use scripts::{KERNEL_CONFIG, Scripts};

use std::path::Path;

/// The value of QEMU's `-device` for controller `index` of `count`.
pub fn device_argument(socket: &Path, index: usize, count: usize) -> String {
    let path = serde_json::Value::from(socket.to_string_lossy());
    // The root bus has 32 slots, so many controllers share them, eight functions to a slot.
    let address = if count > 16 {
        format!(r#","addr":"{:x}.{}","multifunction":true"#, 16 + index / 8, index % 8)
    } else {
        String::new()
    };
    // INTx needs each doorbell write answered before the guest goes on. QEMU turns the doorbells'
    // mapping off and on, so a mapped write could overtake a posted one; and a posted head would
    // come too late to take back the signal for the entries that it consumes.
    format!(
        r#"{{"driver":"vfio-user-pci","socket":{{"type":"unix","path":{path}}},"x-no-posted-writes":true{address}}}"#
    )
}
