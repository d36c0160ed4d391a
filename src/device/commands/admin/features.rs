//! Get Features and Set Features (Base §5.2.11, §5.2.26). Only those of endurance groups can be saved.

use super::placement;
use crate::device::commands::context::{
    AdminContext, EVERYWHERE, FeatureValues, IO_CONTROLLERS, Needs, Offered, Profile,
};
use crate::device::connection::{Clock, MAX_IO_QUEUES, QUEUES};
use crate::device::diagnostics::{Refusal, ensure, refuse};
use crate::device::dma::Bus;
use crate::device::queue::Step;
use crate::device::subsystem::{Namespaces, Subsystem};
use crate::spec::admin::*;
use crate::spec::command::NSID;
use crate::spec::logs::effect;
use crate::spec::status::*;
use crate::spec::{BROADCAST, Command, Kind, prefix};
use crate::topology::Capability;
use crate::util::threads::lock;
use zerocopy::IntoBytes;

/// Always all of them, whatever is asked for; both counts are 0-based.
const QUEUE_COUNTS: u32 = (MAX_IO_QUEUES as u32 - 1) * 0x1_0001;
/// Copy formats 2h to 4h are the ones that a host must enable.
const ENABLED_COPY_FORMATS: u16 = 0b11100;

/// For a feature's `get`.
pub struct Query<'a> {
    pub command: &'a Command,
    /// The current values or the defaults, as the command selects.
    values: &'a FeatureValues,
    profile: Profile<'a>,
    pub namespaces: Namespaces<'a>,
    pub subsystem: &'a Subsystem,
    /// For a feature that has data beside dword 0.
    pub bus: &'a mut Bus,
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
    /// Whether its value lives in an endurance group, and so can be saved.
    of_group: bool,
    needs: Needs,
}

impl Feature {
    const fn new(id: u8, offered: Offered, get: Get, set: Set) -> Self {
        Self { id, offered, get, set, of_blocks: false, per_namespace: false, of_group: false, needs: Needs(None) }
    }

    const fn needing(self, capability: Capability) -> Self {
        Self { needs: Needs(Some(capability)), ..self }
    }

    const fn of_group(self) -> Self {
        Self { of_group: true, ..self.needing(Capability::Placement) }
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
    Feature::new(fid::TIMESTAMP, EVERYWHERE, get_timestamp, set_timestamp).needing(Capability::Timestamp),
    // Both of its intervals are always 0: an alert is sent at once.
    Feature::new(fid::LBA_STATUS, IO_CONTROLLERS, |_| Ok(0), |_| Step::DONE)
        .of_blocks()
        .needing(Capability::BlockStatus),
    Feature::new(fid::PLACEMENT, IO_CONTROLLERS, placement::get_enabled, placement::set_enabled).of_group(),
    Feature::new(fid::PLACEMENT_EVENTS, IO_CONTROLLERS, placement::get_events, placement::set_events)
        .of_group()
        .per_namespace(),
];

fn features(profile: Profile) -> impl Iterator<Item = &'static Feature> {
    FEATURES.iter().filter(move |feature| (feature.offered)(&profile))
}

/// Log 12h, for the command set of that kind.
pub fn effects(profile: Profile, kind: Kind) -> [u32; 256] {
    let mut entries = [0; 256];
    let offered = features(profile).filter(|feature| feature.needs.are_met(profile.settings));
    for feature in offered.filter(|feature| !feature.of_blocks || kind.has_blocks()) {
        let scope = match (feature.per_namespace, feature.of_group) {
            (true, _) => effect::NAMESPACE_SCOPE,
            (_, true) => effect::ENDURANCE_GROUP_SCOPE,
            _ => effect::CONTROLLER_SCOPE,
        };
        entries[usize::from(feature.id)] = effect::SUPPORTED | scope;
    }
    entries
}

