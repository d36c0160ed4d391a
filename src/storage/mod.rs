//! Where a namespace's bytes live: in memory or in a raw image.

pub mod cache;
mod image;
mod ram;

pub use image::Image;
pub use ram::Ram;

use crate::threads::Pool;
use std::io;
use vm_memory::VolatileSlice;

/// Runs whatever may wait for a disk, or take too long for a polling thread.
pub static WORKERS: Pool = Pool::new("storage", 256, 0);

/// How much is moved at a time where bytes pass through a buffer of ours.
const PIECE: u64 = 256 << 10;

/// Offsets and lengths are the caller's to check; one out of range is an error, never an access.
pub enum Store {
    Ram(Ram),
    Image(Image),
}

/// Which side of a copy failed.
pub enum CopyError {
    Source(io::Error),
    Destination(io::Error),
}

impl Store {
    #[inline]
    pub fn read(&self, offset: u64, into: VolatileSlice) -> io::Result<()> {
        match self {
            Self::Ram(ram) => ram.read(offset, into),
            Self::Image(image) => image.read(offset, into),
        }
    }

    #[inline]
    pub fn write(&self, offset: u64, from: VolatileSlice) -> io::Result<()> {
        match self {
            Self::Ram(ram) => ram.write(offset, from),
            Self::Image(image) => image.write(offset, from),
        }
    }

    /// Fills `pieces` one after another.
    #[inline]
    pub fn read_all<'a>(&self, offset: u64, mut pieces: impl Iterator<Item = VolatileSlice<'a>>) -> io::Result<()> {
        pieces.try_fold(offset, |at, piece| self.read(at, piece).map(|()| at + piece.len() as u64)).map(drop)
    }

    #[inline]
    pub fn write_all<'a>(&self, offset: u64, mut pieces: impl Iterator<Item = VolatileSlice<'a>>) -> io::Result<()> {
        pieces.try_fold(offset, |at, piece| self.write(at, piece).map(|()| at + piece.len() as u64)).map(drop)
    }

    /// Makes the range read as zeros, and gives its space back where it can.
    pub fn zero(&self, offset: u64, length: u64) -> io::Result<()> {
        match self {
            Self::Ram(ram) => ram.zero(offset, length),
            Self::Image(image) => image.zero(offset, length),
        }
    }

    pub fn sync(&self) -> io::Result<()> {
        self.image().map_or(Ok(()), Image::sync)
    }

    pub fn image(&self) -> Option<&Image> {
        match self {
            Self::Ram(_) => None,
            Self::Image(image) => Some(image),
        }
    }

    /// Reads the range piece by piece, giving `visit` each piece's distance from `offset`.
    pub fn scan(
        &self,
        offset: u64,
        length: u64,
        mut visit: impl FnMut(u64, &mut [u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut buffer = vec![0; length.min(PIECE) as usize];
        for done in (0..length).step_by(PIECE as usize) {
            let piece = &mut buffer[..(length - done).min(PIECE) as usize];
            self.read(offset + done, VolatileSlice::from(&mut *piece))?;
            visit(done, piece)?;
        }
        Ok(())
    }

    pub fn copy_from(&self, offset: u64, source: &Self, from: u64, length: u64) -> Result<(), CopyError> {
        let done = match (self, source) {
            (Self::Ram(ram), Self::Ram(source)) => {
                return ram.copy_from(offset, source, from, length).map_err(CopyError::Destination);
            }
            (Self::Image(image), Self::Image(source)) => image.copy_in_kernel(offset, source, from, length),
            _ => 0,
        };
        let mut side: fn(io::Error) -> CopyError = CopyError::Source;
        let outcome = source.scan(from + done, length - done, |at, piece| {
            self.write(offset + done + at, VolatileSlice::from(piece)).inspect_err(|_| side = CopyError::Destination)
        });
        outcome.map_err(side)
    }
}
