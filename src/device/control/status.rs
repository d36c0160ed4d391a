//! The replies to `status`, `power-status` and `fault-list`.

use crate::device::subsystem::{AllocatedNamespace, ControllerState, Fault, Namespace, Origin, Snapshot, Subsystem};
use crate::spec::admin::Event;
use crate::spec::zoned::State;
use crate::topology::{Capability, FaultSpec, Geometry};
use crate::util::text::hex;
use crate::util::threads::lock;
use serde_json::{Value, json};
use std::sync::atomic::Ordering::Relaxed;

pub fn report(subsystem: &Subsystem, origin: Origin) -> Value {
    let snapshot = subsystem.snapshot();
    let namespaces = snapshot.all().map(|allocated| namespace(allocated, &snapshot, origin));
    let associations = snapshot.census.rule.associations().values().map(|association| {
        json!({"id": association.id, "groups": *association.groups, "characteristics": association.characteristics})
    });
    let mut report = json!({
        "nqn": subsystem.identity.nqn,
        "serial": subsystem.identity.serial,
        "generation": snapshot.generation,
        "capacity": snapshot.capacity,
        "allocated": snapshot.used(),
        "namespaces": namespaces.collect::<Value>(),
        "associations": associations.collect::<Value>(),
        "controllers": subsystem.controllers.iter().map(|state| controller(subsystem, state, &snapshot)).collect::<Value>(),
        "faults": faults(&snapshot),
        "trace_lines_dropped": subsystem.tracer.as_ref().map(|tracer| tracer.dropped()),
    });
    if subsystem.settings.has(Capability::Firmware) {
        report["firmware"] = String::from_utf8_lossy(&lock(&subsystem.firmware).running()).trim_end().into();
    }
    report
}

pub fn power(subsystem: &Subsystem) -> Value {
    json!({"cuts": subsystem.supply.cuts(), "last": subsystem.supply.last(), "off": subsystem.supply.is_off()})
}

fn namespace(allocated: &AllocatedNamespace, snapshot: &Snapshot, origin: Origin) -> Value {
    let (namespace, topology) = (&allocated.namespace, &snapshot.topology);
    // A guest learns no host path.
    let file = topology.namespaces[&namespace.id].file.as_ref().filter(|_| origin == Origin::Host);
    let attached = topology.controllers.iter().enumerate().filter(|(index, _)| allocated.is_attached(*index));
    let mut report = json!({
        "id": namespace.id,
        "kind": namespace.kind.name(),
        "group": allocated.group,
        "size": namespace.size,
        "block_size": namespace.kind.has_blocks().then_some(namespace.format.block_size()),
        "read_only": namespace.read_only,
        "shared": namespace.shared,
        "file": file.map(|path| path.to_string_lossy()),
        "controllers": attached.map(|(_, controller)| &controller.name).collect::<Vec<_>>(),
    });
    for (key, value) in features(namespace).into_iter().chain(sharing(allocated)).filter(|(_, value)| !value.is_null())
    {
        report[key] = value;
    }
    report
}

