//! Work that a lane's thread must not wait for: it goes to io_uring, or to a worker thread.

use crate::diagnostics::{Outcome, Refusal};
use crate::dma::Pinned;
use crate::storage::{Store, WORKERS};
use crate::threads::Pool;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

/// What running work may still do, which decides who must wait for it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stake {
    /// Nothing that a host could notice.
    Nothing,
    /// Change a namespace: a reset or a queue deletion waits.
    Data,
    /// Touch guest memory: a DMA unmap waits too.
    GuestMemory,
}

/// Is given a flag that turns true when its command is aborted.
type Run = Box<dyn FnOnce(&AtomicBool) -> Outcome + Send>;

pub struct Job {
    pub pool: &'static Pool,
    pub stake: Stake,
    pub run: Run,
}

impl Job {
    pub fn storage(stake: Stake, run: impl FnOnce(&AtomicBool) -> Outcome + Send + 'static) -> Self {
        Self { pool: &WORKERS, stake, run: Box::new(run) }
    }
}

/// One read, write or sync of an image.
pub struct FileOp {
    pub store: Arc<Store>,
    pub offset: u64,
    pub verb: FileVerb,
}

pub enum FileVerb {
    Read(Pinned),
    Write { data: Pinned, sync: bool },
    Sync,
}

impl FileOp {
    pub fn stake(&self) -> Stake {
        if matches!(self.verb, FileVerb::Sync) { Stake::Nothing } else { Stake::GuestMemory }
    }

    /// The same operation, done with blocking calls.
    pub fn into_job(self) -> Job {
        Job::storage(self.stake(), move |_| {
            let store = &self.store;
            match &self.verb {
                FileVerb::Read(data) => store.read_all(self.offset, data.slices()).map_err(Refusal::reading)?,
                FileVerb::Write { data, .. } => {
                    store.write_all(self.offset, data.slices()).map_err(Refusal::writing)?
                }
                FileVerb::Sync => {}
            }
            if matches!(self.verb, FileVerb::Sync | FileVerb::Write { sync: true, .. }) {
                store.sync().map_err(Refusal::writing)?;
            }
            Ok(0)
        })
    }
}
