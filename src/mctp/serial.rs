//! The serial binding (DSP0253), as Linux speaks it. A frame is a flag, the revision, the packet's length, the packet,
//! a check and a flag. Only the packet is escaped.

use super::{Loss, Packet};
use crate::spec::mi::state::BAD_PACKET;
use crc_fast::CrcAlgorithm::Crc16Mcrf4xx;

const FLAG: u8 = 0x7e;
const ESCAPE: u8 = 0x7d;
/// What an escaped byte differs by.
const ESCAPED: u8 = 0x20;
const REVISION: u8 = 1;

fn check(packet: &[u8]) -> [u8; 2] {
    let covered = [&[REVISION, packet.len() as u8], packet].concat();
    (crc_fast::checksum(Crc16Mcrf4xx, &covered) as u16).to_be_bytes()
}

/// Adds the frame of a packet, which has at most 255 bytes.
pub fn frame(packet: &[u8], line: &mut Vec<u8>) {
    line.extend([FLAG, REVISION, packet.len() as u8]);
    for &byte in packet {
        match byte {
            FLAG | ESCAPE => line.extend([ESCAPE, byte ^ ESCAPED]),
            _ => line.push(byte),
        }
    }
    line.extend(check(packet));
    line.push(FLAG);
}

/// Why there is no packet.
enum Unread {
    Incomplete,
    Bad(&'static str),
}

/// Reads a frame from after its first flag up to its last, and leaves `bytes` at that.
fn unframe(bytes: &mut &[u8]) -> Result<Packet, Unread> {
    let mut next = || bytes.split_off_first().copied().ok_or(Unread::Incomplete);
    if next()? != REVISION {
        return Err(Unread::Bad("bytes came that are no frame of revision 1"));
    }
    let mut packet = Vec::new();
    for _ in 0..next()? {
        packet.push(match next()? {
            FLAG => return Err(Unread::Bad("a frame is shorter than its byte count")),
            ESCAPE => match next()? ^ ESCAPED {
                byte @ (FLAG | ESCAPE) => byte,
                _ => return Err(Unread::Bad("a frame escapes a byte other than 7Dh and 7Eh")),
            },
            byte => byte,
        });
    }
    let given = [next()?, next()?];
    match packet.split_first_chunk() {
        _ if *bytes.first().ok_or(Unread::Incomplete)? != FLAG => {
            Err(Unread::Bad("a frame does not end where its byte count says"))
        }
        _ if given != check(&packet) => Err(Unread::Bad("a frame's check sequence is wrong")),
        Some((header, payload @ [_, ..])) => {
            Ok(Packet { header: u32::from_le_bytes(*header).into(), payload: payload.into() })
        }
        _ => Err(Unread::Bad("a frame is too short for a header and a payload")),
    }
}

/// Finds the packets in what comes down a line. Once it has given all that it has, it keeps less than a frame.
#[derive(Default)]
pub struct Receiver {
    bytes: Vec<u8>,
    /// From a loss until the next sound frame.
    is_lost: bool,
}

impl Receiver {
    pub fn push(&mut self, bytes: &[u8]) {
        self.bytes.extend(bytes);
    }

    /// None until more has been pushed. All that is wrong between two sound frames is one loss.
    pub fn next(&mut self) -> Option<Result<Packet, Loss>> {
        loop {
            let outcome = self.scan()?;
            if !std::mem::replace(&mut self.is_lost, outcome.is_err()) || outcome.is_ok() {
                return Some(outcome.map_err(|cause| Loss::new(BAD_PACKET, cause)));
            }
        }
    }

    /// After a bad frame it looks for the next within that one, so a frame that was cut short does not take its
    /// successor along.
    fn scan(&mut self) -> Option<Result<Packet, &'static str>> {
        let strays = self.bytes.iter().take_while(|byte| **byte != FLAG).count();
        let flags = self.bytes.iter().take_while(|byte| **byte == FLAG).count();
        let mut rest = &self.bytes[flags..];
        let (used, outcome) = match (strays == 0).then(|| unframe(&mut rest)) {
            None => (strays, Some(Err("bytes came outside any frame"))),
            Some(Ok(packet)) => (self.bytes.len() - rest.len(), Some(Ok(packet))),
            Some(Err(Unread::Bad(cause))) => (flags, Some(Err(cause))),
            Some(Err(Unread::Incomplete)) => (flags.saturating_sub(1), None),
        };
        self.bytes.drain(..used);
        outcome
    }
}
