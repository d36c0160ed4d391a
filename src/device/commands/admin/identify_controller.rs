//! Identify Controller (Base Figure 328), which says all that a controller offers.

use super::firmware::MAX_PAUSE;
use super::host_memory::MAX_DESCRIPTORS;
use super::offered;
use super::queues::MAX_EVENT_REQUESTS;
use crate::device::commands::context::Profile;
use crate::device::commands::sets::{self, nvm};
use crate::device::subsystem::{ControllerState, ERROR_ENTRIES, Snapshot, Subsystem};
use crate::device::upkeep::{BURST_SHIFT, CRITICAL_KELVINS, Download, Power, WARNING_KELVINS};
use crate::spec::admin::enable;
use crate::spec::identify::Controller as Id;
use crate::spec::registers::{Cc, VERSION_1_2};
use crate::spec::{PAGE, padded};
use crate::topology::{Capability, MAX_ANA_GROUPS, Settings};
use crate::util::threads::lock;
use crate::util::when;

/// ANATT, in seconds. Linux resets a controller that stays in the Change state for twice as long.
const ANA_TRANSITION: u8 = 5;
/// RTD3E, in microseconds: a shutdown may have to wait for a slow disk.
const SHUTDOWN: u32 = 10_000_000;

pub fn describe(profile: Profile, subsystem: &Subsystem, controller: &ControllerState, snapshot: &Snapshot) -> Id {
    let (settings, io, reachability) = (profile.settings, profile.is_io, profile.has_reachability());
    let io_commands = sets::supported(settings).flat_map(|set| set.io).filter(|row| io && row.needs.are_met(settings));
    let (has, has_for_io) = (|capability| settings.has(capability), |capability| io && settings.has(capability));
    let timestamp = when(has(Capability::Timestamp), Id::ONCS_TIMESTAMP);
    Id {
        vid: settings.pci_id.0,
        ssvid: settings.pci_id.0,
        sn: padded(&subsystem.identity.serial, b' '),
        mn: padded(&settings.model, b' '),
        fr: lock(&subsystem.firmware).running(),
        rab: BURST_SHIFT,
        cmic: when(subsystem.controllers.len() > 1, Id::CMIC_MULTIPLE_CONTROLLERS)
            | when(has(Capability::Ana), Id::CMIC_ANA),
        mdts: settings.mdts(),
        cntlid: controller.id(),
        oaes: profile.notices() & !enable::GROUPS,
        // An administrative controller can create namespaces in any format too.
        ctratt: when(has(Capability::MetadataFormats), Id::CTRATT_EXTENDED_FORMATS)
            | when(has(Capability::Reservations), Id::CTRATT_WIDE_HOST_IDENTIFIER)
            | when(has(Capability::EnduranceGroups), Id::CTRATT_ENDURANCE_GROUPS)
            | when(has_for_io(Capability::Placement), Id::CTRATT_PLACEMENT),
        bpcap: when(io, Id::BPCAP_NO_RPMB),
        cntrltype: if io { Id::TYPE_IO } else { Id::TYPE_ADMIN },
        crcap: when(reachability, Id::CRCAP_SUPPORTED | when(settings.fixed_group_ids, Id::CRCAP_FIXED_GROUP_IDS)),
        oacs: offered(profile, sets::supported(settings)).fold(0, |bits, row| bits | row.oacs),
        acl: 3,
        aerl: MAX_EVENT_REQUESTS as u8 - 1,
        elpe: ERROR_ENTRIES as u8 - 1,
        avscc: profile.options.guest_control.into(),
        wctemp: WARNING_KELVINS,
        cctemp: CRITICAL_KELVINS,
        tnvmcap: u128::from(snapshot.capacity).to_le_bytes(),
        unvmcap: u128::from(snapshot.capacity - snapshot.used()).to_le_bytes(),
        endgidmax: subsystem.endurance_groups.as_ref().map_or(0, |groups| groups.0.len() as u16),
        sqes: Cc::SQES << 4 | Cc::SQES,
        cqes: Cc::CQES << 4 | Cc::CQES,
        nn: settings.max_nsid,
        oncs: io_commands.fold(Id::ONCS_SAVE_AND_SELECT | timestamp, |bits, row| bits | row.oncs),
        fuses: when(has_for_io(Capability::Fused), Id::FUSES_COMPARE_AND_WRITE),
        vwc: when(io, Id::VWC),
        nwpc: when(has_for_io(Capability::WriteProtection), Id::NWPC),
        ocfs: when(io, nvm::COPY_FORMATS),
        sgls: when(io, Id::SGLS) | when(has_for_io(Capability::MetadataFormats), Id::SGLS_METADATA),
        subnqn: padded(&subsystem.identity.nqn, 0),
        signature: Id::SIGNATURE,
        control: profile.options.guest_control.into(),
        ..common(settings)
    }
}

/// The optional parts that every controller of a subsystem has alike.
fn common(settings: &Settings) -> Id {
    let (has, hardware) = (|capability| settings.has(capability), settings.hardware);
    let (ana, firmware, lent) = (has(Capability::Ana), has(Capability::Firmware), has(Capability::HostMemory));
    let preferred = (hardware.host_memory / PAGE as u64) as u32;
    Id {
        ver: when(hardware.version >= VERSION_1_2, hardware.version),
        rtd3e: when(has(Capability::IoHints), SHUTDOWN),
        crdt: hardware.retry_delays,
        nvmsr: when(has(Capability::ManagementEndpoint), Id::NVMSR_STORAGE_DEVICE),
        mec: when(has(Capability::ManagementEndpoint), Id::MEC_TWO_WIRE),
        frmw: if firmware { Id::FRMW_WITHOUT_RESET | hardware.firmware_slots << 1 } else { Id::FRMW_ONE_FIXED_SLOT },
        mtfa: when(firmware, MAX_PAUSE),
        mptfawr: when(firmware, MAX_PAUSE),
        fwug: when(firmware, (Download::GRANULE / PAGE as u64) as u8),
        lpa: Id::LPA
            | when(has(Capability::NamespaceSmart), Id::LPA_NAMESPACE_SMART)
            | when(has(Capability::Telemetry), Id::LPA_TELEMETRY),
        npss: Power::count(settings) - 1,
        apsta: has(Capability::PowerStates).into(),
        psd: Power::describe(settings),
        hmpre: preferred,
        hmmin: preferred.div_ceil(2),
        hmminds: lent.into(),
        hmmaxd: when(lent, MAX_DESCRIPTORS),
        edstt: has(Capability::SelfTest).into(),
        sanicap: when(has(Capability::Sanitize), Id::SANICAP),
        anatt: when(ana, ANA_TRANSITION),
        anacap: when(ana, Id::ANACAP),
        anagrpmax: when(ana, MAX_ANA_GROUPS),
        nanagrpid: when(ana, MAX_ANA_GROUPS),
        mnan: when(ana, settings.max_nsid),
        ..Id::default()
    }
}
