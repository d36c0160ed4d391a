//! The Identify data structures that no one command set owns.

use super::layout;
use super::power::PowerState;

/// Values of CNS.
pub mod cns {
    pub const NAMESPACE: u8 = 0x00;
    pub const CONTROLLER: u8 = 0x01;
    pub const ACTIVE_LIST: u8 = 0x02;
    pub const DESCRIPTORS: u8 = 0x03;
    pub const SET_NAMESPACE: u8 = 0x05;
    pub const SET_CONTROLLER: u8 = 0x06;
    pub const SET_ACTIVE_LIST: u8 = 0x07;
    pub const INDEPENDENT: u8 = 0x08;
    pub const FORMAT: u8 = 0x09;
    pub const SET_FORMAT: u8 = 0x0a;
    pub const ALLOCATED_LIST: u8 = 0x10;
    pub const ALLOCATED_NAMESPACE: u8 = 0x11;
    pub const ATTACHED_CONTROLLERS: u8 = 0x12;
    pub const CONTROLLERS: u8 = 0x13;
    pub const ENDURANCE_GROUPS: u8 = 0x19;
    pub const SET_ALLOCATED_LIST: u8 = 0x1a;
    pub const SET_ALLOCATED_NAMESPACE: u8 = 0x1b;
    pub const COMMAND_SETS: u8 = 0x1c;
    pub const ALLOCATED_INDEPENDENT: u8 = 0x1f;
}

layout! {
    /// CNS 01h. `acl`, `aerl`, `elpe` and `npss` are 0-based. The vendor-specific area
    /// opens with `signature` and `control`.
    Controller[4096] {
        0 vid: u16, 2 ssvid: u16, 4 sn: [u8; 20], 24 mn: [u8; 40], 64 fr: [u8; 8], 72 rab: u8, 73 ieee: [u8; 3],
        76 cmic: u8, 77 mdts: u8, 78 cntlid: u16, 80 ver: u32, 84 rtd3r: u32, 88 rtd3e: u32, 92 oaes: u32,
        96 ctratt: u32, 100 _k: [u8; 2], 102 bpcap: u8, 103 _a: [u8; 8], 111 cntrltype: u8, 112 _b: [u8; 16],
        128 crdt: [u16; 3],
        134 crcap: u8, 135 _c: [u8; 118], 253 nvmsr: u8, 254 vwci: u8, 255 mec: u8,
        256 oacs: u16, 258 acl: u8, 259 aerl: u8, 260 frmw: u8, 261 lpa: u8, 262 elpe: u8, 263 npss: u8,
        264 avscc: u8, 265 apsta: u8, 266 wctemp: u16, 268 cctemp: u16, 270 mtfa: u16, 272 hmpre: u32, 276 hmmin: u32,
        280 tnvmcap: [u8; 16], 296 unvmcap: [u8; 16], 312 _d: u32, 316 edstt: u16, 318 dsto: u8, 319 fwug: u8,
        320 _e: [u8; 8], 328 sanicap: u32, 332 hmminds: u32, 336 hmmaxd: u16, 338 _m: u16, 340 endgidmax: u16,
        342 anatt: u8, 343 anacap: u8, 344 anagrpmax: u32, 348 nanagrpid: u32, 352 _n: [u8; 8], 360 mptfawr: u16,
        362 _l: [u8; 150],
        512 sqes: u8, 513 cqes: u8, 514 maxcmd: u16, 516 nn: u32, 520 oncs: u16, 522 fuses: u16, 524 fna: u8,
        525 vwc: u8, 526 _f: [u8; 5], 531 nwpc: u8, 532 _i: u16, 534 ocfs: u16, 536 sgls: u32, 540 mnan: u32,
        544 _g: [u8; 224], 768 subnqn: [u8; 256], 1024 _h: [u8; 1024], 2048 psd: [PowerState; 32],
        3072 signature: [u8; 8], 3080 control: u8, 3081 _j: [u8; 1015],
    }

    /// CNS 08h and 1Fh.
    Independent[4096] {
        0 nsfeat: u8, 1 nmic: u8, 2 rescap: u8, 3 _a: u8, 4 anagrpid: u32, 8 nsattr: u8, 9 _b: [u8; 3],
        12 endgid: u16, 14 nstat: u8, 15 _c: [u8; 5], 20 rgrpid: u32, 24 _d: [u8; 4072],
    }

    /// The head of one entry of CNS 03h; `length` bytes follow.
    Descriptor[4] { 0 kind: u8, 1 length: u8, 2 _reserved: u16 }

    /// CNS 12h and 13h, and the data of Namespace Attachment.
    ControllerList[4096] { 0 count: u16, 2 ids: [u16; 2047] }
}

