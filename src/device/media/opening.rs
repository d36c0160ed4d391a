//! Opens a state file that is there. It is changed only once it has passed every check.

use super::Shape;
use super::audit::Pair;
use super::journal::{self, Change};
use super::layout::{Header, Layout, VERSION, refuse};
use super::state_file::{StateFile, this_boot};
use crate::device::storage::{Companion, Image};
use crate::spec::zoned::State;
use crate::topology::{Capability, Settings};
use std::io;
use std::path::Path;
use std::sync::Arc;

pub(super) enum Opened {
    /// With the shape that Format NVM has left it in.
    Own(StateFile, Shape),
    /// It describes other data than the image has, as this says. It is unchanged, and still locked.
    Foreign(Companion, String),
}

/// What has to be done before the two files can be served.
enum Repair {
    /// Makes the change that was under way, if there is one to make.
    Finish(Option<Change<Vec<u8>>>),
    Migrate(Option<Change<Vec<u8>>>),
    Mend,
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
        Err(difference) => return Ok(Opened::Foreign(file, difference)),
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
    Ok(Opened::Own(state, Shape { format: layout.shape.format, ..*wanted }))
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
        return Ok(if pair.agrees_with_version_1(pending.as_ref(), is_same_file)? {
            Ok(Repair::Migrate(pending))
        } else if is_same_file && !image.is_device() && image.predates_boot()? {
            // It does not say whether its server had ended well, so the host may have crashed.
            Ok(Repair::Migrate(None))
        } else {
            Err("what was last written is not there".into())
        });
    }
    if is_same_file && header.sealed != 0 && image.changed()? == Some(header.sealed) {
        return Ok(Ok(Repair::Finish(None)));
    }
    let found = pair.audit(pending.as_ref())?;
    // A device's node is made anew at each boot, and may be another disk's then.
    let is_same_image = if image.is_device() { found.has_agreed || !found.has_written } else { is_same_file };
    let may_have_crashed = ![[0; 16], this_boot()].contains(&header.boot) && is_same_image && image.predates_boot()?;
    let pending = pending.filter(|_| found.has_begun);
    Ok(match found.differing {
        // The blocks may agree though a write pointer has been kept without them, or they without it.
        None if may_have_crashed && pending.is_none() && image.is_writable() => Ok(Repair::Mend),
        None => Ok(Repair::Finish(pending)),
        Some(_) if may_have_crashed => Ok(Repair::Mend),
        Some(block) => Err(format!("block {block} is not what was last written there")),
    })
}

fn carry_out(repair: Repair, state: &StateFile, layout: &Layout, path: &Path) -> io::Result<()> {
    let (image, file) = (&*state.image, &*state.file);
    let pair = Pair { image, file, layout };
    match repair {
        Repair::Finish(None) => {}
        Repair::Finish(Some(mut change)) => {
            state.begin_changes()?;
            change.make_in_image(image, layout)?;
            change.make_in_file(file, layout)?;
        }
        Repair::Migrate(pending) => {
            pair.migrate(pending)?;
            state.rewrite(|header| (header.version, header.length) = (VERSION, header.length.max(layout.end)))?;
            file.sync()?;
        }
        Repair::Mend => {
            if let count @ 1.. = pair.mend()? {
                let (name, blocks) = (path.display(), if count == 1 { "block was" } else { "blocks were" });
                log::warn!(
                    "{name}: the host went down before {count} {blocks} synced; the image's data stays, without metadata"
                );
            }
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
