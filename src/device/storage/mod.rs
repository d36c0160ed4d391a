//! Where a namespace's bytes live: in memory or in a raw image. It knows offsets, not blocks.
//!
//! May use: `diagnostics`, `spec`, `util`.

mod claims;
mod companion;
mod device;
mod error;
mod image;
mod locks;
mod pages;
mod store;
mod syncer;

pub use claims::Extent;
pub use companion::Companion;
pub use error::StoreError;
pub use image::{Image, ImageOptions, MAX_PIECES};
pub use pages::{Frame, PAGE, Pages};
pub use store::{Claim, Claiming, Store};
pub use syncer::Syncer;

/// How much is moved at a time where bytes pass through a buffer of ours.
pub const PIECE: u64 = 256 << 10;
