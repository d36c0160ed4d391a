//! The vendor-specific commands that carry the control protocol from inside a guest.

use crate::control;
use crate::controller::Controller;
use crate::diagnostics::{Refusal, ensure, refuse};
use crate::queue::Step;
use crate::subsystem::Origin;
use crate::wire::Command;
use crate::wire::admin::{NDT, OFFSET, TAG, TOTAL};
use crate::wire::status::{COMMAND_SEQUENCE_ERROR, INVALID_FIELD};
use std::collections::VecDeque;

/// Past these, the oldest exchange is forgotten.
const MAX_EXCHANGES: usize = 64;
const MAX_BYTES: usize = 2 * control::MAX_REQUEST;

/// Requests that are arriving and replies that have not been fetched, oldest first.
#[derive(Default)]
pub struct Exchanges(VecDeque<Exchange>);

struct Exchange {
    tag: u64,
    answered: bool,
    bytes: Vec<u8>,
}

impl Exchanges {
    fn take(&mut self, tag: u64) -> Option<Exchange> {
        self.0.remove(self.0.iter().position(|it| it.tag == tag)?)
    }

    fn keep(&mut self, exchange: Exchange) {
        while self.0.len() >= MAX_EXCHANGES || self.0.iter().map(|it| it.bytes.len()).sum::<usize>() > MAX_BYTES {
            self.0.pop_front();
        }
        self.0.push_back(exchange);
    }
}

pub fn send(controller: &mut Controller, command: &Command) -> Result<Step, Refusal> {
    let (tag, offset, total) = (command.get(TAG), command.get(OFFSET) as usize, command.get(TOTAL) as usize);
    ensure!(
        total <= control::MAX_REQUEST,
        INVALID_FIELD,
        TOTAL,
        "a request is past the limit of {} MiB",
        control::MAX_REQUEST >> 20
    );
    let exchanges = &mut controller.state.exchanges;
    let mut bytes = exchanges.take(tag).filter(|it| offset > 0 && !it.answered).map(|it| it.bytes).unwrap_or_default();
    ensure!(
        offset == bytes.len(),
        COMMAND_SEQUENCE_ERROR,
        OFFSET,
        "a piece at byte {offset} follows {} bytes of the request",
        bytes.len()
    );
    bytes.extend(controller.lane.bus.fetch(command, command.get(NDT) * 4)?);
    let answered = bytes.len() >= total;
    if answered {
        bytes = control::answer(&controller.link.subsystem, &bytes[..total], Origin::Guest).to_string().into_bytes();
    }
    let result = if answered { bytes.len() as u64 } else { 0 };
    exchanges.keep(Exchange { tag, answered, bytes });
    Ok(Step::Done(result))
}

/// A reply is kept until its last byte has been delivered, so a refused fetch can be tried again.
pub fn receive(controller: &mut Controller, command: &Command) -> Result<Step, Refusal> {
    let (tag, offset, length) = (command.get(TAG), command.get(OFFSET) as usize, command.get(NDT) * 4);
    let exchanges = &mut controller.state.exchanges;
    let reply = exchanges.0.iter().find(|it| it.tag == tag && it.answered);
    let reply = reply.ok_or_else(|| refuse!(COMMAND_SEQUENCE_ERROR, TAG, "there is no reply with that tag"))?;
    let rest = reply.bytes.get(offset..);
    let rest = rest.ok_or_else(|| refuse!(INVALID_FIELD, OFFSET, "byte {offset} is past the reply's end"))?;
    controller.lane.bus.deliver(command, rest, length)?;
    let unfinished = rest.len() as u64 > length;
    if let Some(exchange) = exchanges.take(tag).filter(|_| unfinished) {
        exchanges.keep(exchange);
    }
    Step::DONE
}
