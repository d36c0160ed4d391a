//! Exit statuses, and the errors that lead to them.
//!
//! May use: `device`, `util`.

use crate::device::server::StartError;
use crate::util::text::printable_lines;
use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

pub const DONE: u8 = 0;
pub const FAILED: u8 = 1;
pub const WRONG_INPUT: u8 = 2;
/// What a shell reports for a program that SIGPIPE ended.
const READER_GONE: u8 = 141;

/// A command's exit status, or an error to print first.
pub type Exit = Result<u8, Failure>;

#[derive(Clone)]
pub struct Failure {
    pub status: u8,
    pub message: String,
}

impl Failure {
    pub fn new(status: u8, message: impl Display) -> Self {
        Self { status, message: format!("{message:#}") }
    }

    pub fn input(message: impl Display) -> Self {
        Self::new(WRONG_INPUT, message)
    }
}

impl From<anyhow::Error> for Failure {
    fn from(error: anyhow::Error) -> Self {
        // Only a bare one is from our own output; others have been given a context.
        let bare = error.chain().count() == 1;
        match error.downcast_ref::<io::Error>() {
            Some(cause) if bare && cause.kind() == io::ErrorKind::BrokenPipe => Self::new(READER_GONE, ""),
            _ => Self::new(FAILED, error),
        }
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        anyhow::Error::from(error).into()
    }
}

impl From<StartError> for Failure {
    fn from(error: StartError) -> Self {
        match error {
            StartError::Input(cause) => Self::input(cause),
            StartError::System(cause) => Self::new(FAILED, cause),
        }
    }
}

pub fn finish(exit: Exit) -> ExitCode {
    ExitCode::from(exit.unwrap_or_else(|Failure { status, message }| {
        if !message.is_empty() {
            let _ = writeln!(io::stderr(), "nvreach: {}", printable_lines(&message));
        }
        status
    }))
}
