//! The Sanitize command (Base §5.2.22). The subsystem runs the operation.

use super::no_nsid;
use crate::device::commands::context::AdminContext;
use crate::device::diagnostics::{Refusal, ensure};
use crate::device::queue::Step;
use crate::spec::maintenance::sanitize::*;
use crate::spec::maintenance::{EMVS, NDAS, SANACT};
use crate::spec::reservation::Group;
use crate::spec::status::{FIRMWARE_ACTIVATION_REQUIRES_RESET, INVALID_FIELD};
use crate::util::threads::lock;

pub fn sanitize(&mut AdminContext { command, subsystem, controller, .. }: &mut AdminContext) -> Result<Step, Refusal> {
    no_nsid(command)?;
    let (action, snapshot) = (command.get(SANACT), subsystem.snapshot());
    let check_reservations = || {
        snapshot.all().try_for_each(|one| subsystem.check_reservation(&one.namespace, controller.index, Group::Write))
    };
    if action == EXIT_FAILURE_MODE {
        check_reservations()?;
        return subsystem.sanitize.exit_failure_mode().and(Step::DONE);
    }
    subsystem.sanitize.check_start(command)?;
    if !matches!(action, BLOCK_ERASE..=EXIT_MEDIA_VERIFICATION) {
        subsystem.sanitize.check()?;
    }
    let is_known = [BLOCK_ERASE, CRYPTO_ERASE].contains(&action);
    ensure!(
        is_known,
        INVALID_FIELD,
        SANACT,
        "action {action} is not supported; 2 is a block erase, and 4 a crypto erase"
    );
    ensure!(!command.is_set(NDAS), INVALID_FIELD, NDAS, "a sanitize operation always deallocates (SANICAP.NDI)");
    ensure!(!command.is_set(EMVS), INVALID_FIELD, EMVS, "there is no Media Verification state");
    let is_pending = lock(&subsystem.firmware).is_pending();
    ensure!(!is_pending, FIRMWARE_ACTIVATION_REQUIRES_RESET, SANACT, "firmware is waiting for a reset to activate it");
    check_reservations()?;
    snapshot.all().try_for_each(|allocated| allocated.namespace.check_writable())?;
    subsystem.start_sanitize(command, controller.index, snapshot)?;
    Step::DONE
}
