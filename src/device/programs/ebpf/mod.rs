//! Downloadable programs, in the BPF instruction set of RFC 9669 without its atomic and packet groups.
//!
//! A program is a guest's code. It is checked when it is loaded; as it runs, every access is checked
//! against its regions and every instruction is counted. The interpreter is our own because the
//! crates that we found either hand programs raw host pointers or cannot stop one that loops.
//!
//! May use: `spec`.

mod isa;
mod load;
mod run;
#[cfg(test)]
mod tests;

use std::sync::atomic::AtomicBool;
use vm_memory::VolatileSlice;

pub struct Program(Vec<isa::Instruction>);

/// What any program, downloaded or not, is given.
pub struct Arguments<'a> {
    pub ranges: &'a [VolatileSlice<'a>],
    /// The command's data, after any inline ranges. Changes to it are not returned.
    pub data: &'a mut [u8],
    pub parameters: [u64; 2],
    pub cancel: &'a AtomicBool,
}

/// Why a program gave no result.
#[derive(Debug, PartialEq)]
pub enum Stop {
    Cancelled,
    BadArgument(String),
    Fault(String),
}