impl Controller {
    pub const TYPE_IO: u8 = 1;
    pub const TYPE_DISCOVERY: u8 = 2;
    pub const TYPE_ADMIN: u8 = 3;
    pub const CMIC_MULTIPLE_CONTROLLERS: u8 = 1 << 1;
    pub const CMIC_ANA: u8 = 1 << 3;
    /// It stands for both notices. Every other has the bit that enables it in feature 0Bh.
    pub const OAES_REACHABILITY: u32 = 1 << 17;
    pub const CTRATT_WIDE_HOST_IDENTIFIER: u32 = 1 << 0;
    pub const CTRATT_ENDURANCE_GROUPS: u32 = 1 << 4;
    pub const CTRATT_EXTENDED_FORMATS: u32 = 1 << 15;
    pub const CTRATT_PLACEMENT: u32 = 1 << 19;
    /// Boot partitions cannot be protected by way of RPMB. Only revisions up to 2.0 may leave that unsaid.
    pub const BPCAP_NO_RPMB: u8 = 0b01;
    pub const CRCAP_SUPPORTED: u8 = 1 << 0;
    /// RGIDC: a group ID does *not* change while its namespace is attached.
    pub const CRCAP_FIXED_GROUP_IDS: u8 = 1 << 1;
    pub const NVMSR_STORAGE_DEVICE: u8 = 1 << 0;
    pub const MEC_TWO_WIRE: u8 = 1 << 0;
    pub const OACS_FORMAT: u16 = 1 << 1;
    pub const OACS_FIRMWARE: u16 = 1 << 2;
    pub const OACS_NAMESPACE_MANAGEMENT: u16 = 1 << 3;
    pub const OACS_SELF_TEST: u16 = 1 << 4;
    pub const OACS_DIRECTIVES: u16 = 1 << 5;
    pub const OACS_DOORBELL_BUFFER: u16 = 1 << 8;
    pub const OACS_LBA_STATUS: u16 = 1 << 9;
    /// One firmware slot, read only.
    pub const FRMW_ONE_FIXED_SLOT: u8 = 0b11;
    pub const FRMW_WITHOUT_RESET: u8 = 1 << 4;
    pub const LPA_NAMESPACE_SMART: u8 = 1 << 0;
    pub const LPA_TELEMETRY: u8 = 1 << 3;
    /// Crypto and block erase. Both always deallocate, and modify the media no further.
    pub const SANICAP: u32 = 0b11 | 1 << 29 | 0b01 << 30;
    /// All five states, and a group of the host's choice for a new namespace.
    pub const ANACAP: u8 = 0b1001_1111;
    /// Write Protect. The two lasting states would need a Replay Protected Memory Block.
    pub const NWPC: u8 = 1;
    /// The effects log, and extended lengths and offsets. Bit 5 would promise scopes in log 05h,
    /// and Linux warns of an I/O command that has one.
    pub const LPA: u8 = 1 << 1 | 1 << 2;
    pub const ONCS_SAVE_AND_SELECT: u16 = 1 << 4;
    pub const ONCS_RESERVATIONS: u16 = 1 << 5;
    pub const ONCS_TIMESTAMP: u16 = 1 << 6;
    pub const ONCS_COPY: u16 = 1 << 8;
    pub const ONCS_COPY_SINGLE_ATOMICITY: u16 = 1 << 9;
    pub const ONCS_ALL_FAST_COPY: u16 = 1 << 10;
    pub const FUSES_COMPARE_AND_WRITE: u16 = 1;
    /// A write cache is present, and Flush takes the broadcast NSID.
    pub const VWC: u8 = 0b111;
    /// SGLs of any alignment, which may be longer than the transfer.
    pub const SGLS: u32 = 1 | 1 << 18;
    /// With SGLs, the metadata may be at any byte, or have an SGL of its own.
    pub const SGLS_METADATA: u32 = 1 << 17 | 1 << 19;
    /// Tells hosts that opcodes C1h and C2h mean what they mean here.
    pub const SIGNATURE: [u8; 8] = *b"nvreach\0";
}

impl Independent {
    pub const NSFEAT_ROTATIONAL: u8 = 1 << 4;
    pub const NSFEAT_NO_WRITE_CACHE: u8 = 1 << 5;
    pub const NSTAT_READY: u8 = 1;
}

impl Descriptor {
    pub const EUI64: u8 = 1;
    pub const NGUID: u8 = 2;
    pub const UUID: u8 = 3;
    pub const CSI: u8 = 4;
}

/// How many NSIDs one list holds.
pub const LIST_LENGTH: usize = 1024;
