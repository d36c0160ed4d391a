//! The Host Memory Buffer feature (Base §8.2.3).

use super::command::fields;
use super::layout;

fields! {
    EHM = 11, 0, 1;
    /// The host gives back the buffer that the controller had, unchanged.
    MR = 11, 1, 1;
    HMNARE = 11, 2, 1;
    /// In pages.
    HSIZE = 12, 0, 32;
    /// The address of the descriptors, and how many there are.
    HMDLA = 13, 0, 64;
    HMDLEC = 15, 0, 32;
}

layout! {
    Descriptor[16] { 0 address: u64, 8 pages: u32, 12 _reserved: u32 }

    /// What Get Features gives, and then zeros up to 4096 bytes.
    Attributes[16] { 0 pages: u32, 4 list: [u8; 8], 12 entries: u32 }
}
