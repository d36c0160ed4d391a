//! Makes each change to an image and its records whole, even if the server is killed in the middle of it.
//!
//! The change is first written to the journal, then made, and then struck out. A server that finds one which was
//! not struck out makes it again. Nothing here is synced, so this says nothing of a crash of the host.

use super::state_file::{JOURNAL, JOURNAL_BYTES, PAGE};
use crate::device::storage::{Claim, Companion, Store, StoreError};
use crate::spec::{layout, prefix};
use crate::util::threads::lock;
use std::io;
use std::iter::once;
use std::sync::{Arc, Mutex};
use vm_memory::VolatileSlice;
use zerocopy::IntoBytes;

layout! {
    /// The journal's first page starts with this, and its next holds the data and then the records.
    /// All is in bytes. `checksum` covers the fields after it, the data and the records.
    Entry[56] {
        0 pending: u32, 4 checksum: u32, 8 offset: u64, 16 length: u64, 24 records_offset: u64, 32 records_length: u64,
        40 has_data: u16, 42 has_records: u16, 44 witness_checksum: u32, 48 witness_offset: u64,
    }
}

/// How much of the image a witness covers.
const WITNESS: usize = 512;

/// A range of the image and the range of the state file that has its records. Each is zeroed if it comes with no bytes.
pub(super) struct Change<'a> {
    pub offset: u64,
    pub length: u64,
    pub data: &'a mut [u8],
    pub records_offset: u64,
    pub records_length: u64,
    pub records: &'a [u8],
}

impl Change<'_> {
    fn make(&mut self, claim: &Claim<&Store>, file: &Companion) -> Result<(), StoreError> {
        claim.write_or_zero(self.offset, self.length, self.data)?;
        match self.records {
            [] => file.zero(self.records_offset, self.records_length),
            records => file.write(self.records_offset, records),
        }
        .map_err(StoreError::Writing)
    }
}

fn checksum(entry: &Entry, data: &[u8], records: &[u8]) -> u32 {
    [data, records].into_iter().fold(crc32c::crc32c(&entry.as_bytes()[8..]), crc32c::crc32c_append)
}

/// The change that a killed server had begun, with its data and then its records.
pub(super) struct Pending {
    entry: Entry,
    payload: Vec<u8>,
}

impl Pending {
    pub fn covers(&self, offset: u64) -> bool {
        (self.entry.offset..self.entry.offset + self.entry.length).contains(&offset)
    }

    fn data_length(&self) -> usize {
        if self.entry.has_data != 0 { self.entry.length as usize } else { 0 }
    }

    /// What a witness at that offset is once the change has been made.
    fn witness(&self, offset: u64) -> Option<u32> {
        let at = self.covers(offset).then(|| (offset - self.entry.offset) as usize)?;
        Some(crc32c::crc32c(self.payload[..self.data_length()].get(at..at + WITNESS).unwrap_or(&[0; WITNESS])))
    }
}

pub(super) struct Journal {
    file: Arc<Companion>,
    /// The entry as it is between changes. It then holds only the *witness*: a place in the image that was written
    /// lately, and its checksum. That tells a copy of the right image from another one.
    idle: Mutex<Entry>,
}

impl Journal {
    /// Starts a new file's journal.
    pub fn start(file: &Companion, store: &Store, size: u64) -> io::Result<()> {
        file.write(JOURNAL, first_witness(store, size)?.as_bytes())
    }

    pub fn open(file: Arc<Companion>) -> io::Result<Self> {
        let mut bytes = [0; size_of::<Entry>()];
        file.read(JOURNAL, &mut bytes)?;
        Ok(Self { file, idle: Mutex::new(prefix(&bytes)) })
    }

    /// Whether the image holds what the witness says, or what the pending change puts there.
    pub fn is_witnessed_by(&self, store: &Store, size: u64, pending: Option<&Pending>) -> io::Result<bool> {
        let Entry { witness_offset, witness_checksum, .. } = *lock(&self.idle);
        if witness_offset > size - WITNESS as u64 {
            return Ok(false);
        }
        let found = witness(store, witness_offset)?;
        Ok(found == witness_checksum || pending.and_then(|pending| pending.witness(witness_offset)) == Some(found))
    }

    pub fn has_blank_witness(&self) -> bool {
        lock(&self.idle).witness_checksum == crc32c::crc32c(&[0; WITNESS])
    }

    /// `records` is the part of the file that holds them.
    pub fn pending(&self, size: u64, records: std::ops::Range<u64>) -> io::Result<Option<Pending>> {
        let entry @ Entry { offset, length, records_offset, records_length, .. } = *lock(&self.idle);
        if entry.pending == 0 {
            return Ok(None);
        }
        let data_length = if entry.has_data != 0 { length } else { 0 };
        let total = data_length.saturating_add(if entry.has_records != 0 { records_length } else { 0 });
        let fits = offset.saturating_add(length) <= size
            && length.is_multiple_of(WITNESS as u64)
            && records.start <= records_offset
            && records_offset.saturating_add(records_length) <= records.end;
        if !fits || total > JOURNAL_BYTES - PAGE {
            return Err(io::Error::other("its journal is damaged"));
        }
        let mut payload = vec![0; total as usize];
        self.file.read(JOURNAL + PAGE, &mut payload)?;
        // The entry is written after its bytes, so they differ only if the host crashed. The change is then lost.
        Ok((checksum(&entry, &payload, &[]) == entry.checksum).then_some(Pending { entry, payload }))
    }

