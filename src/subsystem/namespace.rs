//! A namespace that exists, with its storage.

use crate::diagnostics::{Refusal, ensure};
use crate::sets::Kind;
use crate::storage::{Image, Ram, Store};
use crate::topology::NamespaceSpec;
use crate::topology::value::show_size;
use crate::wire::command::NSID;
use crate::wire::status::NAMESPACE_IS_WRITE_PROTECTED;
use std::any::Any;
use std::sync::Arc;

#[derive(Clone)]
pub struct Namespace {
    pub id: u32,
    pub kind: Kind,
    pub uuid: [u8; 16],
    /// In bytes.
    pub size: u64,
    /// The block size, as a power of two.
    pub block_shift: u32,
    pub read_only: bool,
    pub shared: bool,
    pub store: Arc<Store>,
    /// Whatever else its command set keeps.
    pub state: Arc<dyn Any + Send + Sync>,
}

impl Namespace {
    pub fn open(id: u32, spec: &NamespaceSpec, uuid: [u8; 16]) -> Result<Self, String> {
        let (store, size) = match (&spec.file, spec.size.unwrap_or(0)) {
            (Some(path), _) => Image::open(path, spec)
                .map(|(image, size)| (Store::from(image), size))
                .map_err(|error| format!("{}: namespace {id}: {}: {error}", spec.file_key, path.display()))?,
            (None, size) => Ram::new(size).map(|ram| (Store::from(ram), size)).map_err(|error| {
                format!("namespace {id}: cannot reserve {} of address space: {error}", show_size(size))
            })?,
        };
        Ok(Self {
            id,
            kind: spec.kind,
            uuid,
            size,
            block_shift: spec.block_size.unwrap_or(512).ilog2(),
            read_only: spec.read_only,
            shared: spec.shared,
            store: Arc::new(store),
            state: (spec.kind.set().new_state)(),
        })
    }

    /// For a command that would change or destroy its data (Base §8.1.17).
    #[inline]
    pub fn check_writable(&self) -> Result<(), Refusal> {
        ensure!(
            !self.read_only,
            NAMESPACE_IS_WRITE_PROTECTED,
            NSID,
            "the topology makes namespace {} read_only",
            self.id
        );
        Ok(())
    }

    #[inline]
    pub fn blocks(&self) -> u64 {
        self.size >> self.block_shift
    }
}
