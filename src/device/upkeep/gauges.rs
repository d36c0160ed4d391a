//! One controller's temperatures and wear, and the critical warnings that follow from them.

use crate::spec::logs::{Health, warning};
use crate::util::when;
use std::time::{Duration, Instant};

/// The composite temperature, and then the eight sensors.
pub const SENSORS: usize = 9;
pub const WARNING_KELVINS: u16 = 343;
pub const CRITICAL_KELVINS: u16 = 373;
/// There is nothing to measure, so the temperature starts as that of a room.
const ROOM_KELVINS: u16 = 295;
const SPARE_THRESHOLD: u8 = 10;

/// What `ctl health` sets for one controller.
#[derive(Clone, Copy)]
pub struct Vitals {
    /// 0 for a sensor that there is not.
    pub kelvins: [u16; SENSORS],
    /// Both are in percent.
    pub spare: u8,
    pub used: u8,
}

impl Vitals {
    pub fn new(sensors: u8) -> Self {
        let kelvins = std::array::from_fn(|sensor| if sensor <= sensors.into() { ROOM_KELVINS } else { 0 });
        Self { kelvins, spare: 100, used: 0 }
    }
}

#[derive(Clone)]
pub struct Gauges {
    vitals: Vitals,
    /// The critical warnings that the whole subsystem has.
    common: u8,
    /// Feature 04h: for each sensor, over and under.
    pub thresholds: [[u16; 2]; SENSORS],
    /// How long it was too warm, and how long critically so, before the last change.
    hot: [Duration; 2],
    changed: Instant,
}

impl Gauges {
    pub const THRESHOLDS: [[u16; 2]; SENSORS] = {
        let mut thresholds = [[u16::MAX, 0]; SENSORS];
        thresholds[0][0] = WARNING_KELVINS;
        thresholds
    };

    pub fn new(vitals: Vitals, common: u8) -> Self {
        Self { vitals, common, thresholds: Self::THRESHOLDS, hot: Default::default(), changed: Instant::now() }
    }

    pub fn set(&mut self, vitals: Vitals, common: u8) {
        *self = Self { vitals, common, hot: self.hot(), changed: Instant::now(), ..*self };
    }

    pub fn vitals(&self) -> &Vitals {
        &self.vitals
    }

    fn hot(&self) -> [Duration; 2] {
        let mut hot = self.hot;
        if let kelvins @ WARNING_KELVINS.. = self.vitals.kelvins[0] {
            hot[usize::from(kelvins >= CRITICAL_KELVINS)] += self.changed.elapsed();
        }
        hot
    }

    /// Log 02h's Critical Warning.
    pub fn warnings(&self) -> u8 {
        let mut sensors = self.vitals.kelvins.into_iter().zip(self.thresholds).filter(|(kelvins, _)| *kelvins > 0);
        let is_outside = sensors.any(|(kelvins, [over, under])| kelvins >= over || kelvins <= under);
        self.common | when(is_outside, warning::TEMPERATURE) | when(self.vitals.spare < SPARE_THRESHOLD, warning::SPARE)
    }

    /// Log 02h, from one that has only its counters.
    pub fn complete(&self, counters: Health) -> Health {
        let Vitals { kelvins: [composite, sensors @ ..], spare, used } = self.vitals;
        let [warning_minutes, critical_minutes] = self.hot().map(|time| (time.as_secs() / 60) as u32);
        Health {
            critical_warning: self.warnings(),
            temperature: composite.to_le_bytes(),
            spare,
            spare_threshold: SPARE_THRESHOLD,
            used,
            warning_minutes,
            critical_minutes,
            sensors,
            ..counters
        }
    }
}
