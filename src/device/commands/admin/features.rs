//! Get Features and Set Features (Base §5.2.11, §5.2.26): the table of features, and what holds for them all.

use super::settings::*;
use super::{host_memory, host_metadata, placement, power, reservations, write_protection};
use crate::device::commands::context::{
    AdminContext, EVERYWHERE, IO_CONTROLLERS, Needs, Offered, Profile, ReadContext, Reply,
};
use crate::device::diagnostics::{Refusal, ensure, refuse};
use crate::device::queue::Step;
use crate::device::subsystem::{Namespaces, Subsystem};
use crate::device::upkeep::{FeatureValues, Power};
use crate::spec::admin::*;
use crate::spec::command::NSID;
use crate::spec::host_memory::Attributes;
use crate::spec::logs::effect;
use crate::spec::status::*;
use crate::spec::{BROADCAST, Command, Kind, ana};
use crate::topology::Capability;
use crate::util::threads::lock;
use crate::util::when;
use std::sync::Mutex;

/// For a feature's `get`.
pub struct Query<'a> {
    pub command: &'a Command,
    /// The current values, the saved ones or the defaults, as the command selects.
    pub values: &'a FeatureValues,
    pub profile: Profile<'a>,
    pub namespaces: Namespaces<'a>,
    pub subsystem: &'a Subsystem,
    pub host_memory: Option<Attributes>,
    pub power: &'a Mutex<Power>,
    reply: Reply,
}

impl Query<'_> {
    /// For a feature that has data beside dword 0: `length` bytes, which are those of `bytes` and then zeros.
    pub fn deliver(&mut self, bytes: &[u8], length: usize) {
        (self.reply.bytes, self.reply.length) = (bytes.into(), length as u64);
    }

    /// For a feature that is kept elsewhere than in `values`, and whose default and saved value are zeros.
    pub fn current<T: Default>(&self, value: T) -> T {
        if self.command.is_set(SEL) { T::default() } else { value }
    }
}

/// Gives dword 0.
type Get = fn(&mut Query) -> Result<u32, Refusal>;
/// Changes nothing unless it succeeds. What it stores is published before its step is taken.
type Set = fn(&mut AdminContext) -> Result<Step, Refusal>;

#[derive(Clone, Copy, PartialEq)]
enum Saving {
    Never,
    /// With `saved_features`. Its `set` changes nothing but `FeatureValues::saveable`.
    Preference,
    /// With `saved_features`. Its value lives in a namespace, and its `set` saves it there.
    InNamespace,
    /// Its value lives in an endurance group, and its `set` saves it there.
    InGroup,
}

struct Feature {
    id: u8,
    offered: Offered,
    get: Get,
    set: Set,
    /// Whether only the command sets with blocks have it.
    of_blocks: bool,
    /// As log 12h gives it.
    scope: u32,
    saving: Saving,
    needs: Needs,
}

impl Feature {
    const fn new(id: u8, offered: Offered, get: Get, set: Set) -> Self {
        let (scope, saving) = (effect::CONTROLLER_SCOPE, Saving::Never);
        Self { id, offered, get, set, of_blocks: false, scope, saving, needs: Needs(None) }
    }

    const fn saveable(id: u8, offered: Offered, get: Get, set: Set) -> Self {
        Self { saving: Saving::Preference, ..Self::new(id, offered, get, set) }
    }

    const fn needing(self, capability: Capability) -> Self {
        Self { needs: Needs(Some(capability)), ..self }
    }

    const fn of_group(self) -> Self {
        Self { scope: effect::ENDURANCE_GROUP_SCOPE, saving: Saving::InGroup, ..self.needing(Capability::Placement) }
    }

    const fn of_blocks(self) -> Self {
        Self { of_blocks: true, ..self }
    }

    const fn per_namespace(self) -> Self {
        Self { scope: effect::NAMESPACE_SCOPE, ..self }
    }

