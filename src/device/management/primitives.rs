//! The control primitives, which act on the command slots (MI §4.2.1).

use super::endpoint::{Endpoint, State};
use super::request::{Answer, Rejection, Request, Success, require};
use crate::spec::mctp::Header;
use crate::spec::mi::{CESF, CIAP, CSI, MEB, RRO, TAG, kind, primitive, state, status};
use crate::util::when;

/// What a primitive answers, and a message that is to follow that.
type Effect = (u16, Option<Vec<u8>>);
type Handler = fn(&mut State, &Request) -> Result<Effect, Rejection>;

const PRIMITIVES: [(u8, &str, Handler); 5] = [
    (primitive::PAUSE, "pause", |state, request| set_pause(state, request, true)),
    (primitive::RESUME, "resume", |state, request| set_pause(state, request, false)),
    (primitive::ABORT, "abort", abort),
    (primitive::GET_STATE, "get-state", get_state),
    (primitive::REPLAY, "replay", replay),
];

impl Endpoint {
    /// Its response goes out even during a pause.
    pub(super) fn run_primitive(&mut self, header: Header, request: &Request) {
        let row = PRIMITIVES.iter().find(|(opcode, ..)| *opcode == request.opcode());
        let mut replayed = None;
        let mut run = || -> Answer {
            request.check_length(kind::PRIMITIVE_LENGTH)?;
            for field in [MEB, CIAP] {
                require!(!request.fields.is_set(field), field, "{} is only for commands", field.name);
            }
            let unknown = || format!("there is no control primitive {:02X}h", request.opcode());
            let (.., handler) = row.ok_or_else(|| Rejection::new(status::INVALID_OPCODE, unknown()))?;
            let value;
            (value, replayed) = handler(&mut self.state, request)?;
            Success::value(u32::from(value) << 8 | request.fields.get(TAG) as u32)
        };
        let answer = run();
        request.report(&self.reporter, row.map_or("unknown", |(_, name, _)| name), &answer);
        for message in [request.respond(answer)].into_iter().chain(replayed) {
            self.send(header, &message);
        }
    }
}

fn set_pause(state: &mut State, request: &Request, is_paused: bool) -> Result<Effect, Rejection> {
    require!(request.slot() == 0, CSI, "it is for both command slots, so CSI must be 0");
    state.is_paused = is_paused;
    Ok((when(is_paused, primitive::PAUSED), None))
}

fn abort(state: &mut State, request: &Request) -> Result<Effect, Rejection> {
    let was_arriving = state.slots[request.slot()].state() == state::RECEIVE;
    state.abort(request.slot());
    Ok((when(was_arriving, primitive::ABORTED_BEFORE_PROCESSING), None))
}

fn get_state(state: &mut State, request: &Request) -> Result<Effect, Rejection> {
    let flags = if request.fields.is_set(CESF) { std::mem::take(&mut state.flags) } else { state.flags };
    Ok((flags | when(state.is_paused, state::PAUSED) | state.slots[request.slot()].state(), None))
}

/// From a later packet, it is the response's header and then what that packet began with.
fn replay(state: &mut State, request: &Request) -> Result<Effect, Rejection> {
    let (slot, packet) = (&mut state.slots[request.slot()], request.fields.get(RRO) as usize);
    let (start, mut replayed) = (packet * state.configuration.unit, None);
    if let Some(response) = slot.response.as_ref().filter(|_| slot.state() != state::RECEIVE) {
        let count = response.len().div_ceil(state.configuration.unit);
        require!(packet < count, RRO, "there is no packet {packet}: the response has {count}, counted from 0");
        replayed = Some([&response[..start.min(size_of::<u32>())], &response[start..]].concat());
        slot.owed_to = None;
    }
    state.is_paused = false;
    Ok((when(replayed.is_some(), primitive::WILL_REPLAY), replayed))
}
