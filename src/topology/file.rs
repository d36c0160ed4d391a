//! The topology file's tables and keys.

use super::document::{self, Table};
use super::format::FormatKeys;
use super::section::{Located, Section};
use super::text::Lines;
use super::*;
use crate::reach::Rule;
use crate::util::value::{self, flag, keyword, number, quote, size};
use foldhash::{HashMap, HashMapExt, HashSet};
use imbl::{OrdMap, OrdSet};
use std::path::Path;

const TABLES: &[&str] = &["subsystem", "namespace", "association", "controller", "fault"];
/// Beside the switches of [`Capability`], and the keys of [`Hardware`].
const SUBSYSTEM: &[&str] = &[
    "nqn",
    "serial",
    "model",
    "pci_id",
    "msix",
    "copy_formats",
    "fixed_group_ids",
    "capacity",
    "new_namespace_group",
    "max_nsid",
    "max_transfer",
    "reachability",
    "index_offsets",
    "descriptor_counts",
    "descriptor_order",
    "change_counts",
    "reclaim_unit_size",
];
const NAMESPACE: &[&str] = &[
    "id",
    "group",
    "kind",
    "size",
    "file",
    "block_size",
    "read_only",
    "shared",
    "format",
    "state_file",
    "adopt_image",
    "metadata_size",
    "metadata",
    "protection",
    "guard",
    "storage_tag_bits",
    "atomic_write",
    "atomic_boundary",
    "zone_size",
    "zone_capacity",
    "zone_extension_size",
    "max_open_zones",
    "max_active_zones",
    "read_across_zones",
    "placement_handles",
    "uuid",
    "nguid",
    "eui64",
    "ana_group",
    "rotational",
    "write_cache",
    "write_cache_size",
];
const ASSOCIATION: &[&str] = &["id", "groups", "characteristics"];
const CONTROLLER: &[&str] = &["name", "kind", "namespaces"];
const FAULT: &[&str] = &[
    "controller",
    "admin",
    "opcode",
    "nsid",
    "lba",
    "log",
    "cns",
    "feature",
    "after",
    "count",
    "probability",
    "seed",
    "status",
    "retry_delay",
    "at_range",
    "delay",
    "drop",
    "fatal",
    "change",
    "corrupt",
    "patch",
    "power_cut",
    "keep",
];

impl Topology {
    /// The text of the file at `path`. Its images' paths are relative to its folder.
    pub fn of_file(text: &str, path: &Path) -> Result<Self, String> {
        let folder = std::path::absolute(path).map_err(|error| format!("{}: {error}", path.display()))?;
        Self::parse(text, &path.display().to_string(), folder.parent())
    }

    /// Errors read `NAME:LINE: cause`. Without a `folder`, the text may name no file.
    pub fn parse(text: &str, name: &str, folder: Option<&Path>) -> Result<Self, String> {
        Ok(Self::parse_with_rule(text, name, folder)?.0)
    }

    pub fn parse_with_rule(text: &str, name: &str, folder: Option<&Path>) -> Result<(Self, Rule), String> {
        text::check_length(text.len())
            .and_then(|()| text::check_density(text))
            .map_err(|cause| format!("{name}: {cause}"))?;
        let root = document::parse(text).map_err(|error| {
            let at = error.span().map_or(0, |span| span.start);
            Located(at, format!("{}{}", error.message(), text::lookalike(text, at).unwrap_or_default()))
        });
        let mut lines = Lines::new(text, name);
        root.and_then(|root| read(&root, folder, &mut lines))
            .map_err(|Located(at, cause)| format!("{}: {cause}", lines.locate(at)))
    }
}

fn read(root: &Table, folder: Option<&Path>, lines: &mut Lines) -> Result<(Topology, Rule), Located> {
    let root = Section::new("the file", 0, root, TABLES)?;
    let keys = [SUBSYSTEM, &Capability::SWITCHES.map(Capability::key), &Hardware::KEYS].concat();
    let subsystem = root.tables("subsystem", &keys, 1)?.pop().unwrap_or(Section::empty("subsystem"));
    let namespaces = root.tables("namespace", NAMESPACE, MAX_NAMESPACES as usize)?;
    let associations = root.tables("association", ASSOCIATION, MAX_ASSOCIATIONS)?;
    let controllers = root.tables("controller", CONTROLLER, MAX_CONTROLLERS)?;
    let faults = root.tables("fault", FAULT, MAX_FAULTS)?;

    let mut sections = HashMap::with_capacity(1 + namespaces.len() + associations.len());
    sections.insert(Place::Subsystem, &subsystem);
    let mut note = |place: Place, section| match sections.insert(place, section) {
        Some(_) => Err(Located(section.at, format!("{place} is defined twice"))),
        None => Ok(()),
    };
    let mut topology = Topology {
        settings: settings(&subsystem)?,
        namespaces: OrdMap::new(),
        associations: OrdMap::new(),
        controllers: Vec::new(),
        faults: Vec::new(),
    };
    for section in &namespaces {
        let id = section.require("id", number)?;
        note(Place::Namespace(id), section)?;
        topology.namespaces.insert(id, namespace(id, section, folder, lines, controllers.len() > 1)?);
    }
    topology.settings.capabilities = capabilities(&subsystem, &topology)?;
    let groups = topology.namespaces.values().map(|namespace| namespace.group).collect();
    let noted = associations.iter().map(|section| {
        let association = association(section, &groups)?;
        note(Place::Association(association.id), section).map(|()| (association.id, association))
    });
    topology.associations = noted.collect::<Result<_, _>>()?;
    let all: OrdSet<u32> = topology.namespaces.keys().copied().collect();
    for (index, section) in controllers.iter().enumerate() {
        note(Place::Controller(index), section)?;
        topology.controllers.push(controller(section, index, &all)?);
    }
    if controllers.is_empty() {
        topology.controllers.push(controller(&Section::empty("controller"), 0, &all)?);
    }
    for (index, section) in faults.iter().enumerate() {
        note(Place::Fault(index), section)?;
        topology.faults.push(fault(section)?);
    }
    match topology.validate() {
        Ok(census) => Ok((topology, census.rule)),
        Err(Mistake { place, key, cause }) => {
            Err(Located(sections.get(&place).map_or(0, |section| section.place_of(key)), cause))
        }
    }
}

