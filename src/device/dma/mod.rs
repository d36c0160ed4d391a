//! Guest memory: what the client has mapped, and how a command's data pointer leads into it.
//!
//! Everything else in the device remembers bus addresses, never pointers, because a VMM takes
//! memory away and brings it back at the same address.
//!
//! May use: `diagnostics`, `topology`, `spec`, `util`.

mod allowance;
mod files;
mod loss;
mod prp;
mod ring;
mod sgl;
mod table;
mod transfer;

pub use files::SharedFiles;
pub use loss::{Lost, recover};
pub use prp::aligned;
pub use ring::Ring;
pub use table::{Access, MAX_MAPPINGS, Mapping, Table};
pub use transfer::{Bus, Pinned, Transfer};