    /// Makes the pending change. With `is_adopted`, the witness is taken afresh.
    pub fn recover(&self, store: &Store, size: u64, pending: Option<Pending>, is_adopted: bool) -> io::Result<()> {
        if store.syncer().is_none() {
            let cause = "it holds a write that was cut short; serve the image once without read_only to finish it";
            return pending.map_or(Ok(()), |_| Err(io::Error::other(cause)));
        }
        let mut idle = lock(&self.idle);
        if let Some(mut pending) = pending {
            let (Entry { offset, length, records_offset, records_length, .. }, split) =
                (pending.entry, pending.data_length());
            let (data, records) = pending.payload.split_at_mut(split);
            let mut change = Change { offset, length, data, records_offset, records_length, records };
            change.make(&Claim::alone(store), &self.file).map_err(StoreError::into_io)?;
            self.strike_out(&mut idle, store, Some(&change))?;
        }
        if is_adopted {
            *idle = first_witness(store, size)?;
        }
        if is_adopted || idle.pending != 0 { self.strike_out(&mut idle, store, None) } else { Ok(()) }
    }

    /// `claim` covers the change. If the disk is full, nothing has changed.
    pub fn commit(&self, store: &Store, claim: &Claim<&Store>, mut change: Change) -> Result<(), StoreError> {
        let mut idle = lock(&self.idle);
        self.write_ahead(store, &idle, &change).map_err(StoreError::Writing)?;
        let made = change.make(claim, &self.file);
        // Even after a failure, or it would be made again over what is written later.
        let struck = self.strike_out(&mut idle, store, Some(&change).filter(|_| made.is_ok()));
        made.and(struck.map_err(StoreError::Writing))
    }

    fn write_ahead(&self, store: &Store, idle: &Entry, change: &Change) -> io::Result<()> {
        let &Change { offset, length, ref data, records_offset, records_length, records } = change;
        if let Some(image) = store.image().filter(|_| !data.is_empty()) {
            image.reserve(offset, length)?;
        }
        if !records.is_empty() {
            self.file.reserve(records_offset, records_length)?;
        }
        self.file.write(JOURNAL + PAGE, data)?;
        self.file.write(JOURNAL + PAGE + data.len() as u64, records)?;
        let (has_data, has_records) = ((!data.is_empty()).into(), (!records.is_empty()).into());
        let entry =
            Entry { pending: 1, offset, length, records_offset, records_length, has_data, has_records, ..*idle };
        self.file.write(JOURNAL, Entry { checksum: checksum(&entry, data, records), ..entry }.as_bytes())
    }

    /// A witness of zeros would fit many an image, so it is taken only where the last one is gone.
    fn strike_out(&self, idle: &mut Entry, store: &Store, made: Option<&Change>) -> io::Result<()> {
        let old = idle.witness_offset;
        let (witness_offset, witness_checksum) = match made {
            Some(change) if change.data.iter().take(WITNESS).any(|byte| *byte != 0) => {
                (change.offset, crc32c::crc32c(&change.data[..WITNESS]))
            }
            Some(change) if !(change.offset..change.offset + change.length).contains(&old) => {
                (old, idle.witness_checksum)
            }
            // The change has covered it, or has failed and may have.
            _ => (old, witness(store, old).unwrap_or(idle.witness_checksum)),
        };
        *idle = Entry { witness_offset, witness_checksum, ..Entry::default() };
        self.file.write(JOURNAL, idle.as_bytes())
    }
}

pub(super) fn read_image(store: &Store, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
    Claim::alone(store).read(offset, once(VolatileSlice::from(bytes))).map_err(StoreError::into_io)
}

/// An idle entry whose witness is the first of the image's first data that is not zeros.
fn first_witness(store: &Store, size: u64) -> io::Result<Entry> {
    let start = store.next_data(0, size) / WITNESS as u64 * WITNESS as u64;
    let mut data = vec![0; (size - start).min(super::PIECE) as usize];
    read_image(store, start, &mut data)?;
    let witness_offset =
        data.iter().position(|byte| *byte != 0).map_or(0, |at| start + (at / WITNESS * WITNESS) as u64);
    Ok(Entry { witness_offset, witness_checksum: witness(store, witness_offset)?, ..Entry::default() })
}

fn witness(store: &Store, offset: u64) -> io::Result<u32> {
    let mut bytes = [0; WITNESS];
    read_image(store, offset, &mut bytes)?;
    Ok(crc32c::crc32c(&bytes))
}
