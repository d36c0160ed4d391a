//! Get Features and Set Features (Base §5.2.11, §5.2.26). None can be saved.

use super::{EVERYWHERE, IO_CONTROLLERS, Offered};
use crate::controller::{Controller, Link};
use crate::diagnostics::{Refusal, ensure, refuse};
use crate::queue::{MAX_IO_QUEUES, QUEUES, Step};
use crate::sets::{CommandSet, Kind};
use crate::threads::lock;
use crate::wire::admin::*;
use crate::wire::command::NSID;
use crate::wire::logs::effect;
use crate::wire::status::*;
use crate::wire::{BROADCAST, Command, prefix};
use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use zerocopy::IntoBytes;

/// There is nothing to measure, so the temperature is that of a room.
pub const KELVINS: u16 = 295;
pub const WARNING_KELVINS: u16 = 343;
pub const CRITICAL_KELVINS: u16 = 373;
/// The arbitration burst that we recommend, as a power of two.
pub const BURST_SHIFT: u8 = 4;
/// Always all of them, whatever is asked for; both counts are 0-based.
const QUEUE_COUNTS: u32 = (MAX_IO_QUEUES as u32 - 1) * 0x1_0001;
/// Copy formats 2h to 4h are the ones that a host must enable.
const ENABLED_COPY_FORMATS: u16 = 0b11100;

pub struct Values {
    arbitration: u32,
    power: u32,
    /// Over and under.
    thresholds: [u16; 2],
    /// By NSID, each with the UUID of the namespace that it was set for.
    recovery_times: BTreeMap<u32, ([u8; 16], u32)>,
    write_cache: bool,
    coalescing: Command,
    uncoalesced: [bool; QUEUES],
    atomicity: u32,
    events: u32,
    behavior: HostBehavior,
}

impl Default for Values {
    fn default() -> Self {
        Self {
            arbitration: BURST_SHIFT.into(),
            power: 0,
            thresholds: [WARNING_KELVINS, 0],
            recovery_times: BTreeMap::new(),
            write_cache: true,
            coalescing: Command::default(),
            uncoalesced: [false; QUEUES],
            atomicity: 0,
            events: 0,
            behavior: HostBehavior::default(),
        }
    }
}

impl Values {
    pub fn temperature_warning(&self) -> bool {
        KELVINS >= self.thresholds[0] || KELVINS <= self.thresholds[1]
    }

    /// LBAFEE: whether the upper bits of a format index count.
    pub fn extended_formats(&self) -> bool {
        self.behavior.lbafee != 0
    }

    /// Passes on the values that other threads go by.
    pub fn publish(&self, link: &Link) {
        link.burst.store(1 << (self.arbitration & 7), Relaxed);
        link.write_cache.store(self.write_cache, Relaxed);
        link.copy_formats.store(self.behavior.cdfe, Relaxed);
        link.coalescing_entries.store(self.coalescing.get(THR) as u32 + 1, Relaxed);
        link.coalescing_us.store(self.coalescing.get(TIME) as u32 * 100, Relaxed);
        link.uncoalesced.iter().zip(self.uncoalesced).for_each(|(shared, value)| shared.store(value, Relaxed));
        lock(&link.port().events).enable(self.events);
    }
}

struct Feature {
    id: u8,
    offered: Offered,
    get: fn(&Values, &Command) -> Result<u32, Refusal>,
    set: fn(&mut Controller, &Command) -> Result<(), Refusal>,
}

fn value(command: &Command) -> u32 {
    command.get(VALUE) as u32
}

/// A `set` that cannot fail.
macro_rules! store {
    ($field:ident, $command:ident => $value:expr) => {
        |controller, $command| {
            controller.state.features.$field = $value;
            Ok(())
        }
    };
}

