//! The Identify command (Base §5.2.13).

use super::features::{CRITICAL_KELVINS, WARNING_KELVINS};
use super::{MAX_EVENT_REQUESTS, offered, supported_sets};
use crate::controller::{Controller, Link, one_nsid};
use crate::diagnostics::{Refusal, ensure, refuse};
use crate::queue::Step;
use crate::sets::{CommandSet, Kind, nvm};
use crate::subsystem::{ERROR_ENTRIES, Slot, Snapshot};
use crate::wire::admin::{CNS, CNTID, CSI};
use crate::wire::command::NSID;
use crate::wire::identify::{Controller as Id, ControllerList, Descriptor, Independent, LIST_LENGTH, cns};
use crate::wire::registers::{Cc, VERSION};
use crate::wire::status::*;
use crate::wire::{BROADCAST, Command, PAGE, padded};
use zerocopy::IntoBytes;

pub fn firmware_revision() -> [u8; 8] {
    padded(env!("CARGO_PKG_VERSION"), b' ')
}

pub fn identify(controller: &mut Controller, command: &Command) -> Result<Step, Refusal> {
    let bytes = Query { link: &controller.link, snapshot: &controller.lane.snapshot, command }.answer()?;
    controller.lane.bus.deliver(command, &bytes, PAGE as u64)?;
    // Only an inactive namespace is described by nothing.
    if command.get(CNS) as u8 == cns::NAMESPACE && bytes.is_empty() {
        controller.habits.identified_inactive(&controller.link, command.nsid());
    }
    Step::DONE
}

struct Query<'a> {
    link: &'a Link,
    snapshot: &'a Snapshot,
    command: &'a Command,
}

/// Which namespaces a CNS is about.
#[derive(Clone, Copy, PartialEq)]
enum Among {
    Active,
    Allocated,
}

