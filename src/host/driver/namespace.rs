//! Reading, writing and copying bytes, alike on block and on memory namespaces.

use super::{Answer, Data, Device, Transport};
use crate::spec::identify::{Descriptor, cns};
use crate::spec::{Command, prefix};
use crate::spec::{memory as slm, nvm};
use anyhow::{Context, Result, bail, ensure};
use zerocopy::IntoBytes;

/// What a host must know of a block or memory namespace to move its bytes.
#[derive(Clone, Copy)]
pub struct Namespace {
    pub id: u32,
    /// Its Command Set Identifier.
    pub csi: u8,
    /// In bytes, as are the next two.
    pub size: u64,
    /// What every offset and length is a multiple of.
    pub unit: u64,
    /// The most that one source range of a copy can hold.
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
                let identity: nvm::Namespace = prefix(&self.identify(cns::NAMESPACE, id, 0)?);
                let format = identity.lbaf[identity.format()];
                ensure!(
                    format.metadata == 0 && (9..=12).contains(&format.lbads),
                    "namespace {id} has metadata, or blocks of more than 4096 bytes"
                );
                let unit = 1 << format.lbads;
                let blocks = u64::from(identity.mcl.min(identity.mssrl.into()));
                Ok(Namespace {
                    id,
                    csi,
                    size: identity.nsze.saturating_mul(unit),
                    unit,
                    max_copy: blocks * unit,
                    read_only: identity.nsattr & 1 != 0,
                })
            }
            csi @ slm::CSI => {
                let identity: slm::Namespace = prefix(&self.identify(cns::SET_NAMESPACE, id, csi)?);
                Ok(Namespace {
                    id,
                    csi,
                    size: identity.size,
                    unit: 4,
                    max_copy: identity.max_copy.get().min(identity.max_range.get().into()),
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