/// A switch that the file leaves out is on if something needs it.
fn capabilities(section: &Section, topology: &Topology) -> Result<Capabilities, Located> {
    let mut offered = Capabilities::default();
    for capability in Capability::SWITCHES {
        let is_needed = || {
            (capability == Capability::PowerStates && offered.has(Capability::Rotational))
                || topology.namespaces.values().any(|namespace| capability.is_needed_by(namespace))
        };
        if section.get(capability.key(), flag)?.unwrap_or_else(is_needed) {
            offered.insert(capability);
        }
    }
    let Hardware { firmware_slots, host_memory, .. } = topology.settings.hardware;
    for (capability, amount) in [(Capability::Firmware, firmware_slots.into()), (Capability::HostMemory, host_memory)] {
        if amount > 0 {
            offered.insert(capability);
        }
    }
    Ok(offered)
}

fn settings(section: &Section) -> Result<Settings, Located> {
    let choice = |key, off, on| section.get(key, |text| keyword(text, &[(off, false), (on, true)]));
    Ok(Settings {
        nqn: section.get("nqn", nqn)?,
        serial: section.get("serial", |text| ascii(text, 20))?,
        model: section.get("model", |text| ascii(text, 40))?.unwrap_or("nvreach".into()),
        // 1234h is the vendor ID that emulators use for want of one; no driver has quirks for this device.
        pci_id: section.get("pci_id", pci_id)?.unwrap_or((0x1234, 0x4e52)),
        msix: section.get("msix", flag)?.unwrap_or(true),
        copy_formats_always: choice("copy_formats", "host", "always")?.unwrap_or(false),
        fixed_group_ids: section.get("fixed_group_ids", flag)?.unwrap_or(false),
        capacity: section.get("capacity", size)?,
        new_namespace_group: section.get("new_namespace_group", number)?,
        max_nsid: section.get("max_nsid", number)?.unwrap_or(MAX_NAMESPACES),
        max_transfer: section.get("max_transfer", size)?.unwrap_or(128 << 10) as usize,
        reachability: section.get("reachability", flag)?.unwrap_or(true),
        index_offsets: section.get("index_offsets", flag)?.unwrap_or(true),
        style: Style {
            no_descriptor_counts: !section.get("descriptor_counts", flag)?.unwrap_or(true),
            shuffled: choice("descriptor_order", "ascending", "shuffled")?.unwrap_or(false),
            near_wrap: choice("change_counts", "normal", "near-wrap")?.unwrap_or(false),
        },
        capabilities: Capabilities::default(),
        reclaim_unit_size: section.get("reclaim_unit_size", size)?.unwrap_or(64 << 20),
        hardware: Hardware::read(section)?,
    })
}

