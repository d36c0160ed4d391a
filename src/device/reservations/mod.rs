//! Who may use a namespace that hosts share (Base §8.1.24). It is the rules alone: no commands, no locks, no events.
//!
//! May use: `diagnostics`, `spec`, `util`.

mod notifications;
mod report;
mod state;

pub use notifications::Notifications;
pub use state::{Aftermath, Reservation};

use crate::util::text::hex;
use std::fmt;

/// What a registration belongs to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Host {
    /// Whoever drives the controller with that place in the topology, and has left its Host Identifier at 0.
    Anonymous(usize),
    /// One of 64 bits has zeros above them.
    Named { id: [u8; 16], is_wide: bool },
}

impl Host {
    pub fn id(self) -> [u8; 16] {
        if let Self::Named { id, .. } = self { id } else { [0; 16] }
    }

    /// Whether it has an identifier, and of the other size than that.
    pub fn differs_in_width(self, wide: bool) -> bool {
        matches!(self, Self::Named { is_wide, .. } if is_wide != wide)
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match *self {
            Self::Anonymous(index) => write!(f, "the host of controller ID {}", index + 1),
            Self::Named { id, is_wide } => write!(f, "host {}", hex(&id[..if is_wide { 16 } else { 8 }])),
        }
    }
}
