//! The I/O command sets. Each has a folder, and a line in [`COMMAND_SETS`].

pub mod compute;
mod copier;
mod copy;
pub mod memory;
pub mod nvm;
mod transfer;
mod zero;

use crate::admin::{self, AdminCommand, Log};
use crate::controller::{Link, one_nsid};
use crate::diagnostics::{Refusal, refuse};
use crate::dma::Bus;
use crate::faults::Failure;
use crate::queue::{Lane, Request, Step};
use crate::storage::{Manner, Store};
use crate::subsystem::{Namespace, Slot, Snapshot, Tally};
use crate::topology::{Mistake, NamespaceSpec, Place, Settings};
use crate::wire::command::OPCODE;
use crate::wire::status::{self, INVALID_OPCODE};
use crate::wire::{BROADCAST, Command, Op, Status};
use std::any::Any;
use std::fmt;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::{Ordering, fence};
use transfer::transfer;
use zero::zero;

/// The first is the default kind of namespace, and the only set that CC.CSS = 000b enables.
pub static COMMAND_SETS: [&CommandSet; 3] = [&nvm::SET, &memory::SET, &compute::SET];

/// The most bytes that a polling thread moves or clears for one command; more go to a worker.
const INLINE_BYTES: u64 = 256 << 10;

pub struct CommandSet {
    pub csi: u8,
    /// The `kind` of its namespaces in a topology.
    pub kind_name: &'static str,
    pub supported: fn(&Settings) -> bool,
    pub validate: fn(Place, &NamespaceSpec, &Settings) -> Result<(), Mistake>,
    pub new_state: fn() -> Arc<dyn Any + Send + Sync>,
    pub io: &'static [IoCommand],
    pub admin: &'static [AdminCommand],
    pub logs: &'static [Log],
    pub statuses: &'static [(Status, &'static str)],
    /// CNS 06h, and CNS 05h for one namespace or for all.
    pub identify_controller: fn() -> Vec<u8>,
    pub identify_namespace: fn(Option<&Namespace>) -> Vec<u8>,
    /// Whether a command touches any of these blocks of its namespace, for fault rules.
    pub touches: fn(&Namespace, &Command, &mut Bus, &RangeInclusive<u64>) -> bool,
}

type Handler = fn(&mut Io) -> Result<Step, Refusal>;

pub struct IoCommand {
    pub op: &'static Op,
    run: Handler,
    /// Whether it changes the namespace's data.
    pub writes: bool,
    /// Its bits of ONCS.
    pub oncs: u16,
}

impl IoCommand {
    const fn reading(op: &'static Op, run: Handler, oncs: u16) -> Self {
        Self { op, run, writes: false, oncs }
    }

    const fn writing(op: &'static Op, run: Handler, oncs: u16) -> Self {
        Self { op, run, writes: true, oncs }
    }
}

/// What an I/O command's handler has to work with.
pub struct Io<'a> {
    command: &'a Command,
    slot: &'a Slot,
    namespace: &'a Namespace,
    snapshot: &'a Snapshot,
    link: &'a Link,
    bus: &'a mut Bus,
    tally: &'a mut Tally,
    fail_at: Option<(u8, Failure)>,
    synced: bool,
}

/// How a polling thread may claim a store, if it may touch it at all. Whoever hands a store to
/// another thread clones it, so with one polling thread and no clone, there is nobody to meet.
#[inline]
fn manner(link: &Link, store: &Arc<Store>) -> Option<Manner<'static>> {
    let alone = link.options.threads == 1 && Arc::strong_count(store) == 1;
    fence(Ordering::Acquire);
    (!store.is_image()).then_some(if alone { Manner::Alone } else { Manner::Try })
}

/// A kind of namespace: a place in [`COMMAND_SETS`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Kind(usize);

impl Kind {
    pub fn of(set: &CommandSet) -> Self {
        Self(COMMAND_SETS.iter().position(|it| it.csi == set.csi).unwrap_or_default())
    }

    #[inline]
    pub fn set(self) -> &'static CommandSet {
        COMMAND_SETS[self.0]
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.set().kind_name)
    }
}

#[inline]
pub fn execute(lane: &mut Lane, request: &mut Request) -> Result<Step, Refusal> {
    let (link, snapshot, command) = (&*lane.link, &*lane.snapshot, &request.command);
    let (opcode, nsid) = (command.opcode(), command.nsid());
    if opcode == nvm::wire::FLUSH.code && nsid == BROADCAST {
        return Step::after_sync(snapshot.syncers(link.index), Ok(0));
    }
    let slot = link.active(snapshot, one_nsid(command)?)?;
    let namespace = &*slot.namespace;
    let found = namespace.kind.set().io.iter().find(|it| it.op.code == opcode);
    let found = found.ok_or_else(|| {
        refuse!(INVALID_OPCODE, OPCODE, "a {} namespace has no command {opcode:02X}h", namespace.kind)
    })?;
    if found.writes && namespace.read_only && !nvm::only_hints(command) {
        namespace.check_writable()?;
    }
    if let Some(syncer) = namespace.store.syncer().filter(|_| found.writes) {
        link.port().will_write(syncer);
    }
    (found.run)(&mut Io {
        command,
        slot,
        namespace,
        snapshot,
        link,
        bus: &mut lane.bus,
        tally: &mut request.tally,
        fail_at: request.fail_at,
        synced: request.synced,
    })
}

fn admin_ops() -> impl Iterator<Item = &'static Op> {
    admin::COMMANDS.iter().chain(COMMAND_SETS.iter().flat_map(|set| set.admin)).map(|it| it.op)
}

/// Every command, and whether it is an admin command.
pub fn ops() -> impl Iterator<Item = (bool, &'static Op)> {
    admin_ops().map(|op| (true, op)).chain(COMMAND_SETS.iter().flat_map(|set| set.io).map(|it| (false, it.op)))
}

/// What an opcode means on the admin queue, or for a namespace of that kind.
pub fn op(admin: bool, kind: Kind, code: u8) -> Option<&'static Op> {
    if admin {
        admin_ops().find(|it| it.code == code)
    } else {
        kind.set().io.iter().map(|it| it.op).find(|it| it.code == code)
    }
}

/// Such as `namespace-not-reachable`.
pub fn status_name(status: Status) -> String {
    let mut known = status::STATUS_NAMES.iter().chain(COMMAND_SETS.iter().flat_map(|set| set.statuses));
    known.find(|it| it.0 == status).map_or("unknown-status".into(), |it| crate::topology::value::fold(it.1))
}

/// For kinds of namespace that take neither a file nor a block size.
fn validate_blockless(place: Place, spec: &NamespaceSpec) -> Result<(), Mistake> {
    let given = [
        ("file", spec.file.is_some()),
        ("block_size", spec.block_size.is_some()),
        ("read_only", spec.read_only),
        ("format", spec.raw),
    ];
    given.into_iter().try_for_each(|(key, given)| {
        place.check(!given, key, format_args!("is a {} namespace, which takes no {key}", spec.kind))
    })
}
