//! Boots a guest on the device, by way of the scripts in `qemu-scripts/`.

use std::path::Path;

/// The value of QEMU's `-device` for one controller.
pub fn device_argument(socket: &Path) -> String {
    let path = serde_json::Value::from(socket.to_string_lossy());
    format!(r#"{{"driver":"vfio-user-pci","socket":{{"type":"unix","path":{path}}}}}"#)
}

pub fn shell_word(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}
