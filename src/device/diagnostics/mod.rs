//! How the device explains itself: refusals, named host mistakes, the log and the trace.
//!
//! May use: `topology`, `spec`, `util`.

mod checks;
mod limiter;
mod refusal;
mod reporter;
mod trace;

pub use checks::Check;
pub use limiter::Limiter;
pub use refusal::{Blame, Outcome, Refusal};
pub(crate) use refusal::{ensure, refuse};
pub use reporter::Reporter;
pub use trace::{Traced, Tracer};
