//! One controller's health as a management endpoint reports it, and what has changed since a BMC last cleared that
//! (MI §5.3, §5.6). It is told of each change as it happens, so that one which is undone between two polls still shows.

use super::{Gauges, Telemetry};
use crate::spec::mi::{ControllerHealth, changed, controller_status as status};
use crate::util::when;

pub struct HealthStatus {
    now: ControllerHealth,
    /// Its share of the Composite Controller Status Flags.
    pub composite: u16,
    /// The logs as they were when TCIDA was set. The host's letting go of its capture does not take this one.
    telemetry: Option<Telemetry>,
}

fn with_readings(health: ControllerHealth, gauges: &Gauges) -> ControllerHealth {
    let vitals = gauges.vitals();
    ControllerHealth {
        kelvins: vitals.kelvins[0],
        used: vitals.used,
        spare: vitals.spare,
        warnings: gauges.warnings(),
        ..health
    }
}

impl HealthStatus {
    pub fn new(gauges: &Gauges) -> Self {
        let now = with_readings(ControllerHealth::default(), gauges);
        Self { now, composite: 0, telemetry: None }
    }

    /// It lacks the controller's ID.
    pub fn get(&self) -> ControllerHealth {
        self.now
    }

    pub fn telemetry(&self) -> Option<&Telemetry> {
        self.telemetry.as_ref()
    }

    pub fn changed(&self) -> u16 {
        u16::from_le_bytes(self.now.changed)
    }

    fn move_to(&mut self, new: ControllerHealth) {
        let (old, differs) = (self.now, self.now.status ^ new.status);
        let flags = changed::of_status(differs)
            | when(differs != 0, changed::STATUS)
            | when(old.kelvins != new.kelvins, changed::TEMPERATURE)
            | when(old.used != new.used, changed::USED)
            | when(old.spare != new.spare, changed::SPARE)
            | when(old.warnings != new.warnings, changed::WARNINGS);
        self.composite |= flags & !self.changed();
        self.now = ControllerHealth { changed: (self.changed() | flags).to_le_bytes(), ..new };
    }

    pub fn read_gauges(&mut self, gauges: &Gauges) {
        self.move_to(with_readings(self.now, gauges));
    }

    /// Takes the bits that mirror the registers.
    pub fn set_registers(&mut self, bits: u16) {
        self.move_to(ControllerHealth { status: self.now.status & !status::OF_REGISTERS | bits, ..self.now });
    }

    pub fn raise(&mut self, bits: u16) {
        self.move_to(ControllerHealth { status: self.now.status | bits, ..self.now });
    }

    pub fn offer_telemetry(&mut self, telemetry: &Telemetry) {
        self.telemetry = Some(telemetry.clone());
        self.raise(status::TELEMETRY);
    }

    /// A poll with Clear Changed Flags.
    pub fn clear(&mut self) {
        self.now.status &= !(status::NAMESPACES | status::FIRMWARE | status::TELEMETRY);
        (self.now.changed, self.telemetry) = ([0; 2], None);
    }

    /// The reset that comes with the power is not reported.
    pub fn lose_power(&mut self) {
        self.move_to(ControllerHealth { status: self.now.status & !status::RESET, ..self.now });
    }

    /// An NVM Subsystem Reset, which leaves those bits set. What is said of telemetry outlasts it.
    pub fn reset(&mut self, bits: u16) {
        self.now.status &= status::TELEMETRY;
        self.now.changed = (self.changed() & changed::TELEMETRY).to_le_bytes();
        self.composite &= changed::TELEMETRY;
        self.raise(bits);
    }
}
