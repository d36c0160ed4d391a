//! The topology: what a subsystem is made of, how files spell it, and how it may change.
//! All of it is data, fault rules included: nothing here opens an image or runs a command.
//!
//! May use: `reach`, `spec`, `util`.

mod capability;
mod census;
mod change;
mod creation;
mod document;
mod examples;
mod fault;
mod fault_rule;
mod file;
mod format;
mod hardware;
mod health;
mod keywords;
mod kinds;
mod namespace;
mod plain;
mod power_cut;
mod section;
mod text;
mod validate;

pub use capability::{Capabilities, Capability};
pub use census::{Census, differences};
pub use change::Change;
pub use examples::EXAMPLES;
pub use fault::FaultSpec;
pub use fault_rule::{Action, Damage, Failure, FaultRule, Patch};
pub use format::BlockFormat;
pub use hardware::Hardware;
pub use health::HealthChange;
pub use kinds::MEMORY_UNIT;
pub use namespace::{Atomics, Geometry, Name, NamespaceSpec, Placement, WriteCache, ZoneKeys};
pub use power_cut::{Keep, PowerCut};
#[cfg(any(test, fuzzing))]
pub use text::decode;
pub use text::read_text;
use validate::{Mistake, Place};

use crate::reach::{Association, Style};
use imbl::{OrdMap, OrdSet};
use serde::Serialize;

pub const MAX_NAMESPACES: u32 = 4096;
pub const MAX_ASSOCIATIONS: usize = 65_535;
/// Groups in associations, added up over all associations.
pub const MAX_MEMBERSHIPS: usize = 1 << 20;
pub const MAX_CONTROLLERS: usize = 64;
pub const MAX_ANA_GROUPS: u32 = 128;
pub const MAX_FAULTS: usize = 256;
pub const MAX_FILE_BYTES: usize = 16 << 20;

/// A clone is cheap, and shares all that is not changed afterwards.
#[derive(Clone, Debug, PartialEq)]
pub struct Topology {
    pub settings: Settings,
    pub namespaces: OrdMap<u32, NamespaceSpec>,
    pub associations: OrdMap<u32, Association>,
    /// A controller's ID is its place here, plus one.
    pub controllers: Vec<ControllerSpec>,
    pub faults: Vec<FaultSpec>,
}

/// The `[subsystem]` table.
#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub nqn: Option<String>,
    pub serial: Option<String>,
    pub model: String,
    pub pci_id: (u16, u16),
    pub msix: bool,
    /// Whether copy formats work without the host enabling them.
    pub copy_formats_always: bool,
    pub fixed_group_ids: bool,
    pub capacity: Option<u64>,
    pub new_namespace_group: Option<u32>,
    pub max_nsid: u32,
    pub max_transfer: usize,
    pub reachability: bool,
    pub index_offsets: bool,
    pub style: Style,
    pub capabilities: Capabilities,
    /// In bytes.
    pub reclaim_unit_size: u64,
    pub hardware: Hardware,
}

impl Settings {
    #[inline]
    pub fn has(&self, capability: Capability) -> bool {
        self.capabilities.has(capability)
    }

    /// `max_transfer` as Identify gives it.
    pub fn mdts(&self) -> u8 {
        (self.max_transfer / crate::spec::PAGE).ilog2() as u8
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct ControllerSpec {
    pub name: String,
    pub kind: ControllerKind,
    pub namespaces: OrdSet<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum ControllerKind {
    Io,
    Admin,
}

impl Topology {
    /// The place in `controllers` of the one called `name`.
    pub fn controller(&self, name: &str) -> Result<usize, String> {
        self.controllers.iter().position(|controller| controller.name == name).ok_or_else(|| {
            let names: Vec<&str> = self.controllers.iter().map(|controller| controller.name.as_str()).collect();
            format!("there is no controller {name:?}; there is {}", names.join(", "))
        })
    }

    /// The NSIDs attached to a controller, each with its group.
    pub fn attached(&self, controller: usize) -> impl Iterator<Item = (u32, u32)> {
        self.controllers[controller].namespaces.iter().map(|nsid| (*nsid, self.namespaces[nsid].group))
    }
}
