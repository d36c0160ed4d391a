//! `nvreach ctl`.

use super::failure::{DONE, FAILED, WRONG_INPUT};
use super::{Exit, Failure, Output};
use crate::device::server::control_socket;
use crate::host::driver::ask_socket;
use crate::topology::{Change, FaultSpec, read_text};
use crate::util::text::{id_list, table};
use crate::util::value::show_size;
use clap::Subcommand;
use serde_json::{Value, json};
use std::io::{self, Write};
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Ctl {
    /// The server's folder, from the host
    #[arg(long, value_name = "DIR", global = true, conflicts_with = "device")]
    run_dir: Option<PathBuf>,
    /// A controller's node, from inside the guest
    #[arg(long, value_name = "/dev/nvmeN", global = true)]
    device: Option<PathBuf>,
    /// With json, print the server's reply as it is
    #[arg(long, value_enum, default_value_t, global = true)]
    format: Output,
    /// The same as --format json
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    verb: Verb,
}

#[derive(Subcommand)]
enum Verb {
    /// Print the namespaces, associations, controllers, host checks and faults
    Status,
    #[command(flatten)]
    Change(Change),
    /// Change to a whole topology at once; the namespaces that stay keep their data
    Apply { topology: PathBuf },
    /// Make commands fail, wait or vanish
    #[command(subcommand)]
    Fault(FaultVerb),
}

#[derive(Subcommand)]
enum FaultVerb {
    /// Add a rule, and print its ID
    Add(Box<FaultSpec>),
    /// List the rules, with how often each has matched and fired
    List,
    /// Remove one rule, or all
    Clear { id: Option<u64> },
}

impl Ctl {
    pub fn run(self, out: &mut impl Write) -> Exit {
        let request = self.request()?;
        let reply = match (&self.run_dir, &self.device) {
            (Some(dir), _) => ask_socket(&control_socket(dir), &request)?,
            (_, Some(path)) => super::open(path)?.ask(&request)?,
            _ => return Err(Failure::input("ctl needs --run-dir DIR on the host, or --device /dev/nvmeN in a guest")),
        };
        let as_json = self.json || self.format == Output::Json;
        if as_json {
            writeln!(out, "{reply}")?;
        }
        if reply["ok"] != true {
            return Err(Failure::new(
                if reply["kind"] == "invalid" { WRONG_INPUT } else { FAILED },
                text(&reply["error"]),
            ));
        }
        match self.verb {
            _ if as_json => {}
            Verb::Status => status(&reply, out)?,
            Verb::Fault(FaultVerb::Add(_)) => writeln!(out, "{}", reply["id"])?,
            Verb::Fault(FaultVerb::List) => faults(&reply, out)?,
            _ => {}
        }
        Ok(DONE)
    }

    fn request(&self) -> Result<Value, Failure> {
        Ok(match &self.verb {
            Verb::Status => json!({"verb": "status"}),
            Verb::Change(change) => json!(change),
            Verb::Apply { topology } => {
                let (text, whole) = (read_text(topology).map_err(Failure::input)?, std::path::absolute(topology)?);
                // More likely a failed export than a wish to delete every namespace.
                if text.trim().is_empty() {
                    return Err(Failure::input(format_args!("{} is empty", topology.display())));
                }
                let directory = whole.parent().filter(|_| self.device.is_none()).map(|it| it.to_string_lossy());
                json!({"verb": "apply", "topology": text, "name": topology.to_string_lossy(), "directory": directory})
            }
            Verb::Fault(FaultVerb::Add(spec)) => {
                // JSON would turn NaN into null, which means "always".
                let mut request = json!(FaultSpec {
                    probability: spec.probability.map(|it| if it.is_finite() { it } else { -1.0 }),
                    ..*spec.clone()
                });
                request["verb"] = "fault-add".into();
                request
            }
            Verb::Fault(FaultVerb::List) => json!({"verb": "fault-list"}),
            Verb::Fault(FaultVerb::Clear { id }) => json!({"verb": "fault-clear", "id": id}),
        })
    }
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

/// A value for a table's cell.
pub(super) fn text(value: &Value) -> String {
    match value {
        Value::Null => "-".into(),
        Value::String(text) => text.clone(),
        Value::Array(all) if all.iter().all(Value::is_u64) => {
            id_list(all.iter().filter_map(Value::as_u64).map(|it| it as u32))
        }
        Value::Array(all) => all.iter().map(text).collect::<Vec<_>>().join(", "),
        Value::Object(all) => {
            all.iter().map(|(key, value)| format!("{key}={}", text(value))).collect::<Vec<_>>().join(" ")
        }
        other => other.to_string(),
    }
}

fn status(reply: &Value, out: &mut impl Write) -> io::Result<()> {
    let size = |value: &Value| show_size(value.as_u64().unwrap_or(0));
    writeln!(
        out,
        "{}: {} of {} allocated\n",
        text(&reply["nqn"]),
        size(&reply["allocated"]),
        size(&reply["capacity"])
    )?;
    let namespace = |it: &Value| {
        [
            text(&it["id"]),
            text(&it["kind"]),
            text(&it["group"]),
            size(&it["size"]),
            text(&it["controllers"]),
            text(&it["file"]),
        ]
    };
    table(
        out,
        ["NAMESPACE", "KIND", "GROUP", "SIZE", "CONTROLLERS", "FILE"],
        items(&reply["namespaces"]).map(namespace),
    )?;
    writeln!(out)?;
    let association = |it: &Value| ["id", "groups", "characteristics"].map(|key| text(&it[key]));
    table(out, ["ASSOCIATION", "GROUPS", "CHARACTERISTICS"], items(&reply["associations"]).map(association))?;
    writeln!(out)?;
    let controller = |it: &Value| {
        [
            &it["name"],
            &it["kind"],
            &it["connected"],
            &it["change_counts"],
            &it["events"]["uncleared"],
            &it["events"]["waiting"],
        ]
        .map(text)
    };
    table(
        out,
        ["CONTROLLER", "KIND", "CONNECTED", "CHANGE COUNTS", "UNCLEARED", "WAITING"],
        items(&reply["controllers"]).map(controller),
    )?;

    let counts = items(&reply["controllers"])
        .flat_map(|it| it["checks"].as_object().into_iter().flatten().map(move |check| (it, check)));
    let raised: Vec<_> = counts
        .filter(|(_, (_, count))| **count != 0)
        .map(|(it, (name, count))| [name.clone(), text(&it["name"]), text(count)])
        .collect();
    if !raised.is_empty() {
        writeln!(out)?;
        table(out, ["HOST CHECK", "CONTROLLER", "COUNT"], raised.into_iter())?;
    }
    if items(&reply["faults"]).next().is_some() {
        writeln!(out)?;
        faults(reply, out)?;
    }
    Ok(())
}

fn faults(reply: &Value, out: &mut impl Write) -> io::Result<()> {
    let row = |it: &Value| {
        let mut rule = it["rule"].clone();
        for key in ["status", "log"] {
            rule[key].as_u64().into_iter().for_each(|code| rule[key] = format!("{code:#x}").into());
        }
        rule.as_object_mut().into_iter().for_each(|keys| keys.retain(|_, value| !value.is_null()));
        [&it["id"], &it["matched"], &it["fired"], &rule].map(text)
    };
    table(out, ["FAULT", "MATCHED", "FIRED", "RULE"], items(&reply["faults"]).map(row))
}
