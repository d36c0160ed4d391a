//! A command's life from its doorbell to its interrupt. Nothing here knows an opcode: an
//! [`Executor`] is given each command, and answers with its next [`Step`].
//!
//! A [`QueueSet`] is the queues of one controller that one thread owns. The admin queue pair is a
//! set on the controller's thread, and the I/O queues are in sets on the polling threads. A command
//! goes through `pass` (fetched), `admit` (checked, and shown to fault rules), the executor,
//! perhaps `pending` and `running` (while it waits), `complete` (staged) and `publish` (posted).
//!
//! May use: `connection`, `subsystem`, `storage`, `dma`, `diagnostics`, `options`, `topology`, `spec`, `util`.

mod admit;
mod complete;
mod completion;
mod data_op;
mod fused;
mod ids;
mod moderation;
mod outstanding;
mod pass;
mod pending;
mod publish;
mod recalls;
mod request;
mod running;
mod set;
mod shadow;
mod step;
mod submission;
#[cfg(test)]
mod tests;
mod uring;

pub use completion::CompletionQueueSpec;
pub use data_op::{DataOp, Direction};
pub use request::{Executor, Request};
pub use running::Ack;
pub use set::QueueSet;
pub use step::{Job, Step, Touches, check_cancelled, sync_all};
pub use submission::SubmissionQueueSpec;

pub const MAX_ENTRIES: u32 = 4096;