    const fn of_subsystem(self) -> Self {
        Self { scope: effect::SUBSYSTEM_SCOPE, ..self }
    }

    fn is_per_namespace(&self) -> bool {
        self.scope == effect::NAMESPACE_SCOPE
    }

    fn can_be_saved(&self, profile: Profile) -> bool {
        match self.saving {
            Saving::Never => false,
            Saving::Preference | Saving::InNamespace => profile.settings.has(Capability::SavedFeatures),
            Saving::InGroup => true,
        }
    }

    /// Feature 82h has a status of its own for an invalid NSID (Base §5.2.26.1.33).
    fn blame_nsid(&self, refusal: Refusal) -> Refusal {
        let is_own = self.id == fid::RESERVATION_MASK && refusal.status == INVALID_NAMESPACE_OR_FORMAT;
        if is_own { refusal.status(INVALID_FIELD) } else { refusal }
    }

    /// Whether it is out of reach while its namespace is (Base Figure 622).
    fn needs_path(&self) -> bool {
        [fid::ERROR_RECOVERY, fid::RESERVATION_MASK, fid::RESERVATION_PERSISTENCE].contains(&self.id)
    }
}

const FEATURES: &[Feature] = &[
    Feature::saveable(fid::ARBITRATION, IO_CONTROLLERS, |query| Ok(query.values.saveable.arbitration), set_arbitration),
    Feature::new(fid::POWER_MANAGEMENT, EVERYWHERE, power::get_state, power::set_state),
    Feature::saveable(fid::TEMPERATURE_THRESHOLD, EVERYWHERE, get_threshold, set_threshold),
    Feature {
        saving: Saving::InNamespace,
        ..Feature::new(fid::ERROR_RECOVERY, IO_CONTROLLERS, get_recovery, set_recovery).of_blocks().per_namespace()
    },
    Feature::saveable(
        fid::VOLATILE_WRITE_CACHE,
        IO_CONTROLLERS,
        |query| Ok(query.values.saveable.write_cache.into()),
        set_cache,
    ),
    Feature::new(fid::NUMBER_OF_QUEUES, IO_CONTROLLERS, |_| Ok(QUEUE_COUNTS), set_queues),
    Feature::saveable(fid::INTERRUPT_COALESCING, EVERYWHERE, get_coalescing, set_coalescing),
    Feature::new(fid::INTERRUPT_VECTOR, EVERYWHERE, get_vector, set_vector),
    Feature::saveable(fid::WRITE_ATOMICITY, IO_CONTROLLERS, |query| Ok(query.values.saveable.atomicity), set_atomicity)
        .of_blocks(),
    Feature::saveable(fid::EVENT_CONFIGURATION, EVERYWHERE, |query| Ok(query.values.saveable.events), set_events),
    Feature::saveable(fid::AUTONOMOUS_TRANSITIONS, EVERYWHERE, power::get_transitions, power::set_transitions)
        .needing(Capability::PowerStates),
    Feature::new(fid::HOST_MEMORY, EVERYWHERE, host_memory::get, host_memory::set).needing(Capability::HostMemory),
    Feature::new(fid::HOST_BEHAVIOR, EVERYWHERE, get_behavior, set_behavior),
    Feature::new(fid::COMMAND_SET_PROFILE, IO_CONTROLLERS, |_| Ok(0), set_profile),
    Feature::new(fid::TIMESTAMP, EVERYWHERE, get_timestamp, set_timestamp).needing(Capability::Timestamp),
    // Both of its intervals are always 0: an alert is sent at once.
    Feature::new(fid::LBA_STATUS, IO_CONTROLLERS, |_| Ok(0), |_| Step::DONE)
        .of_blocks()
        .needing(Capability::BlockStatus),
    Feature::new(fid::SPINUP_CONTROL, IO_CONTROLLERS, power::get_spinup, power::set_spinup)
        .of_subsystem()
        .needing(Capability::Rotational),
    Feature::new(fid::PLACEMENT, IO_CONTROLLERS, placement::get_enabled, placement::set_enabled).of_group(),
    Feature::new(fid::PLACEMENT_EVENTS, IO_CONTROLLERS, placement::get_events, placement::set_events)
        .of_group()
        .of_blocks()
        .per_namespace(),
    Feature::new(fid::ENHANCED_METADATA, EVERYWHERE, host_metadata::get, host_metadata::set)
        .needing(Capability::ManagementEndpoint),
    Feature::new(fid::CONTROLLER_METADATA, EVERYWHERE, host_metadata::get, host_metadata::set)
        .needing(Capability::ManagementEndpoint),
    Feature::new(fid::NAMESPACE_METADATA, IO_CONTROLLERS, host_metadata::get, host_metadata::set)
        .per_namespace()
        .needing(Capability::ManagementEndpoint),
    Feature::new(fid::HOST_IDENTIFIER, EVERYWHERE, reservations::get_host, reservations::set_host)
        .needing(Capability::Reservations),
    Feature::new(fid::RESERVATION_MASK, IO_CONTROLLERS, reservations::get_mask, reservations::set_mask)
        .of_blocks()
        .per_namespace()
        .needing(Capability::Reservations),
    Feature::new(
        fid::RESERVATION_PERSISTENCE,
        IO_CONTROLLERS,
        reservations::get_persistence,
        reservations::set_persistence,
    )
    .of_blocks()
    .per_namespace()
    .needing(Capability::Reservations),
    Feature::new(fid::WRITE_PROTECTION, IO_CONTROLLERS, write_protection::get, write_protection::set)
        .of_blocks()
        .per_namespace()
        .needing(Capability::WriteProtection),
];