fn namespace(
    id: u32,
    section: &Section,
    folder: Option<&Path>,
    lines: &mut Lines,
    shared: bool,
) -> Result<NamespaceSpec, Located> {
    let path = |text: &str| match folder {
        None => Err("no host path may be named from inside a guest".into()),
        Some(_) if text.trim().is_empty() => Err("the path is empty".into()),
        Some(folder) => Ok(folder.join(text)),
    };
    let file = section.get("file", path)?;
    let format = FormatKeys {
        block_size: section.get("block_size", keywords::block_size)?,
        metadata_size: section.get("metadata_size", number)?,
        metadata: section.get("metadata", verbatim)?,
        protection: section.get("protection", verbatim)?,
        guard: section.get("guard", number)?,
        storage_tag_bits: section.get("storage_tag_bits", number)?,
    };
    let locate = |(key, cause)| Located(section.place_of(key), format!("{} {cause}", Place::Namespace(id)));
    Ok(NamespaceSpec {
        group: section.require("group", number)?,
        kind: section.get("kind", keywords::kind)?.unwrap_or_default(),
        size: section.get("size", size)?,
        file_key: if file.is_some() { lines.locate(section.place_of("file")) } else { String::new() },
        file,
        state_file: section.get("state_file", path)?,
        adopt: section.get("adopt_image", flag)?.unwrap_or(false),
        block_format: format.format().map_err(locate)?,
        read_only: section.get("read_only", flag)?.unwrap_or(false),
        shared: section.get("shared", flag)?.unwrap_or(shared),
        raw: section.get("format", |text| keyword(text, &[("raw", true)]))?.unwrap_or(false),
        atomics: Atomics { unit: section.get("atomic_write", size)?, boundary: section.get("atomic_boundary", size)? },
        zones: ZoneKeys {
            size: section.get("zone_size", size)?,
            capacity: section.get("zone_capacity", size)?,
            extension: section.get("zone_extension_size", size)?,
            max_open: section.get("max_open_zones", number)?,
            max_active: section.get("max_active_zones", number)?,
            read_across: section.get("read_across_zones", flag)?,
        },
        placement: section.get("placement_handles", number)?.map(Placement::Own).unwrap_or_default(),
        uuid: section.get("uuid", keywords::name)?,
        nguid: section.get("nguid", keywords::name)?,
        eui64: section.get("eui64", keywords::name)?,
        ana_group: section.get("ana_group", number)?,
        rotational: section.get("rotational", flag)?.unwrap_or(false),
        write_cache: WriteCache {
            is_volatile: section.get("write_cache", keywords::is_volatile)?.unwrap_or(false),
            size: section.get("write_cache_size", size)?,
        },
    })
}

fn association(section: &Section, known: &HashSet<u32>) -> Result<Association, Located> {
    let id = section.require("id", number)?;
    let group = |text: &str| match number(text)? {
        group if known.contains(&group) => Ok(group),
        group => Err(format!("association {id} names group {group}, but no namespace is in that group")),
    };
    let groups = section.need("groups", section.list("groups", group)?)?;
    Ok(Association::new(id, groups, section.require("characteristics", keywords::characteristics)?))
}

fn controller(section: &Section, index: usize, all: &OrdSet<u32>) -> Result<ControllerSpec, Located> {
    let kinds = [("io", ControllerKind::Io), ("i/o", ControllerKind::Io), ("admin", ControllerKind::Admin)];
    let kind = section.get("kind", |text| keyword(text, &kinds))?.unwrap_or(ControllerKind::Io);
    let namespaces = match section.list("namespaces", number::<u32>)? {
        Some(listed) => listed.into_iter().collect(),
        None if kind == ControllerKind::Io => all.clone(),
        None => OrdSet::new(),
    };
    Ok(ControllerSpec { name: section.get("name", verbatim)?.unwrap_or(format!("c{index}")), kind, namespaces })
}

fn fault(section: &Section) -> Result<FaultSpec, Located> {
    let switch = |key| section.get(key, flag).map(Option::unwrap_or_default);
    Ok(FaultSpec {
        controller: section.get("controller", verbatim)?,
        admin: switch("admin")?,
        opcode: section.get("opcode", verbatim)?,
        nsid: section.get("nsid", number)?,
        lba: section.get("lba", verbatim)?,
        log: section.get("log", number)?,
        cns: section.get("cns", number)?,
        feature: section.get("feature", number)?,
        after: section.get("after", number)?,
        count: section.get("count", number)?,
        probability: section
            .get("probability", |text| text.parse().map_err(|_| format!("{} is not a number", quote(text))))?,
        seed: section.get("seed", number)?,
        status: section.get("status", number)?,
        retry_delay: section.get("retry_delay", number)?,
        at_range: section.get("at_range", number)?,
        delay: section.get("delay", verbatim)?,
        drop: switch("drop")?,
        fatal: switch("fatal")?,
        change: section.get("change", verbatim)?,
        corrupt: section.get("corrupt", verbatim)?,
        patch: section.get("patch", verbatim)?,
        power_cut: switch("power_cut")?,
        keep: section.get("keep", keywords::keep)?,
    })
}

fn verbatim(text: &str) -> Result<String, String> {
    Ok(text.trim().into())
}

fn ascii(text: &str, width: usize) -> Result<String, String> {
    if text.trim().is_empty() || text.len() > width || !text.bytes().all(|byte| (0x20..0x7f).contains(&byte)) {
        return Err(format!("{} is not 1 to {width} printable ASCII characters", quote(text)));
    }
    verbatim(text)
}

fn nqn(text: &str) -> Result<String, String> {
    if !text.starts_with("nqn.") || text.len() > 223 || text.contains(char::is_control) {
        return Err(format!("{} is not an NQN, which starts with \"nqn.\" and has at most 223 bytes", quote(text)));
    }
    verbatim(text)
}

fn pci_id(text: &str) -> Result<(u16, u16), String> {
    let half = |digits: &str| u16::from_str_radix(value::fold(digits).trim_start_matches("0x"), 16).ok();
    let pair = text.split_once(':').and_then(|(vendor, device)| half(vendor).zip(half(device)));
    pair.filter(|(vendor, _)| ![0, 0xffff].contains(vendor))
        .ok_or_else(|| format!("{} is not a vendor and a device in hexadecimal, such as \"1234:4e52\"", quote(text)))
}
