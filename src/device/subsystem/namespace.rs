//! A namespace that exists, with its storage.

use crate::device::diagnostics::{Refusal, ensure, refuse};
use crate::device::programs::ComputeState;
use crate::device::storage::{Image, ImageOptions, Store};
use crate::spec::Kind;
use crate::spec::command::NSID;
use crate::spec::status::{INVALID_NAMESPACE_OR_FORMAT, NAMESPACE_IS_WRITE_PROTECTED};
use crate::topology::{BlockFormat, NamespaceSpec};
use crate::util::ram::Ram;
use crate::util::threads::lock;
use crate::util::value::show_size;
use std::sync::{Arc, Mutex, MutexGuard};

#[derive(Clone)]
pub struct Namespace {
    pub id: u32,
    pub kind: Kind,
    pub uuid: [u8; 16],
    /// In bytes.
    pub size: u64,
    pub format: BlockFormat,
    pub filters: Filters,
    pub read_only: bool,
    /// Whether it may be attached to several controllers at once.
    pub shared: bool,
    pub store: Arc<Store>,
    /// Only a compute namespace has one.
    compute: Option<Arc<Mutex<ComputeState>>>,
}

/// What stands between a namespace's commands and its store: a bit for each feature that does.
/// A plain namespace has none, so its commands pay for one test however many there are.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Filters(u8);

impl Filters {
    pub const NONE: Self = Self(0);
    /// Its writes wait in the host's page cache until its image is synced.
    pub const PAGE_CACHE: Self = Self(1 << 0);

    /// This is asked when a namespace is opened, and again after each Format NVM.
    fn of(store: &Store) -> Self {
        if store.syncer().is_some() { Self::PAGE_CACHE } else { Self::NONE }
    }

    #[inline]
    pub fn with(self, more: Self) -> Self {
        Self(self.0 | more.0)
    }

    pub fn has(self, filter: Self) -> bool {
        self.0 & filter.0 != 0
    }
}

impl Namespace {
    pub(super) fn open(id: u32, spec: &NamespaceSpec, uuid: [u8; 16]) -> Result<Self, String> {
        let (store, size) = open_store(id, spec)?;
        Ok(Self {
            id,
            kind: spec.kind,
            uuid,
            size,
            format: spec.format(),
            filters: Filters::of(&store),
            read_only: spec.read_only,
            shared: spec.shared,
            store: Arc::new(store),
            compute: (spec.kind == Kind::Compute).then(Arc::default),
        })
    }

    /// The same namespace after Format NVM has erased it, whether or not its format is another.
    pub(super) fn formatted(&self, format: BlockFormat) -> Self {
        Self { format, filters: Filters::of(&self.store), ..self.clone() }
    }

    /// For a command that would change or destroy its data (Base §8.1.17).
    #[inline]
    pub fn check_writable(&self) -> Result<(), Refusal> {
        let id = self.id;
        ensure!(!self.read_only, NAMESPACE_IS_WRITE_PROTECTED, NSID, "the topology makes namespace {id} read_only");
        Ok(())
    }

    #[inline]
    pub fn blocks(&self) -> u64 {
        self.format.blocks(self.size)
    }

    /// Its programs and range sets, or the status for a command that takes it for a compute namespace.
    pub fn compute(&self) -> Result<MutexGuard<'_, ComputeState>, Refusal> {
        let Self { id, kind, .. } = self;
        self.compute.as_deref().map(lock).ok_or_else(|| {
            refuse!(INVALID_NAMESPACE_OR_FORMAT, NSID, "namespace {id} is a {kind} namespace, not a compute one")
        })
    }
}

/// Gives the store, and how many bytes of it are served.
fn open_store(id: u32, spec: &NamespaceSpec) -> Result<(Store, u64), String> {
    let NamespaceSpec { size, read_only, raw, .. } = *spec;
    if let Some(path) = &spec.file {
        let options = ImageOptions { size, block_size: spec.format().block_size(), read_only, raw };
        let (image, size) = Image::open(path, options)
            .map_err(|error| format!("{}: namespace {id}: {}: {error}", spec.file_key, path.display()))?;
        return Ok((image.into(), size));
    }
    let size = size.unwrap_or(0);
    let ram = Ram::new(size)
        .map_err(|error| format!("namespace {id}: cannot reserve {} of address space: {error}", show_size(size)))?;
    Ok((ram.into(), size))
}
