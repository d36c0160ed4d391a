//! The one way from a command to a namespace's blocks, and the features that stand in it.
//!
//! Each such feature is a file or a folder here, a line in [`LAYERS`], and a bit that
//! `Namespace::open` sets. A namespace with no bit set goes straight to its store.
//!
//! May use: `data`, `context`, `queue`, `subsystem`, `diagnostics`, `spec`, `util`.

mod page_cache;

use crate::device::commands::context::IoContext;
use crate::device::commands::data::{Access, Layer, Next, Operation};
use crate::device::diagnostics::Refusal;
use crate::device::queue::Step;
use crate::device::subsystem::Layers;

/// In the order in which they see an access: the one nearest to the host comes first.
static LAYERS: &[Layer] = &[Layer { bit: Layers::PAGE_CACHE, run: page_cache::run }];

/// Does an operation whose ranges have been checked. A copy goes through the layers of its sources
/// as well as those of its destination, so that each can hold it to its own rules.
#[inline(always)]
pub fn run(io: &IoContext, operation: Operation) -> Result<Step, Refusal> {
    let layers = match &operation {
        Operation::Copy(copy) => copy.layers,
        _ => io.namespace.layers,
    };
    let access = Access { operation, write_through: false };
    if layers == Layers::NONE { access.perform(io) } else { Next { table: LAYERS, layers }.run(io, access) }
}
