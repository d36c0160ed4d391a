//! What commands mean. A handler is given a command and a context, and answers with a step.
//!
//! From the top: `admin` and `sets` hold the tables and the handlers, `filters` is an I/O command's way
//! to its blocks, `data` moves the bytes, and `context` says what a handler may touch.
//!
//! May use: `control`, `poller`, `queue`, `connection`, `subsystem`, `reservations`, `upkeep`, `programs`, `media`,
//! `storage`, `dma`, `diagnostics`, `options`, `topology`, `reach`, `spec`, `util`.

mod admin;
mod context;
mod data;
mod filters;
mod sets;
#[cfg(test)]
mod tests;

pub use admin::{execute as execute_admin, out_of_band};
pub use context::{AdminState, Profile, QueueContext, ReadContext, Reply};
pub use sets::IoCommands;
