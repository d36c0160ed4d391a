//! A polling NVMe driver for a controller on a vfio-user socket.

mod commands;

use super::queue::{Buffer, Dma};
use super::{Answer, Data, MAX_TRANSFER, Purpose, QueuePair, Transport};
use crate::spec::admin::*;
use crate::spec::command::PRP1;
use crate::spec::registers::{self as regs, Aqa, Cap, Cc, Csts};
use crate::spec::{Command, Completion, PAGE, Status};
use anyhow::{Context, Result, anyhow, bail, ensure};
use std::os::fd::AsRawFd;
use std::path::Path;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};
use vfio_bindings::bindings::vfio::{VFIO_PCI_BAR0_REGION_INDEX as BAR0, VFIO_PCI_CONFIG_REGION_INDEX as CONFIG};
use vfio_user::Client;
use vm_memory::{Bytes, FileOffset, MmapRegion, VolatileMemory};

const TIMEOUT: Duration = Duration::from_secs(30);
const ENTRIES: u32 = 32;

/// The owner of a controller on a socket. As a [`Transport`] it sends one command at a time, and waits for it.
pub struct Driver {
    client: Client,
    pub dma: Dma,
    pub cap: Cap,
    purpose: Purpose,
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
}

impl From<Completion> for Answer {
    fn from(entry: Completion) -> Self {
        Self { status: Status::of_completion(entry.status), result: entry.result }
    }
}

/// The client has no time-out of its own, so it connects on a thread that can be left behind.
fn connect(path: &Path) -> Result<Client> {
    let (sender, receiver) = crossbeam_channel::bounded(1);
    let path = path.to_owned();
    crate::util::threads::spawn("connect".into(), move || sender.send(Client::new(&path)).is_ok())?;
    match receiver.recv_timeout(Duration::from_secs(10)).map_err(|_| anyhow!("no vfio-user server answers there"))? {
        Err(vfio_user::Error::Connect(error)) => bail!("cannot connect: {error}"),
        Err(error) => bail!(
            "the server turned us away; a controller serves one client at a time, so is a guest attached? ({error})"
        ),
        Ok(client) => Ok(client),
    }
}

impl Driver {
    /// Resets the controller and enables it.
    pub fn connect(path: &Path, purpose: Purpose) -> Result<Self> {
        let mut client = connect(path)?;
        let mut dma = Dma::new()?;
        client.dma_map(0, Dma::BASE, Dma::SIZE as u64, dma.file.as_raw_fd())?;
        // Memory space and bus mastering on, and INTx off.
        client.region_write(CONFIG, 4, &0x406u16.to_le_bytes())?;
        let bar =
            client.region(BAR0).filter(|region| region.size > regs::DOORBELLS).context("it has no NVMe registers")?;
        let mappable = bar
            .sparse_areas
            .iter()
            .any(|area| (area.offset..area.offset.saturating_add(area.size)).contains(&regs::DOORBELLS));
        let map = |file: &FileOffset| {
            MmapRegion::from_file(FileOffset::from_arc(file.arc().clone(), file.start() + regs::DOORBELLS), PAGE)
        };
        let doorbells = bar.file_offset.as_ref().filter(|_| mappable).map(map).transpose()?;
        let queues = vec![QueuePair::new(&mut dma, 0, ENTRIES)?];
        let (buffer, metadata) = (dma.buffer(MAX_TRANSFER)?, dma.allocate(MAX_TRANSFER)?);
        let mut driver = Self {
            client,
            dma,
            cap: Cap::new(),
            purpose,
            doorbells,
            queues,
            created: 0,
            buffer,
            metadata,
            cid: 0,
            event_requested: false,
            event: None,
        };
        driver.enable()?;
        Ok(driver)
    }

    fn read(&mut self, offset: u64) -> Result<u32> {
        let mut bytes = [0; 4];
        self.client.region_read(BAR0, offset, &mut bytes).map_err(|_| anyhow!("the server has gone"))?;
        Ok(u32::from_le_bytes(bytes))
    }

    fn write(&mut self, offset: u64, value: u32) -> Result<()> {
        self.client.region_write(BAR0, offset, &value.to_le_bytes()).map_err(|_| anyhow!("the server has gone"))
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

    /// Polls, at first without a pause and then ever more lazily.
    fn wait<T>(&mut self, limit: Duration, mut poll: impl FnMut(&mut Self) -> Result<Option<T>>) -> Result<Option<T>> {
        let start = Instant::now();
        loop {
            let found = poll(self)?;
            let waited = start.elapsed();
            if found.is_some() || waited >= limit {
                return Ok(found);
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
    /// Leaves it disabled. After a change it is first shut down, so that it syncs its data.
    fn drop(&mut self) {
        let shut_down = match self.purpose {
            Purpose::Look => Ok(()),
            Purpose::Change => self.read(regs::CC).and_then(|cc| self.set_cc(Cc::from(cc).with_shn(1))),
        };
        let _ = shut_down.and_then(|()| self.set_cc(Cc::new()));
    }
}
