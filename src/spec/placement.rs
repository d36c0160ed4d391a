//! Wire formats of Flexible Data Placement (Base §8.1.11), and of the endurance groups and directives that it needs.

use super::command::fields;
use super::layout;

fields! {
    /// I/O Management Send and Receive. `NPID` and `NUMD` are 0-based.
    MO = 10, 0, 8;
    NPID = 10, 16, 16;
    NUMD = 11, 0, 32;

    /// Directive Send and Receive; for Enable Directive, also which and whether.
    DOPER = 11, 0, 8;
    DIRECTIVE = 11, 8, 8;
    ENDIR = 12, 0, 1;
    TDTYPE = 12, 8, 8;

    /// Feature 1Dh, and Identify CNS 19h.
    ENDGID = 11, 0, 16;
    FDPE = 12, 0, 1;
    FDPCIDX = 12, 8, 8;
    /// Feature 1Eh.
    PHNDL = 11, 0, 16;
    NOET = 11, 16, 8;
    FDPEE = 12, 0, 1;
}

/// Directive types, and the one operation that the first has in each direction.
pub mod directive {
    pub const IDENTIFY: u64 = 0;
    pub const DATA_PLACEMENT: u64 = 2;
    pub const RETURN_PARAMETERS: u64 = 1;
    pub const ENABLE: u64 = 1;
}

/// Values of MO.
pub mod operation {
    pub const NONE: u64 = 0;
    pub const HANDLE_STATUS: u64 = 1;
    pub const HANDLE_UPDATE: u64 = 1;
}

/// The bit of LSP that asks log 23h for the host's events rather than the controller's.
pub const HOST_EVENTS: u64 = 1;

layout! {
    /// Log 09h. Its units are billions of bytes.
    EnduranceGroup[512] {
        0 warnings: u8, 1 is_rotational: u8, 2 _d: u8, 3 spare: u8, 4 spare_threshold: u8, 5 _b: [u8; 43],
        48 units_read: u128, 64 units_written: u128, 80 media_units_written: u128, 96 reads: u128,
        112 writes: u128, 128 media_errors: u128, 144 error_entries: u128, 160 _c: [u8; 352],
    }

    /// Log 20h is this header, then each configuration followed by its handles. `configurations` is 0-based.
    ConfigurationsHeader[16] { 0 configurations: u16, 2 _a: u16, 4 size: u32, 8 _b: u64 }
    Configuration[64] {
        0 size: u16, 2 attributes: u8, 3 _a: u8, 4 groups: u32, 8 handles: u16, 10 max_identifiers: u16,
        12 namespaces: u32, 16 unit_size: u64, 24 _b: [u8; 40],
    }
    HandleDescriptor[4] { 0 kind: u8, 1 _reserved: [u8; 3] }

    /// Log 21h is this header, then an entry for each handle.
    UsageHeader[8] { 0 handles: u16, 2 _reserved: [u8; 6] }
    Usage[8] { 0 attributes: u8, 1 _reserved: [u8; 7] }

    /// Log 22h, in bytes.
    Statistics[64] { 0 host_written: u128, 16 media_written: u128, 32 media_erased: u128, 48 _reserved: u128 }

    /// Log 23h.
    Events[4096] { 0 count: u32, 4 _reserved: [u8; 60], 64 events: [Event; 63] }
    Event[64] {
        0 kind: u8, 1 flags: u8, 2 identifier: u16, 4 timestamp: [u8; 8], 12 nsid: u32, 16 _a: [u8; 16], 32 group: u16,
        34 handle: u16, 36 _b: [u8; 28],
    }

    /// What I/O Management Receive gives: this header, then an entry for each placement handle.
    StatusHeader[16] { 0 _reserved: [u8; 14], 14 count: u16 }
    HandleStatus[32] { 0 identifier: u16, 2 handle: u16, 4 seconds_left: u32, 8 blocks_left: u64, 16 _b: [u8; 16] }

    /// What the Identify directive returns: a bit for each directive type.
    Directives[4096] {
        0 supported: u8, 1 _a: [u8; 31], 32 enabled: u8, 33 _b: [u8; 31], 64 persistent: u8, 65 _c: [u8; 4031],
    }
}

impl Configuration {
    pub const VALID: u8 = 1 << 7;
    pub const VOLATILE_WRITE_CACHE: u8 = 1 << 4;
}

impl HandleDescriptor {
    pub const INITIALLY_ISOLATED: u8 = 1;
}

impl Usage {
    pub const HOST_SPECIFIED: u8 = 1;
    pub const CONTROLLER_SPECIFIED: u8 = 2;
}

impl Events {
    pub const ENTRIES: usize = 63;
}

impl Event {
    pub const NOT_FULLY_WRITTEN: u8 = 0x00;
    pub const INVALID_IDENTIFIER: u8 = 0x03;
    pub const IMPLICITLY_MODIFIED: u8 = 0x81;
    /// The identifier, the NSID and the location are all valid.
    pub const ALL_VALID: u8 = 0b111;

    /// Whether the host caused it, rather than the controller.
    pub fn is_hosts(&self) -> bool {
        self.kind < 0x80
    }
}
