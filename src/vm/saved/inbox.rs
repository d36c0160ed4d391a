//! How a job's files get into a loaded guest, with no device and no driver.
//!
//! The guest boots with a file, its *inbox*, each page of which says which page it is. They are found in the RAM when it
//! is saved. The job's archive is written over them before the guest goes on, so it finds that in the file.

pub const PAGE: usize = 4096;
const SMALLEST: u64 = 4 << 20;
pub const LARGEST: u64 = 256 << 20;
const MARK: &[u8; 24] = b"page of nvreach's inbox ";

/// There are few sizes, as each takes a saved guest of its own.
pub fn size_for(archive: u64) -> Option<u64> {
    (archive <= LARGEST).then(|| archive.next_power_of_two().max(SMALLEST))
}

fn page(number: u64) -> Vec<u8> {
    [&MARK[..], &number.to_le_bytes()].concat().repeat(PAGE / 32)
}

pub fn empty(size: u64) -> Vec<u8> {
    (0..size / PAGE as u64).map(page).collect::<Vec<_>>().concat()
}

/// Which page of the inbox this page of RAM is. It may be a copy that the kernel has freed, which it is harmless to fill.
pub fn number_of(bytes: &[u8]) -> Option<usize> {
    let number = u64::from_le_bytes(*bytes.strip_prefix(MARK)?.first_chunk()?);
    (bytes == page(number)).then_some(number as usize)
}
