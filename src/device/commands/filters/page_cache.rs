//! The host's page cache, which is the volatile write cache of a namespace on an image. This filter
//! decides when the image must be synced: for Flush, for FUA, and while the host has the cache off.

use crate::device::commands::context::IoContext;
use crate::device::commands::data::{Access, Next, Operation};
use crate::device::diagnostics::Refusal;
use crate::device::queue::{Job, Step, Touches, sync_all};
use crate::spec::nvm::FUA;
use crate::util::threads::Work;
use std::sync::atomic::Ordering::Relaxed;

pub fn run(io: &IoContext, mut access: Access, next: Next) -> Result<Step, Refusal> {
    // There is none where only the sources of a copy are on images.
    let Some(syncer) = io.namespace.store.syncer() else { return next.run(io, access) };
    let (forced, cache_is_off) = (io.command.is_set(FUA), !io.features.write_cache.load(Relaxed));
    match access.operation {
        Operation::Flush => return Step::after_sync([syncer.clone()], Ok(0)),
        // With FUA, data must come from the medium. So the command first syncs, and is then run again.
        Operation::Read(..) | Operation::Compare(..) | Operation::Verify(_) if forced && !io.synced => {
            let syncer = syncer.clone();
            let sync = move |cancel: &_| sync_all(&[syncer], cancel).map(|()| Step::Run { synced: true });
            return Ok(Step::job(Job::new(Work::Sync, Touches::Nothing, sync)));
        }
        Operation::Read(..) | Operation::Compare(..) | Operation::Verify(_) => {}
        Operation::Write(..) | Operation::WriteZeroes(_) | Operation::Copy(_) => {
            access.write_through |= forced || cache_is_off;
        }
        // Dataset Management has no FUA bit.
        Operation::Deallocate(_) => access.write_through |= cache_is_off,
    }
    next.run(io, access)
}
