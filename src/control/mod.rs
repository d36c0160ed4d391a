//! The control protocol: one JSON object in, one out. docs/control.md describes it.

mod listener;
mod status;

pub use listener::Listener;

use crate::subsystem::{Draft, Origin, Snapshot, Subsystem};
use crate::topology::value::{quote, suggest};
use crate::topology::{Change, FaultSpec, MAX_FILE_BYTES, Topology};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use std::path::PathBuf;
use std::sync::Arc;

/// Room for a whole topology file, with its quotes and line ends escaped.
pub const MAX_REQUEST: usize = 2 * MAX_FILE_BYTES + 4096;
/// For every verb but `apply`.
const MAX_SMALL_REQUEST: usize = 1 << 20;

const CHANGES: [&str; 7] = ["move", "associate", "dissociate", "attach", "detach", "create", "delete"];
const OTHER_VERBS: [&str; 5] = ["status", "apply", "fault-add", "fault-list", "fault-clear"];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Apply {
    #[serde(rename = "verb")]
    _verb: String,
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

pub fn answer(subsystem: &Subsystem, request: &[u8], origin: Origin) -> Value {
    match carry_out(subsystem, request, origin) {
        Ok(mut reply) => {
            reply["ok"] = true.into();
            reply
        }
        Err(Failure::Invalid(cause)) => invalid(&cause),
        Err(Failure::Refused(cause)) => json!({"ok": false, "kind": "refused", "error": cause}),
    }
}

fn invalid(cause: &str) -> Value {
    json!({"ok": false, "kind": "invalid", "error": cause})
}

/// The request's fields other than its verb.
fn fields<T: DeserializeOwned>(request: &[u8]) -> Result<T, Failure> {
    let mut object: serde_json::Map<String, Value> = serde_json::from_slice(request)?;
    object.remove("verb");
    Ok(serde_json::from_value(object.into())?)
}

fn carry_out(subsystem: &Subsystem, request: &[u8], origin: Origin) -> Result<Value, Failure> {
    #[derive(Deserialize)]
    #[serde(expecting = "an object with a verb")]
    struct Verb {
        verb: String,
    }
    let Verb { verb } = serde_json::from_slice(request)?;
    let change = |what: Value, edit: &dyn Fn(&mut Draft) -> Result<(), String>| -> Result<Arc<Snapshot>, String> {
        subsystem.change(origin, what, |draft, _| edit(draft)).map(|((), snapshot)| snapshot)
    };
    let changed = |snapshot: Arc<Snapshot>| json!({"generation": snapshot.generation});
    match verb.as_str() {
        "apply" => {
            let Apply { topology, name, directory, .. } = serde_json::from_slice(request)?;
            let folder = (origin == Origin::Host).then(|| directory.unwrap_or_default());
            let name: String = name.as_deref().unwrap_or("topology").chars().take(4096).collect();
            let topology = Topology::parse(&topology, &name, folder.as_deref()).map_err(Failure::Invalid)?;
            let what = json!({"verb": verb, "name": name});
            Ok(changed(subsystem.change(origin, what, |draft, _| draft.replace(topology, origin))?.1))
        }
        _ if request.len() > MAX_SMALL_REQUEST => {
            Err(Failure::Invalid("a request other than apply is past the limit of 1 MiB".into()))
        }
        "status" => fields(request).map(|Nothing {}| status::report(subsystem, origin)),
        "fault-list" => fields(request).map(|Nothing {}| json!({"faults": status::faults(&subsystem.snapshot())})),
        "fault-add" => {
            let spec: FaultSpec = fields(request)?;
            crate::faults::Rule::new(&spec, &subsystem.snapshot().topology)
                .map_err(|(_, cause)| Failure::Invalid(cause))?;
            let snapshot = change(json!({"verb": verb, "rule": status::rule(&spec)}), &|draft| {
                draft.new_faults.push(spec.clone());
                Ok(())
            })?;
            Ok(json!({"id": snapshot.faults.last().map(|it| it.id)}))
        }
        "fault-clear" => {
            let Clear { id } = fields(request)?;
            Ok(changed(change(json!({"verb": verb, "id": id}), &|draft| draft.clear_faults(id))?))
        }
        _ if CHANGES.contains(&verb.as_str()) => {
            let edit: Change = serde_json::from_slice(request)?;
            Ok(changed(change(json!(edit), &|draft| draft.topology.edit(&edit))?))
        }
        _ => Err(Failure::Invalid(format!(
            "there is no verb {}; {}",
            quote(&verb),
            suggest(&verb, CHANGES.into_iter().chain(OTHER_VERBS))
        ))),
    }
}

/// Makes a fault rule's change. It has a guest's rights, as a guest may have written the rule.
pub fn inject(subsystem: &Subsystem, change: &Change) -> Result<(), String> {
    subsystem.change(Origin::Guest, json!(change), |draft, _| draft.topology.edit(change)).map(drop)
}
