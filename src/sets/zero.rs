//! Clearing ranges of a namespace: Write Zeroes, deallocation, Format NVM and Memory Fill.

use super::INLINE_BYTES;
use crate::diagnostics::Refusal;
use crate::queue::{Job, Stake, Step, go_on};
use crate::storage::{Manner, Store};
use crate::subsystem::Namespace;
use crate::threads::Work;
use crate::wire::status::INVALID_FIELD;
use std::sync::atomic::AtomicBool;

/// How much is cleared between two looks at whether the command has ended. Cuts at its multiples
/// split no block and no huge page.
const STRIDE: u64 = 8 << 20;

/// `ranges` are offsets and lengths in bytes, already checked. `manner` is what [`super::manner`] gives.
pub fn zero(
    namespace: &Namespace,
    manner: Option<Manner>,
    ranges: impl Iterator<Item = (u64, u64)> + Clone,
    sync: bool,
) -> Result<Step, Refusal> {
    let (store, total) = (&namespace.store, ranges.clone().map(|(_, length)| length).sum::<u64>());
    if let Some(manner) = manner.filter(|_| total <= INLINE_BYTES)
        && ranges.clone().all(|(offset, length)| store.zero(manner, offset, length).is_ok())
    {
        return Step::DONE;
    }
    let (store, ranges) = (store.clone(), ranges.collect::<Vec<_>>());
    let weight = size_of_val(ranges.as_slice());
    let job = Job::new(Work::for_range(total), Stake::Data, move |cancel| {
        for (offset, length) in ranges {
            clear(&store, offset, length, cancel)?;
        }
        Step::after_sync(store.syncer().filter(|_| sync).cloned(), Ok(0))
    });
    Ok(Step::job(job.weighing(weight).needing([namespace], INVALID_FIELD)))
}

/// For a worker.
pub fn clear(store: &Store, mut offset: u64, length: u64, cancel: &AtomicBool) -> Result<(), Refusal> {
    let end = offset + length;
    while offset < end {
        go_on(cancel)?;
        let cut = (offset + 1).next_multiple_of(STRIDE).min(end);
        store.zero(Manner::Wait(cancel), offset, cut - offset)?;
        offset = if cut < end { cut.max(store.next_data(cut) / STRIDE * STRIDE) } else { end };
    }
    Ok(())
}
