//! Reads and writes of any length, wherever the format keeps its metadata.

use super::{Data, Device, Namespace, Transport};
use anyhow::{Context, Result};
use std::ops::Range;

/// Some blocks: the data of all, and apart from it the metadata of all.
#[derive(Clone, Default, PartialEq)]
pub struct Contents {
    pub data: Vec<u8>,
    pub metadata: Vec<u8>,
}

/// One command's share of a transfer: where it starts in the namespace, and its part of the [`Contents`].
struct Piece {
    offset: u64,
    data: Range<usize>,
    metadata: Range<usize>,
}

impl<T: Transport + ?Sized> Device<T> {
    /// The most data that one read or write of the namespace moves. `acts` is PRACT.
    pub fn max_data(&self, namespace: &Namespace, acts: bool) -> u64 {
        let (data, metadata) = namespace.format.buffers(namespace.unit, acts);
        (self.max_transfer / data.max(metadata)).max(1) as u64 * namespace.unit
    }

    fn pieces(&self, namespace: &Namespace, offset: u64, length: usize, acts: bool) -> Vec<Piece> {
        let (most, mut pieces, mut done) = (self.max_data(namespace, acts), Vec::new(), 0);
        let metadata = |data: usize| data / namespace.unit as usize * namespace.format.host_metadata(acts) as usize;
        while done < length {
            let offset = offset + done as u64;
            let end = done + namespace.within_zone(offset, most.min((length - done) as u64)) as usize;
            pieces.push(Piece { offset, data: done..end, metadata: metadata(done)..metadata(end) });
            done = end;
        }
        pieces
    }

    /// `bytes` are whole units. The controller checks their protection information, and metadata is dropped.
    pub fn read(&mut self, namespace: &Namespace, offset: u64, bytes: &mut [u8]) -> Result<()> {
        self.read_parts(namespace, offset, bytes, &mut blank_metadata(namespace, bytes.len(), true), true)
    }

    /// The controller makes the protection information, and any other metadata is zeros.
    pub fn write(&mut self, namespace: &Namespace, offset: u64, bytes: &[u8]) -> Result<()> {
        self.write_parts(namespace, offset, bytes, &blank_metadata(namespace, bytes.len(), true), true)
    }

    /// The blocks as they are stored, with nothing checked.
    pub fn read_raw(&mut self, namespace: &Namespace, offset: u64, length: usize) -> Result<Contents> {
        let (mut data, mut metadata) = (vec![0; length], blank_metadata(namespace, length, false));
        self.read_parts(namespace, offset, &mut data, &mut metadata, false)?;
        Ok(Contents { data, metadata })
    }

    pub fn write_raw(&mut self, namespace: &Namespace, offset: u64, contents: &Contents) -> Result<()> {
        self.write_parts(namespace, offset, &contents.data, &contents.metadata, false)
    }

    fn read_parts(
        &mut self,
        namespace: &Namespace,
        offset: u64,
        data: &mut [u8],
        metadata: &mut [u8],
        acts: bool,
    ) -> Result<()> {
        let make = if acts { Namespace::transfer } else { Namespace::raw_transfer };
        let (block, each) = (namespace.unit as usize, namespace.format.metadata as usize);
        for piece in self.pieces(namespace, offset, data.len(), acts) {
            let (data, metadata) = (&mut data[piece.data], &mut metadata[piece.metadata]);
            let command = make(namespace, false, piece.offset, data.len() as u64);
            let answer = if metadata.is_empty() {
                self.transport.io(command, Data::In(data))?
            } else if namespace.format.extended {
                let mut joined = vec![0; data.len() + metadata.len()];
                let answer = self.transport.io(command, Data::In(&mut joined))?;
                let parts = data.chunks_mut(block).zip(metadata.chunks_mut(each));
                for (whole, (data, metadata)) in joined.chunks(block + each).zip(parts) {
                    data.copy_from_slice(&whole[..block]);
                    metadata.copy_from_slice(&whole[block..]);
                }
                answer
            } else {
                self.transport.io_with_metadata(command, Data::In(data), Data::In(metadata))?
            };
            answer.ok().with_context(|| format!("reading namespace {}", namespace.id))?;
        }
        Ok(())
    }

    fn write_parts(
        &mut self,
        namespace: &Namespace,
        offset: u64,
        data: &[u8],
        metadata: &[u8],
        acts: bool,
    ) -> Result<()> {
        let make = if acts { Namespace::transfer } else { Namespace::raw_transfer };
        let (block, each) = (namespace.unit as usize, namespace.format.metadata as usize);
        for piece in self.pieces(namespace, offset, data.len(), acts) {
            let (data, metadata) = (&data[piece.data], &metadata[piece.metadata]);
            let command = make(namespace, true, piece.offset, data.len() as u64);
            let answer = if metadata.is_empty() {
                self.transport.io(command, Data::Out(data))?
            } else if namespace.format.extended {
                let parts: Vec<&[u8]> =
                    data.chunks(block).zip(metadata.chunks(each)).flat_map(<[_; 2]>::from).collect();
                self.transport.io(command, Data::Out(&parts.concat()))?
            } else {
                self.transport.io_with_metadata(command, Data::Out(data), Data::Out(metadata))?
            };
            answer.ok().with_context(|| format!("writing namespace {}", namespace.id))?;
        }
        Ok(())
    }
}

/// Zeros, for the metadata that the host's buffers have with `length` bytes of data.
fn blank_metadata(namespace: &Namespace, length: usize, acts: bool) -> Vec<u8> {
    vec![0; length / namespace.unit as usize * namespace.format.host_metadata(acts) as usize]
}
