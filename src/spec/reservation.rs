//! Reservations (Base §7.5 to §7.8, §8.1.24).

use super::command::fields;
use super::layout;

fields! {
    /// RREGA, RACQA or RRELA.
    ACTION = 10, 0, 3;
    IEKEY = 10, 3, 1;
    RTYPE = 10, 8, 8;
    CPTPL = 10, 30, 2;
    /// Reservation Report: whether its entries are the extended ones.
    EDS = 11, 0, 1;
    /// Feature 81h: whether the Host Identifier has 128 bits.
    EXHID = 11, 0, 1;
    /// Feature 82h: a bit for each kind of [`Notice`], by its value.
    MASK = 11, 0, 4;
    /// Feature 83h.
    PTPL = 11, 0, 1;
}

/// RESCAP: persistence, all six types, and Ignore Existing Key as of revision 1.3.
pub const CAPABILITIES: u8 = 0xff;
/// In a report, the controller of a registrant that has none.
pub const NO_CONTROLLER: u16 = 0xffff;

layout! {
    /// The data of the three commands that change a reservation. `other` is NRKEY or PRKEY, and Release has none.
    Keys[16] { 0 current: u64, 8 other: u64 }

    /// A report is this header and then the registrants. The extended one has zeros up to byte 64 between them.
    ReportHeader[24] {
        0 generation: u32, 4 kind: u8, 5 registrants: [u8; 2], 7 _a: [u8; 2], 9 persists: u8, 10 _b: [u8; 14],
    }
    Registrant[24] { 0 controller: u16, 2 holds: u8, 3 _a: [u8; 5], 8 host: [u8; 8], 16 key: u64 }
    ExtendedRegistrant[64] {
        0 controller: u16, 2 holds: u8, 3 _a: [u8; 5], 8 key: u64, 16 host: [u8; 16], 32 _b: [u8; 32],
    }

    /// Log 80h. `more` counts the pages behind this one.
    Notification[64] { 0 count: u64, 8 kind: u8, 9 more: u8, 10 _a: u16, 12 nsid: u32, 16 _b: [u8; 48] }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Type {
    WriteExclusive = 1,
    ExclusiveAccess,
    WriteExclusiveRegistrantsOnly,
    ExclusiveAccessRegistrantsOnly,
    WriteExclusiveAllRegistrants,
    ExclusiveAccessAllRegistrants,
}

impl Type {
    const NAMES: [(Self, &str); 6] = [
        (Self::WriteExclusive, "write-exclusive"),
        (Self::ExclusiveAccess, "exclusive-access"),
        (Self::WriteExclusiveRegistrantsOnly, "write-exclusive-registrants-only"),
        (Self::ExclusiveAccessRegistrantsOnly, "exclusive-access-registrants-only"),
        (Self::WriteExclusiveAllRegistrants, "write-exclusive-all-registrants"),
        (Self::ExclusiveAccessAllRegistrants, "exclusive-access-all-registrants"),
    ];

    pub fn from_code(code: u64) -> Option<Self> {
        Self::NAMES.into_iter().map(|(kind, _)| kind).find(|kind| *kind as u64 == code)
    }

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize - 1].1
    }

    /// Whether those who may not write may not read either.
    pub fn excludes_reads(self) -> bool {
        (self as u8).is_multiple_of(2)
    }

    /// Whether every registrant has the holder's rights.
    pub fn admits_registrants(self) -> bool {
        !matches!(self, Self::WriteExclusive | Self::ExclusiveAccess)
    }

    /// Whether every registrant is a holder.
    pub fn is_held_by_all(self) -> bool {
        matches!(self, Self::WriteExclusiveAllRegistrants | Self::ExclusiveAccessAllRegistrants)
    }
}

/// The kinds of notification.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Notice {
    RegistrationPreempted = 1,
    ReservationReleased,
    ReservationPreempted,
}

/// The group of commands that a reservation allows or refuses together (Base Figure 703).
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Group {
    Read,
    Write,
    Other,
}
