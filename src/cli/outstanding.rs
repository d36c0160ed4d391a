//! The commands that a device has not completed, as lines for people.
//!
//! May use: `device`, `replies`, `util`.

use super::replies::{items, text};
use crate::device::control;
use crate::device::subsystem::{Origin, Subsystem};
use crate::util::text::printable;
use serde_json::Value;
use std::sync::Arc;

/// For each controller, and then for all together.
const MOST_COMMANDS: usize = 16;
const MOST_LINES: usize = 64;

/// The reply to `outstanding`, from a server in this process. It takes a second at most.
pub fn of(subsystem: &Arc<Subsystem>) -> Value {
    control::answer(subsystem, br#"{"verb":"outstanding"}"#, Origin::Host)
}

/// There is always at least one line.
pub fn describe(reply: &Value) -> Vec<String> {
    let named = |controller: &Value, line: String| printable(&format!("{}: {line}", text(&controller["name"])));
    let controllers = || items(&reply["controllers"]);
    let mut lines: Vec<String> =
        controllers().flat_map(|one| findings(one).into_iter().map(|line| named(one, line))).collect();
    if lines.is_empty() {
        lines.push("no command is outstanding".into());
    }
    for controller in controllers().filter(|controller| number(&controller["event_requests"]) > 0) {
        let requests = counted(&controller["event_requests"], "event request");
        lines.push(named(controller, format!("{requests} waiting for an event, as is usual")));
    }
    if lines.len() > MOST_LINES {
        let left_out = lines.drain(MOST_LINES - 1..).count();
        lines.push(format!("and {left_out} more lines"));
    }
    lines
}

fn findings(controller: &Value) -> Vec<String> {
    let stuck = |thread: &Value| match thread.as_str() {
        Some("admin") => "the thread of the admin queue does not answer, so its commands are not known".into(),
        _ => "a thread of the I/O queues does not answer, so its commands are not known".into(),
    };
    let mut lines: Vec<String> = items(&controller["stuck"]).map(stuck).collect();
    lines.extend(items(&controller["commands"]).take(MOST_COMMANDS).map(command));
    if let more @ 1.. = number(&controller["count"]).saturating_sub(MOST_COMMANDS as u64) {
        lines.push(format!("and {}", counted(&more.into(), "more command")));
    }
    for queue in items(&controller["submission_queues"]) {
        let cause = if queue["cause"].is_null() { String::new() } else { format!(": {}", text(&queue["cause"])) };
        let commands = counted(&queue["unfetched"], "command");
        lines.push(format!("submission queue {} has {commands} that the device has not fetched{cause}", queue["id"]));
    }
    for queue in items(&controller["completion_queues"]) {
        for (key, fate) in [("unconsumed", "the host has not consumed"), ("unposted", "the device cannot post yet")] {
            if number(&queue[key]) > 0 {
                let completions = counted(&queue[key], "completion");
                lines.push(format!("completion queue {} has {completions} that {fate}", queue["id"]));
            }
        }
    }
    lines
}

fn command(command: &Value) -> String {
    let opcode = format!("{:02X}h", number(&command["opcode"]));
    let name = if command["name"].is_null() { "opcode".into() } else { text(&command["name"]) };
    let nsid = match number(&command["nsid"]) as u32 {
        0 => String::new(),
        u32::MAX => " on all namespaces".into(),
        nsid => format!(" on namespace {nsid}"),
    };
    format!("queue {}, command {}: {name} ({opcode}){nsid}: {}", command["sq"], command["cid"], text(&command["cause"]))
}

fn number(value: &Value) -> u64 {
    value.as_u64().unwrap_or(0)
}

fn counted(count: &Value, noun: &str) -> String {
    format!("{} {noun}{}", number(count), if *count == 1 { "" } else { "s" })
}
