//! Goes over all of an image and its state file: to tell whether they agree, or to make them.

use super::journal::Change;
use super::layout::{Layout, StoredZone, ZONES};
use super::records::{is_zeros, stride};
use super::{Batch, Blocks, Mark, PIECE, pieces};
use crate::device::storage::{Companion, Image};
use crate::spec::zoned::State;
use std::collections::BTreeMap;
use std::io;
use zerocopy::IntoBytes;

/// The bytes that are looked at together. They are few, as the rest of them is read for one block's sake.
const STRETCH: u64 = 256 << 10;

#[derive(Clone, Copy)]
pub(super) struct Pair<'a> {
    pub image: &'a Image,
    pub file: &'a Companion,
    pub layout: &'a Layout,
}

/// How some blocks compare with their sums.
#[derive(Default)]
pub(super) struct Findings {
    /// The first that differs, other than by a change that is under way.
    pub differing: Option<u64>,
    /// Whether any that is written agrees, and whether any is written at all.
    pub has_agreed: bool,
    pub has_written: bool,
    /// Whether the image has some of what that change gives it, or else needs none of it.
    pub has_begun: bool,
}

impl Pair<'_> {
    pub fn all(self) -> Blocks {
        Blocks { first: 0, count: self.layout.shape.blocks() }
    }

    /// Shows `visit` each stretch of these blocks in which either file has anything, or which `must_see` covers. Where
    /// the image has a hole, the batch has no data.
    pub fn walk(
        self,
        blocks: Blocks,
        must_see: Option<Blocks>,
        mut visit: impl FnMut(Blocks, &mut Batch) -> io::Result<()>,
    ) -> io::Result<()> {
        let Self { image, file, layout } = self;
        let (format, mut batch, mut first) = (layout.shape.format, Batch::default(), blocks.first);
        // Each is looked for again only once it has been passed, as the search may be long.
        let (mut data, mut record) = (0, 0);
        loop {
            data = if data > first { data } else { format.blocks(image.next_data(format.bytes(first))) };
            record = if record > first { record } else { layout.next_in_use(file, first) };
            let wanted = must_see.filter(|wanted| first < wanted.end()).map_or(u64::MAX, |wanted| wanted.first);
            first = data.min(record).min(wanted).max(first);
            if first >= blocks.end() {
                return Ok(());
            }
            let stretch = Blocks { first, count: format.blocks(STRETCH).min(blocks.end() - first) };
            batch.prepare_records(format, stretch.count, Mark::Unwritten);
            file.read(layout.records_of(stretch).0, &mut batch.records)?;
            batch.data.resize(if data < stretch.end() { format.bytes(stretch.count) as usize } else { 0 }, 0);
            image.read_at(format.bytes(first), &mut batch.data)?;
            visit(stretch, &mut batch)?;
            first = stretch.end();
        }
    }

    fn compare<Bytes: AsRef<[u8]> + AsMut<[u8]>>(
        self,
        blocks: Blocks,
        change: Option<&Change<Bytes>>,
    ) -> io::Result<Findings> {
        let (mut findings, mut lacks_some) = (Findings::default(), false);
        let size = self.layout.shape.format.block_size() as usize;
        self.walk(blocks, change.map(|change| change.blocks), |stretch, batch| {
            let differing = self.layout.differing(self.file, stretch, batch)?;
            for (nth, (block, mark)) in stretch.range().zip(batch.marks()).enumerate() {
                let differs = differing.binary_search(&block).is_ok();
                let change = change.filter(|change| change.blocks.range().contains(&block));
                let data = batch.data.get(nth * size..(nth + 1) * size).unwrap_or(&[0; 4096][..size]);
                let is_given = change.is_some_and(|change| change.gives(block, data));
                lacks_some |= change.is_some() && !is_given;
                findings.has_begun |= differs && is_given;
                findings.has_written |= mark != Mark::Unwritten;
                findings.has_agreed |= mark != Mark::Unwritten && !differs;
                findings.differing = findings.differing.or((differs && !is_given).then_some(block));
            }
            Ok(())
        })?;
        Ok(Findings { has_begun: findings.has_begun || !lacks_some, ..findings })
    }

    /// Holds every block to its sum, or else to the change that was under way.
    pub fn audit(self, pending: Option<&Change<Vec<u8>>>) -> io::Result<Findings> {
        self.compare(self.all(), pending)
    }

    /// After the image has failed to take a change: whether its blocks are known to be as they were.
    pub fn is_untouched_by(self, change: &Change<&mut [u8]>) -> bool {
        self.compare(change.blocks, Some(change)).is_ok_and(|found| !found.has_begun && found.differing.is_none())
    }

    /// Gives every block the sum of what it holds now.
    pub fn take_sums(self) -> io::Result<()> {
        self.walk(self.all(), None, |stretch, batch| {
            let sums: Vec<u64> = self.layout.sums_for(&batch.data, &batch.records).collect();
            if is_zeros(sums.as_bytes()) {
                Ok(())
            } else {
                self.file.write(self.layout.sums_of(stretch).0, sums.as_bytes())
            }
        })
    }

    /// For a new file. What the image holds counts as written, and the zones that hold any of it are full.
    pub fn adopt(self) -> io::Result<()> {
        let Self { image, file, layout: layout @ Layout { shape, .. } } = self;
        let (format, mut offset) = (shape.format, 0);
        while offset < shape.size
            && let data = image.data_after(offset)
            && data.start < shape.size
        {
            offset = data.end.clamp(data.start + 1, shape.size).next_multiple_of(format.block_size());
            let first = format.blocks(data.start);
            for piece in pieces(Blocks { first, count: format.blocks(offset) - first }, format.blocks(PIECE)) {
                file.write(layout.records_of(piece).0, &self.unchecked_record().repeat(piece.count as usize))?;
            }
            if let Some(geometry) = shape.geometry {
                let full = StoredZone::new(State::Full, format.blocks(geometry.capacity), false);
                for index in data.start / geometry.size..offset.div_ceil(geometry.size) {
                    layout.write_zone(file, index as u32, full)?;
                }
            }
        }
        self.take_sums()
    }

    /// That of a written block of which only the data is known: it has no metadata, and its checks are turned off.
    fn unchecked_record(self) -> Vec<u8> {
        let format = self.layout.shape.format;
        let tuple = if format.is_protected() { format.guard.tuple_size() } else { 0 };
        [vec![0; usize::from(format.metadata) - tuple], vec![0xff; tuple], vec![Mark::Written as u8]].concat()
    }

    /// After a crash of the host, which has kept any of the pages that were not synced. A block that has been parted
    /// from its record loses that, and each write pointer goes to the end of its zone's last block; if there
    /// `may_be_gaps`, only forwards. The image is not changed. Gives the number of such blocks.
    pub fn mend(self, may_be_gaps: bool) -> io::Result<u64> {
        let Self { file, layout: layout @ Layout { shape, .. }, .. } = self;
        let (size, stride, unchecked) =
            (shape.format.block_size() as usize, stride(shape.format), self.unchecked_record());
        let zone_size = shape.geometry.map(|geometry| shape.format.blocks(geometry.size));
        let (mut count, mut ends) = (0, BTreeMap::new());
        self.walk(self.all(), None, |stretch, batch| {
            let differing = layout.differing(file, stretch, batch)?;
            for nth in differing.iter().map(|block| (block - stretch.first) as usize) {
                let record = &mut batch.records[nth * stride..][..stride];
                match batch.data.get(nth * size..(nth + 1) * size) {
                    Some(data) if !is_zeros(data) => record.copy_from_slice(&unchecked),
                    _ => record.fill(0),
                }
            }
            let written = stretch.range().zip(batch.marks()).filter(|(_, mark)| *mark != Mark::Unwritten);
            ends.extend(written.filter_map(|(block, _)| zone_size.map(|size| (block / size, block % size + 1))));
            count += differing.len() as u64;
            if differing.is_empty() { Ok(()) } else { layout.write_records(file, stretch, &batch.data, &batch.records) }
        })?;
        let capacity = shape.format.blocks(shape.zone_sizes()[1]);
        for (index, old) in (0..).zip(self.zones()?) {
            let end = ends.get(&u64::from(index)).map_or(0, |end| capacity.min(*end));
            let end = if may_be_gaps { end.max(old.written) } else { end };
            let state = match State::from_code(old.state) {
                Some(state @ (State::ReadOnly | State::Offline)) => state,
                Some(State::Full) if end > 0 || old.written == 0 => State::Full,
                _ if end == capacity => State::Full,
                _ if end == 0 && old.has_extension == 0 => State::Empty,
                _ => State::Closed,
            };
            let new = StoredZone::new(state, end, old.has_extension != 0);
            if new.as_bytes() != old.as_bytes() {
                layout.write_zone(file, index, new)?;
            }
        }
        Ok(count)
    }

    pub fn zones(self) -> io::Result<Vec<StoredZone>> {
        let mut zones = vec![StoredZone::default(); self.layout.shape.zones() as usize];
        self.file.read(ZONES, zones.as_mut_bytes()).map(|()| zones)
    }
}
