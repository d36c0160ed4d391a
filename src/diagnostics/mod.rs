//! How the device explains itself: refusals, named host mistakes, the log and the trace.

mod checks;
mod limiter;
mod refusal;
mod trace;

pub use checks::{Check, Checks};
pub use limiter::Limiter;
pub use refusal::{Outcome, Refusal};
pub(crate) use refusal::{ensure, refuse};
pub use trace::{Traced, Tracer};
