//! The file beside an image that holds its records and its zones. docs/state-file.md gives the format.
//!
//! A file that is there is changed only once it has passed every check.

use super::journal::{Journal, Pending};
use super::records::{Mark, stride};
use super::zone_table::Zone;
use super::{Batch, PIECE, Shape, pieces};
use crate::device::storage::{Companion, Image, Store};
use crate::spec::zoned::State;
use crate::spec::{layout, prefix};
use crate::topology::{BlockFormat, Capability, Geometry, Settings, ZoneKeys};
use crate::util::threads::lock;
use std::io;
use std::path::Path;
use std::sync::{Arc, Mutex};
use zerocopy::{FromZeros, IntoBytes};

const MAGIC: [u8; 16] = *b"nvreach state\n\0\0";
const VERSION: u32 = 1;
pub(super) const PAGE: u64 = 4096;
pub(super) const JOURNAL: u64 = PAGE;
/// Room for a page, and for the largest piece with its records.
pub(super) const JOURNAL_BYTES: u64 = (3 << 20) - JOURNAL;
const ZONES: u64 = JOURNAL + JOURNAL_BYTES;

layout! {
    /// `checksum` covers the fields after it. `first_format` is the one that the topology gave when the file was made.
    Header[96] {
        0 magic: [u8; 16], 16 version: u32, 20 checksum: u32, 24 size: u64, 32 format: StoredFormat,
        36 first_format: StoredFormat, 40 zone_sizes: [u64; 3], 64 image: [u64; 2], 80 length: u64, 88 flags: u64,
    }

    StoredFormat[4] { 0 index: u8, 1 protection: u8, 2 extended: u8, 3 _reserved: u8 }

    /// `state` is 0 for an empty zone. `written` is in blocks.
    StoredZone[16] { 0 written: u64, 8 state: u8, 9 has_extension: u8, 10 _reserved: [u8; 6] }
}

impl Header {
    /// Some block may be marked as uncorrectable, so they must be counted when the file is opened.
    const MAY_HAVE_UNCORRECTABLE: u64 = 1;

    fn sum(&self) -> u32 {
        crc32c::crc32c(&self.as_bytes()[24..])
    }

    fn shape(&self, format: StoredFormat) -> Option<Shape> {
        let [size, capacity, extension] = self.zone_sizes.map(Some);
        let geometry =
            (size != Some(0)).then(|| ZoneKeys { size, capacity, extension, ..ZoneKeys::default() }.geometry());
        let StoredFormat { index, protection, extended, .. } = format;
        let row = *BlockFormat::ALL.get(usize::from(index))?;
        let is_sound = protection <= 3 && (row.metadata > 0 || protection | extended == 0);
        let format = BlockFormat { protection, extended: extended != 0, ..row };
        (is_sound && self.size.is_multiple_of(format.block_size())).then_some(Shape {
            size: self.size,
            format,
            geometry,
        })
    }
}

impl From<BlockFormat> for StoredFormat {
    fn from(format: BlockFormat) -> Self {
        Self {
            index: format.index() as u8,
            protection: format.protection,
            extended: format.extended.into(),
            _reserved: 0,
        }
    }
}

fn extensions_start(shape: &Shape) -> u64 {
    (ZONES + shape.zones() * size_of::<StoredZone>() as u64).next_multiple_of(PAGE)
}

pub(super) fn records_start(shape: &Shape) -> u64 {
    (extensions_start(shape) + shape.zones() * shape.zone_sizes()[2]).next_multiple_of(PAGE)
}

fn length(shape: &Shape) -> u64 {
    records_start(shape) + shape.records()
}

/// It outlasts Format NVM, which makes a new ledger on it.
pub(super) struct StateFile {
    pub file: Arc<Companion>,
    pub journal: Journal,
    header: Mutex<Header>,
}

fn refuse<T>(cause: impl Into<String>) -> io::Result<T> {
    Err(io::Error::other(cause.into()))
}

