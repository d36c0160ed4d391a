//! VPD Read (MI §5.12).

use super::request::{Answer, Success, require};
use super::structures::{LANES, PCIE_PORT, SPEEDS};
use crate::device::subsystem::Subsystem;
use crate::spec::Command;
use crate::spec::mi::{VPD_LENGTH, VPD_OFFSET};
use crate::spec::vpd::{Product, SIZE};

pub fn read(subsystem: &Subsystem, fields: &Command) -> Answer {
    let (offset, length) = (fields.get(VPD_OFFSET) as usize, fields.get(VPD_LENGTH) as usize);
    if length == 0 {
        return Ok(Success::default());
    }
    require!(offset < SIZE, VPD_OFFSET, "offset {offset} is past the VPD's {SIZE} bytes");
    require!(offset + length <= SIZE, VPD_LENGTH, "{length} bytes from {offset} end past the VPD's {SIZE}");
    let product = Product {
        name: "nvreach",
        model: &subsystem.settings.model,
        serial: &subsystem.identity.serial,
        port: PCIE_PORT,
        speeds: SPEEDS,
        lanes: LANES,
    };
    Success::data(&product.encode()[offset..][..length])
}
