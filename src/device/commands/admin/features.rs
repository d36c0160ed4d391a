//! Get Features and Set Features (Base §5.2.11, §5.2.26). None can be saved.

use crate::device::commands::context::{AdminContext, EVERYWHERE, FeatureValues, IO_CONTROLLERS, Offered, Profile};
use crate::device::connection::{MAX_IO_QUEUES, QUEUES};
use crate::device::diagnostics::{Refusal, ensure, refuse};
use crate::device::dma::Bus;
use crate::device::queue::Step;
use crate::device::subsystem::Snapshot;
use crate::spec::admin::*;
use crate::spec::command::NSID;
use crate::spec::logs::effect;
use crate::spec::status::*;
use crate::spec::{BROADCAST, Command, Kind, prefix};
use crate::util::threads::lock;
use zerocopy::IntoBytes;

/// Always all of them, whatever is asked for; both counts are 0-based.
const QUEUE_COUNTS: u32 = (MAX_IO_QUEUES as u32 - 1) * 0x1_0001;
/// Copy formats 2h to 4h are the ones that a host must enable.
const ENABLED_COPY_FORMATS: u16 = 0b11100;

/// For a feature's `get`.
struct Query<'a> {
    command: &'a Command,
    /// The current values or the defaults, as the command selects.
    values: &'a FeatureValues,
    profile: Profile<'a>,
    snapshot: &'a Snapshot,
    /// For a feature that has data beside dword 0.
    bus: &'a mut Bus,
}

/// Gives dword 0.
type Get = fn(&mut Query) -> Result<u32, Refusal>;
/// Changes nothing unless it succeeds. What it stores is published before its step is taken.
type Set = fn(&mut AdminContext) -> Result<Step, Refusal>;

struct Feature {
    id: u8,
    offered: Offered,
    get: Get,
    set: Set,
    /// Whether it is the NVM command set's, rather than the Base specification's.
    of_blocks: bool,
    /// Whether each namespace has its own value.
    per_namespace: bool,
}

impl Feature {
    const fn new(id: u8, offered: Offered, get: Get, set: Set) -> Self {
        Self { id, offered, get, set, of_blocks: false, per_namespace: false }
    }

    const fn of_blocks(self) -> Self {
        Self { of_blocks: true, ..self }
    }

    const fn per_namespace(self) -> Self {
        Self { per_namespace: true, ..self }
    }
}

const FEATURES: &[Feature] = &[
    Feature::new(fid::ARBITRATION, IO_CONTROLLERS, |query| Ok(query.values.arbitration), set_arbitration),
    Feature::new(fid::POWER_MANAGEMENT, EVERYWHERE, |query| Ok(query.values.power), set_power),
    Feature::new(fid::TEMPERATURE_THRESHOLD, EVERYWHERE, get_threshold, set_threshold),
    Feature::new(fid::ERROR_RECOVERY, IO_CONTROLLERS, get_recovery, set_recovery).of_blocks().per_namespace(),
    Feature::new(fid::VOLATILE_WRITE_CACHE, IO_CONTROLLERS, |query| Ok(query.values.write_cache.into()), set_cache),
    Feature::new(fid::NUMBER_OF_QUEUES, IO_CONTROLLERS, |_| Ok(QUEUE_COUNTS), set_queues),
    Feature::new(fid::INTERRUPT_COALESCING, EVERYWHERE, get_coalescing, set_coalescing),
    Feature::new(fid::INTERRUPT_VECTOR, EVERYWHERE, get_vector, set_vector),
    Feature::new(fid::WRITE_ATOMICITY, IO_CONTROLLERS, |query| Ok(query.values.atomicity), set_atomicity).of_blocks(),
    Feature::new(fid::EVENT_CONFIGURATION, EVERYWHERE, |query| Ok(query.values.events), set_events),
    Feature::new(fid::HOST_BEHAVIOR, EVERYWHERE, get_behavior, set_behavior),
    Feature::new(fid::COMMAND_SET_PROFILE, IO_CONTROLLERS, |_| Ok(0), set_profile),
];

fn features(profile: Profile) -> impl Iterator<Item = &'static Feature> {
    FEATURES.iter().filter(move |feature| (feature.offered)(&profile))
}

/// Log 12h, for the command set of that kind.
pub fn effects(profile: Profile, kind: Kind) -> [u32; 256] {
    let mut entries = [0; 256];
    for feature in features(profile).filter(|feature| !feature.of_blocks || kind.has_blocks()) {
        let scope = if feature.per_namespace { effect::NAMESPACE_SCOPE } else { effect::CONTROLLER_SCOPE };
        entries[usize::from(feature.id)] = effect::SUPPORTED | scope;
    }
    entries
}

