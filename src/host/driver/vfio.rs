//! A polling NVMe driver for a controller on a vfio-user socket.

mod commands;
mod link;
mod setup;

use super::queue::{Buffer, Dma};
use super::{Answer, Data, MAX_TRANSFER, Purpose, QueuePair, Transport};
use crate::spec::admin::*;
use crate::spec::command::PRP1;
use crate::spec::registers::{self as regs, Aqa, Cap, Cc, Csts};
use crate::spec::{Command, Completion, PAGE, Status};
use anyhow::{Context, Result, ensure};
use link::Link;
use std::path::Path;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};
use vfio_bindings::bindings::vfio::{VFIO_PCI_BAR0_REGION_INDEX as BAR0, VFIO_PCI_CONFIG_REGION_INDEX as CONFIG};
use vm_memory::{Bytes, MmapRegion, VolatileMemory};

const TIMEOUT: Duration = Duration::from_secs(30);
const ENTRIES: u32 = 32;

/// The owner of a controller on a socket. As a [`Transport`] it sends one command at a time, and waits for it.
pub struct Driver {
    link: Link,
    pub dma: Dma,
    pub cap: Cap,
    owes_shutdown: bool,
    /// The first page of doorbells, where the server lets it be mapped.
    doorbells: Option<MmapRegion>,
    /// The admin pair, and the I/O pair for single commands once there is one.
    queues: Vec<QueuePair>,
    /// How many I/O pairs have been created, which is also the ID of the last.
    created: u16,
    buffer: Buffer,
    /// The address of the buffer for separate metadata.
    metadata: u64,
    /// The ID of the latest command.
    cid: u16,
    event_requested: bool,
    /// The completion of the event request, until it is asked for.
    event: Option<Completion>,
    /// Whether a command got no answer. It may yet use the buffer, so no other is sent until a reset.
    is_stuck: bool,
}

impl From<Completion> for Answer {
    fn from(entry: Completion) -> Self {
        Self { status: Status::of_completion(entry.status), result: entry.result }
    }
}

impl Driver {
    /// Resets the controller and enables it.
    pub fn connect(path: &Path, purpose: Purpose) -> Result<Self> {
        let mut dma = Dma::new()?;
        let mut link = Link::connect(path, dma.file.clone())?;
        let doorbells = setup::set_up(&mut link, &dma)?;
        // Memory space and bus mastering on, and INTx off.
        link.write(CONFIG, 4, &0x406u16.to_le_bytes()).context("turning bus mastering on")?;
        let queues = vec![QueuePair::new(&mut dma, 0, ENTRIES)?];
        let (buffer, metadata) = (dma.buffer(MAX_TRANSFER)?, dma.allocate(MAX_TRANSFER)?);
        let mut driver = Self {
            link,
            dma,
            cap: Cap::new(),
            owes_shutdown: false,
            doorbells,
            queues,
            created: 0,
            buffer,
            metadata,
            cid: 0,
            event_requested: false,
            event: None,
            is_stuck: false,
        };
        driver.enable()?;
        driver.owes_shutdown = purpose == Purpose::Change;
        Ok(driver)
    }

    fn read(&mut self, offset: u64) -> Result<u32> {
        let mut bytes = [0; 4];
        self.link.read(BAR0, offset, &mut bytes).with_context(|| format!("reading register {offset:02X}h"))?;
        Ok(u32::from_le_bytes(bytes))
    }

    fn write(&mut self, offset: u64, value: u32) -> Result<()> {
        self.link.write(BAR0, offset, &value.to_le_bytes()).with_context(|| format!("writing register {offset:02X}h"))
    }