/// The feature, and whether the command names one namespace.
fn find(context: &AdminContext) -> Result<(&'static Feature, bool), Refusal> {
    let (id, nsid) = (context.command.get(FID) as u8, context.command.nsid());
    let feature = features(context.profile).find(|feature| feature.id == id);
    let feature = feature.ok_or_else(|| refuse!(INVALID_FIELD, FID, "this controller has no feature {id:02X}h"))?;
    feature.needs.check(context.profile.settings, INVALID_FIELD, FID)?;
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
    const SAVEABLE: u64 = 0b001;
    let &mut AdminContext { command, profile, namespaces, subsystem, .. } = context;
    let (feature @ Feature { id, .. }, named) = find(context)?;
    // All namespaces can be set at once, but they have no one value to get (Base §4.4).
    let ambiguous = feature.per_namespace && !feature.of_group && !named && command.get(SEL) != 3;
    ensure!(!ambiguous, INVALID_NAMESPACE_OR_FORMAT, NSID, "feature {id:02X}h is read one namespace at a time");
    let values = match command.get(SEL) {
        0 => &context.state.features,
        // What cannot be saved reads as its default.
        1 | 2 => &FeatureValues::default(),
        3 => {
            let when = |holds: bool, bit| if holds { bit } else { 0 };
            return Ok(Step::Done(
                CHANGEABLE | when(feature.per_namespace, PER_NAMESPACE) | when(feature.of_group, SAVEABLE),
            ));
        }
        other => return Err(refuse!(INVALID_FIELD, SEL, "SEL {other} is reserved")),
    };
    let mut query = Query { command, values, profile, namespaces, subsystem, bus: context.bus };
    Ok(Step::Done((feature.get)(&mut query)?.into()))
}

pub fn set(context: &mut AdminContext) -> Result<Step, Refusal> {
    let (feature @ Feature { id, .. }, named) = find(context)?;
    ensure!(
        !named || feature.per_namespace,
        FEATURE_NOT_NAMESPACE_SPECIFIC,
        NSID,
        "feature {id:02X}h is not one that each namespace has"
    );
    ensure!(
        feature.of_group || !context.command.is_set(SV),
        FEATURE_NOT_SAVEABLE,
        SV,
        "feature {id:02X}h cannot be saved"
    );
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
    match query.values.recovery.get(&nsid) {
        Some((uuid, command)) if query.namespaces.snapshot.has(nsid, *uuid) => Ok(value(command) & 0x1_ffff),
        _ => Ok(0),
    }
}

fn set_recovery(context: &mut AdminContext) -> Result<Step, Refusal> {
    let (command, nsid, settings) = (context.command, context.command.nsid(), context.profile.settings);
    let is_strict = command.is_set(DULBE);
    Needs(is_strict.then_some(Capability::BlockStatus)).check(settings, INVALID_FIELD, DULBE)?;
    ensure!(nsid != 0, INVALID_NAMESPACE_OR_FORMAT, NSID, "Error Recovery is set for one namespace, or for all");
    for namespace in context.namespaces.attached().filter(|namespace| [namespace.id, BROADCAST].contains(&nsid)) {
        // Set for all namespaces, it holds for those that can have it.
        let can = namespace.reports_deallocation(settings);
        ensure!(
            can || !is_strict || nsid == BROADCAST,
            INVALID_FIELD,
            DULBE,
            "it does not know which blocks are deallocated"
        );
        context.state.features.recovery.insert(namespace.id, (namespace.uuid, command.with(DULBE, is_strict && can)));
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
    let optional = [(Capability::BlockStatus, enable::LBA_STATUS), (Capability::Zones, enable::ZONES)].into_iter();
    let offered = optional.filter(|(capability, _)| context.profile.is_io && context.profile.settings.has(*capability));
    let known =
        offered.fold(enable::CRITICAL_WARNINGS | enable::NAMESPACE_ATTRIBUTE | reachability, |all, (_, bit)| all | bit);
    let unknown = value(command) & !known;
    ensure!(unknown == 0, INVALID_FIELD, VALUE, "bits {unknown:#x} enable events that OAES does not offer");
    context.state.features.events = value(command);
    Step::DONE
}

/// Copy formats that the topology enables for good read as enabled.
fn get_behavior(query: &mut Query) -> Result<u32, Refusal> {
    let mut behavior = query.values.behavior;
    if query.namespaces.snapshot.topology.settings.copy_formats_always && query.profile.is_io {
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

fn get_timestamp(query: &mut Query) -> Result<u32, Refusal> {
    query.bus.deliver(query.command, query.values.clock.now().as_bytes(), size_of::<Timestamp>() as u64)?;
    Ok(0)
}

fn set_timestamp(context: &mut AdminContext) -> Result<Step, Refusal> {
    let given: Timestamp = prefix(context.bus.fetch(context.command, size_of::<Timestamp>() as u64)?);
    context.state.features.clock = Clock::starting_from(prefix(&given.milliseconds));
    Step::DONE
}

fn set_profile(context: &mut AdminContext) -> Result<Step, Refusal> {
    let command = context.command;
    // With another CC.CSS the command has no effect, and succeeds.
    let known = !command.is_set(IOCSCI) || !context.namespaces.all_sets;
    ensure!(known, COMMAND_SET_COMBINATION_REJECTED, IOCSCI, "the only combination of command sets has index 0");
    Step::DONE
}
