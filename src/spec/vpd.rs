//! Vital Product Data (MI §8.2), for a device that is integrated in its machine and has one PCIe port.

use super::mi::TwoWirePort;

/// The smallest that there may be. The longest names fit.
pub const SIZE: usize = 256;
/// Areas start at multiples of it.
const UNIT: usize = 8;

pub struct Product<'a> {
    /// It stands for the manufacturer too, so it has at most 8 characters. All three are ASCII.
    pub name: &'a str,
    pub model: &'a str,
    pub serial: &'a str,
    /// Of the PCIe port: its ID, a bit for each speed, and its width.
    pub port: u8,
    pub speeds: u8,
    pub lanes: u8,
}

/// The byte that brings the sum to zero.
fn checksum(bytes: &[u8]) -> u8 {
    bytes.iter().fold(0, |sum: u8, byte| sum.wrapping_sub(*byte))
}

fn summed(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.push(checksum(&bytes));
    bytes
}

/// An Element Descriptor (Figure 176).
fn element(kind: u8, revision: u8, body: &[u8]) -> Vec<u8> {
    [&[kind, revision, body.len() as u8 + 3], body].concat()
}

impl Product<'_> {
    pub fn encode(&self) -> Vec<u8> {
        let product = self.product_area();
        // Figure 169: version 1, and where the product area and the records start.
        let header = summed(vec![1, 0, 0, 0, 1, 1 + (product.len() / UNIT) as u8, 0]);
        let mut bytes = [header, product, self.topology_record()].concat();
        bytes.resize(SIZE, 0);
        bytes
    }

    /// Figure 171. It has no version, asset tag or file ID.
    fn product_area(&self) -> Vec<u8> {
        const ENGLISH: u8 = 0x19;
        const ASCII: u8 = 0xc0;
        const END: u8 = 0xc1;
        let mut bytes = vec![1, 0, ENGLISH];
        for text in [self.name, self.name, self.model, "", self.serial, "", ""].map(str::trim_end) {
            // One character alone would be taken for the end.
            let text = if text.len() == 1 { &format!("{text}\0") } else { text };
            bytes.push(ASCII | text.len() as u8);
            bytes.extend(text.bytes());
        }
        bytes.push(END);
        let units = (bytes.len() + 1).div_ceil(UNIT);
        bytes[1] = units as u8;
        bytes.resize(units * UNIT - 1, 0);
        summed(bytes)
    }

    /// Figure 174, with a connector (element 0) whose two ports lead to the subsystem (element 1).
    fn topology_record(&self) -> Vec<u8> {
        const INTEGRATED: u8 = 1;
        // Figures 179, 181 and 182. It has no label, and draws no power.
        let upstream_ports = [&[0, 4, 1, 1][..], &[1, 6, 0, self.lanes - 1, 1, 0]].concat();
        let connector = element(2, 0, &[&[INTEGRATED, 0, 0, 0, 0, 0, 0, 2], &*upstream_ports].concat());
        // Figures 191 and 192. The 2-Wire port goes up to 1 MHz, and needs main power. The PCIe port has a common clock,
        // and no MCTP. No time-outs are given.
        let port = [0, 7, self.speeds, self.lanes, 1, self.port, 0];
        let subsystem = element(7, 1, &[&[TwoWirePort::ADDRESS, 0b01 << 5 | 2, 1][..], &port, &[0; 6]].concat());
        let data = [&[0, 0, 2], &*connector, &subsystem].concat();
        // The last record, of version 2.
        [summed(vec![0x0d, 0x82, data.len() as u8, checksum(&data)]), data].concat()
    }
}
