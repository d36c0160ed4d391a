//! Reading, writing and copying bytes, alike on block and on memory namespaces.

use super::{Answer, Data, Device, Transport};
use crate::spec::identify::{Descriptor, cns};
use crate::spec::{Command, prefix};
use crate::spec::{memory as slm, nvm};
use anyhow::{Context, Result, bail, ensure};
use zerocopy::IntoBytes;

#[derive(Clone, Copy)]
pub struct Namespace {
    pub id: u32,
    pub csi: u8,
    /// In bytes: its size, what an offset or a length is a multiple of, and the most in one copy range.
    pub size: u64,
    pub unit: u64,
    pub max_copy: u64,
    pub read_only: bool,
}

impl Namespace {
    /// A read or a write of `length` bytes, without its data pointer.
    #[inline]
    pub fn transfer(&self, write: bool, offset: u64, length: u64) -> Command {
        let shift = self.unit.trailing_zeros();
        if self.csi == slm::CSI {
            Command::new(if write { &slm::WRITE } else { &slm::READ }, self.id)
                .with(slm::START, offset)
                .with(slm::LENGTH, length)
        } else {
            Command::new(if write { &nvm::WRITE } else { &nvm::READ }, self.id)
                .with(nvm::SLBA, offset >> shift)
                .with(nvm::NLB, (length >> shift) - 1)
        }
    }

    /// A copy into this namespace, and its one source range. `formats` is the controller's OCFS.
    pub fn copy(
        &self,
        offset: u64,
        (source, from): (&Self, u64),
        length: u64,
        fast_only: bool,
        formats: u16,
    ) -> (Command, Vec<u8>) {
        let (format, start, count) = match source.csi {
            slm::CSI => (4, from, length),
            _ => (if formats & 0b1100 == 0b1000 { 3 } else { 2 }, from / source.unit, length / source.unit - 1),
        };
        let options = if fast_only { nvm::SourceRange::FAST_COPY_ONLY } else { 0 };
        let mut range = nvm::SourceRange { nsid: source.id, start, count: count as u32, options, ..Default::default() }
            .as_bytes()
            .to_vec();
        range.resize(nvm::SourceRange::stride(format), 0);
        let command = match self.csi {
            slm::CSI => Command::new(&slm::COPY, self.id).with(slm::START, offset).with(slm::COPY_LENGTH, length),
            _ => Command::new(&nvm::COPY, self.id).with(nvm::SLBA, offset / self.unit),
        };
        (command.with(nvm::DESFMT, format), range)
    }

    pub fn check_range(&self, offset: u64, length: u64) -> Result<()> {
        let Self { id, size, unit, .. } = *self;
        ensure!(offset.is_multiple_of(unit), "offset {offset} in namespace {id} is not a multiple of {unit}");
        ensure!(
            offset.saturating_add(length) <= size,
            "{length} bytes from offset {offset} do not fit in the {size} of namespace {id}"
        );
        Ok(())
    }
}

impl<T: Transport + ?Sized> Device<T> {
    /// A namespace's command set. Controllers from before there were several do not say.
    pub fn csi(&mut self, nsid: u32) -> Result<u8> {
        let list =
            self.identify(cns::DESCRIPTORS, nsid, 0).with_context(|| format!("namespace {nsid} is not attached"))?;
        let mut rest = list.as_slice();
        while let Descriptor { kind: kind @ 1.., length, .. } = prefix(rest) {
            let value = rest.get(size_of::<Descriptor>()..).unwrap_or_default();
            if kind == Descriptor::CSI {
                return Ok(prefix(value));
            }
            rest = value.get(length.into()..).unwrap_or_default();
        }
        Ok(nvm::CSI)
    }

    pub fn namespace(&mut self, id: u32) -> Result<Namespace> {
        match self.csi(id)? {
            csi @ nvm::CSI => {
                let it: nvm::Namespace = prefix(&self.identify(cns::NAMESPACE, id, 0)?);
                let format = it.lbaf[it.format()];
                ensure!(
                    format.metadata == 0 && (9..=12).contains(&format.lbads),
                    "namespace {id} has metadata, or blocks of more than 4096 bytes"
                );
                let (unit, blocks) = (1 << format.lbads, u64::from(it.mcl.min(it.mssrl.into())));
                Ok(Namespace {
                    id,
                    csi,
                    size: it.nsze.saturating_mul(unit),
                    unit,
                    max_copy: blocks * unit,
                    read_only: it.nsattr & 1 != 0,
                })
            }
            csi @ slm::CSI => {
                let it: slm::Namespace = prefix(&self.identify(cns::SET_NAMESPACE, id, csi)?);
                Ok(Namespace {
                    id,
                    csi,
                    size: it.size,
                    unit: 4,
                    max_copy: it.max_copy.get().min(it.max_range.get().into()),
                    read_only: false,
                })
            }
            _ => bail!("namespace {id} holds no data: it is neither a block nor a memory namespace"),
        }
    }

    /// `bytes` are whole units.
    pub fn read(&mut self, namespace: &Namespace, offset: u64, bytes: &mut [u8]) -> Result<()> {
        for (at, piece) in (offset..).step_by(self.max_transfer).zip(bytes.chunks_mut(self.max_transfer)) {
            let command = namespace.transfer(false, at, piece.len() as u64);
            self.transport
                .io(command, Data::In(piece))?
                .ok()
                .with_context(|| format!("reading namespace {}", namespace.id))?;
        }
        Ok(())
    }

    pub fn write(&mut self, namespace: &Namespace, offset: u64, bytes: &[u8]) -> Result<()> {
        for (at, piece) in (offset..).step_by(self.max_transfer).zip(bytes.chunks(self.max_transfer)) {
            let command = namespace.transfer(true, at, piece.len() as u64);
            self.transport
                .io(command, Data::Out(piece))?
                .ok()
                .with_context(|| format!("writing namespace {}", namespace.id))?;
        }
        Ok(())
    }

    /// One copy command. Each end is a namespace and an offset.
    pub fn copy(
        &mut self,
        from: (&Namespace, u64),
        (to, offset): (&Namespace, u64),
        length: u64,
        fast_only: bool,
    ) -> Result<Answer> {
        let (command, range) = to.copy(offset, from, length, fast_only, self.id.ocfs);
        self.transport.io(command, Data::Out(&range))
    }
}
