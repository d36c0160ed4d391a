//! Queues, and a command's life from its doorbell to its interrupt.
//!
//! A [`Lane`] is the queues of one controller that one thread owns. The admin queue pair is a lane
//! on the controller's thread; I/O queues are in lanes on the polling threads.

mod completion;
mod doorbells;
mod lane;
mod moderation;
mod offload;
mod pending;
mod publish;
mod request;
mod running;
mod shadow;
mod submission;
mod uring;

pub use completion::CqSpec;
pub use doorbells::{Doorbells, cq_slot, sq_slot};
pub use lane::{Halt, Lane};
pub use moderation::Policy;
pub use offload::{DataOp, Direction, Job, Stake, go_on, sync_all};
pub use pending::Ack;
pub use request::{Request, Step};
pub use submission::SqSpec;

pub const MAX_IO_QUEUES: u16 = 64;
/// With the admin queue. There are as many interrupt vectors.
pub const QUEUES: usize = MAX_IO_QUEUES as usize + 1;
pub const MAX_ENTRIES: u32 = 4096;

/// A set of queue IDs.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Ids(u128);

impl Ids {
    fn insert(&mut self, id: u16) {
        self.0 |= 1 << id;
    }

    fn remove(&mut self, id: u16) {
        self.0 &= !(1 << id);
    }

    fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// From `first` on, and then round to those before it.
    #[inline]
    fn iter_from(self, first: u16) -> impl Iterator<Item = u16> {
        Self(self.0.rotate_right(first.into())).iter().map(move |id| (id + first) % u128::BITS as u16)
    }

    fn iter(mut self) -> impl Iterator<Item = u16> {
        std::iter::from_fn(move || {
            let id = (self.0 != 0).then(|| self.0.trailing_zeros() as u16)?;
            self.0 &= self.0 - 1;
            Some(id)
        })
    }
}
