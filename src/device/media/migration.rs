//! State files of version 1, which have no sums.

use super::audit::Pair;
use super::journal::{Change, Entry};
use super::records::is_zeros;
use super::{Batch, Blocks, Mark, PIECE};
use std::io;

/// How much of the image a witness covers.
const WITNESS: u64 = 512;

impl Pair<'_> {
    /// All that version 1 knows of its image: the *witness*, which is the checksum of a place that was written lately,
    /// and that the image's first data lies in written blocks. `is_same_file` is by the image's identity.
    pub(super) fn agrees_with_version_1(
        self,
        pending: Option<&Change<Vec<u8>>>,
        is_same_file: bool,
    ) -> io::Result<bool> {
        let (Entry { zone_index: checksum, has_zone: offset, .. }, shape) =
            (Entry::read(self.file)?, self.layout.shape);
        if offset > shape.size - WITNESS {
            return Ok(false);
        }
        let mut found = [0; WITNESS as usize];
        self.image.read_at(offset, &mut found)?;
        let is_being_written = pending.is_some_and(|change| {
            let (start, length) = self.layout.data_of(change.blocks);
            let given =
                |at: u64| change.data.get(at as usize..(at + WITNESS) as usize).unwrap_or(&[0; WITNESS as usize]);
            (start..start + length).contains(&offset) && given(offset - start) == found
        });
        // A witness of zeros would fit many an image.
        let is_enough = is_same_file && checksum != crc32c::crc32c(&[0; WITNESS as usize]);
        Ok((crc32c::crc32c(&found) == checksum || is_being_written) && (is_enough || self.has_first_data(pending)?))
    }

    fn has_first_data(self, pending: Option<&Change<Vec<u8>>>) -> io::Result<bool> {
        let (shape, mut batch) = (self.layout.shape, Batch::default());
        let first = shape.format.blocks(self.image.next_data(0).min(shape.size));
        let blocks = Blocks { first, count: (shape.blocks() - first).min(shape.format.blocks(PIECE)) };
        batch.prepare(shape.format, blocks.count, Mark::Written);
        self.image.read_at(self.layout.data_of(blocks).0, &mut batch.data)?;
        self.file.read(self.layout.records_of(blocks).0, &mut batch.records)?;
        Ok(blocks.range().zip(batch.blocks().zip(batch.marks())).all(|(block, ((data, _), mark))| {
            mark != Mark::Unwritten
                || is_zeros(data)
                || pending.is_some_and(|change| change.blocks.range().contains(&block))
        }))
    }

    /// Adds the sums. Until its header is replaced, the file is still a sound one of version 1.
    pub(super) fn migrate(self, pending: Option<Change<Vec<u8>>>) -> io::Result<()> {
        let Self { image, file, layout } = self;
        file.grow(layout.end)?;
        file.zero(layout.sums, layout.end - layout.sums)?;
        if let Some(mut change) = pending {
            change.make_in_image(image, layout)?;
            change.make_in_file(file, layout)?;
        }
        self.take_sums()?;
        image.sync_now()?;
        file.sync()
    }
}
