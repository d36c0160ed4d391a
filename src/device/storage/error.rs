//! Why an access to a store failed, and the status that its command then gets.

use crate::device::diagnostics::Refusal;
use crate::spec::status;
use std::io;

pub enum StoreError {
    /// Another access has the range, and this one may not wait.
    Busy,
    /// Its command ended while it waited for the range.
    Cancelled,
    Deleted,
    /// Format NVM has the store, or has put another in its place.
    Formatted,
    Reading(io::Error),
    /// A part of the write may have been made.
    Writing(io::Error),
    /// As [`Self::Writing`], but the blocks are known to be as they were.
    Preparing(io::Error),
    /// An earlier sync failed, for this reason.
    Lost(String),
}

impl From<StoreError> for Refusal {
    #[cold]
    fn from(error: StoreError) -> Self {
        use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
        match error {
            StoreError::Busy => Self::new(status::INTERNAL_ERROR, "its blocks were in use".into()).busy(),
            StoreError::Cancelled => Self::aborted(),
            StoreError::Deleted => Self::new(status::INVALID_FIELD, "a namespace was deleted under it".into()),
            StoreError::Formatted => {
                Self::new(status::FORMAT_IN_PROGRESS, "a namespace was formatted under it".into()).retry(true)
            }
            StoreError::Reading(error) | StoreError::Writing(error) if error.raw_os_error() == Some(libc::EFAULT) => {
                let cause = "the file behind its data buffer has shrunk, or its file system is full";
                Self::storage(status::DATA_TRANSFER_ERROR, cause.into())
            }
            StoreError::Reading(error) => {
                Self::storage(status::UNRECOVERED_READ_ERROR, format!("reading the image failed: {error}"))
            }
            StoreError::Writing(error) => {
                let full = matches!(error.kind(), StorageFull | QuotaExceeded | FileTooLarge);
                let status = if full { status::CAPACITY_EXCEEDED } else { status::WRITE_FAULT };
                Self::storage(status, format!("writing the image failed: {error}"))
            }
            StoreError::Preparing(error) => Self::from(StoreError::Writing(error)).harmless(),
            StoreError::Lost(cause) => Self::storage(
                status::WRITE_FAULT,
                format!("an earlier sync failed, so data may have been lost: {cause}"),
            ),
        }
    }
}
