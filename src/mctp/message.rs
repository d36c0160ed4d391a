//! A message into packets, and back (DSP0236 §8.3, §8.8).

use super::{Loss, Packet, serial};
use crate::spec::mctp::Header;
use crate::spec::mi::{LONGEST_MESSAGE, state};

fn following(sequence: u8) -> u8 {
    (sequence + 1) % 4
}

/// Collects the frames that are to go down a line. Sequence numbers go on from one message to the next.
#[derive(Default)]
pub struct Sender {
    sequence: u8,
    line: Vec<u8>,
}

impl Sender {
    /// `header` has the addresses and the tag. No packet carries more than `unit` bytes.
    pub fn send(&mut self, header: Header, message: &[u8], unit: usize) {
        let count = message.len().div_ceil(unit);
        for (number, payload) in (1..).zip(message.chunks(unit)) {
            let header = header.with_is_start(number == 1).with_is_end(number == count).with_sequence(self.sequence);
            serial::frame(&[&header.into_bits().to_le_bytes(), payload].concat(), &mut self.line);
            self.sequence = following(self.sequence);
        }
    }

    pub fn take(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.line)
    }
}

/// A message, as far as it has come.
pub struct Assembly {
    /// That of its latest packet.
    pub header: Header,
    pub bytes: Vec<u8>,
    /// The size of its first packet's payload.
    unit: usize,
}

impl Assembly {
    pub fn start(Packet { header, payload }: Packet) -> Self {
        Self { header, unit: payload.len(), bytes: payload }
    }

    pub fn is_whole(&self) -> bool {
        self.header.is_end()
    }

    /// Takes a later packet of its terminus. An error is the end of the message.
    pub fn add(mut self, Packet { header, payload }: Packet) -> Result<Self, Loss> {
        let (expected, found) = (following(self.header.sequence()), header.sequence());
        if found != expected {
            return Err(Loss::new(
                state::OUT_OF_SEQUENCE,
                format!("packet number {found} came in place of {expected}"),
            ));
        }
        let (size, unit) = (payload.len(), self.unit);
        if size > unit || (size < unit && !header.is_end()) {
            return Err(Loss::new(
                state::INCORRECT_UNIT,
                format!("a packet has {size} bytes, and its message's first had {unit}"),
            ));
        }
        if self.bytes.len() + size > LONGEST_MESSAGE {
            return Err(Loss::new(0, format!("a message is past the limit of {LONGEST_MESSAGE} bytes")));
        }
        self.bytes.extend(payload);
        Ok(Self { header, ..self })
    }
}
