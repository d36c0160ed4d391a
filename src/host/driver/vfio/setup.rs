//! Sets a device up with the `vfio_user` crate's client, which finds the registers and shares our memory.
//!
//! That client waits for ever, does not look for errors, and takes only replies of the very size that it expects. So it
//! is not given the server's socket but one of ours, from which each command is passed on by the [`Link`].

use super::link::{Link, PATIENCE, parse, wait_for};
use crate::host::driver::queue::Dma;
use crate::spec::PAGE;
use crate::spec::registers::DOORBELLS;
use crate::spec::vfio::*;
use crate::util::threads;
use crate::vfio::{Channel, Message};
use anyhow::{Context, Result, anyhow, ensure};
use std::fs::Permissions;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixListener;
use std::path::PathBuf;
use std::time::Instant;
use tempfile::TempDir;
use vfio_bindings::bindings::vfio::{VFIO_PCI_BAR0_REGION_INDEX as BAR0, VFIO_REGION_INFO_FLAG_CAPS};
use vfio_user::{Client, Region};
use vm_memory::{FileOffset, MmapRegion};
use zerocopy::IntoBytes;

/// Gives the first page of doorbells, where the server lets it be mapped.
pub fn set_up(link: &mut Link, dma: &Dma) -> Result<Option<MmapRegion>> {
    let (folder, listener) = listen().context("making a socket in a temporary folder")?;
    let (path, memory) = (folder.path().join("socket"), dma.file.clone());
    let client = threads::spawn("set-up".into(), move || {
        let mut client = Client::new(&path)?;
        client.dma_map(0, Dma::BASE, Dma::SIZE as u64, memory.as_raw_fd())?;
        let bar = client.region(BAR0).filter(|region| region.size > DOORBELLS);
        Ok(map_doorbells(bar.context("it has no NVMe registers")?))
    })?;
    // It hangs up when it is done, and what it returns says how that went.
    if wait_for(listener.as_fd(), Instant::now() + PATIENCE) {
        let mut channel = Channel::new(listener.accept()?.0)?;
        drop(folder);
        while wait_for(channel.fd(), Instant::now() + PATIENCE)
            && let Ok(command) = channel.receive()
        {
            let Some(command) = command else { continue };
            let (body, fd) = pass_on(link, &command)?;
            channel.send(&command.header.reply(Ok(body)), fd.as_ref().map(AsFd::as_fd))?;
        }
    }
    drop(listener);
    client.join().map_err(|_| anyhow!("the server's description of the device cannot be read"))?
}

/// `TMPDIR` may be missing, or too long for a socket's path.
fn listen() -> io::Result<(TempDir, UnixListener)> {
    let under = |parent: PathBuf| {
        let folder = tempfile::Builder::new().permissions(Permissions::from_mode(0o700)).tempdir_in(parent)?;
        UnixListener::bind(folder.path().join("socket")).map(|listener| (folder, listener))
    };
    under(std::env::temp_dir()).or_else(|_| under("/tmp".into())).or_else(|_| under("/dev/shm".into()))
}

/// The server's reply, in the one form that the client takes.
fn pass_on(link: &mut Link, Message { header, body, fds }: &Message) -> Result<(Vec<u8>, Option<OwnedFd>)> {
    let mut call = || link.call(header.command, body, fds.first().map(AsFd::as_fd));
    match header.command {
        // The link has agreed on it already.
        VERSION => Ok(([Version { major: 0, minor: 1 }.as_bytes(), b"{\"capabilities\":{}}\0"].concat(), None)),
        DEVICE_GET_INFO => {
            let info = call().and_then(|reply| Ok(parse::<DeviceInfo>(&reply.body)?.0));
            let info = info.context("asking about the device")?;
            // A server may refuse to describe the regions that it lacks, and we need only the first.
            Ok((DeviceInfo { regions: info.regions.min(BAR0 + 1), ..info }.as_bytes().into(), None))
        }
        DEVICE_GET_REGION_INFO => {
            let (RegionInfo { argsz: room, .. }, _) = parse(body)?;
            call().and_then(|reply| region(reply, room as usize)).context("asking about BAR0")
        }
        _ => call().map(|_| (Vec::new(), None)).context("sharing our memory"),
    }
}

/// The client first leaves no room for capabilities, and asks again if it hears that there are some.
fn region(reply: Message, room: usize) -> Result<(Vec<u8>, Option<OwnedFd>)> {
    let (mut info, mut capabilities) = parse::<RegionInfo>(&reply.body)?;
    ensure!(info.index == BAR0, "the server's reply is about region {}", info.index);
    let is_second = room > size_of::<RegionInfo>();
    if !is_second || info.flags & VFIO_REGION_INFO_FLAG_CAPS == 0 || info.argsz as usize > reply.body.len() {
        (capabilities, info.cap_offset) = (&[], 0);
    }
    if is_second {
        info.argsz = (size_of::<RegionInfo>() + capabilities.len()) as u32;
    }
    Ok(([info.as_bytes(), capabilities].concat(), reply.fds.into_iter().next()))
}

/// Messages serve as well, so an offer that cannot be taken is no error.
fn map_doorbells(bar: &Region) -> Option<MmapRegion> {
    let end = DOORBELLS + PAGE as u64;
    bar.sparse_areas.iter().find(|area| area.offset <= DOORBELLS && area.offset.saturating_add(area.size) >= end)?;
    let file = bar.file_offset.as_ref()?;
    // Touching a page past a file's end would kill us.
    let (metadata, end) = (file.file().metadata().ok()?, file.start().checked_add(end)?);
    if metadata.is_file() && metadata.len() < end {
        return None;
    }
    MmapRegion::from_file(FileOffset::from_arc(file.arc().clone(), file.start() + DOORBELLS), PAGE).ok()
}
