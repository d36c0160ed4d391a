//! Opens a state file that is there. It is changed only once it has passed every check.

use super::Shape;
use super::audit::{Findings, Pair};
use super::journal::{self, Change};
use super::layout::{Header, Layout, VERSION, refuse};
use super::state_file::{StateFile, this_boot};
use crate::device::storage::{Companion, Image, predates_boot};
use crate::spec::zoned::State;
use crate::topology::{Capability, Settings};
use std::io;
use std::path::Path;
use std::sync::Arc;

pub(super) enum Opened {
    /// With the shape that Format NVM has left it in.
    Own(Arc<StateFile>, Shape),
    /// It describes other data than the image has, as this says. It is unchanged, and still locked.
    Foreign(Companion, String),
}

/// What has to be done before the two files can be served.
enum Repair {
    /// Makes the change that was under way, if there is one to make.
    Finish(Option<Change<Vec<u8>>>),
    Migrate(Option<Change<Vec<u8>>>),
    /// The same as `Finish`, and then mends what a crash of the host has parted.
    Mend(Option<Change<Vec<u8>>>),
}

/// `wanted` is what the topology says.
pub(super) fn open(
    file: Companion,
    image: &Arc<Image>,
    wanted: &Shape,
    settings: &Settings,
    path: &Path,
) -> io::Result<Opened> {
    let header = Header::read(&file)?;
    let layout = Layout::new(check_shape(&header, wanted, settings)?);
    let end = if header.version == 1 { layout.records + layout.shape.records() } else { layout.end };
    let (found, needed) = (file.length()?, header.length.max(end));
    if found < needed {
        return refuse(format!("it has been shortened: it holds {found} of its {needed} bytes"));
    }
    let pair = Pair { image, file: &file, layout: &layout };
    check_zones(pair)?;
    let repair = match judge(pair, &header)? {
        Ok(repair) => repair,
        Err(difference) if layout.shape.format == wanted.format => return Ok(Opened::Foreign(file, difference)),
        Err(difference) => {
            let (now, next) = (layout.shape.format, wanted.format);
            let warning = format!("Format NVM had left it as {now}, and a new one has the topology's {next}");
            return Ok(Opened::Foreign(file, format!("{difference}; {warning}")));
        }
    };
    let state = StateFile::new(file.attach(image)?, image.clone(), header, layout);
    match repair {
        repair if image.is_writable() => carry_out(repair, &state, &layout, path)?,
        Repair::Finish(None) | Repair::Migrate(None) => {}
        _ => {
            return refuse(
                "its last server was cut short in a write; serve the image once without read_only to mend that",
            );
        }
    }
    Ok(Opened::Own(Arc::new(state), Shape { format: layout.shape.format, ..*wanted }))
}

/// Gives the shape that the file has now.
fn check_shape(header: &Header, wanted: &Shape, settings: &Settings) -> io::Result<Shape> {
    let (Some(now), Some(first)) = (header.shape(header.format), header.shape(header.first_format)) else {
        return refuse("its header is damaged");
    };
    let is_wanted = |shape: &Shape| {
        (shape.size, shape.format, shape.zone_sizes()) == (wanted.size, wanted.format, wanted.zone_sizes())
    };
    if !is_wanted(&now) && !is_wanted(&first) {
        return refuse(format!("it is for {now}, and the topology asks for {wanted}"));
    }
    let (format, needed) = (now.format, Capability::MetadataFormats);
    if format.metadata > 0 && !settings.has(needed) {
        return refuse(format!("Format NVM has left it as {format}, which needs {} = true", needed.key()));
    }
    Ok(now)
}

fn check_zones(pair: Pair) -> io::Result<()> {
    let capacity = pair.layout.shape.format.blocks(pair.layout.shape.zone_sizes()[1]);
    let zones = pair.zones()?;
    match zones
        .iter()
        .position(|zone| zone.state != 0 && (State::from_code(zone.state).is_none() || zone.written > capacity))
    {
        Some(index) => refuse(format!("its entry for zone {index} is damaged")),
        None => Ok(()),
    }
}

