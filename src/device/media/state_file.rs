//! The file beside an image that holds its records and its zones, while it is being served.

use super::audit::Pair;
use super::journal::{self, Change};
use super::layout::{Header, Layout, PAYLOAD, StoredZone};
use super::{Batch, Blocks, Shape};
use crate::device::storage::{Companion, Image, StoreError, Unnamed};
use crate::topology::BlockFormat;
use crate::util::threads::lock;
use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, LazyLock, Mutex, MutexGuard};
use std::time::Duration;
use zerocopy::IntoBytes;

/// Tells this run of the host's kernel from every other.
pub(super) fn this_boot() -> [u8; 16] {
    static ID: LazyLock<uuid::Uuid> = LazyLock::new(|| {
        let text = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        text.trim().parse().unwrap_or(uuid::Uuid::max())
    });
    ID.into_bytes()
}

/// It outlasts Format NVM, which makes a new ledger on it.
pub(super) struct StateFile {
    pub file: Arc<Companion>,
    pub image: Arc<Image>,
    /// Only a file of version 1 that is served read-only has none.
    has_sums: bool,
    /// Held for the whole of each change.
    writer: Mutex<Writer>,
    /// Whether a change has failed, and the journal has yet to be wiped.
    is_behind: AtomicBool,
    /// Whether somebody else may have changed the image while we had it.
    is_doubted: AtomicBool,
}

struct Writer {
    header: Header,
    layout: Layout,
    /// A change that has been made in part. It stays in the journal, and no other is begun before it is whole.
    unfinished: Option<Change<Vec<u8>>>,
}

impl StateFile {
    pub fn new(file: Arc<Companion>, image: Arc<Image>, header: Header, layout: Layout) -> Self {
        let has_sums = header.version > 1 || image.is_writable();
        let writer = Mutex::new(Writer { header, layout, unfinished: None });
        Self { file, image, has_sums, writer, is_behind: false.into(), is_doubted: false.into() }
    }

    /// Starts a new file, and takes the room that it needs whatever it will hold, so that a full disk is met early.
    pub fn prepare(path: &Path, image: &Image, shape: &Shape) -> io::Result<Unnamed> {
        let new = Unnamed::new(path, image)?;
        new.file.grow(Layout::new(*shape).end)?;
        new.file.write(0, &[0; PAYLOAD as usize]).map(|()| new)
    }

    /// Finishes one that has been prepared. Unless the image `is_blank`, what it holds is adopted.
    pub fn create(
        new: Unnamed,
        old: Option<Companion>,
        image: &Arc<Image>,
        (shape, first): (&Shape, BlockFormat),
        is_blank: bool,
    ) -> io::Result<Self> {
        let header =
            Header { boot: this_boot(), began: image.written()?, ..Header::new(shape, first, image.identity()?) };
        let layout = Layout::new(*shape);
        header.write(&new.file)?;
        if !is_blank {
            Pair { image, file: &new.file, layout: &layout }.adopt()?;
        }
        Ok(Self::new(new.finish(image, old)?, image.clone(), header, layout))
    }

    pub fn rewrite(&self, change: impl FnOnce(&mut Header)) -> io::Result<()> {
        self.rewrite_header(&mut lock(&self.writer), change)
    }

    fn rewrite_header(&self, writer: &mut Writer, change: impl FnOnce(&mut Header)) -> io::Result<()> {
        let mut header = writer.header;
        change(&mut header);
        if header.as_bytes() != writer.header.as_bytes() {
            header.write(&self.file)?;
            writer.header = header;
        }
        Ok(())
    }

    /// For a header that must be on the disk before what comes next.
    fn sync_header(&self, writer: &mut Writer, header: Header) -> io::Result<()> {
        header.write(&self.file).and_then(|()| self.file.sync())?;
        writer.header = header;
        Ok(())
    }

    pub fn begin_changes(&self) -> io::Result<()> {
        self.writer().map(drop)
    }

