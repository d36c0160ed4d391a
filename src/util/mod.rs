//! Helpers that know nothing of NVMe: threads, memory, text for people, and values that they type.
//!
//! May use: nothing.

pub mod cache;
pub mod ram;
pub mod text;
pub mod threads;
pub mod value;
