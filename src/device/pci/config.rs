//! Configuration space: a type 0 header, and the power management, PCI Express, MSI-X and MSI capabilities.

use super::{BAR0_SIZE, MSIX_PENDING, MSIX_TABLE};
use crate::device::connection::{MSI_VECTORS, QUEUES};
use crate::topology::{Capability, Settings};
use crate::util::when;

pub const CONFIG_SIZE: u64 = 4096;

const COMMAND: usize = 0x04;
pub const STATUS: usize = 0x06;
const POWER: usize = 0x40;
const EXPRESS: usize = 0x50;
const MSIX: usize = 0x90;
const MSI: usize = 0xa0;
const POWER_CONTROL: usize = POWER + 4;
const DEVICE_CONTROL: usize = EXPRESS + 8;
const LINK_CONTROL: usize = EXPRESS + 0x10;
const MSIX_CONTROL: usize = MSIX + 2;
const MSI_CONTROL: usize = MSI + 2;

const BUS_MASTER: u16 = 1 << 2;
const INTX_DISABLE: u16 = 1 << 10;
const INTX_STATUS: u8 = 1 << 3;
const D3HOT: u16 = 0b11;
const START_FLR: u16 = 1 << 15;
const MSIX_ENABLE: u16 = 1 << 15;
const MSIX_MASK: u16 = 1 << 14;
const MSI_ENABLE: u16 = 1 << 0;

/// The extended space above these 256 bytes has no capabilities, and reads as zeros.
#[derive(Clone)]
pub struct ConfigSpace {
    bytes: [u8; 256],
    writable: [u8; 256],
}

impl ConfigSpace {
    pub fn new(settings: &Settings, administrative: bool) -> Self {
        let ((vendor, device), buffer) = (settings.pci_id, settings.hardware.controller_memory as u32);
        let after_msix = when(settings.has(Capability::Msi), MSI as u32);
        let after_express = if settings.msix { MSIX as u32 } else { after_msix };
        // Linux suspends into a power state only on a link that can sleep too: L0s and L1.
        let link_states = when(settings.has(Capability::PowerStates), 0b11);
        let id = u32::from(device) << 16 | u32::from(vendor);
        let interface = if administrative { 3 } else { 2 };
        // Offset, value and writable bits of each dword that is not all zeros.
        let dwords = [
            (0x00, id, 0),
            // Status: has capabilities. Command: memory, bus master, parity, SERR and INTx disable.
            (COMMAND, 0x0010_0000, 0x0000_0546),
            // Mass storage, non-volatile memory; revision 1.
            (0x08, 0x0108_0001 | interface << 8, 0),
            (0x0c, 0, 0xff),
            // BAR0 and BAR1: 64-bit memory, not prefetchable.
            (0x10, 0x4, !(BAR0_SIZE as u32 - 1)),
            (0x14, 0, u32::MAX),
            // BAR2 and BAR3: 64-bit memory, prefetchable.
            (0x18, when(buffer > 0, 0xc), buffer.wrapping_neg()),
            (0x1c, 0, when(buffer > 0, u32::MAX)),
            (0x2c, id, 0),
            (0x34, POWER as u32, 0),
            // INTA.
            (0x3c, 0x0100, 0xff),
            // Version 3; D0 and D3hot, and no reset on the way back.
            (POWER, 0x0003_0001 | (EXPRESS as u32) << 8, 0),
            (POWER_CONTROL, 0x0008, 0x3),
            // Version 2, an endpoint. Function Level Reset, role-based errors, no latency limits.
            (EXPRESS, 0x0002_0010 | after_express << 8, 0),
            (EXPRESS + 0x04, 1 << 28 | 1 << 15 | 0x0fc0, 0),
            (DEVICE_CONTROL, 0x2810, 0xf8ff),
            // The link: capable of 8 GT/s on four lanes, and trained to that.
            (EXPRESS + 0x0c, 1 << 22 | link_states << 10 | 0x43, 0),
            (LINK_CONTROL, 0x0043_0000, 0xc8 | link_states),
            // Completion time-outs can be disabled.
            (EXPRESS + 0x24, 0x10, 0),
            (EXPRESS + 0x28, 0, 0x10),
            (EXPRESS + 0x2c, 0x0e, 0),
            (EXPRESS + 0x30, 0x03, 0x0f),
            (MSIX, 0x11 | after_msix << 8 | (QUEUES as u32 - 1) << 16, u32::from(MSIX_ENABLE | MSIX_MASK) << 16),
            (MSIX + 4, MSIX_TABLE as u32, 0),
            (MSIX + 8, MSIX_PENDING as u32, 0),
            // A 64-bit address, and no mask bits: INTMS has those.
            (MSI, 0x0080_0005 | MSI_VECTORS.ilog2() << 17, 0x0071_0000),
            (MSI + 4, 0, !3),
            (MSI + 8, 0, u32::MAX),
            (MSI + 12, 0, 0xffff),
        ];
        let is_there = |offset: usize| if offset >= MSI { after_msix != 0 } else { offset < MSIX || settings.msix };
        let mut space = Self { bytes: [0; 256], writable: [0; 256] };
        for (offset, value, writable) in dwords.into_iter().filter(|(offset, ..)| is_there(*offset)) {
            space.bytes[offset..][..4].copy_from_slice(&value.to_le_bytes());
            space.writable[offset..][..4].copy_from_slice(&writable.to_le_bytes());
        }
        space
    }