#[rustfmt::skip]
const FEATURES: &[Feature] = &[
    Feature { id: fid::ARBITRATION, offered: IO_CONTROLLERS, get: |it, _| Ok(it.arbitration), set: store!(arbitration, c => value(c) & !0xf8) },
    Feature { id: fid::POWER_MANAGEMENT, offered: EVERYWHERE, get: |it, _| Ok(it.power), set: set_power },
    Feature { id: fid::TEMPERATURE_THRESHOLD, offered: EVERYWHERE, get: get_threshold, set: set_threshold },
    Feature { id: fid::ERROR_RECOVERY, offered: IO_CONTROLLERS, get: get_recovery, set: set_recovery },
    Feature { id: fid::VOLATILE_WRITE_CACHE, offered: IO_CONTROLLERS, get: |it, _| Ok(it.write_cache.into()), set: store!(write_cache, c => value(c) & 1 != 0) },
    Feature { id: fid::NUMBER_OF_QUEUES, offered: IO_CONTROLLERS, get: |_, _| Ok(QUEUE_COUNTS), set: set_queues },
    Feature { id: fid::INTERRUPT_COALESCING, offered: EVERYWHERE, get: |it, _| Ok(value(&it.coalescing) & 0xffff), set: store!(coalescing, c => *c) },
    Feature { id: fid::INTERRUPT_VECTOR, offered: EVERYWHERE, get: get_vector, set: set_vector },
    Feature { id: fid::WRITE_ATOMICITY, offered: IO_CONTROLLERS, get: |it, _| Ok(it.atomicity), set: store!(atomicity, c => value(c) & 1) },
    Feature { id: fid::EVENT_CONFIGURATION, offered: EVERYWHERE, get: |it, _| Ok(it.events), set: set_events },
    Feature { id: fid::HOST_BEHAVIOR, offered: EVERYWHERE, get: |_, _| Ok(0), set: set_behavior },
    Feature { id: fid::COMMAND_SET_PROFILE, offered: IO_CONTROLLERS, get: |_, _| Ok(0), set: set_profile },
];

/// Log 12h. Error Recovery and Write Atomicity belong to the NVM command set.
pub fn effects(link: &Link, set: &'static CommandSet) -> [u32; 256] {
    let mut entries = [0; 256];
    let in_set = |it: &&Feature| {
        Kind::of(set) == Kind::default() || ![fid::ERROR_RECOVERY, fid::WRITE_ATOMICITY].contains(&it.id)
    };
    for feature in FEATURES.iter().filter(|it| (it.offered)(link)).filter(in_set) {
        let scope = if feature.id == fid::ERROR_RECOVERY { effect::NAMESPACE_SCOPE } else { effect::CONTROLLER_SCOPE };
        entries[usize::from(feature.id)] = effect::SUPPORTED | scope;
    }
    entries
}

/// The feature, and whether the command names one namespace.
fn find(controller: &Controller, command: &Command) -> Result<(&'static Feature, bool), Refusal> {
    let (link, id, nsid) = (&controller.link, command.get(FID) as u8, command.nsid());
    let feature = FEATURES.iter().find(|it| it.id == id && (it.offered)(link));
    let feature = feature.ok_or_else(|| refuse!(INVALID_FIELD, FID, "this controller has no feature {id:02X}h"))?;
    let named = ![0, BROADCAST].contains(&nsid);
    match id {
        fid::ERROR_RECOVERY if named => drop(link.active(&controller.lane.snapshot, nsid)?),
        _ if named => link.check_nsid(nsid)?,
        _ => {}
    }
    Ok((feature, named))
}