fn features(profile: Profile) -> impl Iterator<Item = &'static Feature> {
    FEATURES.iter().filter(move |feature| (feature.offered)(&profile))
}

/// Log 12h, for the command set of that kind.
pub fn effects(profile: Profile, kind: Kind) -> [u32; 256] {
    let mut entries = [0; 256];
    let offered = features(profile).filter(|feature| feature.needs.are_met(profile.settings));
    for feature in offered.filter(|feature| !feature.of_blocks || kind.has_blocks()) {
        entries[usize::from(feature.id)] = effect::SUPPORTED | feature.scope;
    }
    entries
}

/// The feature, and whether the command names one namespace.
fn find(context: ReadContext) -> Result<(&'static Feature, bool), Refusal> {
    let (id, nsid) = (context.command.get(FID) as u8, context.command.nsid());
    let feature = features(context.profile).find(|feature| feature.id == id);
    let feature = feature.ok_or_else(|| refuse!(INVALID_FIELD, FID, "this controller has no feature {id:02X}h"))?;
    feature.needs.check(context.profile.settings, INVALID_FIELD, FID)?;
    let named = ![0, BROADCAST].contains(&nsid);
    // Base §4.4.
    let takes_nsid = [effect::CONTROLLER_SCOPE, effect::NAMESPACE_SCOPE].contains(&feature.scope);
    ensure!(
        takes_nsid || nsid == 0,
        INVALID_FIELD,
        NSID,
        "feature {id:02X}h belongs to no controller and no namespace, so its NSID must be 0"
    );

    if named && feature.is_per_namespace() {
        let allocated = context.namespaces.active(nsid).map_err(|refusal| feature.blame_nsid(refusal))?;
        if feature.needs_path() {
            context.namespaces.check_path(allocated)?;
        }
    } else if named {
        context.namespaces.check_nsid(nsid)?;
    }
    Ok((feature, named))
}

pub fn get(context: &mut AdminContext) -> Result<Step, Refusal> {
    let (state, power) = (&context.state, &context.connection.power);
    let Reply { result, bytes, length } =
        read(context.reading(), &state.features, state.host_memory.attributes(), power)?;
    if length > 0 {
        context.bus.deliver(context.command, &bytes, length)?;
    }
    Ok(Step::Done(result.into()))
}

