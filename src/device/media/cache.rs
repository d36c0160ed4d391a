//! A volatile write cache, kept as an undo log.
//!
//! A write goes to its store at once, so reads need not know of the cache, and an image is as safe from `kill -9` as
//! without one. The cache keeps what the write has replaced, for a power cut to put back. To become durable is to be
//! forgotten here.

use super::{Batch, Blocks, Shape};
use crate::device::storage::{Frame, PAGE, Pages, StoreError};
use crate::topology::BlockFormat;
use crate::util::threads::lock;
use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::{AtomicU64, Ordering::*};
use std::sync::{Arc, Mutex};

/// Past so many entries of [`Deed::Commit`], the oldest writes become durable, as they do past the cache's size.
const MAX_COMMITS: usize = 16_384;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Deed {
    Write,
    /// Unlike a write, it moves no zone's write pointer.
    Deallocation,
    /// What its blocks held at that moment is durable.
    Commit,
}

/// What an entry's blocks held.
pub(super) enum Before {
    /// Zeros, with no record.
    Blank,
    /// Its data, or its records, are empty if they were all zeros.
    Bytes(Box<Batch>),
    /// It has a frame for each of its pages in [`Log::frames`].
    Frames,
}

pub(super) struct Entry {
    pub deed: Deed,
    pub blocks: Blocks,
    pub before: Before,
}

#[derive(Default)]
pub(super) struct Log {
    /// The oldest first. Each is added under a claim on its blocks, so those that overlap are in their true order.
    pub entries: VecDeque<Entry>,
    pub frames: VecDeque<Frame>,
    /// By zone, where the last of its durable writes ends. Writes can end in another order than they were placed.
    pub floors: BTreeMap<u64, u64>,
    bytes: u64,
    commits: usize,
}

pub struct Cache {
    /// In bytes.
    pub size: u64,
    pub(super) format: BlockFormat,
    /// In blocks.
    pub(super) zone_size: Option<u64>,
    /// The store's, if that is in memory.
    pub(super) pages: Option<Arc<Pages>>,
    log: Mutex<Log>,
    /// A bit for each controller that has sent it a command.
    users: AtomicU64,
    /// How often a host has turned its cache off, or has shut its controller down.
    switches: AtomicU64,
}

impl Cache {
    pub(super) fn new(size: u64, shape: Shape, pages: Option<Arc<Pages>>) -> Self {
        let (format, zone_size) = (shape.format, shape.geometry.map(|geometry| shape.format.blocks(geometry.size)));
        Self { size, format, zone_size, pages, log: Mutex::default(), users: 0.into(), switches: 0.into() }
    }

    /// The bytes of the writes that are in it.
    pub fn used(&self) -> u64 {
        lock(&self.log).bytes
    }

    #[inline]
    pub fn add_user(&self, controller: usize) {
        if !self.has_user(controller) {
            self.users.fetch_or(1 << controller, SeqCst);
        }
    }

    #[inline]
    pub fn has_user(&self, controller: usize) -> bool {
        self.users.load(Acquire) >> controller & 1 != 0
    }

    /// Makes every write that has been stored durable.
    pub fn flush(&self) {
        let mut log = lock(&self.log);
        while self.forget_oldest(&mut log).is_some() {}
        if let Some(pages) = &self.pages {
            pages.release(log.frames.drain(..));
        }
    }

    /// For a host that will flush no more. A write that is under way learns of it from [`Self::switches`].
    pub fn switch_off(&self) {
        self.switches.fetch_add(1, SeqCst);
        self.flush();
    }

    #[inline]
    pub fn switches(&self) -> u64 {
        self.switches.load(SeqCst)
    }

    /// Makes what these blocks hold durable, and no other write that need not be.
    pub fn commit(&self, blocks: Blocks) {
        if blocks.count > 0 {
            self.add(Entry { deed: Deed::Commit, blocks, before: Before::Blank });
        }
    }

    pub(super) fn add(&self, entry: Entry) {
        self.push(&mut lock(&self.log), entry);
    }

    /// For a change that cannot be undone.
    pub(super) fn add_durable(&self, deed: Deed, blocks: Blocks) {
        self.add(Entry { deed, blocks, before: Before::Blank });
        self.flush();
    }

    /// Whether a write of these blocks can use [`Self::replace`].
    #[inline]
    pub fn can_replace(&self, blocks: Blocks) -> bool {
        self.pages.is_some() && (self.format.bytes(blocks.first | blocks.count)).is_multiple_of(PAGE)
    }

    /// Notes a write without copying what it replaces. The caller has claimed the blocks, which have no records, and
    /// now writes all of them.
    #[inline]
    pub fn replace(&self, blocks: Blocks) -> Result<(), StoreError> {
        let Some(pages) = &self.pages else { return Ok(()) };
        let range = self.format.bytes(blocks.first) / PAGE..self.format.bytes(blocks.end()) / PAGE;
        let mut log = lock(&self.log);
        pages.replace(range, &mut log.frames).map_err(StoreError::Writing)?;
        self.push(&mut log, Entry { deed: Deed::Write, blocks, before: Before::Frames });
        Ok(())
    }

    /// Before a zone is reset, under a claim on all of it: makes its writes durable.
    pub(super) fn commit_zone(&self, zone: Blocks) {
        let mut log = lock(&self.log);
        let mut entries = std::mem::take(&mut log.entries);
        entries.retain(|entry| {
            let is_inside = entry.deed == Deed::Write && (zone.first..zone.end()).contains(&entry.blocks.first);
            if is_inside {
                self.note_durable(&mut log, entry);
            }
            !is_inside
        });
        log.entries = entries;
        self.push(&mut log, Entry { deed: Deed::Commit, blocks: zone, before: Before::Blank });
    }

    /// Once that zone is empty.
    pub(super) fn restart_zone(&self, index: u32) {
        lock(&self.log).floors.remove(&index.into());
    }

    /// Empties it for a power cut, which gives the frames back.
    pub(super) fn take(&self) -> Log {
        std::mem::take(&mut lock(&self.log))
    }

    #[inline]
    fn push(&self, log: &mut Log, entry: Entry) {
        match entry.deed {
            Deed::Commit => log.commits += 1,
            _ => log.bytes += self.format.bytes(entry.blocks.count),
        }
        log.entries.push_back(entry);
        // A commit with no write before it says nothing.
        let is_idle = |log: &Log| log.entries.front().is_some_and(|oldest| oldest.deed == Deed::Commit);
        while (log.bytes > self.size || log.commits > MAX_COMMITS || is_idle(log))
            && let Some(oldest) = self.forget_oldest(log)
        {
            if let (Before::Frames, Some(pages)) = (oldest.before, &self.pages) {
                pages.release(log.frames.drain(..(self.format.bytes(oldest.blocks.count) / PAGE) as usize));
            }
        }
    }

    /// Its frames stay in the log.
    #[inline]
    fn forget_oldest(&self, log: &mut Log) -> Option<Entry> {
        log.entries.pop_front().inspect(|oldest| self.note_durable(log, oldest))
    }

    #[inline]
    fn note_durable(&self, log: &mut Log, &Entry { deed, blocks, .. }: &Entry) {
        match deed {
            Deed::Commit => log.commits -= 1,
            _ => log.bytes -= self.format.bytes(blocks.count),
        }
        if let (Deed::Write, Some(zone_size)) = (deed, self.zone_size) {
            let floor = log.floors.entry(blocks.first / zone_size).or_default();
            *floor = blocks.end().max(*floor);
        }
    }
}
