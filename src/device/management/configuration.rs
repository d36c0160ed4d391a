//! Configuration Get and Configuration Set (MI §5.1, §5.2).

use super::health;
use super::request::{Answer, Rejection, Success, require};
use super::structures::{OWN_PORT, PCIE_PORT};
use crate::device::subsystem::Subsystem;
use crate::spec::Command;
use crate::spec::mctp::BASELINE_UNIT;
use crate::spec::mi::configuration::*;
use crate::spec::mi::{CLEARED_FLAGS, CONFIGURATION, MTUS, PORTID, SFREQ, TwoWirePort, changed};

pub struct Configuration {
    /// The most bytes in a packet's payload.
    pub unit: usize,
    /// It is only kept: the line is as fast as it can be.
    frequency: u8,
}

impl Default for Configuration {
    fn default() -> Self {
        Self { unit: BASELINE_UNIT, frequency: KHZ_100 }
    }
}

/// The configuration that the command names.
fn identifier(fields: &Command) -> Result<u8, Rejection> {
    let (id, port) = (fields.get(CONFIGURATION) as u8, fields.get(PORTID) as u8);
    require!(
        [FREQUENCY, HEALTH_STATUS_CHANGE, UNIT].contains(&id),
        CONFIGURATION,
        "there is no configuration {id:02X}h"
    );
    let why = if port == PCIE_PORT { "is the PCIe port" } else { "does not exist" };
    require!(
        port == OWN_PORT || id == HEALTH_STATUS_CHANGE,
        PORTID,
        "port {port} {why}; the endpoint is on port {OWN_PORT}"
    );
    Ok(id)
}

impl Configuration {
    pub fn get(&self, fields: &Command) -> Answer {
        Success::value(match identifier(fields)? {
            FREQUENCY => self.frequency.into(),
            UNIT => self.unit as u32,
            _ => 0,
        })
    }

    pub fn set(&mut self, subsystem: &Subsystem, fields: &Command) -> Answer {
        match identifier(fields)? {
            FREQUENCY => {
                let frequency = fields.get(SFREQ) as u8;
                require!((KHZ_100..=MHZ_1).contains(&frequency), SFREQ, "frequency {frequency} is reserved");
                self.frequency = frequency;
            }
            UNIT => {
                let (unit, most) = (fields.get(MTUS) as usize, usize::from(TwoWirePort::LARGEST_UNIT));
                require!(
                    (BASELINE_UNIT..=most).contains(&unit),
                    MTUS,
                    "the unit is from {BASELINE_UNIT} to {most} bytes, not {unit}"
                );
                self.unit = unit;
            }
            _ => {
                health::take_composite(subsystem, changed::cleared_by(fields.get(CLEARED_FLAGS) as u16));
            }
        }
        Ok(Success::default())
    }
}
