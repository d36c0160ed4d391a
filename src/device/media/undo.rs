//! How changes to a namespace with a volatile write cache get into that.

use super::access::has_changed_nothing;
use super::cache::{Before, Cache, Deed, Entry};
use super::{Batch, Blocks, Held, Ledger, PIECE, pieces};
use crate::device::diagnostics::Refusal;

impl Held<'_> {
    /// What a piece holds now. Where no records are kept, they are zeros.
    pub(super) fn contents(&self, blocks: Blocks) -> Result<Batch, Refusal> {
        let mut batch = Batch::default();
        self.read_as_stored(blocks, &mut batch)?;
        if !self.media.ledger.is_some_and(Ledger::has_marks) {
            batch.records.fill(0);
        }
        Ok(batch)
    }

    /// The same, to be kept. None if it cannot be read, which is no reason to fail a write.
    fn before(&self, blocks: Blocks) -> Option<Before> {
        let mut batch = self.contents(blocks).ok()?;
        batch.drop_zeros();
        let is_blank = batch.data.is_empty() && batch.records.is_empty();
        Some(if is_blank { Before::Blank } else { Before::Bytes(Box::new(batch)) })
    }

    /// Does `write` to a piece, so that a power cut can undo it.
    pub(super) fn write_through(
        &self,
        cache: &Cache,
        blocks: Blocks,
        write: impl FnOnce() -> Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        let before = self.before(blocks);
        let written = write();
        if !has_changed_nothing(&written) {
            note(cache, Deed::Write, blocks, before);
        }
        written
    }

    /// Deallocates a range. What is blank already takes no room in the cache. `budget` is how many more bytes may be
    /// read for it: past that the rest is durable at once, or discarding a large image would read all of it.
    pub(super) fn deallocate_through(&self, cache: &Cache, blocks: Blocks, budget: &mut u64) -> Result<(), Refusal> {
        let format = self.media.format;
        for piece in pieces(blocks, format.blocks(PIECE)) {
            if *budget == 0 {
                let rest = Blocks { first: piece.first, count: blocks.end() - piece.first };
                return self.clear(rest).inspect(|()| cache.commit(rest));
            }
            let is_in_use = self.media.next_in_use(piece) < piece.end();
            let before = if is_in_use { self.before(piece) } else { Some(Before::Blank) };
            *budget = budget.saturating_sub(if is_in_use { format.bytes(piece.count) } else { 0 });
            self.clear(piece)?;
            if !matches!(before, Some(Before::Blank)) {
                note(cache, Deed::Deallocation, piece, before);
            }
        }
        Ok(())
    }
}

/// A change that cannot be undone is durable, and so is everything before it.
fn note(cache: &Cache, deed: Deed, blocks: Blocks, before: Option<Before>) {
    let can_be_undone = before.is_some();
    cache.add(Entry { deed, blocks, before: before.unwrap_or(Before::Blank) });
    if !can_be_undone {
        cache.flush();
    }
}