impl Query<'_> {
    /// What the answer lacks of a page is zeros.
    fn answer(&self) -> Result<Vec<u8>, Refusal> {
        use Among::*;
        let wanted = self.command.get(CNS) as u8;
        if [cns::CONTROLLER, cns::SET_CONTROLLER, cns::CONTROLLERS, cns::COMMAND_SETS].contains(&wanted) {
            super::no_nsid(self.command)?;
        }
        match wanted {
            cns::CONTROLLER => Ok(self.controller().as_bytes().into()),
            cns::NAMESPACE => self.describe(Active, nvm::identify_namespace),
            cns::ALLOCATED_NAMESPACE => self.describe(Allocated, nvm::identify_namespace),
            cns::INDEPENDENT => self.describe(Active, |slot| Ok(self.independent(slot))),
            cns::ALLOCATED_INDEPENDENT => self.describe(Allocated, |slot| Ok(self.independent(slot))),
            cns::SET_NAMESPACE => self.describe_in_set(Active),
            cns::SET_ALLOCATED_NAMESPACE => self.describe_in_set(Allocated),
            cns::SET_CONTROLLER => Ok((self.set()?.identify_controller)()),
            cns::ACTIVE_LIST => self.list(Active, None),
            cns::ALLOCATED_LIST => self.list(Allocated, None),
            cns::SET_ACTIVE_LIST => self.list(Active, Some(self.enabled_set()?)),
            cns::SET_ALLOCATED_LIST => self.list(Allocated, Some(self.set()?)),
            cns::DESCRIPTORS => self.descriptors(),
            cns::CONTROLLERS => Ok(self.controllers(|_| true)),
            cns::ATTACHED_CONTROLLERS => {
                let slot = self.link.allocated(self.snapshot, one_nsid(self.command)?)?;
                Ok(self.controllers(|index| slot.is_attached(index)))
            }
            cns::COMMAND_SETS => self.command_sets(),
            other => Err(refuse!(INVALID_FIELD, CNS, "CNS {other:02X}h is not supported")),
        }
    }

    fn set(&self) -> Result<&'static CommandSet, Refusal> {
        let csi = self.command.get(CSI) as u8;
        supported_sets(self.link)
            .find(|it| it.csi == csi)
            .ok_or_else(|| refuse!(INVALID_FIELD, CSI, "command set {csi:02X}h is not supported"))
    }

    fn enabled_set(&self) -> Result<&'static CommandSet, Refusal> {
        let set = self.set()?;
        ensure!(
            self.link.enables(Kind::of(set)),
            INVALID_FIELD,
            CSI,
            "CC.CSS does not enable command set {:02X}h",
            set.csi
        );
        Ok(set)
    }

    fn lookup(&self, among: Among, nsid: u32) -> Option<&Slot> {
        if among == Among::Active { self.link.find(self.snapshot, nsid) } else { self.snapshot.slot(nsid) }
    }

    fn find(&self, among: Among) -> Result<Option<&Slot>, Refusal> {
        self.link.check_nsid(self.command.nsid())?;
        Ok(self.lookup(among, self.command.nsid()))
    }

    /// `describe` is given no namespace for the broadcast NSID, which asks what all have in common.
    fn describe(
        &self,
        among: Among,
        describe: impl Fn(Option<&Slot>) -> Result<Vec<u8>, Refusal>,
    ) -> Result<Vec<u8>, Refusal> {
        if among == Among::Active && self.command.nsid() == BROADCAST {
            return describe(None);
        }
        self.find(among)?.map_or(Ok(Vec::new()), |slot| describe(Some(slot)))
    }

    fn describe_in_set(&self, among: Among) -> Result<Vec<u8>, Refusal> {
        let set = self.set()?;
        self.describe(among, |slot| {
            let namespace = slot.map(|it| &*it.namespace);
            if let Some(other) = namespace.filter(|it| it.kind != Kind::of(set)) {
                return Err(refuse!(INVALID_FIELD, CSI, "namespace {} is a {} namespace", other.id, other.kind));
            }
            Ok((set.identify_namespace)(namespace))
        })
    }

    fn independent(&self, slot: Option<&Slot>) -> Vec<u8> {
        let Some(Slot { namespace, group, .. }) = slot else { return Vec::new() };
        let independent = Independent {
            nsfeat: if namespace.store.is_image() { 0 } else { Independent::NSFEAT_NO_WRITE_CACHE },
            nmic: namespace.shared.into(),
            nsattr: namespace.read_only.into(),
            nstat: Independent::NSTAT_READY,
            rgrpid: if self.link.has_reachability() { *group } else { 0 },
            ..Independent::default()
        };
        independent.as_bytes().into()
    }

    fn list(&self, among: Among, set: Option<&'static CommandSet>) -> Result<Vec<u8>, Refusal> {
        let after = self.command.nsid();
        ensure!(after < BROADCAST - 1, INVALID_NAMESPACE_OR_FORMAT, NSID, "no NSID can follow {after:#x}");
        let slots = (after + 1..=self.link.subsystem.settings.max_nsid).filter_map(|nsid| self.lookup(among, nsid));
        let chosen = slots.map(|it| &it.namespace).filter(|it| set.is_none_or(|set| it.kind == Kind::of(set)));
        Ok(chosen.take(LIST_LENGTH).flat_map(|it| it.id.to_le_bytes()).collect())
    }

    fn descriptors(&self) -> Result<Vec<u8>, Refusal> {
        let namespace = &self.link.active(self.snapshot, self.command.nsid())?.namespace;
        let entry = |kind, value: &[u8]| {
            [Descriptor { kind, length: value.len() as u8, _reserved: 0 }.as_bytes(), value].concat()
        };
        Ok([entry(Descriptor::UUID, &namespace.uuid), entry(Descriptor::CSI, &[namespace.kind.set().csi])].concat())
    }

    /// The I/O controllers from CNTID on, as far as `wanted` takes them.
    fn controllers(&self, wanted: impl Fn(usize) -> bool) -> Vec<u8> {
        let mut list = ControllerList::default();
        let ports = self.link.subsystem.ports.iter().filter(|it| it.is_io() && wanted(it.index));
        for id in ports.map(|it| it.id()).filter(|&id| u64::from(id) >= self.command.get(CNTID)) {
            list.ids[usize::from(list.count)] = id;
            list.count += 1;
        }
        list.as_bytes().into()
    }

    /// One combination: all of them.
    fn command_sets(&self) -> Result<Vec<u8>, Refusal> {
        let id = self.command.get(CNTID) as u16;
        let port = if id == u16::MAX {
            Some(self.link.port())
        } else {
            self.link.subsystem.ports.iter().find(|it| it.id() == id)
        };
        let port = port.ok_or_else(|| refuse!(INVALID_FIELD, CNTID, "there is no controller {id}"))?;
        let sets = supported_sets(self.link).filter(|_| port.is_io());
        Ok(sets.map(|set| 1u64 << set.csi).sum::<u64>().to_le_bytes().into())
    }

    fn controller(&self) -> Id {
        let (link, subsystem, port) = (self.link, &self.link.subsystem, self.link.port());
        let (settings, io, reachability) = (&subsystem.settings, port.is_io(), link.has_reachability());
        let io_commands = supported_sets(link).flat_map(|set| set.io).filter(|_| io);
        fn when<T: Default>(condition: bool, value: T) -> T {
            if condition { value } else { T::default() }
        }
        Id {
            vid: settings.pci_id.0,
            ssvid: settings.pci_id.0,
            sn: padded(&subsystem.identity.serial, b' '),
            mn: padded(&settings.model, b' '),
            fr: firmware_revision(),
            rab: super::features::BURST_SHIFT,
            cmic: when(subsystem.ports.len() > 1, Id::CMIC_MULTIPLE_CONTROLLERS),
            mdts: (settings.max_transfer / PAGE).ilog2() as u8,
            cntlid: port.id(),
            ver: VERSION,
            oaes: Id::OAES_NAMESPACE_ATTRIBUTE | when(reachability, Id::OAES_REACHABILITY),
            bpcap: when(io, Id::BPCAP_NO_RPMB),
            cntrltype: if io { Id::TYPE_IO } else { Id::TYPE_ADMIN },
            crcap: when(reachability, Id::CRCAP_SUPPORTED | when(settings.fixed_group_ids, Id::CRCAP_FIXED_GROUP_IDS)),
            oacs: offered(link, supported_sets(link)).fold(0, |bits, it| bits | it.oacs),
            acl: 3,
            aerl: MAX_EVENT_REQUESTS as u8 - 1,
            frmw: Id::FRMW_ONE_FIXED_SLOT,
            lpa: Id::LPA,
            elpe: ERROR_ENTRIES as u8 - 1,
            avscc: link.options.guest_control.into(),
            wctemp: WARNING_KELVINS,
            cctemp: CRITICAL_KELVINS,
            tnvmcap: u128::from(self.snapshot.capacity).to_le_bytes(),
            unvmcap: u128::from(self.snapshot.capacity - self.snapshot.used()).to_le_bytes(),
            sqes: Cc::SQES << 4 | Cc::SQES,
            cqes: Cc::CQES << 4 | Cc::CQES,
            nn: settings.max_nsid,
            oncs: io_commands.fold(Id::ONCS_SAVE_AND_SELECT, |bits, it| bits | it.oncs),
            vwc: when(io, Id::VWC),
            ocfs: when(io, nvm::COPY_FORMATS),
            sgls: when(io, Id::SGLS),
            subnqn: padded(&subsystem.identity.nqn, 0),
            signature: Id::SIGNATURE,
            control: link.options.guest_control.into(),
            ..Id::default()
        }
    }
}
