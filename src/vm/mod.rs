//! Boots a guest on the device, by way of the scripts in `qemu-scripts/`.

mod boot;
mod child;
mod scripts;

pub use boot::{Boot, Ending};
pub use child::Interrupt;
pub use scripts::{KERNEL_CONFIG, Scripts};

use crate::options::DoorbellMode;
use std::path::Path;

/// The value of QEMU's `-device` for controller `index` of `count`.
pub fn device_argument(socket: &Path, index: usize, count: usize, doorbells: DoorbellMode) -> String {
    let path = serde_json::Value::from(socket.to_string_lossy());
    // The root bus has 32 slots, so many controllers share them, eight functions to a slot.
    let address = if count > 16 {
        format!(r#","addr":"{:x}.{}","multifunction":true"#, 16 + index / 8, index % 8)
    } else {
        String::new()
    };
    // With INTx, QEMU turns the doorbells' mapping off and on. A mapped write could then overtake
    // a posted message, whose older tail would look like a whole queue of new commands.
    let ordering = if doorbells == DoorbellMode::Mapped { r#","x-no-posted-writes":true"# } else { "" };
    format!(r#"{{"driver":"vfio-user-pci","socket":{{"type":"unix","path":{path}}}{ordering}{address}}}"#)
}
