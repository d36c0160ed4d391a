//! The load on one server.

use super::span::Span;
use super::{Plan, Subject, Workload};
use crate::host::driver::{Answer, Buffer, CopyOrder, Device, Driver, Namespace, NoData, Purpose, QueuePair};
use crate::spec::Command;
use crate::spec::command::{CID, MPTR};
use crate::spec::nvm::FLUSH;
use anyhow::{Context, Result, ensure};
use hdrhistogram::Histogram;
use std::path::Path;
use std::time::{Duration, Instant};

/// Room for one command's data, and for its metadata where that is separate.
#[derive(Clone, Copy)]
struct Buffers {
    data: Buffer,
    metadata: u64,
}

impl Buffers {
    /// For `length` bytes of either namespace.
    fn new(driver: &mut Driver, ends: [&Namespace; 2], length: u64) -> Result<Self> {
        let [from, to] = ends.map(|end| end.format.buffers(length, true));
        Ok(Self { data: driver.dma.buffer(from.0.max(to.0))?, metadata: driver.dma.allocate(from.1.max(to.1))? })
    }

    #[inline]
    fn transfer(self, namespace: &Namespace, write: bool, offset: u64, length: u64) -> Command {
        let (data, metadata) = namespace.format.buffers(length, true);
        let command = self.data.attach(namespace.transfer(write, offset, length), data);
        if metadata == 0 { command } else { command.with(MPTR, self.metadata) }
    }
}

/// One of the commands that are kept outstanding.
struct Request {
    buffers: Buffers,
    offset: u64,
    started: Instant,
    /// Whether a host copy has yet to write what it reads.
    reading: bool,
    is_flush: bool,
}

/// One server under load, through a queue pair of its own. A command's ID is its index in `requests`.
pub struct Target {
    device: Device<Driver>,
    pair: QueuePair,
    from: Namespace,
    to: Namespace,
    pub span: Span,
    requests: Vec<Request>,
    random: fastrand::Rng,
    /// The commands since the last Flush.
    unflushed: u32,
}

impl Target {
    pub fn new(socket: &Path, plan: &Plan) -> Result<Self> {
        let mut device = Device::new(Box::new(Driver::connect(socket, Purpose::Change)?))?;
        let from = match plan.nsid {
            Some(nsid) => device.namespace(nsid)?,
            None => device
                .active(None)?
                .into_iter()
                .map(|nsid| device.namespace(nsid))
                .find(|found| !found.as_ref().is_err_and(|error| error.is::<NoData>()))
                .context("it has no namespace that holds data")??,
        };
        let to = plan.to.map_or(Ok(from), |nsid| device.namespace(nsid))?;
        let span = Span::new(&mut device, &from, &to, plan)?;
        ensure!(plan.depth <= device.transport.cap.mqes(), "--depth can be at most {}", device.transport.cap.mqes());
        device.enable_copy_formats()?;

        let entries = (4 * u32::from(plan.depth)).clamp(64, u32::from(device.transport.cap.mqes()).max(63) + 1);
        let pair = device.transport.create_queues(entries.min(u32::from(device.transport.cap.mqes()) + 1))?;
        (0..plan.idle_queues).try_for_each(|_| device.transport.create_queues(2).map(drop))?;
        let length = if plan.workload == Workload::Copy { 64 } else { plan.size };
        let request = |_| {
            let buffers = Buffers::new(&mut device.transport, [&from, &to], length)?;
            Ok(Request { buffers, offset: 0, started: Instant::now(), reading: false, is_flush: false })
        };
        let requests = (0..plan.depth).map(request).collect::<Result<_>>()?;
        let mut target =
            Self { device, pair, from, to, span, requests, random: fastrand::Rng::with_seed(1), unflushed: 0 };
        if plan.write {
            target.fill()?;
        }
        Ok(target)
    }

    fn fill(&mut self) -> Result<()> {
        for namespace in if self.from.id == self.to.id { vec![self.from] } else { vec![self.from, self.to] } {
            let most = self.device.max_data(&namespace, true);
            let mut data = vec![0; namespace.format.buffers(most, true).0];
            self.random.fill(&mut data);
            let buffers = Buffers::new(&mut self.device.transport, [&namespace; 2], most)?;
            self.device.transport.dma.at(buffers.data.address, data.len())?.copy_from(&data);
            for stretch in self.span.stretches.clone() {
                if namespace.zoning.is_some() {
                    self.run_alone(namespace.zone_reset(stretch.start))?;
                }
                for offset in stretch.clone().step_by(most as usize) {
                    self.run_alone(buffers.transfer(&namespace, true, offset, most.min(stretch.end - offset)))?;
                }
            }
        }
        Ok(())
    }

