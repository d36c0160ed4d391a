//! The tables and the JSON keys for what only some namespaces have. Where none has any, there are none.

use super::ControllerReport;
use super::traits::{Copying, Traits};
use crate::host::driver::reach::Reach;
use crate::host::driver::{Format, Zoning};
use crate::util::text::{id_list, table};
use crate::util::value::show_size;
use serde_json::{Map, Value, json};
use std::io::{self, Write};

/// The table's columns, each with its key in JSON.
const WAYS: [(Copying, &str); 4] = [
    (Copying::AsIs, "as-is"),
    (Copying::Inserting, "inserting-pi"),
    (Copying::Stripping, "stripping-pi"),
    (Copying::Never, "cannot"),
];

/// The namespaces that one reaches and that hold data, by what a copy to them does.
fn destinations(report: &ControllerReport, reach: &Reach, nsid: u32, own: &Traits) -> [Vec<u32>; 4] {
    let how = |other: u32| Some((other, own.copying_to(report.traits.get(&other)?)?));
    let partners: Vec<(u32, Copying)> = reach.from(nsid).into_keys().filter_map(how).collect();
    WAYS.map(|(way, _)| partners.iter().filter(|(_, how)| *how == way).map(|(other, _)| *other).collect())
}

/// `reach` is None for a controller without reachability.
pub fn tables(report: &ControllerReport, reach: Option<&Reach>, out: &mut impl Write) -> io::Result<()> {
    if let Some(reach) = reach.filter(|_| report.traits.values().any(Traits::is_special)) {
        let rows = report.traits.iter().filter(|(_, traits)| traits.holds_data()).map(|(&nsid, traits)| {
            let [same, inserting, stripping, never] = destinations(report, reach, nsid, traits).map(id_list);
            let format = traits.format.map_or("memory".into(), |format| format.to_string());
            [nsid.to_string(), format, same, inserting, stripping, never]
        });
        writeln!(out)?;
        table(out, ["NAMESPACE", "FORMAT", "COPIES-TO", "INSERTING-PI", "STRIPPING-PI", "CANNOT-COPY-TO"], rows)?;
    }
    let rows = report.traits.iter().flat_map(|(nsid, traits)| {
        let format = traits.format.filter(|_| reach.is_none() && traits.is_special());
        let features = format.map(|format| ("format", format.to_string())).into_iter().chain(features(traits));
        features.map(move |(name, value)| [nsid.to_string(), name.into(), value])
    });
    let mut rows = rows.peekable();
    if rows.peek().is_some() {
        writeln!(out)?;
        table(out, ["NAMESPACE", "FEATURE", "VALUE"], rows)?;
    }
    Ok(())
}

fn features(traits: &Traits) -> impl Iterator<Item = (&'static str, String)> {
    let atomic = |(unit, boundary): (u64, Option<u64>)| match boundary {
        Some(boundary) => format!("{}, within boundaries of {}", show_size(unit), show_size(boundary)),
        None => show_size(unit),
    };
    let features = [
        traits.zones.map(|(zoning, capacity)| ("zones", zones(zoning, capacity))),
        traits.placement_handles.map(|count| ("placement handles", count.to_string())),
        traits.atomic_write.map(|sizes| ("atomic write", atomic(sizes))),
    ];
    features.into_iter().flatten().chain(traits.identifiers.iter().cloned())
}

fn zones(Zoning { size, extension, max_open, max_active, read_across }: Zoning, capacity: Option<u64>) -> String {
    let parts = [
        Some(format!("{} each", show_size(size))),
        capacity.filter(|capacity| *capacity != size).map(|capacity| format!("capacity {}", show_size(capacity))),
        max_open.map(|most| format!("at most {most} open")),
        max_active.map(|most| format!("at most {most} active")),
        (extension > 0).then(|| format!("extensions of {}", show_size(extension))),
        read_across.then(|| "reads may cross them".into()),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join(", ")
}

fn format_json(Format { block, metadata, extended, protection }: Format) -> Value {
    let protection = protection.map(|protection| {
        json!({
            "type": protection.kind,
            "guard": protection.guard.bits(),
            "first": protection.is_first,
            "storage_tag_bits": protection.storage_tag_bits,
            "storage_tag_mask": protection.storage_tag_mask,
        })
    });
    json!({"block_size": block, "metadata_size": metadata, "extended": extended, "protection": protection})
}

/// Adds to a namespace's object a key for each feature that it has.
pub fn extend(mut object: Value, report: &ControllerReport, reach: Option<&Reach>, nsid: u32) -> Value {
    let Some(traits) = report.traits.get(&nsid) else { return object };
    let zones = |(zoning, capacity): (Zoning, Option<u64>)| {
        json!({
            "size": zoning.size,
            "capacity": capacity,
            "extension_size": zoning.extension,
            "max_open": zoning.max_open,
            "max_active": zoning.max_active,
            "read_across": zoning.read_across,
        })
    };
    let copies = |reach| WAYS.map(|(_, key)| key).into_iter().zip(destinations(report, reach, nsid, traits)).collect();
    let identifiers: Map<_, _> =
        traits.identifiers.iter().map(|(name, value)| (name.to_string(), json!(value))).collect();
    let keys = [
        ("format", traits.format.filter(|_| traits.is_special()).map(format_json)),
        ("copies_to", reach.filter(|_| traits.is_special()).map(copies)),
        ("zones", traits.zones.map(zones)),
        ("placement_handles", traits.placement_handles.map(Value::from)),
        ("atomic_write", traits.atomic_write.map(|(unit, boundary)| json!({"size": unit, "boundary": boundary}))),
        ("identifiers", (!identifiers.is_empty()).then_some(identifiers.into())),
    ];
    for (key, value) in keys.into_iter().filter_map(|(key, value)| Some((key, value?))) {
        object[key] = value;
    }
    object
}