pub fn get(controller: &mut Controller, command: &Command) -> Result<Step, Refusal> {
    const CHANGEABLE: u64 = 0b100;
    const PER_NAMESPACE: u64 = 0b010;
    let (feature, named) = find(controller, command)?;
    // All namespaces can be set at once, but they have no one value to get (Base §4.4).
    let ambiguous = feature.id == fid::ERROR_RECOVERY && !named && command.get(SEL) != 3;
    ensure!(
        !ambiguous,
        INVALID_NAMESPACE_OR_FORMAT,
        NSID,
        "feature {:02X}h is read one namespace at a time",
        feature.id
    );
    // A namespace does not inherit the value of one that had its NSID.
    let (times, snapshot) = (&mut controller.state.features.recovery_times, &controller.lane.snapshot);
    times.retain(|&nsid, (uuid, _)| snapshot.slot(nsid).is_some_and(|it| it.namespace.uuid == *uuid));
    let values = match command.get(SEL) {
        0 => &controller.state.features,
        // What cannot be saved reads as its default.
        1 | 2 => &Values::default(),
        3 => return Ok(Step::Done(CHANGEABLE | if feature.id == fid::ERROR_RECOVERY { PER_NAMESPACE } else { 0 })),
        other => return Err(refuse!(INVALID_FIELD, SEL, "SEL {other} is reserved")),
    };
    if feature.id == fid::HOST_BEHAVIOR {
        let always = controller.lane.snapshot.topology.settings.copy_formats_always && controller.link.port().is_io();
        let in_effect =
            HostBehavior { cdfe: if always { ENABLED_COPY_FORMATS } else { values.behavior.cdfe }, ..values.behavior };
        controller.lane.bus.deliver(command, in_effect.as_bytes(), size_of::<HostBehavior>() as u64)?;
    }
    Ok(Step::Done((feature.get)(values, command)?.into()))
}

pub fn set(controller: &mut Controller, command: &Command) -> Result<Step, Refusal> {
    let (feature @ Feature { id, .. }, named) = find(controller, command)?;
    ensure!(
        !named || *id == fid::ERROR_RECOVERY,
        FEATURE_NOT_NAMESPACE_SPECIFIC,
        NSID,
        "feature {id:02X}h is the controller's, not a namespace's"
    );
    ensure!(!command.is_set(SV), FEATURE_NOT_SAVEABLE, SV, "no feature can be saved");
    let warned = |it: &Values| it.temperature_warning() && it.events & enable::TEMPERATURE != 0;
    let warned_before = warned(&controller.state.features);
    (feature.set)(controller, command)?;
    controller.state.features.publish(&controller.link);
    if warned(&controller.state.features) && !warned_before {
        lock(&controller.link.port().events).raise(Event::TEMPERATURE);
    }
    if *id == fid::VOLATILE_WRITE_CACHE && !controller.state.features.write_cache {
        // From now on the host has no cause to flush. The cache stays off even if this fails.
        return Step::after_sync(controller.lane.snapshot.syncers(controller.link.index), Ok(0));
    }
    Ok(Step::Done(if *id == fid::NUMBER_OF_QUEUES { QUEUE_COUNTS.into() } else { 0 }))
}

fn set_power(controller: &mut Controller, command: &Command) -> Result<(), Refusal> {
    ensure!(!command.is_set(POWER_STATE), INVALID_FIELD, POWER_STATE, "the only power state is 0");
    ensure!(command.get(WORKLOAD_HINT) <= 2, INVALID_FIELD, WORKLOAD_HINT, "that workload hint is reserved");
    controller.state.features.power = value(command) & 0xff;
    Ok(())
}

/// Which threshold is meant. Sensor Fh, "all", is for setting only.
fn threshold(command: &Command, sensors: &[u64]) -> Result<usize, Refusal> {
    ensure!(sensors.contains(&command.get(TMPSEL)), INVALID_FIELD, TMPSEL, "there is only the composite temperature");
    ensure!(command.get(THSEL) < 2, INVALID_FIELD, THSEL, "that threshold type is reserved");
    Ok(command.get(THSEL) as usize)
}

fn get_threshold(values: &Values, command: &Command) -> Result<u32, Refusal> {
    Ok(value(&command.with(TMPTH, values.thresholds[threshold(command, &[0])?])) & 0x3f_ffff)
}

fn set_threshold(controller: &mut Controller, command: &Command) -> Result<(), Refusal> {
    ensure!(!command.is_set(TMPTHH), INVALID_FIELD, TMPTHH, "threshold hysteresis is not supported");
    controller.state.features.thresholds[threshold(command, &[0, 0xf])?] = command.get(TMPTH) as u16;
    Ok(())
}

