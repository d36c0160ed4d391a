//! A `[[namespace]]` table, as data.

use super::BlockFormat;
use crate::spec::Kind;
use crate::util::files::resolve;
use std::path::PathBuf;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct NamespaceSpec {
    pub group: u32,
    pub kind: Kind,
    pub size: Option<u64>,
    pub file: Option<PathBuf>,
    /// `NAME:LINE` of the key `file`, for what is found wrong only when the image is opened.
    pub file_key: String,
    /// Where the image's state file is, if not beside it.
    pub state_file: Option<PathBuf>,
    /// Serve the image although it has data that its state file knows nothing of.
    pub adopt: bool,
    /// The format at start; Format NVM may change it.
    pub block_format: Option<BlockFormat>,
    pub read_only: bool,
    /// Whether it may be attached to several controllers at once.
    pub shared: bool,
    /// Serve the file as it is, even if it looks like another image format.
    pub raw: bool,
    pub atomics: Atomics,
    pub zones: ZoneKeys,
    pub placement: Placement,
    pub uuid: Option<Name<16>>,
    pub nguid: Option<Name<16>>,
    pub eui64: Option<Name<8>>,
    pub ana_group: Option<u32>,
    pub rotational: bool,
    pub write_cache: WriteCache,
}

impl NamespaceSpec {
    /// The format at start. Only that of a namespace with blocks means anything.
    pub fn format(&self) -> BlockFormat {
        self.block_format.unwrap_or_default()
    }

    /// It means something only where the subsystem has ANA.
    pub fn ana_group(&self) -> u32 {
        self.ana_group.unwrap_or(1)
    }

    /// Whether it has placement handles, in a subsystem with Flexible Data Placement.
    pub fn can_place(&self) -> bool {
        self.kind == Kind::Block && !self.rotational
    }

    /// Where the state file of its image may be: as the topology says, or else beside the image and beside the link
    /// to it that the topology names. A new one goes to the first.
    pub fn state_paths(&self) -> Vec<PathBuf> {
        let Some(image) = self.file.as_ref().filter(|_| self.state_file.is_none()) else {
            return self.state_file.iter().cloned().collect();
        };
        let target = image.is_symlink().then(|| resolve(image));
        target.iter().chain([image]).map(|image| image.with_added_extension("nvreach")).collect()
    }

    /// The bytes of its volatile write cache, if it has one. It is never larger than the namespace, whose `size` that
    /// is, so the subsystem's capacity bounds all caches too.
    pub fn cache_size(&self, size: u64) -> Option<u64> {
        let WriteCache { is_volatile, size: wanted } = self.write_cache;
        (is_volatile && !self.read_only).then(|| wanted.unwrap_or(32 << 20).min(size))
    }

    pub fn geometry(&self) -> Option<Geometry> {
        (self.kind == Kind::Zoned).then(|| self.zones.geometry())
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct WriteCache {
    /// Whether a power cut can lose what is in it.
    pub is_volatile: bool,
    /// In bytes.
    pub size: Option<u64>,
}

/// In bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Atomics {
    pub unit: Option<u64>,
    pub boundary: Option<u64>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ZoneKeys {
    pub size: Option<u64>,
    pub capacity: Option<u64>,
    pub extension: Option<u64>,
    pub max_open: Option<u32>,
    pub max_active: Option<u32>,
    pub read_across: Option<bool>,
}

/// [`ZoneKeys`] with their defaults. Sizes are in bytes, and a limit of 0 is none.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    pub size: u64,
    pub capacity: u64,
    pub extension: u64,
    pub max_open: u32,
    pub max_active: u32,
    pub read_across: bool,
}

impl ZoneKeys {
    pub fn geometry(self) -> Geometry {
        let (size, max_active) = (self.size.unwrap_or(8 << 20), self.max_active.unwrap_or(0));
        Geometry {
            size,
            capacity: self.capacity.unwrap_or(size),
            extension: self.extension.unwrap_or(0),
            max_open: self.max_open.filter(|limit| *limit > 0).unwrap_or(max_active),
            max_active,
            read_across: self.read_across.unwrap_or(false),
        }
    }
}

impl Geometry {
    const MAX_ZONES: u64 = 1 << 20;
    /// The descriptor extensions of all its zones together.
    const MAX_EXTENSIONS: u64 = 64 << 20;

    /// Says what is wrong with a namespace of that size, as a predicate of it.
    pub fn check_size(&self, bytes: u64) -> Result<(), String> {
        let Self { size, extension, .. } = *self;
        let (zones, most) = (bytes / size, Self::MAX_ZONES.min(Self::MAX_EXTENSIONS / extension.max(1)));
        if !bytes.is_multiple_of(size) {
            return Err(format!("has {bytes} bytes, which is not whole zones of {size}"));
        }
        if zones > most {
            return Err(format!("has {zones} zones, past the limit of {most}; give it a larger zone_size"));
        }
        Ok(())
    }
}

/// The reclaim unit handles behind a namespace's placement handles.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Placement {
    /// As `Own(1)`, where the subsystem has Flexible Data Placement.
    #[default]
    Default,
    /// So many that no other namespace has.
    Own(u16),
    /// Those that Namespace Management listed.
    Listed(Vec<u16>),
    /// The one that the controller picks for all that Namespace Management creates without a list.
    Picked(u16),
}

impl Placement {
    /// How many reclaim unit handles a subsystem has.
    pub const HANDLES: u16 = 128;

    pub fn count(&self) -> usize {
        match self {
            Self::Default | Self::Picked(_) => 1,
            Self::Own(count) => usize::from(*count),
            Self::Listed(handles) => handles.len(),
        }
    }
}

/// One of a namespace's unique identifiers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Name<const BYTES: usize> {
    None,
    Derived,
    Given([u8; BYTES]),
}