/// The feature, and whether the command names one namespace.
fn find(context: &AdminContext) -> Result<(&'static Feature, bool), Refusal> {
    let (id, nsid) = (context.command.get(FID) as u8, context.command.nsid());
    let feature = features(context.profile).find(|feature| feature.id == id);
    let feature = feature.ok_or_else(|| refuse!(INVALID_FIELD, FID, "this controller has no feature {id:02X}h"))?;
    let named = ![0, BROADCAST].contains(&nsid);
    if named && feature.per_namespace {
        context.namespaces.active(nsid)?;
    } else if named {
        context.namespaces.check_nsid(nsid)?;
    }
    Ok((feature, named))
}

pub fn get(context: &mut AdminContext) -> Result<Step, Refusal> {
    const CHANGEABLE: u64 = 0b100;
    const PER_NAMESPACE: u64 = 0b010;
    let (command, snapshot) = (context.command, context.namespaces.snapshot);
    let (feature @ Feature { id, .. }, named) = find(context)?;
    // All namespaces can be set at once, but they have no one value to get (Base §4.4).
    let ambiguous = feature.per_namespace && !named && command.get(SEL) != 3;
    ensure!(!ambiguous, INVALID_NAMESPACE_OR_FORMAT, NSID, "feature {id:02X}h is read one namespace at a time");
    let values = match command.get(SEL) {
        0 => &context.state.features,
        // What cannot be saved reads as its default.
        1 | 2 => &FeatureValues::default(),
        3 => return Ok(Step::Done(CHANGEABLE | if feature.per_namespace { PER_NAMESPACE } else { 0 })),
        other => return Err(refuse!(INVALID_FIELD, SEL, "SEL {other} is reserved")),
    };
    let mut query = Query { command, values, profile: context.profile, snapshot, bus: context.bus };
    Ok(Step::Done((feature.get)(&mut query)?.into()))
}

pub fn set(context: &mut AdminContext) -> Result<Step, Refusal> {
    let (feature @ Feature { id, .. }, named) = find(context)?;
    ensure!(
        !named || feature.per_namespace,
        FEATURE_NOT_NAMESPACE_SPECIFIC,
        NSID,
        "feature {id:02X}h is the controller's, not a namespace's"
    );
    ensure!(!context.command.is_set(SV), FEATURE_NOT_SAVEABLE, SV, "no feature can be saved");
    let warns = |values: &FeatureValues| values.temperature_warning() && values.events & enable::TEMPERATURE != 0;
    let warned_before = warns(&context.state.features);
    let step = (feature.set)(context)?;
    context.state.features.publish(context.shared_features, context.controller);
    if warns(&context.state.features) && !warned_before {
        lock(&context.controller.events).raise(Event::TEMPERATURE);
    }
    Ok(step)
}

/// Dword 11, which is the value of most features.
fn value(command: &Command) -> u32 {
    command.get(VALUE) as u32
}

fn set_arbitration(context: &mut AdminContext) -> Result<Step, Refusal> {
    context.state.features.arbitration = value(context.command) & !0xf8;
    Step::DONE
}

fn set_power(context: &mut AdminContext) -> Result<Step, Refusal> {
    let command = context.command;
    ensure!(!command.is_set(POWER_STATE), INVALID_FIELD, POWER_STATE, "the only power state is 0");
    ensure!(command.get(WORKLOAD_HINT) <= 2, INVALID_FIELD, WORKLOAD_HINT, "that workload hint is reserved");
    context.state.features.power = value(command) & 0xff;
    Step::DONE
}

/// Which threshold is meant. Sensor Fh, "all", is for setting only.
fn threshold(command: &Command, sensors: &[u64]) -> Result<usize, Refusal> {
    ensure!(sensors.contains(&command.get(TMPSEL)), INVALID_FIELD, TMPSEL, "there is only the composite temperature");
    ensure!(command.get(THSEL) < 2, INVALID_FIELD, THSEL, "that threshold type is reserved");
    Ok(command.get(THSEL) as usize)
}

fn get_threshold(&mut Query { command, values, .. }: &mut Query) -> Result<u32, Refusal> {
    Ok(value(&command.with(TMPTH, values.thresholds[threshold(command, &[0])?])) & 0x3f_ffff)
}

fn set_threshold(context: &mut AdminContext) -> Result<Step, Refusal> {
    let command = context.command;
    ensure!(!command.is_set(TMPTHH), INVALID_FIELD, TMPTHH, "threshold hysteresis is not supported");
    context.state.features.thresholds[threshold(command, &[0, 0xf])?] = command.get(TMPTH) as u16;
    Step::DONE
}

/// A namespace does not inherit the value of one that had its NSID.
fn get_recovery(query: &mut Query) -> Result<u32, Refusal> {
    let nsid = query.command.nsid();
    match query.values.recovery_times.get(&nsid) {
        Some(&(uuid, time)) if query.snapshot.has(nsid, uuid) => Ok(time),
        _ => Ok(0),
    }
}