    pub fn read(&self, offset: usize, data: &mut [u8], intx_asserted: bool) {
        for (at, byte) in (offset..).zip(data) {
            *byte =
                self.bytes.get(at).copied().unwrap_or(0) | if at == STATUS && intx_asserted { INTX_STATUS } else { 0 };
        }
    }

    pub fn write(&mut self, offset: usize, data: &[u8]) {
        for (at, &byte) in (offset..256).zip(data) {
            // A power state that the function lacks (D1, D2) is ignored.
            if at != POWER_CONTROL || !matches!(byte & 3, 1 | 2) {
                self.bytes[at] = self.bytes[at] & !self.writable[at] | byte & self.writable[at];
            }
        }
    }

    /// Takes over what a Function Level Reset leaves alone (PCIe Base §6.6.2): Max_Payload_Size,
    /// and Link Control's ASPM Control, Read Completion Boundary, Common Clock Configuration and Extended Synch.
    pub fn keep_link_settings(&mut self, old: &Self) {
        for (at, bits) in [(DEVICE_CONTROL, 0xe0), (LINK_CONTROL, 0xcb)] {
            self.bytes[at] = self.bytes[at] & !bits | old.bytes[at] & bits;
        }
    }

    fn has(&self, offset: usize, bit: u16) -> bool {
        u16::from_le_bytes([self.bytes[offset], self.bytes[offset + 1]]) & bit != 0
    }

    pub fn bus_master(&self) -> bool {
        self.has(COMMAND, BUS_MASTER)
    }

    pub fn powered_down(&self) -> bool {
        self.has(POWER_CONTROL, D3HOT)
    }

    pub fn intx_disabled(&self) -> bool {
        self.has(COMMAND, INTX_DISABLE)
    }

    pub fn msix_enabled(&self) -> bool {
        self.has(MSIX_CONTROL, MSIX_ENABLE)
    }

    /// How many vectors of MSI the host has enabled.
    pub fn msi_vectors(&self) -> u8 {
        let allotted = (1 << (self.bytes[MSI_CONTROL] >> 4 & 7)).min(MSI_VECTORS as u8);
        if self.has(MSI_CONTROL, MSI_ENABLE) { allotted } else { 0 }
    }

    pub fn msix_masked(&self) -> bool {
        self.has(MSIX_CONTROL, MSIX_MASK)
    }

    pub fn reset_requested(&self) -> bool {
        self.has(DEVICE_CONTROL, START_FLR)
    }
}
