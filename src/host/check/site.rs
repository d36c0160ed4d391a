//! The place in a namespace where the check copies: what it puts there, and how it leaves it as it was.

use crate::host::driver::{Contents, Device, Format, Namespace, Refused};
use crate::spec::protection::{Tags, Tuple, ones};
use anyhow::Result;

/// The bytes in one copy.
pub const PIECE: usize = 4096;

/// Two pieces, of which the first is a source and the second a destination. They open the namespace or, where there
/// are zones, one that was empty.
pub struct Site {
    pub namespace: Namespace,
    pub source: u64,
    /// What the source holds: data and metadata of its own, with valid protection information.
    pub pattern: Contents,
    /// What both pieces held before. A zone held nothing.
    saved: Option<Contents>,
}

/// A destination after a copy.
pub struct Found {
    /// None if a zone has no piece there.
    pub contents: Option<Contents>,
    pub untouched: bool,
    /// In a zone, how many bytes the write pointer is past the destination's start.
    pub advance: Option<i128>,
}

impl Site {
    /// None if the namespace has no place that can be put back as it is. Nothing is written yet.
    pub fn find(device: &mut Device, namespace: Namespace) -> Result<Option<Self>> {
        let (source, saved) = if namespace.zoning.is_some() {
            // A third piece is for the copy that misses the write pointer.
            let zone = device.spare_zone(&namespace)?.filter(|zone| zone.capacity >= 3 * PIECE as u64);
            let Some(zone) = zone else { return Ok(None) };
            (zone.start, None)
        } else {
            let is_unreadable =
                |error: &anyhow::Error| error.downcast_ref().is_some_and(|Refused(status)| status.is_media_error());
            match device.read_raw(&namespace, 0, 2 * PIECE) {
                Ok(saved) => (0, Some(saved)),
                // Linux may not pass metadata on, or may not have enabled the format.
                Err(error) if namespace.format.metadata > 0 || is_unreadable(&error) => return Ok(None),
                Err(error) => return Err(error),
            }
        };
        let mut site = Self { namespace, source, pattern: blank(&namespace), saved };
        let (mut random, tags) = (fastrand::Rng::with_seed(namespace.id.into()), site.source_tags());
        random.fill(&mut site.pattern.data);
        random.fill(&mut site.pattern.metadata);
        protect(namespace.format, &mut site.pattern, tags, false);
        Ok(Some(site))
    }

    pub fn destination(&self) -> u64 {
        self.source + PIECE as u64
    }

    pub fn source_tags(&self) -> Tags {
        self.tags(self.source, 0x5a17)
    }

    /// They differ from the source's in every field that can, so that it shows whose tags a block has.
    pub fn destination_tags(&self) -> Tags {
        self.tags(self.destination(), 0x3c42)
    }

    fn tags(&self, offset: u64, mark: u16) -> Tags {
        let Some(protection) = self.namespace.format.protection else { return Tags::default() };
        let storage = u128::from(u64::from(mark) & protection.storage_tag_mask) << protection.reference_bits();
        Tags { application: mark, application_mask: u16::MAX, space: storage | self.namespace.tags(offset).space }
    }

    /// Writes the source. In a zone, that leaves the write pointer at the destination.
    pub fn lay(&self, device: &mut Device, contents: &Contents) -> Result<()> {
        if self.namespace.zoning.is_some() {
            device.reset_zone(&self.namespace, self.source)?;
        }
        device.write_raw(&self.namespace, self.source, contents)
    }

    /// Empties the destination, so that what is found there afterwards is the work of the very next copy.
    pub fn clear(&self, device: &mut Device) -> Result<()> {
        match self.namespace.zoning {
            Some(_) => self.lay(device, &self.pattern),
            None => device.write_raw(&self.namespace, self.destination(), &blank(&self.namespace)),
        }
    }

    pub fn inspect(&self, device: &mut Device) -> Result<Found> {
        let (namespace, at) = (&self.namespace, self.destination());
        let zone = namespace.zoning.map(|_| device.zone(namespace, self.source)).transpose()?;
        let advance = zone.map(|zone| i128::from(zone.pointer) - i128::from(at));
        // A controller may refuse to read what a zone has not been given.
        let contents = (advance != Some(0)).then(|| device.read_raw(namespace, at, PIECE)).transpose()?;
        let untouched = advance.map_or_else(|| contents == Some(blank(namespace)), |advance| advance == 0);
        Ok(Found { contents, untouched, advance })
    }

    pub fn restore(&self, device: &mut Device) -> Result<()> {
        match &self.saved {
            Some(saved) => device.write_raw(&self.namespace, self.source, saved),
            None => device.reset_zone(&self.namespace, self.source),
        }
    }

    /// Whether `found` is the data of `source` and any other metadata that it has, with the protection information that
    /// the controller must make for this destination. The reference tags of type 3 may count up or not.
    pub fn is_protected_anew(&self, found: &Contents, source: &Contents) -> bool {
        [false, true].into_iter().any(|type3_counts| {
            let mut expected = source.clone();
            expected.metadata.resize(found.metadata.len(), 0);
            protect(self.namespace.format, &mut expected, self.destination_tags(), type3_counts);
            expected == *found
        })
    }

    /// The pattern, with a bit of data changed under its guard.
    pub fn spoiled(&self) -> Contents {
        let mut spoiled = self.pattern.clone();
        spoiled.data[0] ^= 1;
        spoiled
    }
}

/// A piece of zeros. Its metadata is all ones, which turns any check of protection information off.
fn blank(namespace: &Namespace) -> Contents {
    let blocks = PIECE / namespace.unit as usize;
    Contents { data: vec![0; PIECE], metadata: vec![0xff; blocks * namespace.format.metadata as usize] }
}

/// Gives each block its protection information, if the format has any (NVM §5.3.1). `tags` are the first block's.
fn protect(format: Format, contents: &mut Contents, tags: Tags, type3_counts: bool) {
    let Some(protection) = format.protection else { return };
    let (guard, mask) = (protection.guard, ones(protection.reference_bits()));
    let offset = if protection.is_first { 0 } else { format.metadata as usize - guard.tuple_size() };
    let blocks =
        contents.data.chunks(format.block as usize).zip(contents.metadata.chunks_mut(format.metadata as usize));
    for (index, (data, metadata)) in (0..).zip(blocks) {
        let step = if protection.kind != 3 || type3_counts { index } else { 0 };
        let space = tags.space & !mask | (tags.space + step) & mask;
        let tuple = Tuple { guard: guard.compute(data, &metadata[..offset]), application: tags.application, space };
        guard.encode(tuple, &mut metadata[offset..][..guard.tuple_size()]);
    }
}
