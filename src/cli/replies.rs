//! The replies of the control protocol, as tables for people.
//!
//! May use: `util`.

use crate::util::text::{id_list, printable, table};
use crate::util::value::show_size;
use serde_json::Value;
use std::collections::BTreeMap;
use std::io::{self, Write};

pub(super) fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

/// A value for a table's cell.
pub(super) fn text(value: &Value) -> String {
    match value {
        Value::Null => "-".into(),
        Value::String(text) => text.clone(),
        Value::Array(all) if all.iter().all(Value::is_u64) => {
            id_list(all.iter().filter_map(Value::as_u64).map(|id| id as u32))
        }
        Value::Array(all) => all.iter().map(text).collect::<Vec<_>>().join(", "),
        Value::Object(all) => {
            all.iter().map(|(key, value)| format!("{key}={}", text(value))).collect::<Vec<_>>().join(" ")
        }
        other => other.to_string(),
    }
}

pub(super) fn status(reply: &Value, out: &mut impl Write) -> io::Result<()> {
    writeln!(
        out,
        "{}: {} of {} allocated\n",
        printable(&text(&reply["nqn"])),
        size(&reply["allocated"]),
        size(&reply["capacity"])
    )?;
    namespaces(reply, out)?;
    features(reply, out)?;
    caches(reply, out)?;
    reservations(reply, out)?;
    writeln!(out)?;
    associations(reply, out)?;
    writeln!(out)?;
    controllers(reply, out)?;
    ana_groups(reply, out)?;
    raised_checks(reply, out)?;
    if items(&reply["faults"]).next().is_some() {
        writeln!(out)?;
        faults(reply, out)?;
    }
    Ok(())
}

fn size(bytes: &Value) -> String {
    show_size(bytes.as_u64().unwrap_or(0))
}

fn namespaces(reply: &Value, out: &mut impl Write) -> io::Result<()> {
    let row = |namespace: &Value| {
        [
            text(&namespace["id"]),
            text(&namespace["kind"]),
            text(&namespace["group"]),
            size(&namespace["size"]),
            text(&namespace["controllers"]),
            text(&namespace["file"]),
        ]
    };
    table(out, ["NAMESPACE", "KIND", "GROUP", "SIZE", "CONTROLLERS", "FILE"], items(&reply["namespaces"]).map(row))
}

/// Prints nothing unless some namespace is more than a plain one.
fn features(reply: &Value, out: &mut impl Write) -> io::Result<()> {
    let row = |namespace: &Value| {
        let mut states = namespace["zones"]["states"].clone();
        if let Some(counts) = states.as_object_mut() {
            counts.retain(|_, count| *count != 0);
        }
        let atomic = namespace["atomic_write"].as_u64().map(show_size).into();
        [&namespace["id"], &namespace["format"], &atomic, &namespace["reclaim_unit_handles"], &states].map(text)
    };
    let rows: Vec<_> =
        items(&reply["namespaces"]).map(row).filter(|row| row[1..].iter().any(|cell| cell != "-")).collect();
    table_if_any(out, ["NAMESPACE", "METADATA", "ATOMIC WRITE", "RECLAIM UNIT HANDLES", "ZONES"], rows)
}

fn caches(reply: &Value, out: &mut impl Write) -> io::Result<()> {
    let row = |namespace: &Value| {
        let cache = namespace.get("write_cache")?;
        Some([text(&namespace["id"]), size(&cache["size"]), size(&cache["used"])])
    };
    table_if_any(out, ["NAMESPACE", "WRITE CACHE", "USED"], items(&reply["namespaces"]).filter_map(row).collect())
}

/// What a power cut has done.
pub(super) fn losses(reply: &Value, out: &mut impl Write) -> io::Result<()> {
    if let Some(seed) = reply["seed"].as_u64() {
        writeln!(out, "seed {seed}")?;
    }
    if items(&reply["namespaces"]).next().is_none() {
        log::warn!("no namespace has write_cache = \"volatile\", so no write could be lost");
        return Ok(());
    }
    for namespace in items(&reply["namespaces"]) {
        if let Some(cause) = namespace["failure"].as_str() {
            log::warn!("namespace {} has kept writes that it was to lose: {cause}", namespace["nsid"]);
        }
    }
    let row = |namespace: &Value| ["nsid", "cached", "lost", "torn", "blocks"].map(|key| text(&namespace[key]));
    table(out, ["NAMESPACE", "CACHED WRITES", "LOST", "TORN", "BLOCKS LOST"], items(&reply["namespaces"]).map(row))
}

