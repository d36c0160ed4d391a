//! Copy and Memory Copy, with one source range.

use super::{Answer, Conversion, Data, Device, Namespace, Transport};
use crate::spec::protection::{Guard, Tags, prinfo};
use crate::spec::{Command, memory as slm, nvm};
use anyhow::Result;
use zerocopy::IntoBytes;

/// The source or the destination of a copy. Without protection, the last two count for nothing.
#[derive(Clone, Copy)]
pub struct End<'a> {
    pub namespace: &'a Namespace,
    pub offset: u64,
    pub prinfo: u8,
    pub tags: Tags,
}

#[derive(Clone, Copy)]
pub struct CopyOrder<'a> {
    pub from: End<'a>,
    pub to: End<'a>,
    pub length: u64,
    pub fast_only: bool,
}

impl<'a> CopyOrder<'a> {
    /// A copy that checks the source's protection information, and leaves the destination's valid. That is passed on,
    /// application tags and all, where the reference tags stay right. Otherwise the controller makes it anew.
    #[inline]
    pub fn new(from: (&'a Namespace, u64), to: (&'a Namespace, u64), length: u64, fast_only: bool) -> Self {
        let passes = Conversion::between(from.0.block_format(), to.0.block_format()) == Ok(Conversion::Matching)
            && from.0.tags(from.1).space == to.0.tags(to.1).space;
        let end = |(namespace, offset): (&'a Namespace, u64)| {
            let action = if namespace.format.protection.is_none() || passes { 0 } else { prinfo::ACTION };
            End { namespace, offset, prinfo: action | namespace.checks(), tags: namespace.tags(offset) }
        };
        Self { from: end(from), to: end(to), length, fast_only }
    }

    /// The command, and its source range. `formats` is the controller's OCFS.
    #[inline]
    pub fn encode(&self, formats: u16) -> (Command, Vec<u8>) {
        let Self { from, to, length, fast_only } = *self;
        let (source, into) = (from.namespace, to.namespace);
        let is_wide = |end: &Namespace| end.format.guard().is_some_and(|guard| guard != Guard::Crc16);
        let (format, start, count) = match source.csi {
            slm::CSI => (4, from.offset, length),
            _ => {
                let wide = is_wide(source) || is_wide(into) || formats & 0b1100 == 0b1000;
                (if wide { 3 } else { 2 }, from.offset / source.unit, length / source.unit - 1)
            }
        };
        let options = if fast_only { nvm::SourceRange::FAST_COPY_ONLY } else { 0 };
        let mut range = nvm::SourceRange { nsid: source.id, start, count: count as u32, options, ..Default::default() }
            .as_bytes()
            .to_vec();
        range.resize(nvm::SourceRange::stride(format), 0);
        if source.format.protection.is_some() {
            from.tags.put_in_source_range(&mut range[size_of::<nvm::SourceRange>()..]);
        }
        let command = match into.csi {
            slm::CSI => Command::new(&slm::COPY, into.id).with(slm::START, to.offset).with(slm::COPY_LENGTH, length),
            _ => {
                let command = Command::new(&nvm::COPY, into.id).with(nvm::SLBA, to.offset / into.unit);
                to.tags.put(command.with(nvm::PRINFOR, from.prinfo).with(nvm::PRINFO, to.prinfo))
            }
        };
        (command.with(nvm::DESFMT, format), range)
    }
}

impl<T: Transport + ?Sized> Device<T> {
    /// One copy command, as [`CopyOrder::new`] makes it. Each end is a namespace and an offset.
    pub fn copy(&mut self, from: (&Namespace, u64), to: (&Namespace, u64), length: u64, fast: bool) -> Result<Answer> {
        self.send_copy(&CopyOrder::new(from, to, length, fast))
    }

    pub fn send_copy(&mut self, order: &CopyOrder) -> Result<Answer> {
        let (command, range) = order.encode(self.id.ocfs);
        self.transport.io(command, Data::Out(&range))
    }
}
