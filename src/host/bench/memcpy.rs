//! Bare copy loops: what the memory system allows, with no device in the way.

use super::{Plan, Subject, Workload};
use crate::util::cache;
use crate::util::ram::Ram;
use anyhow::Result;
use hdrhistogram::Histogram;
use std::hint::black_box;
use std::time::Instant;
use vm_memory::VolatileSlice;

/// Calls `copy` with an offset, the next offset, and one of as many buffers as the depth.
fn measure(plan: &Plan, span: u64, mut copy: impl FnMut(u64, u64, &mut [u8]) -> Result<()>) -> Result<f64> {
    let mut buffers = vec![1u8; plan.size as usize * usize::from(plan.depth)];
    let mut random = fastrand::Rng::with_seed(1);
    let start = Instant::now();
    let mut done = 0u64;
    let mut next = 0;
    while done == 0 || start.elapsed() < plan.time {
        for _ in 0..64usize.div_ceil(plan.depth.into()) {
            for buffer in buffers.chunks_exact_mut(plan.size as usize) {
                let offset = std::mem::replace(&mut next, random.u64(..span / plan.size) * plan.size);
                copy(offset, next, black_box(buffer))?;
                done += 1;
            }
        }
    }
    Ok(done as f64 / start.elapsed().as_secs_f64())
}

/// Copies to and from an ordinary allocation.
pub struct Plain {
    bytes: Vec<u8>,
}

impl Plain {
    pub fn new(span: u64) -> Self {
        Self { bytes: vec![1; span as usize] }
    }
}

impl Subject for Plain {
    fn run(&mut self, plan: &Plan, _: &mut Histogram<u64>) -> Result<f64> {
        measure(plan, self.bytes.len() as u64, |offset, _, buffer| {
            let stored = &mut self.bytes[offset as usize..][..buffer.len()];
            if plan.workload == Workload::Write {
                stored.copy_from_slice(buffer)
            } else {
                buffer.copy_from_slice(stored)
            }
            Ok(())
        })
    }
}

/// Copies to and from a namespace's own kind of memory, and prefetches for the next copy.
pub struct Tuned {
    ram: Ram,
    span: u64,
}

impl Tuned {
    pub fn new(span: u64) -> Result<Self> {
        let ram = Ram::new(span)?;
        let mut ones = vec![1; 1 << 20];
        for at in (0..span).step_by(ones.len()) {
            ram.write(at, VolatileSlice::from(&mut ones[..(span - at).min(1 << 20) as usize]))?;
        }
        Ok(Self { ram, span })
    }
}

impl Subject for Tuned {
    fn run(&mut self, plan: &Plan, _: &mut Histogram<u64>) -> Result<f64> {
        measure(plan, self.span, |offset, next, buffer| {
            cache::expect(self.ram.slice(next, buffer.len())?);
            let buffer = VolatileSlice::from(buffer);
            Ok(if plan.workload == Workload::Write {
                self.ram.write(offset, buffer)
            } else {
                self.ram.read(offset, buffer)
            }?)
        })
    }
}