/// What a namespace has beyond a plain one. Each is null if it does not.
fn features(namespace: &Namespace) -> [(&'static str, Value); 16] {
    let Namespace { format, atomics, names, .. } = namespace;
    let (with_metadata, protected) =
        (Some(format).filter(|format| format.metadata > 0), Some(format).filter(|format| format.is_protected()));
    let zones = namespace.zones().map(|zones| {
        let Geometry { size, capacity, extension, max_open, max_active, read_across } = zones.geometry;
        let states: Value = State::ALL.into_iter().map(|state| (state.name(), zones.count_in(state))).collect();
        json!({
            "count": zones.count(),
            "size": size,
            "capacity": capacity,
            "extension_size": extension,
            "max_open": max_open,
            "max_active": max_active,
            "read_across": read_across,
            "states": states,
        })
    });
    let handles = Some(namespace.handles());
    [
        ("format", json!(with_metadata.map(|format| format.to_string()))),
        ("metadata_size", json!(with_metadata.map(|format| format.metadata))),
        ("metadata", json!(with_metadata.map(|format| if format.extended { "extended" } else { "separate" }))),
        ("protection", json!(protected.map(|format| format!("type{}", format.protection)))),
        ("guard", json!(protected.map(|format| format.guard.bits()))),
        ("storage_tag_bits", json!(protected.map(|format| format.storage_tag_bits))),
        ("atomic_write", json!(atomics.unit)),
        ("atomic_boundary", json!(atomics.boundary)),
        ("zones", json!(zones)),
        ("write_cache", json!(namespace.cache().map(|cache| json!({"size": cache.size, "used": cache.used()})))),
        ("endurance_group", json!(namespace.membership.as_ref().map(|membership| membership.group.id))),
        ("reclaim_unit_handles", json!(handles.filter(|handles| !handles.is_empty()))),
        ("uncorrectable", json!(Some(namespace.uncorrectable()).filter(|count| *count > 0))),
        (
            "uuid",
            json!(
                names
                    .uuid
                    .filter(|uuid| *uuid != namespace.uuid)
                    .map(|bytes| uuid::Uuid::from_bytes(bytes).to_string())
            ),
        ),
        ("nguid", json!(names.nguid.map(|bytes| hex(&bytes)))),
        ("eui64", json!(names.eui64.map(|bytes| hex(&bytes)))),
    ]
}

/// What decides who may use it. Each is null where it does not apply.
fn sharing(AllocatedNamespace { namespace, ana_group, .. }: &AllocatedNamespace) -> [(&'static str, Value); 4] {
    let reservation = lock(&namespace.rights.reservation);
    let registrants: Vec<Value> = reservation
        .registrants()
        .map(|(host, key, holds)| json!({"host": host.to_string(), "key": format!("{key:#x}"), "holds": holds}))
        .collect();
    let kind = reservation.kind().map(|kind| kind.name());
    [
        ("ana_group", json!(Some(ana_group).filter(|group| **group != 0))),
        ("rotational", json!(namespace.rotational.then_some(true))),
        ("write_protected", json!((namespace.is_protected() && !namespace.read_only).then_some(true))),
        ("reservation", json!((!registrants.is_empty()).then(|| json!({"type": kind, "registrants": registrants})))),
    ]
}

fn controller(subsystem: &Subsystem, controller: &ControllerState, snapshot: &Snapshot) -> Value {
    let events = lock(&controller.events);
    let notices = [
        Event::NAMESPACE_ATTRIBUTE,
        Event::GROUP_CHANGE,
        Event::ASSOCIATION_CHANGE,
        Event::LBA_STATUS,
        Event::ZONE_CHANGE,
        Event::FIRMWARE_ACTIVATION,
        Event::TELEMETRY,
        Event::ANA_CHANGE,
    ];
    let is_enabled = |notice: &Event| notice.enable_bit().is_some_and(|bit| events.enabled() & bit != 0);
    let vitals = snapshot.conditions.vitals[controller.index];
    let mut report = json!({
        "name": controller.name,
        "id": controller.id(),
        "kind": controller.kind,
        "connected": controller.connected.load(Relaxed) || subsystem.has_onlooker(controller.index),
        "namespaces": snapshot.topology.controllers[controller.index].namespaces,
        "change_counts": {"groups": events.groups.change_count(), "associations": events.associations.change_count()},
        "events": {
            "enabled": notices.into_iter().filter(is_enabled).map(Event::name).collect::<Value>(),
            "waiting": events.waiting().iter().map(|event| event.name()).collect::<Value>(),
            "uncleared": events.posted.iter().map(|posted| posted.event.name()).collect::<Value>(),
        },
        "checks": controller.reporter.checks.by_name(),
        "health": {
            "temperature": vitals.kelvins[0],
            "sensors": vitals.kelvins[1..=snapshot.topology.settings.hardware.temperature_sensors.into()],
            "spare": vitals.spare,
            "used": vitals.used,
            "critical_warning": events.gauges.warnings(),
        },
    });
    if snapshot.topology.settings.has(Capability::Ana) {
        let state = |id| (format!("{id}"), snapshot.conditions.ana_state(controller.index, id).name());
        report["ana"] = snapshot.ana[controller.index].keys().map(|group| state(*group)).collect();
    }
    report
}

pub fn faults(snapshot: &Snapshot) -> Value {
    let describe = |fault: &Fault| {
        let (matched, fired) = fault.counts();
        json!({"id": fault.id, "rule": rule(&fault.rule.spec), "matched": matched, "fired": fired})
    };
    snapshot.faults.iter().map(|fault| describe(fault)).collect()
}

/// Only the keys that were given.
pub fn rule(spec: &FaultSpec) -> Value {
    let mut rule = json!(spec);
    if let Some(keys) = rule.as_object_mut() {
        keys.retain(|_, value| !value.is_null() && *value != false);
    }
    rule
}