impl StateFile {
    /// Opens the file if there is one, and gives the format that the image is in. `wanted` is what the topology says.
    pub fn open(
        path: &Path,
        store: &Store,
        wanted: &Shape,
        adopt: bool,
        settings: &Settings,
    ) -> io::Result<Option<(Self, BlockFormat)>> {
        let Some(image) = store.image() else { return Ok(None) };
        let Some(file) = Companion::open(path, image)? else { return Ok(None) };
        let header = read_header(&file)?;
        let (Some(now), Some(first)) = (header.shape(header.format), header.shape(header.first_format)) else {
            return refuse("its header is damaged");
        };
        let is_wanted = |shape: &Shape| {
            (shape.size, shape.format, shape.zone_sizes()) == (wanted.size, wanted.format, wanted.zone_sizes())
        };
        if !is_wanted(&now) && !is_wanted(&first) {
            return refuse(format!("it is for {now}, and the topology asks for {wanted}"));
        }
        let (found, needed) = (file.length()?, header.length.max(length(&now)));
        if found < needed {
            return refuse(format!("it has been shortened: it holds {found} of its {needed} bytes"));
        }
        let state = Self { journal: Journal::open(file.clone())?, file, header: Mutex::new(header) };
        let (format, needed) = (now.format, Capability::MetadataFormats);
        if format.metadata > 0 && !settings.has(needed) {
            return refuse(format!("Format NVM has left it as {format}, which needs {} = true", needed.key()));
        }
        if let Some(geometry) = &now.geometry {
            state.read_zones(&now, geometry)?;
        }
        let (identity, pending) =
            (image.identity()?, state.journal.pending(now.size, records_start(&now)..length(&now))?);
        let needs_more = identity != header.image || state.journal.has_blank_witness();
        let agrees = state.journal.is_witnessed_by(store, now.size, pending.as_ref())?
            && !(needs_more && state.lacks_first_data(store, &now, pending.as_ref())?);
        if !(agrees || adopt || (identity == header.image && state.file.predates_boot(image)?)) {
            return refuse("it belongs to another image; if this one is its image after all, say adopt_image = true");
        }
        state.journal.recover(store, now.size, pending, !agrees)?;
        if identity != header.image && store.syncer().is_some() {
            state.rewrite(|header| header.image = identity)?;
        }
        Ok(Some((state, now.format)))
    }

    /// Whether, among the image's first data, there is some in a block that is recorded as unwritten.
    fn lacks_first_data(&self, store: &Store, shape: &Shape, pending: Option<&Pending>) -> io::Result<bool> {
        let format = shape.format;
        let first = format.blocks(store.next_data(0, shape.size));
        let mut batch = Batch::default();
        batch.prepare(format, (shape.blocks() - first).min(format.blocks(PIECE)), Mark::Written);
        super::journal::read_image(store, format.bytes(first), &mut batch.data)?;
        self.file.read(records_start(shape) + first * stride(format) as u64, &mut batch.records)?;
        Ok((first..).zip(batch.blocks().zip(batch.marks())).any(|(block, ((data, _), mark))| {
            mark == Mark::Unwritten
                && data.iter().any(|byte| *byte != 0)
                && !pending.is_some_and(|pending| pending.covers(format.bytes(block)))
        }))
    }

    /// What the image holds already counts as written, without metadata and with its checks turned off. The zones that
    /// hold any of it are full.
    pub fn create(path: &Path, store: &Store, image: &Image, shape: &Shape, first: BlockFormat) -> io::Result<Self> {
        let mut header = Header {
            magic: MAGIC,
            version: VERSION,
            size: shape.size,
            format: shape.format.into(),
            first_format: first.into(),
            zone_sizes: shape.zone_sizes(),
            image: image.identity()?,
            length: length(shape),
            ..Header::default()
        };
        header.checksum = header.sum();
        let file = Companion::create(path, image, |file| {
            file.grow(header.length)?;
            file.write(0, header.as_bytes())?;
            Journal::start(file, store, shape.size)?;
            if image.is_new { Ok(()) } else { adopt_data(file, image, shape) }
        })?;
        Ok(Self { journal: Journal::open(file.clone())?, file, header: Mutex::new(header) })
    }

    fn rewrite(&self, change: impl FnOnce(&mut Header)) -> io::Result<()> {
        let mut held = lock(&self.header);
        let mut header = *held;
        change(&mut header);
        header.checksum = header.sum();
        if header.as_bytes() != held.as_bytes() {
            self.file.write(0, header.as_bytes())?;
            *held = header;
        }
        Ok(())
    }

    /// Forgets every record and zone, and the data in the journal, and then takes the new format.
    /// At each step between, the file is a sound one.
    pub fn reformat(&self, old: &Shape, new: &Shape) -> io::Result<()> {
        self.file.grow(length(new))?;
        self.file.zero(JOURNAL + PAGE, length(old).max(length(new)) - (JOURNAL + PAGE))?;
        self.rewrite(|header| {
            (header.format, header.flags) = (new.format.into(), 0);
            header.length = header.length.max(length(new));
        })
    }

