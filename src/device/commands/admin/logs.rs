//! Get Log Page (Base §5.2.12): the table of logs, and the one routine that slices them all.

use super::identify::firmware_revision;
use super::{features, offered, placement};
use crate::device::commands::context::{AdminContext, CommandSet, Contents, KELVINS, Log, LogContext, Profile};
use crate::device::commands::sets;
use crate::device::diagnostics::{Refusal, ensure, refuse};
use crate::device::queue::Step;
use crate::device::subsystem::Events;
use crate::reach::Page;
use crate::spec::admin::*;
use crate::spec::command::NSID;
use crate::spec::identify::LIST_LENGTH;
use crate::spec::logs::{Effects, Firmware, Health, effect, lid};
use crate::spec::reachability::SHORT_FORM;
use crate::spec::status::*;
use crate::spec::{BROADCAST, Command, PAGE};
use crate::topology::Capability::Placement;
use crate::util::threads::lock;

const LOGS: &[Log] = &[
    Log::per_set(lid::SUPPORTED, supported),
    Log::new(lid::ERRORS, |context| Contents::of(&context.health.errors())),
    Log::new(lid::HEALTH, health),
    Log::new(lid::FIRMWARE, firmware),
    Log { after: after_changed_namespaces, ..Log::new(lid::CHANGED_NAMESPACES, changed_namespaces) },
    Log::per_set(lid::EFFECTS, effects),
    Log::per_set(lid::FEATURE_EFFECTS, |context| Contents::of(&features::effects(context.profile, context.set.kind))),
    // No management command comes by way of the admin queue, so every entry is zero.
    Log::new(lid::MI_EFFECTS, |_| Contents::of(&[0u8; PAGE])),
    Log::reachability(lid::GROUPS, |context| reachability(&context.events.groups, context.command)),
    Log::reachability(lid::ASSOCIATIONS, |context| reachability(&context.events.associations, context.command)),
    Log::new(lid::ENDURANCE_GROUP, placement::endurance).needing(Placement),
    // No endurance group ever has a critical warning, so the count of those that do is 0.
    Log::new(lid::ENDURANCE_GROUP_EVENTS, |_| Contents::of(&0u64)).needing(Placement),
    Log::new(lid::PLACEMENT_CONFIGURATIONS, placement::configurations).needing(Placement),
    Log::of_namespace(lid::HANDLE_USAGE, placement::handle_usage).needing(Placement),
    Log::of_namespace(lid::PLACEMENT_STATISTICS, placement::statistics).needing(Placement),
    Log::of_namespace(lid::PLACEMENT_EVENTS, placement::events).needing(Placement),
];

