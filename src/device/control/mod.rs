//! The control protocol: one JSON object in, one out. docs/control.md describes it.
//!
//! It is only the protocol. The server carries it on a socket, two admin commands carry it from a
//! guest, and the subsystem makes the changes that it asks for.
//!
//! May use: `subsystem`, `topology`, `spec`, `util`.

mod exchanges;
mod outstanding;
mod status;

pub use exchanges::{Exchange, Exchanges};

use crate::device::subsystem::{Origin, Snapshot, Subsystem};
use crate::topology::{Change, FaultRule, FaultSpec, MAX_FILE_BYTES, PowerCut, Topology};
use crate::util::value::{quote, suggest};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use std::path::PathBuf;
use std::sync::Arc;

/// Room for a whole topology file, with its quotes and line ends escaped.
pub const MAX_REQUEST: usize = 2 * MAX_FILE_BYTES + 4096;
/// For every verb but `apply`.
const MAX_SMALL_REQUEST: usize = 1 << 20;

const CHANGES: [&str; 10] =
    ["move", "associate", "dissociate", "attach", "detach", "create", "delete", "zone", "ana", "health"];
const OTHER_VERBS: [&str; 8] =
    ["power-cut", "status", "outstanding", "power-status", "apply", "fault-add", "fault-list", "fault-clear"];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Apply {
    verb: String,
    topology: String,
    name: Option<String>,
    directory: Option<PathBuf>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Clear {
    id: Option<u64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Nothing {}

enum Failure {
    /// The request makes no sense by itself.
    Invalid(String),
    /// It cannot be done to the subsystem as it is.
    Refused(String),
}

impl From<String> for Failure {
    fn from(cause: String) -> Self {
        Self::Refused(cause)
    }
}

impl From<serde_json::Error> for Failure {
    fn from(error: serde_json::Error) -> Self {
        Self::Invalid(format!(
            "the request cannot be read: {}",
            error.to_string().chars().take(300).collect::<String>()
        ))
    }
}

pub fn answer(subsystem: &Arc<Subsystem>, request: &[u8], origin: Origin) -> Value {
    match carry_out(subsystem, request, origin) {
        Ok(mut reply) => {
            reply["ok"] = true.into();
            reply
        }
        Err(Failure::Invalid(cause)) => invalid(&cause),
        Err(Failure::Refused(cause)) => json!({"ok": false, "kind": "refused", "error": cause}),
    }
}

/// The reply to a request that makes no sense.
pub fn invalid(cause: &str) -> Value {
    json!({"ok": false, "kind": "invalid", "error": cause})
}

/// The request's fields other than its verb.
fn fields<T: DeserializeOwned>(request: &[u8]) -> Result<T, Failure> {
    let mut object: serde_json::Map<String, Value> = serde_json::from_slice(request)?;
    object.remove("verb");
    Ok(serde_json::from_value(object.into())?)
}

fn carry_out(subsystem: &Arc<Subsystem>, request: &[u8], origin: Origin) -> Result<Value, Failure> {
    #[derive(Deserialize)]
    #[serde(expecting = "an object with a verb")]
    struct Verb {
        verb: String,
    }
    // This one can be megabytes long, so it is not read twice.
    if request.trim_ascii_start().starts_with(b"{")
        && let Ok(request) = serde_json::from_slice::<Apply>(request)
        && request.verb == "apply"
    {
        return apply(subsystem, request, origin);
    }
    let Verb { verb } = serde_json::from_slice(request)?;
    match verb.as_str() {
        "apply" => apply(subsystem, serde_json::from_slice(request)?, origin),
        _ if request.len() > MAX_SMALL_REQUEST => {
            Err(Failure::Invalid("a request other than apply is past the limit of 1 MiB".into()))
        }
        "status" => fields(request).map(|Nothing {}| status::report(subsystem, origin)),
        "outstanding" => fields(request).map(|Nothing {}| outstanding::report(subsystem, origin)),
        "power-status" => fields(request).map(|Nothing {}| status::power(subsystem)),
        "power-cut" => cut_power(subsystem, fields(request)?, origin),
        "fault-list" => fields(request).map(|Nothing {}| json!({"faults": status::faults(&subsystem.snapshot())})),
        "fault-add" => add_fault(subsystem, fields(request)?, origin),
        "fault-clear" => {
            let Clear { id } = fields(request)?;
            let what = json!({"verb": verb, "id": id});
            let ((), snapshot) = subsystem.change(origin, what, |draft, _| draft.clear_faults(id))?;
            Ok(changed(&snapshot))
        }
        _ if CHANGES.contains(&verb.as_str()) => {
            let change: Change = serde_json::from_slice(request)?;
            if let Change::Health(health) = &change {
                health.check().map_err(Failure::Invalid)?;
            }
            Ok(changed(&*subsystem.edit(origin, &change)?))
        }
        _ => Err(Failure::Invalid(format!(
            "there is no verb {}; {}",
            quote(&verb),
            suggest(&verb, CHANGES.into_iter().chain(OTHER_VERBS))
        ))),
    }
}

fn changed(snapshot: &Snapshot) -> Value {
    json!({"generation": snapshot.generation})
}

/// The cut waits for a guest's own controller, which therefore cannot wait for the cut. It gets no reply to read.
fn cut_power(subsystem: &Arc<Subsystem>, cut: PowerCut, origin: Origin) -> Result<Value, Failure> {
    let (cut, losses) = subsystem.cut_power(origin, cut)?;
    let mut reply = json!(cut);
    if origin == Origin::Host {
        reply["namespaces"] = losses.recv().unwrap_or_default();
    }
    Ok(reply)
}

fn apply(subsystem: &Subsystem, request: Apply, origin: Origin) -> Result<Value, Failure> {
    let folder = (origin == Origin::Host).then(|| request.directory.unwrap_or_default());
    let name: String = request.name.as_deref().unwrap_or("topology").chars().take(4096).collect();
    let (topology, rule) =
        Topology::parse_with_rule(&request.topology, &name, folder.as_deref()).map_err(Failure::Invalid)?;
    let what = json!({"verb": "apply", "name": name});
    Ok(changed(&*subsystem.apply(origin, what, topology, rule)?))
}

fn add_fault(subsystem: &Subsystem, spec: FaultSpec, origin: Origin) -> Result<Value, Failure> {
    // The change would find a bad rule too, but would call it refused rather than invalid.
    FaultRule::new(&spec, &subsystem.snapshot().topology).map_err(|(_, cause)| Failure::Invalid(cause))?;
    let what = json!({"verb": "fault-add", "rule": status::rule(&spec)});
    let ((), snapshot) = subsystem.change(origin, what, |draft, _| {
        draft.new_faults.push(spec);
        Ok::<_, Failure>(())
    })?;
    Ok(json!({"id": snapshot.faults.last().map(|fault| fault.id)}))
}