    fn enable(&mut self) -> Result<()> {
        self.cap = Cap::from(u64::from(self.read(regs::CAP_HIGH)?) << 32 | u64::from(self.read(regs::CAP)?));
        ensure!(self.cap.mpsmin() == 0, "it does not support pages of 4 KiB");
        self.set_cc(Cc::new())?;
        let sq = self.queues[0].sq;
        let cq = self.queues[0].cq;
        let last = ENTRIES as u16 - 1;
        self.write(regs::AQA, Aqa::new().with_asqs(last).with_acqs(last).into())?;
        for (offset, value) in
            [(regs::ASQ, sq), (regs::ASQ_HIGH, sq >> 32), (regs::ACQ, cq), (regs::ACQ_HIGH, cq >> 32)]
        {
            self.write(offset, value as u32)?;
        }
        let css = if self.cap.css_io_sets() {
            Cc::CSS_ALL
        } else if self.cap.css_nvm() {
            Cc::CSS_NVM
        } else {
            Cc::CSS_ADMIN_ONLY
        };
        self.set_cc(Cc::new().with_enable(true).with_css(css).with_iosqes(Cc::SQES).with_iocqes(Cc::CQES))
    }

    fn set_cc(&mut self, cc: Cc) -> Result<()> {
        self.write(regs::CC, cc.into())?;
        let reached = |driver: &mut Self| {
            let csts = Csts::from(driver.read(regs::CSTS)?);
            Ok((csts.ready() == cc.enable() && (cc.shn() == 0 || csts.shst() == Csts::SHUT_DOWN)).then_some(()))
        };
        self.wait(TIMEOUT, reached)?.context("CSTS does not follow CC")
    }

    /// An error if the controller has failed, or its server has gone.
    pub fn check_alive(&mut self) -> Result<()> {
        ensure!(!Csts::from(self.read(regs::CSTS)?).fatal(), "the controller reports a fatal status");
        Ok(())
    }

    /// Whoever waits for a completion calls this, as the server may be waiting for us. Says whether it was.
    pub fn attend(&mut self) -> Result<bool> {
        self.link.attend()
    }

    /// Polls, at first without a pause and then ever more lazily.
    fn wait<T>(&mut self, limit: Duration, mut poll: impl FnMut(&mut Self) -> Result<Option<T>>) -> Result<Option<T>> {
        let start = Instant::now();
        loop {
            let found = poll(self)?;
            let waited = start.elapsed();
            if found.is_some() || waited >= limit {
                return Ok(found);
            }
            if self.attend()? {
                continue;
            }
            if waited > Duration::from_millis(50) {
                self.check_alive()?;
            }
            if waited < Duration::from_micros(500) {
                std::thread::yield_now()
            } else {
                std::thread::sleep((waited / 16).min(Duration::from_millis(20)))
            }
        }
    }

    /// Rings a pair's submission doorbell, or its completion doorbell.
    #[inline]
    pub fn ring(&mut self, queue: u16, completion: bool, value: u32) -> Result<()> {
        let offset = (2 * usize::from(queue) + usize::from(completion)) << (2 + self.cap.dstrd());
        match &self.doorbells {
            Some(page) if offset < PAGE => Ok(page.as_volatile_slice().store(value, offset, Ordering::Release)?),
            _ => self.write(regs::DOORBELLS + offset as u64, value),
        }
    }

    /// Creates a pair without interrupts.
    pub fn create_queues(&mut self, entries: u32) -> Result<QueuePair> {
        if self.created == 0 {
            self.admin(
                Command::new(&SET_FEATURES, 0).with(FID, fid::NUMBER_OF_QUEUES).with(NSQR, 127u8).with(NCQR, 127u8),
                Data::None,
            )?;
        }
        self.created += 1;
        let pair = QueuePair::new(&mut self.dma, self.created, entries)?;
        let create =
            |op, base| Command::new(op, 0).with(PRP1, base).with(QID, pair.id).with(QSIZE, entries - 1).with(PC, true);
        for command in [create(&CREATE_CQ, pair.cq), create(&CREATE_SQ, pair.sq).with(CQID, pair.id)] {
            self.admin(command, Data::None)?.ok().with_context(|| format!("creating I/O queue {}", pair.id))?;
        }
        Ok(pair)
    }
}

impl Drop for Driver {
    /// Leaves it disabled, if the server lets us. The next driver resets it anyway.
    fn drop(&mut self) {
        match self.finish() {
            Ok(()) => drop(self.set_cc(Cc::new())),
            Err(error) => log::warn!("{error:#}"),
        }
    }
}