/// Says how the two files differ, unless they are known to belong together.
fn judge(pair: Pair, header: &Header) -> io::Result<Result<Repair, String>> {
    let Pair { image, file, layout } = pair;
    let is_same_file = image.identity()? == header.image;
    let pending = Change::pending(file, layout, header.version)?;
    if header.version == 1 {
        // It does not say whether its server had ended well, so the host may have crashed.
        let may_have_crashed =
            is_same_file && image.changed()?.is_some_and(predates_boot) && predates_boot(file.changed()?);
        return Ok(match pair.differs_in_version_1(pending.as_ref(), is_same_file)? {
            None => Ok(Repair::Migrate(pending)),
            Some(_) if may_have_crashed => Ok(Repair::Migrate(None)),
            Some(difference) => Err(difference),
        });
    }
    if is_same_file && header.sealed != 0 && image.changed()? == Some(header.sealed) {
        return Ok(Ok(Repair::Finish(None)));
    }
    let found = pair.audit(pending.as_ref())?;
    let is_of_other_boot = ![[0; 16], this_boot()].contains(&header.boot);
    let pending = pending.filter(|_| found.has_begun);
    Ok(match found.differing {
        // The blocks may agree though a write pointer has been kept without them, or they without it.
        None if is_of_other_boot && image.is_writable() => Ok(Repair::Mend(pending)),
        None => Ok(Repair::Finish(pending)),
        Some(_) if is_of_other_boot && is_as_left(image, header, &found)? => Ok(Repair::Mend(None)),
        Some(block) if is_of_other_boot => Err(format!(
            "block {block} is not what was last written there (if the host crashed under its last server, copy the \
             image with its times, as `cp -p` does)"
        )),
        Some(block) => Err(format!("block {block} is not what was last written there")),
    })
}

/// Whether the image may be as a server left it in an earlier run of the host.
fn is_as_left(image: &Image, header: &Header, found: &Findings) -> io::Result<bool> {
    // A device's node is made anew at each boot, and may be another disk's then.
    let Some(changed) = image.changed()? else { return Ok(found.has_agreed || !found.has_written) };
    // A move, a chmod and `cp -p` change the inode, but keep the time of the last write.
    let written = image.written()?;
    let was_written_then = header.began < written && predates_boot(written);
    Ok((image.identity()? == header.image && predates_boot(changed)) || (was_written_then && found.has_agreed))
}

fn carry_out(repair: Repair, state: &StateFile, layout: &Layout, path: &Path) -> io::Result<()> {
    let (image, file) = (&*state.image, &*state.file);
    let pair = Pair { image, file, layout };
    match repair {
        Repair::Finish(None) => {}
        Repair::Finish(Some(mut change)) => {
            state.begin_changes()?;
            change.make(image, file, layout)?;
        }
        Repair::Migrate(pending) => {
            let flags = pair.migrate(pending).map_err(|error| {
                io::Error::other(format!(
                    "it cannot be given version {VERSION}, which takes 8 bytes more for each written block: {error}; \
                     a read_only namespace serves it as it is"
                ))
            })?;
            state.rewrite(|header| {
                (header.version, header.length, header.flags) =
                    (VERSION, header.length.max(layout.end), header.flags | flags)
            })?;
            file.sync()?;
        }
        Repair::Mend(pending) => {
            if let Some(mut change) = pending {
                change.make(image, file, layout)?;
            }
            if let count @ 1.. = pair.mend(state.has_flag(Header::MAY_HAVE_GAPS))? {
                let (name, blocks) = (path.display(), if count == 1 { "block was" } else { "blocks were" });
                log::warn!(
                    "{name}: the host went down before {count} {blocks} synced; the image's data stays, without metadata"
                );
            }
            image.sync_now()?;
            file.sync()?;
            state.begin_changes()?;
        }
    }
    journal::wipe(file)?;
    let identity = image.identity()?;
    state.rewrite(|header| {
        if header.image != identity {
            (header.image, header.sealed) = (identity, 0);
        }
    })
}
