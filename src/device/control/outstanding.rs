//! The reply to `outstanding`.

use crate::device::subsystem::{
    Completions, ControllerState, Origin, Outstanding, OutstandingCommand, Submissions, Subsystem,
};
use serde_json::{Value, json};
use std::sync::atomic::Ordering::Relaxed;

pub fn report(subsystem: &Subsystem, origin: Origin) -> Value {
    let all = subsystem.controllers.iter().zip(subsystem.outstanding(origin));
    json!({"controllers": all.map(|(state, outstanding)| controller(state, outstanding)).collect::<Value>()})
}

fn controller(state: &ControllerState, outstanding: Outstanding) -> Value {
    let command = |OutstandingCommand { sq, cid, opcode, name, nsid, state, cause, fault }| {
        json!({
            "sq": sq,
            "cid": cid,
            "opcode": opcode,
            "name": name,
            "nsid": nsid,
            "state": state,
            "cause": cause,
            "fault": fault,
        })
    };
    let sq = |Submissions { sq, unfetched, cause }| json!({"id": sq, "unfetched": unfetched, "cause": cause});
    let cq =
        |Completions { cq, unconsumed, unposted }| json!({"id": cq, "unconsumed": unconsumed, "unposted": unposted});
    let stuck = [outstanding.admin_is_stuck.then_some("admin"), outstanding.io_is_stuck.then_some("io")];
    json!({
        "name": state.name,
        "connected": state.connected.load(Relaxed),
        "count": outstanding.count,
        "commands": outstanding.commands.into_iter().map(command).collect::<Value>(),
        "event_requests": outstanding.event_requests,
        "submission_queues": outstanding.submissions.into_iter().map(sq).collect::<Value>(),
        "completion_queues": outstanding.completions.into_iter().map(cq).collect::<Value>(),
        "stuck": stuck.into_iter().flatten().collect::<Value>(),
    })
}
