//! A namespace's records and zones in one format, and how they are opened and renewed.

use super::records::{Shelf, stride};
use super::state_file::{StateFile, records_start};
use super::{Blocks, Cache, Mark, Media, Shape, Zones};
use crate::device::storage::{Claiming, Store};
use crate::topology::{BlockFormat, Capability, NamespaceSpec, Settings};
use crate::util::ram::Ram;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// It is touched only under a claim on the namespace's store, whose blocks it describes.
pub struct Ledger {
    pub(super) shape: Shape,
    /// None where no command could tell one record from another.
    pub(super) shelf: Option<Shelf>,
    pub(super) file: Option<Arc<StateFile>>,
    pub zones: Option<Zones>,
    pub cache: Option<Cache>,
    /// How many blocks are marked so.
    pub(super) uncorrectable: AtomicU64,
}

impl Ledger {
    /// Comes before an image is opened, which would make a missing or empty one look like the right one.
    pub fn check_leftover(spec: &NamespaceSpec) -> io::Result<()> {
        let is_gone = |image: &Path| image.metadata().map_or(true, |found| found.is_file() && found.len() == 0);
        match spec.state_path() {
            Some(path) if spec.size.is_some() && spec.file.as_deref().is_some_and(is_gone) && path.exists() => Err(
                about(&path, io::Error::other("it is left over from an image that is gone; delete it to start afresh")),
            ),
            _ => Ok(()),
        }
    }

    /// For a namespace that is being opened, which is `shape` by its topology. Gives None if it keeps only bytes.
    pub fn open(store: &Store, spec: &NamespaceSpec, shape: Shape, settings: &Settings) -> io::Result<Option<Self>> {
        let marks = spec.kind.has_blocks() && settings.has(Capability::BlockStatus);
        let Some((image, path)) = store.image().zip(spec.state_path()) else {
            return Self::in_memory(shape, marks, spec.read_only);
        };
        let open = || {
            if let Some((file, format)) = StateFile::open(&path, store, &shape, spec.adopt, settings)? {
                return Self::on_file(store, Arc::new(file), Shape { format, ..shape }, spec.read_only).map(Some);
            }
            let is_wanted = shape.needs_its_file() || marks || spec.atomics.unit.is_some();
            let has_data = !image.is_new && store.next_data(0, shape.size) < shape.size;
            if shape.needs_its_file() && (spec.read_only || (has_data && !spec.adopt)) {
                return Err(io::Error::other(if spec.read_only {
                    "it is missing, and none is made for a read_only namespace"
                } else {
                    "it is missing; put it back, or say adopt_image = true to make a new one for the data as it is"
                }));
            }
            if !is_wanted || spec.read_only {
                return Ok(None);
            }
            let file = Self::create_file(store, spec, &shape)?;
            Self::on_file(store, file, shape, false).map(Some)
        };
        open().map_err(|error| about(&path, error))
    }

    /// Fails if the topology gives a state file no place.
    pub fn check_place(store: &Store, spec: &NamespaceSpec) -> io::Result<()> {
        if store.image().is_some_and(|image| image.is_device()) && spec.state_file.is_none() {
            return Err(io::Error::other("a block device needs the key state_file for it"));
        }
        Ok(())
    }

    /// Gives a namespace its volatile write cache, if it is to have one, and so a ledger if it has none.
    pub fn with_cache(ledger: Option<Self>, store: &Store, spec: &NamespaceSpec, shape: Shape) -> Option<Self> {
        let Some(size) = spec.cache_size(shape.size) else { return ledger };
        let bare = Self { shape, shelf: None, file: None, zones: None, cache: None, uncorrectable: 0.into() };
        let ledger = ledger.unwrap_or(bare);
        let cache = Cache::new(size, ledger.shape, store.pages().cloned(), ledger.zones.as_ref());
        Some(Self { cache: Some(cache), ..ledger })
    }

    fn create_file(store: &Store, spec: &NamespaceSpec, shape: &Shape) -> io::Result<Arc<StateFile>> {
        Self::check_place(store, spec)?;
        let (image, path) = store.image().zip(spec.state_path()).ok_or(io::ErrorKind::Unsupported)?;
        StateFile::create(&path, store, image, shape, spec.format()).map(Arc::new)
    }

    fn new(shape: Shape, shelf: Option<Shelf>, file: Option<Arc<StateFile>>, read_only: bool) -> io::Result<Self> {
        let zones = shape.geometry.map(|geometry| Zones::open(shape, geometry, file.clone(), read_only)).transpose()?;
        Ok(Self { shape, shelf, file, zones, cache: None, uncorrectable: 0.into() })
    }

    fn in_memory(shape: Shape, marks: bool, read_only: bool) -> io::Result<Option<Self>> {
        let shelf =
            (marks || shape.format.metadata > 0).then(|| Ram::new(shape.records())).transpose()?.map(Shelf::Ram);
        (shelf.is_some() || shape.geometry.is_some()).then(|| Self::new(shape, shelf, None, read_only)).transpose()
    }

    fn on_file(store: &Store, file: Arc<StateFile>, shape: Shape, read_only: bool) -> io::Result<Self> {
        let (shelf, must_count) =
            (Shelf::File(file.file.clone(), records_start(&shape)), file.may_have_uncorrectable());
        let ledger = Self::new(shape, Some(shelf), Some(file), read_only)?;
        if must_count {
            let (media, all) =
                (Media::new(store, shape.format, Some(&ledger)), Blocks { first: 0, count: shape.blocks() });
            let count = |_| ledger.uncorrectable.fetch_add(1, Relaxed) < u64::MAX;
            let counted = media.scan(Claiming::Alone, all, |mark| mark == Mark::Uncorrectable, count);
            counted.map_err(|refusal| io::Error::other(refusal.cause.clone()))?;
        }
        Ok(ledger)
    }

    /// For Format NVM, once the namespace has been erased and nothing else can touch it: the ledger that is to
    /// replace `old`.
    pub fn renew(old: Media, spec: &NamespaceSpec, shape: Shape, marks: bool) -> io::Result<Option<Self>> {
        let (was, file) = match old.ledger.and_then(|ledger| Some((ledger.shape, ledger.file.clone()?))) {
            Some(found) => found,
            None if !old.store.is_image() => return Self::in_memory(shape, marks, false),
            None if !shape.needs_its_file() => return Ok(None),
            // Where the image cannot have holes, the new file takes its zeros for data.
            None => (shape, Self::create_file(old.store, spec, &shape)?),
        };
        file.reformat(&was, &shape)?;
        Self::on_file(old.store, file, shape, false).map(Some)
    }

    /// Format NVM may have left an image in another than the topology's.
    pub fn format(&self) -> BlockFormat {
        self.shape.format
    }

    /// Whether it knows which blocks were written.
    #[inline]
    pub fn has_marks(&self) -> bool {
        self.shelf.is_some()
    }

    pub fn uncorrectable(&self) -> u64 {
        self.uncorrectable.load(Relaxed)
    }

    /// Where those blocks' records are on the shelf, as an offset and a length.
    #[inline]
    pub(super) fn place(&self, blocks: Blocks) -> (u64, u64) {
        let stride = stride(self.shape.format) as u64;
        (blocks.first * stride, blocks.count * stride)
    }
}

fn about(path: &Path, error: io::Error) -> io::Error {
    io::Error::other(format!("its state file {}: {error}", path.display()))
}