    /// Comes before each change. From the first on, the disk knows that a crash of the host may part the two files.
    fn writer(&self) -> io::Result<MutexGuard<'_, Writer>> {
        let mut writer = lock(&self.writer);
        if writer.header.boot != this_boot() {
            let header = Header { boot: this_boot(), sealed: 0, began: self.image.written()?, ..writer.header };
            self.sync_header(&mut writer, header)?;
        }
        // Our next change would hide theirs.
        if self.image.left_by_us()?.is_none() {
            self.is_doubted.store(true, Relaxed);
        }
        if self.is_behind.load(Relaxed) {
            self.finish_last(&mut writer)?;
        }
        Ok(writer)
    }

    fn finish_last(&self, Writer { layout, unfinished, .. }: &mut Writer) -> io::Result<()> {
        if let Some(change) = unfinished {
            change.make(&self.image, &self.file, layout)?;
        }
        *unfinished = None;
        journal::wipe(&self.file)?;
        self.is_behind.store(false, Relaxed);
        Ok(())
    }

    /// Comes before blocks are read. If it fails again, those of the change differ from their sums.
    #[inline]
    pub fn catch_up(&self) {
        if self.is_behind.load(Relaxed) {
            let _ = self.begin_changes();
        }
    }

    /// The caller has claimed the change's blocks. After any error but [`StoreError::Preparing`] the change counts as
    /// made: it will be whole before its blocks can be read.
    pub fn commit(&self, mut change: Change<&mut [u8]>) -> Result<(), StoreError> {
        let mut writer = self.writer().map_err(StoreError::Preparing)?;
        let (image, file, layout) = (&*self.image, &*self.file, &writer.layout.clone());
        let error = match change.write_ahead(image, file, layout) {
            Err(error) => StoreError::Preparing(error),
            Ok(()) => match change.make_in_image(image, layout) {
                Err(error) if (Pair { image, file, layout }).is_untouched_by(&change) => StoreError::Preparing(error),
                made => {
                    match made.and_then(|()| change.make_in_file(file, layout)).and_then(|()| change.strike_out(file)) {
                        Ok(()) => return Ok(()),
                        Err(error) => {
                            writer.unfinished = Some(change.to_owned());
                            StoreError::Writing(io::Error::other(format!("{error}; the write has been made in part")))
                        }
                    }
                }
            },
        };
        image.note_own_change();
        self.is_behind.store(true, Relaxed);
        let _ = self.finish_last(&mut writer);
        Err(error)
    }

    /// Gives the first of these blocks that somebody else has changed in either file.
    pub fn find_foreign(&self, layout: &Layout, blocks: Blocks, batch: &Batch) -> io::Result<Option<u64>> {
        if !self.has_sums {
            return Ok(None);
        }
        let first = layout.differing(&self.file, blocks, batch)?.first().copied();
        Ok(first.inspect(|_| self.is_doubted.store(true, Relaxed)))
    }

    /// For an image that has been erased: forgets every record and zone, and then takes the new format.
    /// At each step between, the file is a sound one.
    pub fn reformat(&self, shape: &Shape) -> io::Result<()> {
        let (mut writer, new) = (self.writer()?, Layout::new(*shape));
        let length = writer.header.length.max(new.end);
        self.file.grow(length)?;
        self.file.zero(PAYLOAD, length - PAYLOAD)?;
        self.file.sync()?;
        self.rewrite_header(&mut writer, |header| {
            (header.format, header.flags, header.length) = (shape.format.into(), 0, length)
        })?;
        writer.layout = new;
        Ok(())
    }

    pub fn has_flag(&self, flag: u64) -> bool {
        lock(&self.writer).header.flags & flag != 0
    }

    /// Comes before the change that makes it true, and reaches the disk before it.
    pub fn set_flag(&self, flag: u64) -> Result<(), StoreError> {
        let mut writer = lock(&self.writer);
        if writer.header.flags & flag == 0 {
            let header = Header { flags: writer.header.flags | flag, ..writer.header };
            self.sync_header(&mut writer, header).map_err(StoreError::Preparing)?;
        }
        Ok(())
    }

    /// Shows `visit` each zone that is not empty, with its extension.
    pub fn read_zones(&self, mut visit: impl FnMut(u32, StoredZone, Vec<u8>)) -> io::Result<()> {
        let layout = lock(&self.writer).layout;
        let zones = Pair { image: &self.image, file: &self.file, layout: &layout }.zones()?;
        for (index, zone) in (0..).zip(zones).filter(|(_, zone)| zone.state != 0) {
            let (offset, length) = layout.extension(index);
            let mut extension = vec![0; if zone.has_extension != 0 { length as usize } else { 0 }];
            self.file.read(offset, &mut extension)?;
            visit(index, zone, extension);
        }
        Ok(())
    }

    /// Finds room on the disk for a zone's extension.
    pub fn reserve_extension(&self, index: u32) -> io::Result<()> {
        let (offset, length) = lock(&self.writer).layout.extension(index);
        self.file.reserve(offset, length)
    }

    /// The extension goes first, as only the entry makes it count.
    pub fn write_zone(&self, index: u32, zone: StoredZone, extension: &[u8]) -> io::Result<()> {
        let writer = self.writer()?;
        self.file.write(writer.layout.extension(index).0, extension)?;
        writer.layout.write_zone(&self.file, index, zone)
    }

    /// For a server that is ending, and will change neither file again. `sync` syncs both. The next server need then
    /// not read them, unless the image's time of change has moved.
    pub fn seal(&self, sync: impl FnOnce() -> Result<(), StoreError>) -> Result<(), StoreError> {
        let changed = self.image.left_by_us().map_err(StoreError::Reading)?.filter(|_| !self.is_doubted.load(Relaxed));
        if changed == Some(lock(&self.writer).header.sealed) {
            return Ok(());
        }
        self.catch_up();
        sync()?;
        let mut writer = lock(&self.writer);
        let mut seal = || {
            self.finish_last(&mut writer)?;
            let mut header = Header { boot: [0; 16], sealed: 0, began: 0, ..writer.header };
            // A change within the same tick of the file system's clock would not show, so that tick must be over.
            for _ in 0..10 {
                header.write(&self.file)?;
                let Some((changed, now)) = changed.zip(self.file.changed_beside(&self.image)?) else { break };
                if changed < now {
                    header.sealed = changed;
                    break;
                }
                std::thread::sleep(Duration::from_millis(2));
            }
            header.write(&self.file).and_then(|()| self.file.sync())
        };
        seal().map_err(StoreError::Writing)
    }
}
