//! What a command's handler answers with: the command is done, or here is the work that it needs.
//! Work that a polling thread must not wait for goes to io_uring, or to a worker thread.

use crate::device::diagnostics::{Outcome, Refusal};
use crate::device::dma::Pinned;
use crate::device::storage::{Claiming, Extent, Store, StoreError, Syncer};
use crate::device::subsystem::Namespace;
use crate::spec::Status;
use crate::util::threads::Work;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// How a command goes on after its handler, or after a job.
pub enum Step {
    /// It has succeeded, with dwords 0 and 1 of its completion.
    Done(u64),
    /// One read or write remains.
    Data(DataOp),
    Job(Box<Job>),
    /// Its handler is to be called, or called once more with [`super::Request::synced`] as given.
    Run {
        synced: bool,
    },
    /// It is an Asynchronous Event Request, which waits for an event.
    Hold,
}

/// What a job may touch while it runs, which decides who must wait for its end. Each includes those before it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Touches {
    /// Nothing that a host could notice.
    Nothing,
    /// It may change a namespace, so a reset or a queue's deletion waits.
    Namespaces,
    /// It may also read or write guest memory, so a DMA unmap waits too.
    GuestMemory,
}

/// Is given a flag that turns true when its command ends, and gives the command's next step.
/// Whatever is long goes in small pieces, and looks at the flag between them.
type Run = Box<dyn FnOnce(&AtomicBool) -> Result<Step, Refusal> + Send>;

/// Work for a worker thread.
pub struct Job {
    pub(super) work: Work,
    pub(super) touches: Touches,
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
        touches: Touches,
        run: impl FnOnce(&AtomicBool) -> Result<Step, Refusal> + Send + 'static,
    ) -> Self {
        Self { work, touches, weight: 0, needs: Vec::new(), run: Box::new(run) }
    }

    /// Says how many bytes it holds or pins. A queue set takes no more commands while its jobs weigh too much.
    pub fn weighing(self, weight: usize) -> Self {
        Self { weight, ..self }
    }

    /// Has it stopped, with `status`, when one of these namespaces is detached or deleted.
    pub fn needing<'a>(mut self, namespaces: impl IntoIterator<Item = &'a Namespace>, status: Status) -> Self {
        self.needs.extend(namespaces.into_iter().map(|namespace| Need {
            nsid: namespace.id,
            uuid: namespace.uuid,
            status,
        }));
        self
    }
}

/// A job calls this between its pieces, and so ends soon after its command has.
pub fn check_cancelled(cancel: &AtomicBool) -> Result<(), Refusal> {
    if cancel.load(Relaxed) { Err(Refusal::aborted()) } else { Ok(()) }
}

/// Syncs every image, even after one has failed.
pub fn sync_all(syncers: &[Arc<Syncer>], cancel: &AtomicBool) -> Result<(), Refusal> {
    let mut outcome: Result<(), StoreError> = Ok(());
    for syncer in syncers {
        check_cancelled(cancel)?;
        outcome = outcome.and(syncer.sync());
    }
    Ok(outcome?)
}

impl Step {
    pub const DONE: Result<Self, Refusal> = Ok(Self::Done(0));

    /// Gives the outcome once the images are synced. That is a step of its own, as it cannot be
    /// cut short, and a reset has no need to wait for it.
    pub fn after_sync(syncers: impl IntoIterator<Item = Arc<Syncer>>, outcome: Outcome) -> Result<Self, Refusal> {
        let syncers: Vec<_> = syncers.into_iter().collect();
        if syncers.is_empty() {
            return outcome.map(Self::Done);
        }
        let weight = size_of_val(syncers.as_slice());
        let run = move |cancel: &_| sync_all(&syncers, cancel).and(outcome).map(Self::Done);
        Ok(Self::job(Job::new(Work::Sync, Touches::Nothing, run).weighing(weight)))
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
            let claim = self.store.claim(Claiming::Wait(cancel), self.extent())?;
            check_cancelled(cancel)?;
            match self.direction {
                Direction::Read => claim.read(self.offset, self.data.slices())?,
                Direction::Write | Direction::WriteThrough => claim.write(self.offset, self.data.slices())?,
            }
            self.next_step()
        };
        Job::new(work, Touches::GuestMemory, run).weighing(weight)
    }
}
