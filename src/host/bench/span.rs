//! The part of a namespace that a benchmark uses, and whether its format allows the workload there.

use super::{Plan, Workload};
use crate::host::driver::{Device, Driver, Namespace};
use anyhow::{Result, bail, ensure};
use std::ops::Range;

pub struct Span {
    /// What is to be filled, in bytes: one stretch from the start, or what each zone can hold.
    pub stretches: Vec<Range<u64>>,
    /// The size of a command, and how many such places each stretch has.
    size: u64,
    places: u64,
}

impl Span {
    pub fn new(device: &mut Device<Driver>, from: &Namespace, to: &Namespace, plan: &Plan) -> Result<Self> {
        check_workload(from, to, plan)?;
        let bytes = plan.span.min(from.size).min(to.size);
        let mut stretches = Vec::new();
        if let Some(zoning) = from.zoning {
            ensure!(bytes >= zoning.size, "the span must hold a whole zone, of {} bytes", zoning.size);
            let zones = device.zones(from, 0, bytes - bytes % zoning.size)?;
            stretches.extend(zones.iter().map(|(zone, ..)| zone.start..zone.start + zone.capacity));
        }
        let shortest = stretches.iter().map(|stretch| stretch.end - stretch.start).min().unwrap_or(bytes);
        let transfer = device.max_data(from, true).min(device.max_data(to, true));
        let most = shortest.min(if plan.workload == Workload::Copy { to.max_copy } else { transfer });
        let (size, unit) = (plan.size, from.unit.max(to.unit));
        ensure!(
            (unit..=most).contains(&size) && size.is_multiple_of(unit),
            "--size must be a multiple of {unit}, and at most {most}"
        );
        if stretches.is_empty() {
            stretches.push(0..bytes - bytes % size);
        }
        Ok(Self { stretches, size, places: shortest / size })
    }

    pub fn bytes(&self) -> u64 {
        self.stretches.len() as u64 * self.places * self.size
    }

    /// The offset of a command.
    #[inline]
    pub fn pick(&self, random: &mut fastrand::Rng) -> u64 {
        let stretch = match &self.stretches[..] {
            [only] => only,
            several => &several[random.usize(..several.len())],
        };
        stretch.start + random.u64(..self.places) * self.size
    }
}

fn check_workload(from: &Namespace, to: &Namespace, plan: &Plan) -> Result<()> {
    let is_read_alone = |end: &Namespace| end.id == from.id && plan.workload == Workload::Read;
    let mut written = [to].into_iter().chain((plan.workload == Workload::Write).then_some(from));
    if let Some(zoned) = written.find(|end| end.zoning.is_some() && !is_read_alone(end)) {
        bail!("namespace {} is zoned, and cannot be written at random offsets", zoned.id);
    }
    // A host copy writes the very buffer that it read.
    let interleaving = |end: &Namespace| {
        let metadata = end.format.host_metadata(true);
        (end.format.extended && metadata > 0).then_some((end.unit, metadata))
    };
    ensure!(
        plan.workload != Workload::HostCopy || interleaving(from) == interleaving(to),
        "what is read from namespace {} cannot be written to {} as it is: their extended blocks differ",
        from.id,
        to.id
    );
    Ok(())
}