pub fn get_out_of_band(context: ReadContext) -> Result<Reply, Refusal> {
    let settings = lock(&context.controller.host_settings).clone();
    read(context, &settings.features, settings.host_memory, &settings.power)
}

fn read(
    context: ReadContext,
    current: &FeatureValues,
    host_memory: Option<Attributes>,
    power: &Mutex<Power>,
) -> Result<Reply, Refusal> {
    const CHANGEABLE: u32 = 0b100;
    const PER_NAMESPACE: u32 = 0b010;
    const SAVEABLE: u32 = 0b001;
    let ReadContext { command, profile, namespaces, subsystem, controller } = context;
    let (feature @ Feature { id, .. }, named) = find(context)?;
    // All namespaces can be set at once, but they have no one value to get (Base §4.4).
    let ambiguous = feature.is_per_namespace() && feature.saving != Saving::InGroup && !named && command.get(SEL) != 3;
    if ambiguous {
        let takes_no_broadcast = [fid::RESERVATION_MASK, fid::RESERVATION_PERSISTENCE].contains(id);
        let status =
            if takes_no_broadcast && command.nsid() == BROADCAST { INVALID_FIELD } else { INVALID_NAMESPACE_OR_FORMAT };
        return Err(feature.blame_nsid(refuse!(status, NSID, "feature {id:02X}h is read one namespace at a time")));
    }
    let values = match command.get(SEL) {
        0 => current,
        1 => &FeatureValues::default(),
        2 => &FeatureValues::from_saved(&lock(&controller.saved)),
        3 => {
            let bits = when(feature.is_per_namespace(), PER_NAMESPACE) | when(feature.can_be_saved(profile), SAVEABLE);
            return Ok(Reply { result: CHANGEABLE | bits, ..Reply::default() });
        }
        other => return Err(refuse!(INVALID_FIELD, SEL, "SEL {other} is reserved")),
    };
    let reply = Reply::default();
    let mut query = Query { command, values, profile, namespaces, subsystem, host_memory, power, reply };
    Ok(Reply { result: (feature.get)(&mut query)?, ..query.reply })
}

pub fn set(context: &mut AdminContext) -> Result<Step, Refusal> {
    let (feature @ Feature { id, .. }, named) = find(context.reading())?;
    let (command, namespaces, saves) = (context.command, context.namespaces, context.command.is_set(SV));
    let fits = !named || feature.is_per_namespace();
    ensure!(fits, FEATURE_NOT_NAMESPACE_SPECIFIC, NSID, "feature {id:02X}h is not one that each namespace has");
    let hint = if feature.saving == Saving::Never { "" } else { " unless the topology says saved_features = true" };
    ensure!(
        !saves || feature.can_be_saved(context.profile),
        FEATURE_NOT_SAVEABLE,
        SV,
        "feature {id:02X}h cannot be saved{hint}"
    );
    for allocated in namespaces.named(command.nsid()) {
        if saves || !named || namespaces.ana_state(allocated) == ana::State::PersistentLoss {
            namespaces.check_path(allocated)?;
        }
    }
    let saved = (saves && feature.saving == Saving::Preference).then(|| set_saved(context, feature)).transpose()?;
    let step = (feature.set)(context).map_err(|refusal| feature.blame_nsid(refusal))?;
    if let Some(saved) = saved {
        *lock(&context.controller.saved) = saved.saveable;
    }
    context.state.publish(context.connection);
    Ok(step)
}

/// What the saved values become by the command.
fn set_saved(context: &mut AdminContext, feature: &Feature) -> Result<FeatureValues, Refusal> {
    let saved = FeatureValues::from_saved(&lock(&context.controller.saved));
    let current = std::mem::replace(&mut context.state.features, saved);
    let outcome = (feature.set)(context);
    let saved = std::mem::replace(&mut context.state.features, current);
    outcome.map(|_| saved)
}