/// Prints nothing without rows, and else a blank line first.
fn table_if_any<const N: usize>(out: &mut impl Write, head: [&str; N], rows: Vec<[String; N]>) -> io::Result<()> {
    if rows.is_empty() {
        return Ok(());
    }
    writeln!(out)?;
    table(out, head, rows.into_iter())
}

fn reservations(reply: &Value, out: &mut impl Write) -> io::Result<()> {
    let mut rows = Vec::new();
    for namespace in items(&reply["namespaces"]) {
        for registrant in items(&namespace["reservation"]["registrants"]) {
            let held = if registrant["holds"] == true { &namespace["reservation"]["type"] } else { &Value::Null };
            rows.push([&namespace["id"], &registrant["host"], &registrant["key"], held].map(text));
        }
    }
    table_if_any(out, ["NAMESPACE", "REGISTRANT", "KEY", "HOLDS"], rows)
}

fn ana_groups(reply: &Value, out: &mut impl Write) -> io::Result<()> {
    let mut members = BTreeMap::<u64, Vec<Value>>::new();
    for namespace in items(&reply["namespaces"]) {
        if let Some(group) = namespace["ana_group"].as_u64() {
            members.entry(group).or_default().push(namespace["id"].clone());
        }
    }
    let row = |(group, nsids): (u64, Vec<Value>)| {
        let state =
            |controller: &Value| Some((text(&controller["name"]), controller["ana"].get(group.to_string())?.clone()));
        [&group.into(), &nsids.into(), &items(&reply["controllers"]).filter_map(state).collect()].map(text)
    };
    table_if_any(out, ["ANA GROUP", "NAMESPACES", "STATES"], members.into_iter().map(row).collect())
}

fn associations(reply: &Value, out: &mut impl Write) -> io::Result<()> {
    let row = |association: &Value| ["id", "groups", "characteristics"].map(|key| text(&association[key]));
    table(out, ["ASSOCIATION", "GROUPS", "CHARACTERISTICS"], items(&reply["associations"]).map(row))
}

fn controllers(reply: &Value, out: &mut impl Write) -> io::Result<()> {
    let row = |controller: &Value| {
        [
            &controller["name"],
            &controller["kind"],
            &controller["connected"],
            &controller["change_counts"],
            &controller["events"]["uncleared"],
            &controller["events"]["waiting"],
        ]
        .map(text)
    };
    table(
        out,
        ["CONTROLLER", "KIND", "CONNECTED", "CHANGE COUNTS", "UNCLEARED", "WAITING"],
        items(&reply["controllers"]).map(row),
    )
}

/// Prints nothing unless some host check has been raised.
fn raised_checks(reply: &Value, out: &mut impl Write) -> io::Result<()> {
    let mut rows = Vec::new();
    for controller in items(&reply["controllers"]) {
        let Some(checks) = controller["checks"].as_object() else { continue };
        for (name, count) in checks {
            if *count != 0 {
                rows.push([name.clone(), text(&controller["name"]), text(count)]);
            }
        }
    }
    table_if_any(out, ["HOST CHECK", "CONTROLLER", "COUNT"], rows)
}

pub(super) fn faults(reply: &Value, out: &mut impl Write) -> io::Result<()> {
    let row = |fault: &Value| {
        let mut rule = fault["rule"].clone();
        for key in ["status", "log", "cns", "feature"] {
            if let Some(code) = rule[key].as_u64() {
                rule[key] = format!("{code:#x}").into();
            }
        }
        if let Some(keys) = rule.as_object_mut() {
            keys.retain(|_, value| !value.is_null());
        }
        [&fault["id"], &fault["matched"], &fault["fired"], &rule].map(text)
    };
    table(out, ["FAULT", "MATCHED", "FIRED", "RULE"], items(&reply["faults"]).map(row))
}
