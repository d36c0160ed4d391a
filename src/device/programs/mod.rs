//! What a compute namespace holds: its programs, the range sets that they run on, and the
//! interpreter. Which memory a program may reach is decided above, by the commands.
//!
//! May use: `diagnostics`, `spec`.

mod builtin;
pub mod ebpf;
pub mod range_sets;
pub mod table;

/// All the namespace's controllers share this, and a reset keeps it.
#[derive(Default)]
pub struct ComputeState {
    pub programs: table::Programs,
    pub range_sets: range_sets::RangeSets,
}