    /// On the measured queue, so that `--idle-queues` can have all the others.
    fn run_alone(&mut self, command: Command) -> Result<()> {
        self.pair.push(&self.device.transport.dma, &command)?;
        self.device.transport.ring(self.pair.id, false, self.pair.tail)?;
        self.next()?;
        self.device.transport.ring(self.pair.id, true, self.pair.head)
    }

    /// The index of the request that completed next, if there is one.
    #[inline]
    fn poll(&mut self) -> Result<Option<usize>> {
        let Some(entry) = self.pair.pop(&self.device.transport.dma)? else { return Ok(None) };
        if entry.status >> 1 != 0 {
            Answer::from(entry).ok().context("a command failed")?;
        }
        ensure!(usize::from(entry.cid) < self.requests.len(), "a completion has an ID that no command had");
        Ok(Some(entry.cid.into()))
    }

    /// Spins until a request completes. The clock is read rarely, and not at all if the answer comes soon.
    #[inline]
    fn next(&mut self) -> Result<usize> {
        for _ in 0..30 {
            let mut deadline = None;
            while deadline.is_none_or(|deadline| Instant::now() < deadline) {
                for _ in 0..10_000 {
                    if let Some(index) = self.poll()? {
                        return Ok(index);
                    }
                    std::hint::spin_loop();
                }
                self.device.transport.attend()?;
                deadline.get_or_insert_with(|| Instant::now() + Duration::from_secs(1));
            }
            self.device.transport.check_alive()?;
        }
        anyhow::bail!("a command got no answer in 30 s")
    }

    #[inline]
    fn submit(&mut self, index: usize, plan: &Plan, now: Instant) -> Result<()> {
        let (request, dma, size) = (&mut self.requests[index], &self.device.transport.dma, plan.size);
        let second_half = request.reading;
        request.is_flush = !second_half && plan.flush_every.is_some_and(|every| self.unflushed >= every);
        if request.is_flush {
            self.unflushed = 0;
            return self.pair.push(dma, &Command::new(&FLUSH, self.to.id).with(CID, index as u16));
        }
        self.unflushed = self.unflushed.wrapping_add((!second_half).into());
        request.reading = plan.workload == Workload::HostCopy && !second_half;
        if !second_half {
            (request.offset, request.started) = (self.span.pick(&mut self.random), now);
        }
        let Request { buffers, offset, .. } = *request;
        let command = match plan.workload {
            Workload::Copy => {
                let order = CopyOrder::new((&self.from, offset), (&self.to, offset), size, false);
                let (command, range) = order.encode(self.device.id.ocfs);
                dma.at(buffers.data.address, range.len())?.copy_from(&range);
                buffers.data.attach(command, range.len())
            }
            _ if second_half => buffers.transfer(&self.to, true, offset, size),
            workload => buffers.transfer(&self.from, workload == Workload::Write, offset, size),
        };
        self.pair.push(dma, &command.with(CID, index as u16))
    }
}

impl Subject for Target {
    fn run(&mut self, plan: &Plan, latencies: &mut Histogram<u64>) -> Result<f64> {
        let start = Instant::now();
        let (mut free, mut outstanding, mut done, mut now) =
            ((0..self.requests.len()).collect::<Vec<_>>(), 0, 0u64, start);
        loop {
            if let Some(pause) = plan.pause {
                // With some jitter, or the pause could fall into step with the server's naps.
                std::thread::sleep(pause + Duration::from_micros(self.random.u64(..10_000)));
                now = Instant::now();
            }
            let go_on = done == 0 || now - start < plan.time;
            for index in free.drain(..) {
                if go_on || self.requests[index].reading {
                    self.submit(index, plan, now)?;
                    outstanding += 1;
                }
            }
            // Side by side, as the two doorbells share a cache line.
            self.device.transport.ring(self.pair.id, true, self.pair.head)?;
            self.device.transport.ring(self.pair.id, false, self.pair.tail)?;
            if outstanding == 0 {
                return Ok(done as f64 / (now - start).as_secs_f64());
            }
            free.push(self.next()?);
            while let Some(index) = self.poll()? {
                free.push(index);
                ensure!(free.len() <= outstanding, "more commands completed than were submitted");
            }
            outstanding -= free.len();
            now = Instant::now();
            let is_done = |request: &&Request| !request.reading && !request.is_flush;
            for request in free.iter().map(|index| &self.requests[*index]).filter(is_done) {
                latencies.record((now - request.started).as_nanos() as u64)?;
                done += 1;
            }
        }
    }
}
