//! The replies to `status` and `fault-list`.

use crate::subsystem::{Origin, Port, Slot, Snapshot, Subsystem};
use crate::threads::lock;
use crate::topology::FaultSpec;
use crate::wire::admin::Event;
use serde_json::{Value, json};
use std::sync::atomic::Ordering::Relaxed;

pub fn report(subsystem: &Subsystem, origin: Origin) -> Value {
    let snapshot = subsystem.snapshot();
    let namespace = |slot: &Slot| {
        let (namespace, spec) = (&slot.namespace, &snapshot.topology.namespaces[&slot.namespace.id]);
        json!({
            "id": namespace.id,
            "kind": namespace.kind.to_string(),
            "group": slot.group,
            "size": namespace.size,
            "block_size": (namespace.kind == Default::default()).then_some(1u32 << namespace.block_shift),
            "read_only": namespace.read_only,
            "shared": namespace.shared,
            // A guest learns no host path.
            "file": spec.file.as_ref().filter(|_| origin == Origin::Host).map(|it| it.to_string_lossy()),
            "controllers": subsystem.ports.iter().filter(|it| slot.is_attached(it.index)).map(|it| &it.name).collect::<Vec<_>>(),
        })
    };
    let associations = snapshot.rule.associations().iter();
    json!({
        "nqn": subsystem.identity.nqn,
        "serial": subsystem.identity.serial,
        "generation": snapshot.generation,
        "capacity": snapshot.capacity,
        "allocated": snapshot.used(),
        "namespaces": snapshot.slots().map(namespace).collect::<Value>(),
        "associations": associations.map(|it| json!({"id": it.id, "groups": *it.groups, "characteristics": it.characteristics})).collect::<Value>(),
        "controllers": subsystem.ports.iter().map(|it| controller(it, &snapshot)).collect::<Value>(),
        "faults": faults(&snapshot),
        "trace_lines_dropped": subsystem.tracer.as_ref().map(|it| it.dropped()),
    })
}

fn controller(port: &Port, snapshot: &Snapshot) -> Value {
    let events = lock(&port.events);
    let notices = [Event::NAMESPACE_ATTRIBUTE, Event::GROUP_CHANGE, Event::ASSOCIATION_CHANGE];
    let enabled = notices.into_iter().filter(|it| it.enable_bit().is_some_and(|bit| events.enabled() & bit != 0));
    json!({
        "name": port.name,
        "id": port.id(),
        "kind": port.kind,
        "connected": port.connected.load(Relaxed),
        "namespaces": snapshot.topology.controllers[port.index].namespaces,
        "change_counts": {"groups": events.groups.change_count(), "associations": events.associations.change_count()},
        "events": {
            "enabled": enabled.map(Event::name).collect::<Value>(),
            "waiting": events.waiting().iter().map(|it| it.name()).collect::<Value>(),
            "uncleared": events.posted.iter().map(|it| it.event.name()).collect::<Value>(),
        },
        "checks": port.checks.by_name(),
    })
}

pub fn faults(snapshot: &Snapshot) -> Value {
    let tallies = snapshot.faults.iter().map(|it| (it, it.rule.tally()));
    tallies.map(|(it, (matched, fired))| json!({"id": it.id, "rule": rule(&it.rule.spec), "matched": matched, "fired": fired})).collect()
}

/// Only the keys that were given.
pub fn rule(spec: &FaultSpec) -> Value {
    let mut rule = json!(spec);
    rule.as_object_mut().into_iter().for_each(|keys| keys.retain(|_, value| !value.is_null() && *value != false));
    rule
}
