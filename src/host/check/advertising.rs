//! What a controller says of reachability outside the two logs: in Identify, in log 00h and in feature 0Bh.
//!
//! CRCAP (Controller Reachability Capabilities) and OAES (Optional Asynchronous Events Supported) are fields of
//! Identify Controller. RGRPID, the ID of a namespace's group, is a field of Identify CNS 08h.

use super::Verdict::{self, Pass};
use super::{Case, LOGS, Probe, skip};
use crate::host::driver::{Answer, if_supported, log_command};
use crate::spec::admin::*;
use crate::spec::compute;
use crate::spec::identify::{Controller, Independent, cns};
use crate::spec::logs::{effect, lid};
use crate::spec::status::{INVALID_FIELD, INVALID_LOG_PAGE};
use crate::spec::{Command, PAGE, prefix};
use anyhow::{Result, ensure};

/// The bits of feature 0Bh, Asynchronous Event Configuration, that enable the two reachability notices.
const NOTICES: u64 = (enable::GROUPS | enable::ASSOCIATIONS) as u64;

/// These bind controllers without reachability too.
pub const ALWAYS: &[Case] = &[
    Case {
        name: "io-controllers-only",
        requirement: "Administrative and discovery controllers have neither CRCAP nor the logs",
        run: io_only,
    },
    Case { name: "rgrpid-zero-without-support", requirement: "Without support, RGRPID is 0", run: rgrpid_zero },
    Case {
        name: "programs-need-reachability",
        requirement: "A controller with Computational Programs supports reachability",
        run: programs,
    },
];

pub const CASES: &[Case] = &[
    Case { name: "oaes", requirement: "OAES bit 17 offers the notices", run: oaes },
    Case { name: "logs-listed", requirement: "Log 00h lists logs 1Ah and 1Bh", run: logs_listed },
    Case {
        name: "notices-off-after-reset",
        requirement: "Feature 0Bh bits 17 and 18 are 0 after a reset",
        run: notices_off,
    },
    Case {
        name: "notices-can-be-enabled",
        requirement: "Feature 0Bh bits 17 and 18 can each be set",
        run: notices_settable,
    },
];

impl Probe<'_> {
    /// A log's entry in log 00h, Supported Log Pages.
    pub(super) fn support(&mut self, log: u8) -> Result<u32> {
        let entries = self.device.require(log_command(lid::SUPPORTED, 1024), 1024)?;
        Ok(prefix(&entries[4 * usize::from(log)..]))
    }

    /// Those of [`NOTICES`] that Get Features reports as set.
    fn enabled_notices(&mut self) -> Result<u64> {
        Ok(self.device.admin(Command::new(&GET_FEATURES, 0).with(FID, fid::EVENT_CONFIGURATION))? & NOTICES)
    }
}

/// Asks such a controller for both logs. Passes if each gets Invalid Log Page, and CRCAP is 0.
fn io_only(probe: &mut Probe) -> Result<Verdict> {
    if ![Controller::TYPE_DISCOVERY, Controller::TYPE_ADMIN].contains(&probe.device.id.cntrltype) {
        return skip("this is an I/O controller");
    }
    ensure!(probe.device.id.crcap == 0, "CRCAP is {:#x}", probe.device.id.crcap);
    for log in LOGS {
        let refusal = probe.device.fetch(log_command(log, 16), 16)?.err();
        ensure!(
            refusal.is_some_and(|answer| answer.status == INVALID_LOG_PAGE),
            "log {log:02X}h is not refused with Invalid Log Page"
        );
    }
    Ok(Pass)
}

/// Sends Identify CNS 08h for each active namespace of a controller that does not claim reachability.
fn rgrpid_zero(probe: &mut Probe) -> Result<Verdict> {
    if probe.device.has_reachability() {
        return skip("reachability is supported");
    }
    let Some(active) = if_supported(probe.device.active(None))? else { return skip("there is no CNS 02h") };
    for nsid in active {
        // CNS 08h is newer than some controllers.
        let Some(data) = if_supported(probe.device.identify(cns::INDEPENDENT, nsid, 0))? else {
            return skip("there is no CNS 08h");
        };
        let group = prefix::<Independent>(&data).rgrpid;
        ensure!(group == 0, "namespace {nsid} has RGRPID {group}");
    }
    Ok(Pass)
}

/// Reads the combinations of command sets (CNS 1Ch). If any has Computational Programs, CRCAP must claim support.
fn programs(probe: &mut Probe) -> Result<Verdict> {
    let combinations =
        probe.device.fetch(Command::new(&IDENTIFY, 0).with(CNS, cns::COMMAND_SETS).with(CNTID, u16::MAX), PAGE)?;
    let has_programs = |combination: &[u8]| prefix::<u64>(combination) >> compute::CSI & 1 != 0;
    // Old controllers refuse a CNS that they do not know in many ways, so this is no failure.
    if let Err(Answer { status, .. }) = combinations
        && status != INVALID_FIELD
    {
        return skip(&format!("its command sets are not known, as CNS 1Ch gets {status}"));
    }
    if !combinations.is_ok_and(|all| all.chunks(8).any(has_programs)) {
        return skip("it has no Computational Programs");
    }
    ensure!(probe.device.has_reachability(), "CNS 1Ch offers the command set, and CRCAP bit 0 is clear");
    Ok(Pass)
}

fn oaes(probe: &mut Probe) -> Result<Verdict> {
    ensure!(probe.device.id.oaes & Controller::OAES_REACHABILITY != 0, "OAES is {:#x}", probe.device.id.oaes);
    Ok(Pass)
}

fn logs_listed(probe: &mut Probe) -> Result<Verdict> {
    for log in LOGS {
        ensure!(probe.support(log)? & effect::SUPPORTED != 0, "log {log:02X}h is not listed");
    }
    Ok(Pass)
}

/// Enables the notices, resets the controller, and passes if Get Features then shows both off.
fn notices_off(probe: &mut Probe) -> Result<Verdict> {
    if !probe.device.transport.is_ours() {
        return skip(probe.excuse("needs a socket: we do not reset Linux's controller"));
    }
    // A refusal here is the next case's business.
    let _ = probe.device.enable_notices();
    probe.device.transport.reset()?;
    let bits = probe.enabled_notices()?;
    ensure!(bits == 0, "bits {bits:#x} are set");
    Ok(Pass)
}

/// Sets each bit alone and then neither, and passes if Get Features gives each value back.
fn notices_settable(probe: &mut Probe) -> Result<Verdict> {
    if !probe.device.transport.is_ours() {
        return skip(probe.excuse("needs a socket: the feature is Linux's"));
    }
    for bits in [enable::GROUPS, enable::ASSOCIATIONS, 0] {
        probe.device.set_feature(fid::EVENT_CONFIGURATION, bits)?;
        let read = probe.enabled_notices()?;
        ensure!(read == u64::from(bits), "{bits:#x} reads back as {read:#x}");
    }
    Ok(Pass)
}
