//! Clearing ranges of a namespace: Write Zeroes, deallocation and Memory Fill.

use super::INLINE_BYTES;
use crate::diagnostics::Refusal;
use crate::queue::{Job, Stake, Step};
use crate::subsystem::Namespace;
use std::sync::atomic::Ordering::Relaxed;

/// How much is cleared between two looks at whether the command was aborted.
const STRIDE: u64 = 256 << 20;

/// `ranges` are offsets and lengths in bytes, already checked.
pub fn zero(
    namespace: &Namespace,
    mut ranges: impl Iterator<Item = (u64, u64)> + Clone,
    sync: bool,
) -> Result<Step, Refusal> {
    let store = &namespace.store;
    if store.image().is_none() && ranges.clone().map(|it| it.1).sum::<u64>() <= INLINE_BYTES {
        return ranges
            .try_for_each(|(offset, length)| store.zero(offset, length))
            .map(|()| Step::Done(0))
            .map_err(Refusal::writing);
    }
    let (store, ranges) = (store.clone(), ranges.collect::<Vec<_>>());
    Ok(Step::Job(Job::storage(Stake::Data, move |cancel| {
        for (offset, length) in ranges {
            for done in (0..length).step_by(STRIDE as usize) {
                if cancel.load(Relaxed) {
                    return Err(Refusal::aborted());
                }
                store.zero(offset + done, STRIDE.min(length - done)).map_err(Refusal::writing)?;
            }
        }
        if sync {
            store.sync().map_err(Refusal::writing)?;
        }
        Ok(0)
    })))
}
