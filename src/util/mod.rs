//! Helpers that know nothing of NVMe: threads, memory, files, text for people, and values that they type.
//!
//! May use: nothing.

pub mod cache;
pub mod files;
pub mod ram;
pub mod signals;
pub mod text;
pub mod threads;
pub mod value;

/// The value if the condition holds, and else zero: for fields and bits that are there only with a feature.
pub fn when<T: Default>(condition: bool, value: T) -> T {
    if condition { value } else { T::default() }
}