/// The Base logs and those of `set`, as far as this kind of controller can have them.
fn logs(profile: Profile, set: &'static CommandSet) -> impl Iterator<Item = &'static Log> {
    LOGS.iter().chain(sets::with_base(set).flat_map(|set| set.logs)).filter(move |log| (log.offered)(&profile))
}

/// The log that the command asks for, and the command set whose page it is.
fn find(context: &AdminContext) -> Result<(&'static Log, &'static CommandSet), Refusal> {
    let (command, profile, id) = (context.command, context.profile, context.command.get(LID) as u8);
    // The CSI counts only when CC.CSS enables every command set, and only for a log that uses it.
    let common = LOGS.iter().any(|log| log.id == id && !log.per_set);
    let csi = if context.namespaces.all_sets && !common { command.get(LOG_CSI) as u8 } else { 0 };
    let Some(set) = sets::supported(profile.settings).find(|set| set.kind.csi() == csi) else {
        return Err(refuse!(COMMAND_SET_NOT_SUPPORTED, LOG_CSI, "command set {csi:02X}h is not supported"));
    };
    let Some(log) = logs(profile, set).find(|log| log.id == id) else {
        let why = match id {
            lid::GROUPS | lid::ASSOCIATIONS if profile.is_io => "the topology says reachability = false",
            lid::GROUPS | lid::ASSOCIATIONS => "it is prohibited on an administrative controller",
            _ => "it is not supported",
        };
        return Err(refuse!(INVALID_LOG_PAGE, LID, "there is no log {id:02X}h: {why}"));
    };
    log.needs.check(profile.settings, INVALID_LOG_PAGE, LID)?;
    let nsid_fits = log.of_namespace || [0, BROADCAST].contains(&command.nsid());
    ensure!(nsid_fits, INVALID_FIELD, NSID, "log {id:02X}h is not about one namespace");
    Ok((log, set))
}

pub fn get(context: &mut AdminContext) -> Result<Step, Refusal> {
    let &mut AdminContext { command, profile, namespaces, subsystem, controller, .. } = context;
    let (log, set) = find(context)?;
    let length = ((command.get(NUMDU) << 16 | command.get(NUMDL)) + 1) * 4;
    context.bus.within_limit(length).map_err(|refusal| refusal.at(NUMDL))?;

    // Held until the event is cleared, or a change in between would lose its notice.
    let mut events = lock(&controller.events);
    let (features, health) = (&context.state.features, &controller.health);
    let contents =
        (log.read)(&LogContext { command, profile, namespaces, subsystem, health, events: &events, features, set })?;
    let start = start(command, &contents, (log.indexed)(&profile))?;
    context.bus.deliver(command, &contents.bytes[start..], length)?;
    if let Some(count) = contents.change_count {
        context.state.sequences.log_read(log.id, start == 0, count);
    }
    if !command.is_set(RAE) {
        events.clear(log.id);
    }
    (log.after)(&mut events, command, contents.bytes, start + length as usize);
    Step::DONE
}

/// The byte at which the host wants to begin.
fn start(command: &Command, contents: &Contents, indexed: bool) -> Result<usize, Refusal> {
    let (offset, size) = (command.get(LPO) as usize, contents.bytes.len());
    if command.is_set(OT) {
        ensure!(indexed, INVALID_FIELD, OT, "this log has no index offsets");
        let count = contents.indexes.len().saturating_sub(1);
        return contents
            .indexes
            .get(offset)
            .copied()
            .ok_or_else(|| refuse!(INVALID_FIELD, LPO, "index {offset} is past the log's {count} descriptors"));
    }
    ensure!(offset.is_multiple_of(4), INVALID_FIELD, LPO, "offset {offset} is not a multiple of 4");
    ensure!(offset <= size, INVALID_FIELD, LPO, "offset {offset} is past the log's {size} bytes");
    Ok(offset)
}

fn supported(context: &LogContext) -> Result<Contents, Refusal> {
    let (profile, mut entries) = (context.profile, [0u32; 256]);
    for log in logs(profile, context.set).filter(|log| log.needs.are_met(profile.settings)) {
        entries[usize::from(log.id)] =
            effect::SUPPORTED | if (log.indexed)(&profile) { effect::INDEX_OFFSET } else { 0 };
    }
    Contents::of(&entries)
}

fn health(context: &LogContext) -> Result<Contents, Refusal> {
    Contents::of(&Health {
        critical_warning: if context.features.temperature_warning() { enable::TEMPERATURE as u8 } else { 0 },
        temperature: KELVINS.to_le_bytes(),
        spare: 100,
        spare_threshold: 10,
        ..context.health.log()
    })
}

fn firmware(_: &LogContext) -> Result<Contents, Refusal> {
    Contents::of(&Firmware { active_slot: 1, slot1: firmware_revision(), ..Firmware::default() })
}

fn changed_namespaces(context: &LogContext) -> Result<Contents, Refusal> {
    let changed = &context.events.changed_namespaces;
    let mut list: Vec<u32> =
        if changed.len() > LIST_LENGTH { vec![BROADCAST] } else { changed.iter().copied().collect() };
    list.resize(LIST_LENGTH, 0);
    Contents::of(list.as_slice())
}

/// RAE retains the notice, not the list. A host that reads in pieces keeps the list until its last entry.
fn after_changed_namespaces(events: &mut Events, command: &Command, _: Vec<u8>, end: usize) {
    if !command.is_set(RAE) || end >= size_of::<u32>() * events.changed_namespaces.len().min(LIST_LENGTH) {
        events.changed_namespaces.clear();
    }
}

fn effects(context: &LogContext) -> Result<Contents, Refusal> {
    let (profile, mut effects) = (context.profile, Effects::default());
    for command in offered(profile, sets::with_base(context.set)) {
        effects.admin[usize::from(command.op.code)] = effect::SUPPORTED | command.effects;
    }
    let commands = sets::with_base(context.set).flat_map(|set| set.io);
    for command in commands.filter(|command| profile.is_io && command.needs.are_met(profile.settings)) {
        effects.io[usize::from(command.op.code)] =
            effect::SUPPORTED | if command.writes { effect::DATA_CHANGE } else { 0 };
    }
    Contents::of(&effects)
}

fn reachability(page: &Page, command: &Command) -> Result<Contents, Refusal> {
    let (bytes, indexes) = page.encode(command.get(LSP) as u8 & SHORT_FORM != 0);
    Ok(Contents { bytes, indexes, change_count: Some(page.change_count()) })
}
