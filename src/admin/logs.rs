//! Get Log Page (Base §5.2.12): the table of logs, and the one routine that slices them all.

use super::{EVERYWHERE, Offered, features, offered, supported_sets};
use crate::controller::{Controller, Link};
use crate::diagnostics::{Refusal, ensure, refuse};
use crate::queue::Step;
use crate::reach::Page;
use crate::sets::CommandSet;
use crate::subsystem::Events;
use crate::threads::lock;
use crate::wire::admin::*;
use crate::wire::command::NSID;
use crate::wire::identify::LIST_LENGTH;
use crate::wire::logs::{Effects, Firmware, Health, effect, lid};
use crate::wire::reachability::SHORT_FORM;
use crate::wire::status::*;
use crate::wire::{BROADCAST, Command, PAGE};
use std::sync::atomic::Ordering::Relaxed;
use zerocopy::{Immutable, IntoBytes};

pub struct LogRequest<'a> {
    pub controller: &'a Controller,
    pub command: &'a Command,
    events: &'a Events,
    set: &'static CommandSet,
}

/// A whole log page.
#[derive(Default)]
pub struct Contents {
    bytes: Vec<u8>,
    /// The byte offset of each index, and the change count, in a log that has them.
    indexes: Vec<usize>,
    change_count: Option<u64>,
}

impl Contents {
    pub fn of<T: IntoBytes + Immutable + ?Sized>(value: &T) -> Result<Self, Refusal> {
        Ok(Self { bytes: value.as_bytes().into(), ..Self::default() })
    }
}

type Reader = fn(&LogRequest) -> Result<Contents, Refusal>;

pub struct Log {
    id: u8,
    read: Reader,
    offered: Offered,
    indexed: Offered,
    /// Whether the NSID names a namespace; the reader then checks it.
    of_namespace: bool,
    /// Whether each command set has a page of its own, which the CSI selects.
    per_set: bool,
}

impl Log {
    const fn new(id: u8, read: Reader) -> Self {
        Self { id, read, offered: EVERYWHERE, indexed: |_| false, of_namespace: false, per_set: false }
    }

    const fn per_set(id: u8, read: Reader) -> Self {
        Self { per_set: true, ..Self::new(id, read) }
    }

    const fn reachability(id: u8, read: Reader) -> Self {
        Self {
            offered: Link::has_reachability,
            indexed: |link| link.subsystem.settings.index_offsets,
            ..Self::new(id, read)
        }
    }

    pub const fn of_namespace(id: u8, read: Reader) -> Self {
        Self { of_namespace: true, ..Self::new(id, read) }
    }
}

const LOGS: &[Log] = &[
    Log::per_set(lid::SUPPORTED, supported),
    Log::new(lid::ERRORS, |it| Contents::of(&it.controller.link.port().health.errors())),
    Log::new(lid::HEALTH, health),
    Log::new(lid::FIRMWARE, |_| {
        Contents::of(&Firmware { active_slot: 1, slot1: super::identify::firmware_revision(), ..Firmware::default() })
    }),
    Log::new(lid::CHANGED_NAMESPACES, changed_namespaces),
    Log::per_set(lid::EFFECTS, effects),
    Log::per_set(lid::FEATURE_EFFECTS, |it| Contents::of(&features::effects(&it.controller.link, it.set))),
    // No management command comes by way of the admin queue, so every entry is zero.
    Log::new(lid::MI_EFFECTS, |_| Contents::of(&[0u8; PAGE])),
    Log::reachability(lid::GROUPS, |it| reachability(&it.events.groups, it.command)),
    Log::reachability(lid::ASSOCIATIONS, |it| reachability(&it.events.associations, it.command)),
];

