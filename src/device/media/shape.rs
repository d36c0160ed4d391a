//! All that decides what a ledger holds, and how it is laid out.

use super::records::stride;
use crate::topology::{BlockFormat, Geometry};
use crate::util::value::show_size;
use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    /// In bytes of data.
    pub size: u64,
    pub format: BlockFormat,
    pub geometry: Option<Geometry>,
}

impl Shape {
    pub fn blocks(&self) -> u64 {
        self.format.blocks(self.size)
    }

    pub fn zones(&self) -> u64 {
        self.geometry.map_or(0, |geometry| self.size / geometry.size)
    }

    /// The bytes of all its records.
    pub(super) fn records(&self) -> u64 {
        self.blocks() * stride(self.format) as u64
    }

    /// A zone's size and capacity, and the size of its extension. The limits are not stored, and so may change.
    pub(super) fn zone_sizes(&self) -> [u64; 3] {
        self.geometry.map_or([0; 3], |geometry| [geometry.size, geometry.capacity, geometry.extension])
    }

    /// Whether something would be lost with its state file that the image itself does not say.
    pub(super) fn needs_its_file(&self) -> bool {
        self.format.metadata > 0 || self.geometry.is_some()
    }
}

impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} in format {}", show_size(self.size), self.format)?;
        match self.zone_sizes().map(show_size) {
            _ if self.geometry.is_none() => Ok(()),
            [size, capacity, extension] => {
                write!(f, ", in zones of {size} that hold {capacity} and extensions of {extension}")
            }
        }
    }
}
