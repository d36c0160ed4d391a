//! The controller's registers in BAR0.

use bitfield_struct::bitfield;

pub const CAP: u64 = 0x00;
pub const CAP_HIGH: u64 = 0x04;
pub const VS: u64 = 0x08;
pub const INTMS: u64 = 0x0c;
pub const INTMC: u64 = 0x10;
pub const CC: u64 = 0x14;
pub const CSTS: u64 = 0x1c;
pub const NSSR: u64 = 0x20;
pub const AQA: u64 = 0x24;
pub const ASQ: u64 = 0x28;
pub const ASQ_HIGH: u64 = 0x2c;
pub const ACQ: u64 = 0x30;
pub const ACQ_HIGH: u64 = 0x34;
pub const CMBLOC: u64 = 0x38;
pub const CMBSZ: u64 = 0x3c;
pub const CMBMSC: u64 = 0x50;
pub const CMBMSC_HIGH: u64 = 0x54;
pub const CMBSTS: u64 = 0x58;
pub const CRTO: u64 = 0x68;
pub const DOORBELLS: u64 = 0x1000;

/// NVMe 2.1, the first revision with reachability.
pub const VERSION: u32 = 0x0002_0100;
/// The first in which Identify Controller repeats the version.
pub const VERSION_1_2: u32 = 0x0001_0200;
pub const VERSIONS: [(&str, u32); 8] = [
    ("1.0", 0x0001_0000),
    ("1.1", 0x0001_0100),
    ("1.2", VERSION_1_2),
    ("1.2.1", 0x0001_0201),
    ("1.3", 0x0001_0300),
    ("1.4", 0x0001_0400),
    ("2.0", 0x0002_0000),
    ("2.1", VERSION),
];
/// What a host writes to NSSR to reset the subsystem.
pub const NSSR_MAGIC: u32 = 0x4e56_4d65;

pub fn name(offset: u64) -> &'static str {
    match offset {
        CAP | CAP_HIGH => "CAP",
        VS => "VS",
        INTMS => "INTMS",
        INTMC => "INTMC",
        CC => "CC",
        CSTS => "CSTS",
        NSSR => "NSSR",
        AQA => "AQA",
        ASQ | ASQ_HIGH => "ASQ",
        ACQ | ACQ_HIGH => "ACQ",
        CMBLOC => "CMBLOC",
        CMBSZ => "CMBSZ",
        CMBMSC | CMBMSC_HIGH => "CMBMSC",
        CMBSTS => "CMBSTS",
        CRTO => "CRTO",
        _ => "reserved",
    }
}

#[bitfield(u64)]
pub struct Cap {
    /// 0-based.
    pub mqes: u16,
    pub cqr: bool,
    #[bits(7)]
    __: u8,
    /// In units of 500 ms.
    pub timeout: u8,
    #[bits(4)]
    pub dstrd: u8,
    pub nssrs: bool,
    pub css_nvm: bool,
    #[bits(5)]
    __: u8,
    pub css_io_sets: bool,
    pub css_admin_only: bool,
    #[bits(3)]
    __: u8,
    #[bits(4)]
    pub mpsmin: u8,
    #[bits(4)]
    pub mpsmax: u8,
    __: bool,
    pub cmbs: bool,
    __: bool,
    pub crwms: bool,
    #[bits(4)]
    __: u8,
}

#[bitfield(u32)]
pub struct Cc {
    pub enable: bool,
    #[bits(3)]
    __: u8,
    #[bits(3)]
    pub css: u8,
    #[bits(4)]
    pub mps: u8,
    #[bits(3)]
    pub ams: u8,
    #[bits(2)]
    pub shn: u8,
    #[bits(4)]
    pub iosqes: u8,
    #[bits(4)]
    pub iocqes: u8,
    __: u8,
}

impl Cc {
    pub const WRITABLE: u32 = 0x00ff_fff1;
    pub const CSS_NVM: u8 = 0b000;
    pub const CSS_ALL: u8 = 0b110;
    pub const CSS_ADMIN_ONLY: u8 = 0b111;
    /// Entry sizes, as powers of two.
    pub const SQES: u8 = 6;
    pub const CQES: u8 = 4;
}

#[bitfield(u32)]
pub struct Csts {
    pub ready: bool,
    pub fatal: bool,
    #[bits(2)]
    pub shst: u8,
    pub nssro: bool,
    pub paused: bool,
    #[bits(26)]
    __: u32,
}

impl Csts {
    pub const SHUTTING_DOWN: u8 = 1;
    pub const SHUT_DOWN: u8 = 2;
}

/// Both sizes are 0-based.
#[bitfield(u32)]
pub struct Aqa {
    #[bits(12)]
    pub asqs: u16,
    #[bits(4)]
    __: u8,
    #[bits(12)]
    pub acqs: u16,
    #[bits(4)]
    __: u8,
}

impl Aqa {
    pub const WRITABLE: u32 = 0x0fff_0fff;
}

/// Bits of the controller memory buffer's registers.
pub mod cmb {
    /// CMBLOC: queues, lists and data may each be partly inside it, and apart from each other.
    pub const NO_RESTRICTIONS: u32 = 0xf8;
    /// CMBSZ: it takes both kinds of queue, lists, and data in both directions. Its size is in units of 4 KiB.
    pub const ALL_USES: u32 = 0x1f;
    /// CMBMSC.CRE and CMBMSC.CMSE. Its address is above them, from bit 12.
    pub const REGISTERS_ENABLED: u64 = 1 << 0;
    pub const SPACE_ENABLED: u64 = 1 << 1;
}
