//! Firmware updates, sanitize operations, self-tests and telemetry (Base §3.11, §8.1.8, §8.1.26, §8.1.29).

use super::command::fields;
use super::layout;

fields! {
    /// Firmware Commit: the slot, in which 0 leaves the choice to the controller, and the action.
    FS = 10, 0, 3;
    CA = 10, 3, 3;
    /// Firmware Image Download: an offset in dwords.
    OFST = 11, 0, 32;

    SANACT = 10, 0, 3;
    AUSE = 10, 3, 1;
    NDAS = 10, 9, 1;
    EMVS = 10, 10, 1;

    /// Device Self-test.
    STC = 10, 0, 4;

    /// Log 07h: capture the state anew.
    CTHID = 10, 8, 1;
}

/// Values of CA. With 0 the image is only stored.
pub mod commit {
    pub const STORE_FOR_RESET: u64 = 1;
    pub const CHOOSE_FOR_RESET: u64 = 2;
    pub const ACTIVATE: u64 = 3;
}

/// Values of SANACT.
pub mod sanitize {
    pub const EXIT_FAILURE_MODE: u64 = 1;
    pub const BLOCK_ERASE: u64 = 2;
    pub const CRYPTO_ERASE: u64 = 4;
    pub const EXIT_MEDIA_VERIFICATION: u64 = 5;
}

/// Values of STC.
pub mod self_test {
    pub const SHORT: u8 = 0x1;
    pub const EXTENDED: u8 = 0x2;
    pub const ABORT: u8 = 0xf;
}

/// How a self-test ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Passed = 0x0,
    Aborted = 0x1,
    Reset = 0x2,
    NamespaceRemoved = 0x3,
    Formatted = 0x4,
    Incomplete = 0x5,
    SegmentFailed = 0x7,
    Sanitized = 0x9,
    /// For an entry that is not used yet.
    None = 0xf,
}

layout! {
    /// Log 03h. `active` has the running slot in bits 2:0, and in 6:4 the one for the next reset.
    FirmwareLog[512] { 0 active: u8, 1 _a: [u8; 7], 8 revisions: [[u8; 8]; 7], 64 _b: [u8; 448] }

    /// Log 81h. The estimates are in seconds: for overwriting, block erase and crypto erase, the same without
    /// deallocation, and for deallocation after a verification.
    SanitizeLog[512] { 0 progress: u16, 2 status: u16, 4 dword10: u32, 8 estimates: [u32; 7], 36 _a: [u8; 476] }

    /// Log 06h, with the newest result first.
    SelfTestLog[564] { 0 running: u8, 1 percent: u8, 2 _a: u16, 4 results: [SelfTestResult; 20] }
    /// `status` has the test's code above its [`Verdict`].
    SelfTestResult[28] {
        0 status: u8, 1 segment: u8, 2 valid: u8, 3 _a: u8, 4 hours: [u8; 8], 12 nsid: u32, 16 block: [u8; 8],
        24 status_type: u8, 25 status_code: u8, 26 _b: u16,
    }

    /// The first block of logs 07h and 08h. In 07h `own` is the scope and the generation; in 08h it ends with the scope.
    TelemetryHeader[512] {
        0 log: u8, 1 _a: [u8; 7], 8 last_blocks: [u16; 3], 14 _b: [u8; 366], 380 own: [u8; 2], 382 available: u8,
        383 generation: u8, 384 reason: [u8; 128],
    }
}

impl SanitizeLog {
    pub const NEVER: u16 = 0;
    pub const SANITIZED: u16 = 1;
    pub const SANITIZING: u16 = 2;
    pub const FAILED: u16 = 3;
    pub const GLOBAL_DATA_ERASED: u16 = 1 << 8;
    pub const NO_ESTIMATE: u32 = u32::MAX;
}

impl SelfTestResult {
    /// The NSID, the block and both parts of the status.
    pub const ALL_VALID: u8 = 0xf;
}

impl TelemetryHeader {
    pub const CONTROLLER_SCOPE: u8 = 1;
}
