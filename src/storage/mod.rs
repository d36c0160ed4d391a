//! Where a namespace's bytes live: in memory or in a raw image.

pub mod cache;
mod claims;
mod device;
mod image;
mod locks;
mod ram;
mod store;
mod syncer;

pub use claims::Extent;
pub use image::{Image, MAX_PIECES};
pub use ram::Ram;
pub use store::{Claim, Manner, Store};
pub use syncer::Syncer;

use std::io;

/// How much is moved at a time where bytes pass through a buffer of ours.
pub const PIECE: u64 = 256 << 10;

pub enum StoreError {
    /// Another access has the range, and this one may not wait.
    Busy,
    /// Its command ended while it waited for the range.
    Cancelled,
    Deleted,
    Reading(io::Error),
    Writing(io::Error),
    /// An earlier sync failed, for this reason.
    Lost(String),
}