fn logs(link: &Link, set: &'static CommandSet) -> impl Iterator<Item = &'static Log> {
    LOGS.iter().chain(set.logs).filter(|it| (it.offered)(link))
}

pub fn get(controller: &mut Controller, command: &Command) -> Result<Step, Refusal> {
    let (link, id, nsid) = (controller.link.clone(), command.get(LID) as u8, command.nsid());
    // The CSI counts only when CC.CSS enables every command set, and only for a log that uses it.
    let common = LOGS.iter().any(|it| it.id == id && !it.per_set);
    let csi = if link.all_sets.load(Relaxed) && !common { command.get(LOG_CSI) as u8 } else { 0 };
    let set = supported_sets(&link).find(|it| it.csi == csi);
    let set =
        set.ok_or_else(|| refuse!(COMMAND_SET_NOT_SUPPORTED, LOG_CSI, "command set {csi:02X}h is not supported"))?;
    let Some(log) = logs(&link, set).find(|it| it.id == id) else {
        let why = match id {
            lid::GROUPS | lid::ASSOCIATIONS if link.port().is_io() => "the topology says reachability = false",
            lid::GROUPS | lid::ASSOCIATIONS => "it is prohibited on an administrative controller",
            _ => "it is not supported",
        };
        return Err(refuse!(INVALID_LOG_PAGE, LID, "there is no log {id:02X}h: {why}"));
    };
    ensure!(
        log.of_namespace || [0, BROADCAST].contains(&nsid),
        INVALID_FIELD,
        NSID,
        "log {id:02X}h is not about one namespace"
    );
    let length = ((command.get(NUMDU) << 16 | command.get(NUMDL)) + 1) * 4;
    controller.lane.bus.within_limit(length).map_err(|it| it.at(NUMDL))?;

    // Held until the event is cleared, or a change in between would lose its notice.
    let mut events = lock(&link.port().events);
    let contents = (log.read)(&LogRequest { controller, command, events: &events, set })?;
    let start = start(command, &contents, (log.indexed)(&link))?;
    controller.lane.bus.deliver(command, &contents.bytes[start..], length)?;
    contents.change_count.into_iter().for_each(|count| controller.habits.log_read(id, start == 0, count));
    // RAE retains the notice, not the list. A host that reads in pieces keeps the list until its last entry.
    let listed = size_of::<u32>() * events.changed_namespaces.len().min(LIST_LENGTH);
    if id == lid::CHANGED_NAMESPACES && (!command.is_set(RAE) || start + length as usize >= listed) {
        events.changed_namespaces.clear();
    }
    if !command.is_set(RAE) {
        events.clear(id);
    }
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

fn supported(request: &LogRequest) -> Result<Contents, Refusal> {
    let (link, mut entries) = (&request.controller.link, [0u32; 256]);
    for log in logs(link, request.set) {
        entries[usize::from(log.id)] = effect::SUPPORTED | if (log.indexed)(link) { effect::INDEX_OFFSET } else { 0 };
    }
    Contents::of(&entries)
}

fn health(request: &LogRequest) -> Result<Contents, Refusal> {
    Contents::of(&Health {
        critical_warning: if request.controller.state.features.temperature_warning() {
            enable::TEMPERATURE as u8
        } else {
            0
        },
        temperature: features::KELVINS.to_le_bytes(),
        spare: 100,
        spare_threshold: 10,
        ..request.controller.link.port().health.log()
    })
}

fn changed_namespaces(request: &LogRequest) -> Result<Contents, Refusal> {
    let changed = &request.events.changed_namespaces;
    let mut list: Vec<u32> =
        if changed.len() > LIST_LENGTH { vec![BROADCAST] } else { changed.iter().copied().collect() };
    list.resize(LIST_LENGTH, 0);
    Contents::of(list.as_slice())
}

fn effects(request: &LogRequest) -> Result<Contents, Refusal> {
    let (link, mut effects) = (&request.controller.link, Effects::default());
    for command in offered(link, [request.set].into_iter()) {
        effects.admin[usize::from(command.op.code)] = effect::SUPPORTED | command.effects;
    }
    for command in request.set.io.iter().filter(|_| link.port().is_io()) {
        effects.io[usize::from(command.op.code)] =
            effect::SUPPORTED | if command.writes { effect::DATA_CHANGE } else { 0 };
    }
    Contents::of(&effects)
}

fn reachability(page: &Page, command: &Command) -> Result<Contents, Refusal> {
    let (bytes, indexes) = page.encode(command.get(LSP) as u8 & SHORT_FORM != 0);
    Ok(Contents { bytes, indexes, change_count: Some(page.change_count()) })
}
