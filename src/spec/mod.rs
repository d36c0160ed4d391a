//! What the specifications fix: every wire format of NVMe Base 2.1, of its command sets, of NVMe-MI,
//! MCTP and vfio-user, and the names of kinds of namespace, opcodes and statuses. No I/O and no state.
//!
//! May use: nothing.

#[cfg(not(all(target_endian = "little", target_pointer_width = "64")))]
compile_error!("the wire structs use native integers, so they need a 64-bit little-endian host");

pub mod admin;
pub mod ana;
pub mod command;
pub mod compute;
pub mod host_memory;
pub mod identify;
mod kinds;
pub mod logs;
pub mod maintenance;
pub mod mctp;
pub mod memory;
pub mod mi;
pub mod nvm;
pub mod placement;
pub mod power;
pub mod protection;
pub mod reachability;
pub mod registers;
pub mod reservation;
pub mod status;
pub mod vfio;
pub mod vpd;
pub mod zoned;

pub use command::{Command, Completion, Field, Op};
pub use kinds::{Kind, op, ops, status_name};
pub use status::Status;

/// The smallest memory page, CAP.MPSMIN.
pub const PAGE: usize = 4096;
/// The NSID that stands for every namespace.
pub const BROADCAST: u32 = u32::MAX;

/// Declares a wire struct. Its size, and the offset before each field, are asserted at compile time.
macro_rules! layout {
    ($($(#[$meta:meta])* $name:ident[$size:literal] { $($offset:literal $field:ident: $type:ty),* $(,)? })*) => {$(
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, zerocopy::FromBytes, zerocopy::IntoBytes, zerocopy::Immutable, zerocopy::KnownLayout)]
        #[repr(C)]
        pub struct $name { $(pub $field: $type),* }

        impl Default for $name {
            fn default() -> Self {
                zerocopy::FromZeros::new_zeroed()
            }
        }

        const _: () = {
            assert!(size_of::<$name>() == $size);
            $(assert!(std::mem::offset_of!($name, $field) == $offset);)*
        };
    )*};
}
pub(crate) use layout;

/// `text`, cut or filled with `fill` to the width of its field.
pub fn padded<const N: usize>(text: &str, fill: u8) -> [u8; N] {
    std::array::from_fn(|i| text.as_bytes().get(i).copied().unwrap_or(fill))
}

/// The struct at the start of `bytes`; what they lack of it reads as zeros.
pub fn prefix<T: zerocopy::FromBytes + zerocopy::IntoBytes>(bytes: &[u8]) -> T {
    let mut value = T::new_zeroed();
    let length = bytes.len().min(size_of::<T>());
    value.as_mut_bytes()[..length].copy_from_slice(&bytes[..length]);
    value
}