fn get_recovery(values: &Values, command: &Command) -> Result<u32, Refusal> {
    Ok(values.recovery_times.get(&command.nsid()).map_or(0, |it| it.1))
}

fn set_recovery(controller: &mut Controller, command: &Command) -> Result<(), Refusal> {
    ensure!(!command.is_set(DULBE), INVALID_FIELD, DULBE, "errors for deallocated blocks are not supported");
    let (times, nsid) = (&mut controller.state.features.recovery_times, command.nsid());
    ensure!(nsid != 0, INVALID_NAMESPACE_OR_FORMAT, NSID, "Error Recovery is set for one namespace, or for all");
    let attached = controller.lane.snapshot.slots().filter(|it| it.is_attached(controller.link.index));
    let chosen = attached.map(|it| &it.namespace).filter(|it| [it.id, BROADCAST].contains(&nsid));
    times.extend(chosen.map(|it| (it.id, (it.uuid, command.get(TLER) as u32))));
    Ok(())
}

fn set_queues(controller: &mut Controller, command: &Command) -> Result<(), Refusal> {
    ensure!(
        !controller.state.queues.ever_created,
        COMMAND_SEQUENCE_ERROR,
        FID,
        "an I/O queue has been created since the last reset"
    );
    for field in [NSQR, NCQR] {
        ensure!(command.get(field) != 0xffff, INVALID_FIELD, field, "65,536 queues cannot be asked for");
    }
    Ok(())
}

fn vector(command: &Command) -> Result<usize, Refusal> {
    let vector = command.get(VECTOR) as usize;
    ensure!(vector < QUEUES, INVALID_FIELD, VECTOR, "interrupt vectors go from 0 to {MAX_IO_QUEUES}");
    Ok(vector)
}

fn get_vector(values: &Values, command: &Command) -> Result<u32, Refusal> {
    Ok(value(&Command::default().with(VECTOR, command.get(VECTOR)).with(CD, values.uncoalesced[vector(command)?])))
}

fn set_vector(controller: &mut Controller, command: &Command) -> Result<(), Refusal> {
    controller.state.features.uncoalesced[vector(command)?] = command.is_set(CD);
    Ok(())
}

fn set_events(controller: &mut Controller, command: &Command) -> Result<(), Refusal> {
    let reachability = if controller.link.has_reachability() { enable::GROUPS | enable::ASSOCIATIONS } else { 0 };
    let unknown = value(command) & !(enable::CRITICAL_WARNINGS | enable::NAMESPACE_ATTRIBUTE | reachability);
    ensure!(unknown == 0, INVALID_FIELD, VALUE, "bits {unknown:#x} enable events that OAES does not offer");
    controller.state.features.events = value(command);
    Ok(())
}

fn set_behavior(controller: &mut Controller, command: &Command) -> Result<(), Refusal> {
    let HostBehavior { acre, etdas, lbafee, hdisns, cdfe, .. } =
        prefix(controller.lane.bus.fetch(command, size_of::<HostBehavior>() as u64)?);
    ensure!(
        acre | etdas | lbafee | hdisns <= 1,
        INVALID_FIELD,
        FID,
        "the first four bytes of Host Behavior Support are 0 or 1 each"
    );
    let cdfe = if controller.link.port().is_io() { cdfe & ENABLED_COPY_FORMATS } else { 0 };
    controller.state.features.behavior = HostBehavior { acre, etdas, lbafee, hdisns, cdfe, ..HostBehavior::default() };
    Ok(())
}

fn set_profile(controller: &mut Controller, command: &Command) -> Result<(), Refusal> {
    // With another CC.CSS the command has no effect, and succeeds.
    let known = !command.is_set(IOCSCI) || !controller.link.all_sets.load(Relaxed);
    ensure!(known, COMMAND_SET_COMBINATION_REJECTED, IOCSCI, "the only combination of command sets has index 0");
    Ok(())
}
