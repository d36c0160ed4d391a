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
    let (mut buffers, mut random) =
        (vec![1u8; plan.size as usize * usize::from(plan.depth)], fastrand::Rng::with_seed(1));
    let (start, mut done, mut next) = (Instant::now(), 0u64, 0);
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

pub struct Plain(Vec<u8>);

impl Plain {
    pub fn new(span: u64) -> Self {
        Self(vec![1; span as usize])
    }
}

impl Subject for Plain {
    fn run(&mut self, plan: &Plan, _: &mut Histogram<u64>) -> Result<f64> {
        measure(plan, self.0.len() as u64, |offset, _, buffer| {
            let stored = &mut self.0[offset as usize..][..buffer.len()];
            if plan.workload == Workload::Write {
                stored.copy_from_slice(buffer)
            } else {
                buffer.copy_from_slice(stored)
            }
            Ok(())
        })
    }
}

/// On a namespace's own kind of memory.
pub struct Tuned(Ram, u64);

impl Tuned {
    pub fn new(span: u64) -> Result<Self> {
        let (ram, mut ones) = (Ram::new(span)?, vec![1; 1 << 20]);
        (0..span)
            .step_by(ones.len())
            .try_for_each(|at| ram.write(at, VolatileSlice::from(&mut ones[..(span - at).min(1 << 20) as usize])))?;
        Ok(Self(ram, span))
    }
}

impl Subject for Tuned {
    fn run(&mut self, plan: &Plan, _: &mut Histogram<u64>) -> Result<f64> {
        measure(plan, self.1, |offset, next, buffer| {
            cache::prefetch(self.0.slice(next, buffer.len())?);
            let buffer = VolatileSlice::from(buffer);
            Ok(if plan.workload == Workload::Write {
                self.0.write(offset, buffer)
            } else {
                self.0.read(offset, buffer)
            }?)
        })
    }
}
