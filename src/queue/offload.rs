//! Work that a lane's thread must not wait for: it goes to io_uring, or to a worker thread.

use super::Step;
use crate::diagnostics::{Outcome, Refusal};
use crate::dma::Pinned;
use crate::storage::{Extent, Manner, Store, StoreError, Syncer};
use crate::subsystem::Namespace;
use crate::threads::Work;
use crate::wire::Status;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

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

/// Is given a flag that turns true when its command ends, and gives the command's next step.
/// Whatever is long goes in small pieces, and looks at the flag between them.
type Run = Box<dyn FnOnce(&AtomicBool) -> Result<Step, Refusal> + Send>;

pub struct Job {
    pub(super) work: Work,
    pub(super) stake: Stake,
    /// The bytes that it holds or has pinned.
    pub(super) weight: usize,
    pub(super) needs: Vec<Need>,
    pub(super) run: Run,
}

/// A namespace without which a job is stopped, and the status that its command then gets.
pub(super) struct Need {
    pub nsid: u32,
    pub uuid: [u8; 16],
    pub status: Status,
}

impl Job {
    pub fn new(
        work: Work,
        stake: Stake,
        run: impl FnOnce(&AtomicBool) -> Result<Step, Refusal> + Send + 'static,
    ) -> Self {
        Self { work, stake, weight: 0, needs: Vec::new(), run: Box::new(run) }
    }

    pub fn weighing(self, weight: usize) -> Self {
        Self { weight, ..self }
    }

    pub fn needing<'a>(mut self, namespaces: impl IntoIterator<Item = &'a Namespace>, status: Status) -> Self {
        self.needs.extend(namespaces.into_iter().map(|namespace| Need {
            nsid: namespace.id,
            uuid: namespace.uuid,
            status,
        }));
        self
    }
}

/// For a job, between its pieces.
pub fn go_on(cancel: &AtomicBool) -> Result<(), Refusal> {
    if cancel.load(Relaxed) { Err(Refusal::aborted()) } else { Ok(()) }
}

/// Syncs every image, even after one has failed.
pub fn sync_all(syncers: &[Arc<Syncer>], cancel: &AtomicBool) -> Result<(), Refusal> {
    let mut outcome: Result<(), StoreError> = Ok(());
    for syncer in syncers {
        go_on(cancel)?;
        outcome = outcome.and(syncer.sync());
    }
    Ok(outcome?)
}

impl Step {
    /// Gives the outcome once the images are synced. That is a step of its own, as it cannot be
    /// cut short, and a reset has no need to wait for it.
    pub fn after_sync(syncers: impl IntoIterator<Item = Arc<Syncer>>, outcome: Outcome) -> Result<Self, Refusal> {
        let syncers: Vec<_> = syncers.into_iter().collect();
        if syncers.is_empty() {
            return outcome.map(Self::Done);
        }
        let weight = size_of_val(syncers.as_slice());
        let run = move |cancel: &_| sync_all(&syncers, cancel).and(outcome).map(Self::Done);
        Ok(Self::job(Job::new(Work::Sync, Stake::Nothing, run).weighing(weight)))
    }

    pub fn job(job: Job) -> Self {
        Self::Job(Box::new(job))
    }
}

/// One read or write between a store and guest memory.
pub struct DataOp {
    pub store: Arc<Store>,
    pub offset: u64,
    pub data: Pinned,
    pub direction: Direction,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Read,
    Write,
    /// A write that is synced before it completes.
    WriteThrough,
}

impl Direction {
    pub fn extent(self, offset: u64, length: u64) -> Extent {
        if self == Self::Read { Extent::reading(offset, length) } else { Extent::writing(offset, length) }
    }
}

impl DataOp {
    pub(super) fn extent(&self) -> Extent {
        self.direction.extent(self.offset, self.data.len() as u64)
    }

    /// What follows once the data has moved.
    pub(super) fn next_step(&self) -> Result<Step, Refusal> {
        match self.direction {
            Direction::Read | Direction::Write => Step::DONE,
            Direction::WriteThrough => Step::after_sync(self.store.syncer().cloned(), Ok(0)),
        }
    }

    /// The same operation, done with blocking calls.
    pub(super) fn into_job(self) -> Job {
        let (weight, work) = (self.data.weight(), Work::for_transfer(self.data.len()));
        let run = move |cancel: &_| {
            let claim = self.store.claim(Manner::Wait(cancel), self.extent())?;
            go_on(cancel)?;
            match self.direction {
                Direction::Read => claim.read(self.offset, self.data.slices())?,
                Direction::Write | Direction::WriteThrough => claim.write(self.offset, self.data.slices())?,
            }
            self.next_step()
        };
        Job::new(work, Stake::GuestMemory, run).weighing(weight)
    }
}
