//! Firmware Image Download and Firmware Commit (Base §5.2.8, §5.2.9).

use super::no_nsid;
use crate::device::commands::context::AdminContext;
use crate::device::diagnostics::{Refusal, ensure};
use crate::device::queue::{Job, Step, Touches};
use crate::spec::admin::NDT;
use crate::spec::maintenance::{CA, FS, OFST, commit};
use crate::spec::status::INVALID_FIELD;
use crate::util::threads::{Work, lock};
use std::time::Duration;

/// How long an activation pauses every controller: long enough for a host that polls CSTS.PP to see it.
const PAUSE: Duration = Duration::from_millis(300);
/// MTFA, in units of 100 ms. It leaves room for a busy machine.
pub const MAX_PAUSE: u16 = 50;

pub fn download(context: &mut AdminContext) -> Result<Step, Refusal> {
    let command = context.command;
    no_nsid(command)?;
    let piece = context.bus.fetch(command, (command.get(NDT) + 1) * 4)?;
    context.state.download.add(command.get(OFST) * 4, piece)?;
    Step::DONE
}

/// Whether or not it succeeds, the next download starts afresh.
pub fn commit(context: &mut AdminContext) -> Result<Step, Refusal> {
    let (command, action, download) =
        (context.command, context.command.get(CA), std::mem::take(&mut context.state.download));
    no_nsid(command)?;
    ensure!(action <= commit::ACTIVATE, INVALID_FIELD, CA, "action {action} is reserved, or is for boot partitions");
    let has_image = action < commit::CHOOSE_FOR_RESET || (action == commit::ACTIVATE && !download.is_empty());
    let mut slots = lock(&context.subsystem.firmware);
    let slot = slots.choose(command.get(FS) as u8, has_image)?;
    if has_image {
        slots.store(slot, download.finish()?);
    }
    slots.check_filled(slot)?;
    if [commit::STORE_FOR_RESET, commit::CHOOSE_FOR_RESET].contains(&action) {
        slots.activate_at_reset(slot);
    }
    drop(slots);
    if action != commit::ACTIVATE {
        return Step::DONE;
    }
    let activation = context.subsystem.start_activation(slot);
    Ok(Step::job(Job::new(Work::Pause, Touches::Nothing, move |_| {
        std::thread::sleep(PAUSE);
        drop(activation);
        Step::DONE
    })))
}
