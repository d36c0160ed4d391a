//! Power states, their autonomous transitions, and rotational media (Base §8.1.18, §8.1.25).

use super::command::fields;
use super::layout;
use bitfield_struct::bitfield;

fields! {
    /// Feature 0Ch.
    APSTE = 11, 0, 1;
    /// Feature 1Ah.
    SCE = 11, 0, 1;
}

layout! {
    /// An entry of Identify Controller. Power is in hundredths of a watt, and latencies in microseconds. `ranks` orders
    /// the states by throughput and latency, of reads and then of writes.
    PowerState[32] {
        0 max_power: u16, 2 _a: u8, 3 flags: u8, 4 entry_latency: u32, 8 exit_latency: u32, 12 ranks: [u8; 4],
        16 _b: [u8; 16],
    }

    /// Log 16h.
    RotationalLog[512] {
        0 group: u16, 2 actuators: u16, 4 speed: u16, 6 _a: u16, 8 spinups: u32, 12 failed_spinups: u32, 16 loads: u32,
        20 _b: [u8; 492],
    }
}

impl PowerState {
    pub const NON_OPERATIONAL: u8 = 1 << 1;
}

/// The data of feature 0Ch: a [`Transition`] for each state.
pub type Transitions = [u64; 32];

#[bitfield(u64)]
pub struct Transition {
    #[bits(3)]
    __: u8,
    #[bits(5)]
    pub target: u8,
    /// 0 for never.
    #[bits(24)]
    pub idle_ms: u32,
    __: u32,
}
