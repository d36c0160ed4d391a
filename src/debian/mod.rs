//! Gets packages from a Debian mirror and unpacks them, with nothing of apt or dpkg, and with no root.
//!
//! Trust runs in one line. A key in `keys/` signs a suite's release file, which has the checksum of the index, which has
//! the checksum of each package.
//!
//! May use: `util`.

mod index;
mod mirror;
mod package;
mod proxy;
mod release;
mod sources;

pub use index::{Follow, Indexes, Wanted};
pub use mirror::{Lost, Mirror};
pub use package::Package;

/// The release that QEMU and the guest's programs come from.
pub const STABLE: &str = "trixie";
pub const BACKPORTS: &str = "trixie-backports";
