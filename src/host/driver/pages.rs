//! Reads and decodes the two reachability logs, trusting nothing in them.

use super::{Device, log_command};
use crate::spec::admin::{LPO, LSP};
use crate::spec::logs::lid;
use crate::spec::reachability::{Descriptor, Header, SHORT_FORM};
use crate::spec::{PAGE, prefix};
use anyhow::{Context, Result, bail};
use zerocopy::FromBytes;

/// Far more than any page within our own limits.
const LARGEST_PAGE: usize = 64 << 20;
const TRIES: usize = 20;

/// One descriptor with its list: a group and its NSIDs, or an association and its groups.
pub struct Entry {
    pub head: Descriptor,
    pub list: Vec<u32>,
    /// Where it starts in the page.
    pub offset: usize,
}

/// One of the two logs, decoded.
pub struct Page {
    pub header: Header,
    pub entries: Vec<Entry>,
    /// The whole page, and no more.
    pub bytes: Vec<u8>,
}

pub struct Pages {
    pub groups: Page,
    pub associations: Page,
}

impl Page {
    /// The page at the start of `bytes`, or a length that they must at least have.
    pub fn decode(bytes: &[u8]) -> Result<Self, usize> {
        let (header, _) = Header::read_from_prefix(bytes).map_err(|_| size_of::<Header>())?;
        let mut entries = Vec::new();
        let mut offset = size_of::<Header>();
        for _ in 0..header.descriptors {
            let start = offset + size_of::<Descriptor>();
            let head: Descriptor = prefix(bytes.get(offset..start).ok_or(start)?);
            let end = start + 4 * head.listed as usize;
            entries.push(Entry {
                head,
                list: bytes.get(start..end).ok_or(end)?.chunks_exact(4).map(prefix).collect(),
                offset,
            });
            offset = end;
        }
        Ok(Self { header, entries, bytes: bytes[..offset].into() })
    }
}

/// How far the descriptors of a page that is still arriving have been followed.
#[derive(Default)]
struct Walk {
    descriptors: u16,
    bytes: usize,
}

impl Walk {
    /// Goes on to the end of the page, or gives a length that `bytes` must at least have.
    fn finish(&mut self, bytes: &[u8]) -> Result<(), usize> {
        while self.descriptors < prefix::<Header>(bytes).descriptors {
            let offset = size_of::<Header>() + self.bytes;
            let start = offset + size_of::<Descriptor>();
            let end = start + 4 * prefix::<Descriptor>(bytes.get(offset..start).ok_or(start)?).listed as usize;
            bytes.get(..end).ok_or(end)?;
            *self = Self { descriptors: self.descriptors + 1, bytes: end - size_of::<Header>() };
        }
        Ok(())
    }
}

impl Device {
    pub fn change_count(&mut self, log: u8) -> Result<u64> {
        Ok(prefix::<Header>(&self.require(log_command(log, size_of::<Header>()), size_of::<Header>())?).change_count)
    }

    /// Reads a page in as many pieces as it takes, and starts over if it changes meanwhile.
    pub fn page(&mut self, log: u8, short: bool) -> Result<Page> {
        let mut read = || {
            for _ in 0..TRIES {
                let mut bytes = Vec::new();
                let mut pieces = 0;
                let outcome = self.gather(log, short, &mut bytes, &mut pieces);
                // A torn page can look like anything, errors included, so judge nothing before this.
                if bytes.is_empty()
                    || (pieces == 1 && outcome.is_ok())
                    || self.change_count(log)? == prefix::<Header>(&bytes).change_count
                {
                    return outcome;
                }
            }
            bail!("it changed during each of {TRIES} tries to read it")
        };
        read().with_context(|| format!("log {log:02X}h"))
    }

    /// One try at reading a page. What was read, and in how many commands, is left for the caller even on an error.
    fn gather(&mut self, log: u8, short: bool, bytes: &mut Vec<u8>, pieces: &mut usize) -> Result<Page> {
        let mut length = PAGE;
        let mut walk = Walk::default();
        loop {
            let command =
                log_command(log, length).with(LSP, if short { SHORT_FORM } else { 0 }).with(LPO, bytes.len() as u64);
            let piece = self.require(command, length)?;
            bytes.extend(piece);
            *pieces += 1;
            match walk.finish(bytes).and_then(|()| Page::decode(bytes)) {
                Ok(page) => return Ok(page),
                Err(needed) if needed > LARGEST_PAGE => {
                    bail!("its descriptors claim more than {} MiB", LARGEST_PAGE >> 20)
                }
                // Once more from the start, in one piece if that can be: not every device takes offsets.
                Err(_) if length < self.max_transfer => {
                    length = self.max_transfer;
                    *pieces = 0;
                    walk = Walk::default();
                    bytes.clear();
                }
                Err(_) => {}
            }
        }
    }

    /// Both pages, as they were at one moment.
    pub fn pages(&mut self) -> Result<Pages> {
        for _ in 0..TRIES {
            let pages =
                Pages { groups: self.page(lid::GROUPS, false)?, associations: self.page(lid::ASSOCIATIONS, false)? };
            if self.change_count(lid::GROUPS)? == pages.groups.header.change_count {
                return Ok(pages);
            }
        }
        bail!("the groups changed during each of {TRIES} tries to read the associations")
    }
}
