//! `nvreach read`, `write` and `copy`: bytes on block, zoned and memory namespaces alike.

use super::failure::DONE;
use super::{Exit, Failure, open};
use crate::host::driver::{Conversion, Device, Namespace, Purpose};
use crate::spec::status::NAMESPACE_NOT_REACHABLE;
use crate::util::value::{number, size};
use anyhow::Context;
use std::io::{self, Read as _};
use std::path::PathBuf;

/// How much is held in memory at a time.
const PIECE: u64 = 1 << 20;

/// A namespace, and a byte in it.
#[derive(Clone, Copy)]
struct Place {
    nsid: u32,
    offset: u64,
}

fn place(text: &str) -> Result<Place, String> {
    let (nsid, offset) = text.split_once(':').unwrap_or((text, "0"));
    Ok(Place { nsid: number(nsid)?, offset: size(offset)? })
}

/// Refuses a write that the namespace's zones would not take whole, and says why.
fn check_zones(device: &mut Device, namespace: &Namespace, offset: u64, length: u64) -> Result<(), Failure> {
    for (zone, offset, length) in device.zones(namespace, offset, length)? {
        let checked = zone.check_write(offset, length);
        checked.with_context(|| format!("namespace {}", namespace.id)).map_err(Failure::input)?;
    }
    Ok(())
}

#[derive(clap::Args)]
pub struct Read {
    #[arg(value_name = "DEVICE|SOCKET")]
    device: PathBuf,
    #[arg(value_name = "NSID[:OFFSET]", value_parser = place)]
    from: Place,
    /// How many bytes [default: up to the end]
    #[arg(long, value_parser = size)]
    length: Option<u64>,
}

impl Read {
    pub fn run(self, out: &mut impl io::Write) -> Exit {
        let mut device = open(&self.device, Purpose::Look)?;
        let Place { nsid, offset } = self.from;
        let namespace = device.namespace(nsid)?;
        let length = self.length.unwrap_or(namespace.size.saturating_sub(offset));
        namespace.check_range(offset, length).map_err(Failure::input)?;
        for done in (0..length).step_by(PIECE as usize) {
            let wanted = PIECE.min(length - done);
            let mut bytes = vec![0; wanted.next_multiple_of(namespace.unit) as usize];
            device.read(&namespace, offset + done, &mut bytes)?;
            out.write_all(&bytes[..wanted as usize])?;
        }
        Ok(DONE)
    }
}

#[derive(clap::Args)]
pub struct Write {
    #[arg(value_name = "DEVICE|SOCKET")]
    device: PathBuf,
    #[arg(value_name = "NSID[:OFFSET]", value_parser = place)]
    to: Place,
}

impl Write {
    pub fn run(self) -> Exit {
        let mut device = open(&self.device, Purpose::Change)?;
        let Place { nsid, mut offset } = self.to;
        let namespace = device.namespace(nsid)?;
        loop {
            let mut bytes = Vec::new();
            let length = io::stdin().take(PIECE).read_to_end(&mut bytes)? as u64;
            namespace.check_range(offset, length).map_err(Failure::input)?;
            check_zones(&mut device, &namespace, offset, length)?;
            // What follows the input in its last block stays as it was.
            if let part @ 1.. = length % namespace.unit {
                let mut last = vec![0; namespace.unit as usize];
                // Past a write pointer there is nothing to keep.
                if namespace.zoning.is_none() {
                    device.read(&namespace, offset + length - part, &mut last)?;
                }
                bytes.extend(&last[part as usize..]);
            }
            device.write(&namespace, offset, &bytes)?;
            if length < PIECE {
                device.transport.finish()?;
                return Ok(DONE);
            }
            offset += length;
        }
    }
}

#[derive(clap::Args)]
pub struct Copy {
    #[arg(value_name = "DEVICE|SOCKET")]
    device: PathBuf,
    /// The source, as NSID[:OFFSET]
    #[arg(value_parser = place)]
    from: Place,
    /// The destination, likewise
    #[arg(value_parser = place)]
    to: Place,
    /// How many bytes: whole blocks, or between memory namespaces a multiple of 4
    #[arg(long, value_parser = size)]
    length: u64,
    /// Fail unless the copy can be fast (Fast Copy Only)
    #[arg(long)]
    fast_only: bool,
}

impl Copy {
    pub fn run(self) -> Exit {
        let mut device = open(&self.device, Purpose::Change)?;
        let length = self.length;
        let from = device.namespace(self.from.nsid)?;
        let to = device.namespace(self.to.nsid)?;
        from.check_range(self.from.offset, length).map_err(Failure::input)?;
        to.check_range(self.to.offset, length).map_err(Failure::input)?;
        let unit = from.unit.max(to.unit);
        if !length.is_multiple_of(unit) {
            return Err(Failure::input(format_args!("--length must be a multiple of {unit}")));
        }
        // The device would refuse this in one command; in several, it could not tell.
        if from.id == to.id && self.from.offset.abs_diff(self.to.offset) < length {
            return Err(Failure::input("the source and the destination overlap"));
        }
        check_zones(&mut device, &to, self.to.offset, length)?;
        device.enable_copy_formats()?;
        let most = (from.max_copy.min(to.max_copy) / unit).max(1) * unit;
        let mut done = 0;
        while done < length {
            let (source, destination) = (self.from.offset + done, self.to.offset + done);
            let piece = from.within_zone(source, to.within_zone(destination, most.min(length - done)));
            // A zone's end can fall inside a block of the other format. The device then refuses the two formats.
            let piece = piece.next_multiple_of(unit);
            let answer = device.copy((&from, source), (&to, destination), piece, self.fast_only)?;
            let mismatch = mismatch(&from, &to).filter(|_| answer.status != NAMESPACE_NOT_REACHABLE);
            let what = || format!("copying from namespace {} to {}{}", from.id, to.id, mismatch.unwrap_or_default());
            answer.ok().with_context(what)?;
            done += piece;
        }
        device.transport.finish()?;
        Ok(DONE)
    }
}

/// Why the two formats allow no copy, if they do not, as an aside.
fn mismatch(from: &Namespace, to: &Namespace) -> Option<String> {
    let why = Conversion::between(from.block_format(), to.block_format()).err()?;
    let name = |end: &Namespace| end.block_format().map_or("memory".into(), |format| format.to_string());
    Some(format!(" ({} to {}: {why})", name(from), name(to)))
}
