//! One controller's two telemetry logs (Base §8.1.29). All three data areas of a capture are the same blocks.

use crate::spec::logs::lid;
use crate::spec::maintenance::TelemetryHeader;
use crate::spec::padded;
use zerocopy::IntoBytes;

#[derive(Clone, Default)]
struct Capture {
    generation: u8,
    reason: String,
    data: Vec<u8>,
}

impl Capture {
    fn emptied(&self) -> Self {
        Self { generation: self.generation, ..Self::default() }
    }

    fn replace(&mut self, reason: &str, mut data: Vec<u8>) {
        data.resize(data.len().next_multiple_of(Telemetry::BLOCK), b' ');
        *self = Self { generation: self.generation.wrapping_add(1), reason: reason.into(), data };
    }
}

/// Both outlast a reset.
#[derive(Clone, Default)]
pub struct Telemetry {
    asked: Capture,
    own: Capture,
    /// Whether the host has yet to let go of the controller's own.
    is_available: bool,
}

impl Telemetry {
    pub const BLOCK: usize = size_of::<TelemetryHeader>();

    pub fn capture_for_host(&mut self, data: Vec<u8>) {
        self.asked.replace("the host asked", data);
    }

    /// Says whether it was taken. One that the host has not let go of is kept instead, as it is the first to go wrong.
    pub fn capture_unasked(&mut self, reason: &str, data: Vec<u8>) -> bool {
        let is_free = !std::mem::replace(&mut self.is_available, true);
        if is_free {
            self.own.replace(reason, data);
        }
        is_free
    }

    pub fn is_available(&self) -> bool {
        self.is_available
    }

    pub fn release(&mut self) {
        self.is_available = false;
        self.own = self.own.emptied();
    }

    /// Takes the controller's capture from what a BMC has been offered, if anything. Whether one is available stays the
    /// host's truth (Base Figure 220).
    pub fn show_out_of_band(&mut self, offered: Option<&Self>) {
        self.own = offered.map_or(self.own.emptied(), |offered| offered.own.clone());
    }

    /// Log 07h or 08h.
    pub fn log(&self, log: u8) -> Vec<u8> {
        let (capture, own) = match log {
            lid::HOST_TELEMETRY => (&self.asked, [TelemetryHeader::CONTROLLER_SCOPE, self.asked.generation]),
            _ => (&self.own, [0, TelemetryHeader::CONTROLLER_SCOPE]),
        };
        let header = TelemetryHeader {
            log,
            last_blocks: [(capture.data.len() / Self::BLOCK) as u16; 3],
            own,
            available: self.is_available.into(),
            generation: self.own.generation,
            reason: padded(&capture.reason, 0),
            ..TelemetryHeader::default()
        };
        [header.as_bytes(), &capture.data].concat()
    }
}
