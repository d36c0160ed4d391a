//! One read or write between a store and guest memory, for io_uring or else for a worker.

use super::step::Sequel;
use super::{Job, Step, Touches, check_cancelled};
use crate::device::diagnostics::Refusal;
use crate::device::dma::Pinned;
use crate::device::storage::{Claiming, Extent, Store};
use crate::util::threads::Work;
use std::mem::take;
use std::sync::Arc;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Read,
    Write,
}

impl Direction {
    pub fn extent(self, offset: u64, length: u64) -> Extent {
        if self == Self::Read { Extent::reading(offset, length) } else { Extent::writing(offset, length) }
    }
}

pub struct DataOp {
    pub(super) store: Arc<Store>,
    pub(super) offset: u64,
    pub(super) data: Pinned,
    pub(super) direction: Direction,
    sequel: Sequel,
}

impl DataOp {
    pub fn new(store: Arc<Store>, offset: u64, data: Pinned, direction: Direction) -> Self {
        Self { store, offset, data, direction, sequel: Sequel::default() }
    }

    pub(super) fn followed_by(self, sequel: Sequel) -> Self {
        Self { sequel: self.sequel.followed_by(sequel), ..self }
    }

    pub(super) fn extent(&self) -> Extent {
        self.direction.extent(self.offset, self.data.len() as u64)
    }

    /// What follows once io_uring has moved all the data.
    pub(super) fn next_step(&mut self) -> Result<Step, Refusal> {
        take(&mut self.sequel).call(Ok(0))
    }

    /// The same operation, done with blocking calls.
    pub(super) fn into_job(mut self) -> Job {
        let (weight, work, sequel) = (self.data.weight(), Work::for_transfer(self.data.len()), take(&mut self.sequel));
        let run = move |cancel: &_| {
            let claim = self.store.claim(Claiming::Wait(cancel), self.extent())?;
            check_cancelled(cancel)?;
            match self.direction {
                Direction::Read => claim.read(self.offset, self.data.slices())?,
                Direction::Write => claim.write(self.offset, self.data.slices())?,
            }
            Step::DONE
        };
        Job::new(work, Touches::GuestMemory, run).weighing(weight).followed_by(sequel)
    }
}