    pub fn may_have_uncorrectable(&self) -> bool {
        lock(&self.header).flags & Header::MAY_HAVE_UNCORRECTABLE != 0
    }

    /// Comes before a block is so marked.
    pub fn expect_uncorrectable(&self) -> io::Result<()> {
        self.rewrite(|header| header.flags |= Header::MAY_HAVE_UNCORRECTABLE)
    }

    /// The zones that are not empty, by index.
    pub fn read_zones(&self, shape: &Shape, geometry: &Geometry) -> io::Result<Vec<(u32, Zone)>> {
        let mut stored = vec![StoredZone::new_zeroed(); shape.zones() as usize];
        self.file.read(ZONES, stored.as_mut_bytes())?;
        let mut zones = Vec::new();
        for (index, StoredZone { written, state, has_extension, .. }) in
            (0..).zip(stored).filter(|(_, zone)| zone.state != 0)
        {
            let Some(state) = State::from_code(state).filter(|_| written <= shape.format.blocks(geometry.capacity))
            else {
                return refuse(format!("its entry for zone {index} is damaged"));
            };
            let mut extension = vec![0; if has_extension != 0 { geometry.extension as usize } else { 0 }];
            self.file.read(extensions_start(shape) + u64::from(index) * geometry.extension, &mut extension)?;
            zones.push((index, Zone { state, written, extension: extension.into(), ..Zone::default() }));
        }
        Ok(zones)
    }

    /// Finds room on the disk for a zone's extension.
    pub fn reserve_extension(&self, shape: &Shape, index: u32, length: u64) -> io::Result<()> {
        self.file.reserve(extensions_start(shape) + u64::from(index) * length, length)
    }

    pub fn write_zone(&self, shape: &Shape, index: u32, zone: &Zone) -> io::Result<()> {
        write_zone(&self.file, shape, index, zone)
    }
}

fn read_header(file: &Companion) -> io::Result<Header> {
    let mut bytes = vec![0; file.length()?.min(size_of::<Header>() as u64) as usize];
    file.read(0, &mut bytes)?;
    let header: Header = prefix(&bytes);
    match header.version {
        _ if !bytes.iter().zip(MAGIC).all(|(found, wanted)| *found == wanted) => refuse("it is not a state file"),
        version if version > VERSION && bytes.len() >= 20 => {
            refuse(format!("it has version {version}, from a newer nvreach; this one reads version {VERSION}"))
        }
        _ if bytes.len() < size_of::<Header>() => refuse(format!("it has been shortened to {} bytes", bytes.len())),
        VERSION if header.checksum == header.sum() => Ok(header),
        _ => refuse("its header is damaged"),
    }
}

/// The extension goes first, as only the entry makes it count.
fn write_zone(file: &Companion, shape: &Shape, index: u32, zone: &Zone) -> io::Result<()> {
    file.write(extensions_start(shape) + u64::from(index) * zone.extension.len() as u64, &zone.extension)?;
    let stored = StoredZone {
        written: zone.written,
        state: if zone.state == State::Empty { 0 } else { zone.state as u8 },
        has_extension: (!zone.extension.is_empty()).into(),
        ..StoredZone::default()
    };
    file.write(ZONES + u64::from(index) * size_of::<StoredZone>() as u64, stored.as_bytes())
}

fn adopt_data(file: &Companion, image: &Image, shape: &Shape) -> io::Result<()> {
    let (format, mut batch, mut offset) = (shape.format, Batch::default(), 0);
    while offset < shape.size
        && let data = image.data_after(offset)
        && data.start < shape.size
    {
        offset = data.end.clamp(data.start + 1, shape.size).next_multiple_of(format.block_size());
        let first = format.blocks(data.start);
        for piece in pieces(super::Blocks { first, count: format.blocks(offset) - first }, format.blocks(PIECE)) {
            batch.prepare_records(format, piece.count, Mark::Written);
            for metadata in batch.metadata_mut().filter(|_| format.is_protected()) {
                metadata[usize::from(format.metadata) - format.guard.tuple_size()..].fill(0xff);
            }
            file.write(records_start(shape) + piece.first * stride(format) as u64, &batch.records)?;
        }
        if let Some(Geometry { size, capacity, .. }) = shape.geometry {
            let full = Zone { state: State::Full, written: format.blocks(capacity), ..Zone::default() };
            for index in data.start / size..offset.div_ceil(size) {
                write_zone(file, shape, index as u32, &full)?;
            }
        }
    }
    Ok(())
}