fn set_recovery(context: &mut AdminContext) -> Result<Step, Refusal> {
    let command = context.command;
    ensure!(!command.is_set(DULBE), INVALID_FIELD, DULBE, "errors for deallocated blocks are not supported");
    let (times, nsid) = (&mut context.state.features.recovery_times, command.nsid());
    ensure!(nsid != 0, INVALID_NAMESPACE_OR_FORMAT, NSID, "Error Recovery is set for one namespace, or for all");
    for namespace in context.namespaces.attached().filter(|namespace| [namespace.id, BROADCAST].contains(&nsid)) {
        times.insert(namespace.id, (namespace.uuid, command.get(TLER) as u32));
    }
    Step::DONE
}

fn set_cache(context: &mut AdminContext) -> Result<Step, Refusal> {
    context.state.features.write_cache = value(context.command) & 1 != 0;
    if context.state.features.write_cache {
        return Step::DONE;
    }
    // From now on the host has no cause to flush. The cache stays off even if the sync fails.
    Step::after_sync(context.namespaces.snapshot.syncers(context.controller.index), Ok(0))
}

fn set_queues(context: &mut AdminContext) -> Result<Step, Refusal> {
    let command = context.command;
    ensure!(
        !context.io_queues.ever_created(),
        COMMAND_SEQUENCE_ERROR,
        FID,
        "an I/O queue has been created since the last reset"
    );
    for field in [NSQR, NCQR] {
        ensure!(command.get(field) != 0xffff, INVALID_FIELD, field, "65,536 queues cannot be asked for");
    }
    Ok(Step::Done(QUEUE_COUNTS.into()))
}

fn get_coalescing(query: &mut Query) -> Result<u32, Refusal> {
    Ok(value(&query.values.coalescing) & 0xffff)
}

fn set_coalescing(context: &mut AdminContext) -> Result<Step, Refusal> {
    context.state.features.coalescing = *context.command;
    Step::DONE
}

fn vector(command: &Command) -> Result<usize, Refusal> {
    let vector = command.get(VECTOR) as usize;
    ensure!(vector < QUEUES, INVALID_FIELD, VECTOR, "interrupt vectors go from 0 to {MAX_IO_QUEUES}");
    Ok(vector)
}

fn get_vector(&mut Query { command, values, .. }: &mut Query) -> Result<u32, Refusal> {
    Ok(value(&Command::default().with(VECTOR, command.get(VECTOR)).with(CD, values.uncoalesced[vector(command)?])))
}

fn set_vector(context: &mut AdminContext) -> Result<Step, Refusal> {
    let command = context.command;
    context.state.features.uncoalesced[vector(command)?] = command.is_set(CD);
    Step::DONE
}

fn set_atomicity(context: &mut AdminContext) -> Result<Step, Refusal> {
    context.state.features.atomicity = value(context.command) & 1;
    Step::DONE
}

fn set_events(context: &mut AdminContext) -> Result<Step, Refusal> {
    let command = context.command;
    let reachability = if context.profile.has_reachability() { enable::GROUPS | enable::ASSOCIATIONS } else { 0 };
    let unknown = value(command) & !(enable::CRITICAL_WARNINGS | enable::NAMESPACE_ATTRIBUTE | reachability);
    ensure!(unknown == 0, INVALID_FIELD, VALUE, "bits {unknown:#x} enable events that OAES does not offer");
    context.state.features.events = value(command);
    Step::DONE
}

/// Copy formats that the topology enables for good read as enabled.
fn get_behavior(query: &mut Query) -> Result<u32, Refusal> {
    let mut behavior = query.values.behavior;
    if query.snapshot.topology.settings.copy_formats_always && query.profile.is_io {
        behavior.cdfe = ENABLED_COPY_FORMATS;
    }
    query.bus.deliver(query.command, behavior.as_bytes(), size_of::<HostBehavior>() as u64)?;
    Ok(0)
}

fn set_behavior(context: &mut AdminContext) -> Result<Step, Refusal> {
    let command = context.command;
    let HostBehavior { acre, etdas, lbafee, hdisns, cdfe, .. } =
        prefix(context.bus.fetch(command, size_of::<HostBehavior>() as u64)?);
    ensure!(
        acre | etdas | lbafee | hdisns <= 1,
        INVALID_FIELD,
        FID,
        "the first four bytes of Host Behavior Support are 0 or 1 each"
    );
    let cdfe = if context.profile.is_io { cdfe & ENABLED_COPY_FORMATS } else { 0 };
    context.state.features.behavior = HostBehavior { acre, etdas, lbafee, hdisns, cdfe, ..HostBehavior::default() };
    Step::DONE
}

fn set_profile(context: &mut AdminContext) -> Result<Step, Refusal> {
    let command = context.command;
    // With another CC.CSS the command has no effect, and succeeds.
    let known = !command.is_set(IOCSCI) || !context.namespaces.all_sets;
    ensure!(known, COMMAND_SET_COMBINATION_REJECTED, IOCSCI, "the only combination of command sets has index 0");
    Step::DONE
}
