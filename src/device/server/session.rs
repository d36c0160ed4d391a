//! Answers one client's vfio-user commands. Dropping it drops the client's mappings and interrupts.

use crate::device::connection::Connection;
use crate::device::controller::Controller;
use crate::device::dma::{MAX_MAPPINGS, Mapping, SharedFiles};
use crate::device::options::DoorbellMode;
use crate::device::pci::{BAR0_SIZE, CONFIG_SIZE, Function};
use crate::spec::PAGE;
use crate::spec::registers::DOORBELLS;
use crate::spec::vfio::{self, *};
use crate::vfio::{MAX_DATA, Message};
use libc::{EINVAL, ENOTSUP};
use serde_json::{Value, json};
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use vfio_bindings::bindings::vfio::*;
use zerocopy::{FromBytes, IntoBytes};

/// A reply's body, or an errno and its cause.
pub(super) type Answer<T = Vec<u8>> = Result<T, (i32, String)>;

pub struct Session {
    pub function: Function,
    files: SharedFiles,
}

pub(super) fn invalid<T>(cause: String) -> Answer<T> {
    Err((EINVAL, cause))
}

/// The struct at the start of a body, and what follows it.
pub(super) fn parse<T: FromBytes>(body: &[u8]) -> Answer<(T, &[u8])> {
    T::read_from_prefix(body)
        .or_else(|_| invalid(format!("its body has {} bytes, and needs {}", body.len(), size_of::<T>())))
}

fn last_address(address: u64, size: u64) -> Answer<u64> {
    let last = size.checked_sub(1).and_then(|extra| address.checked_add(extra));
    last.ok_or_else(|| (EINVAL, format!("{size:#x} bytes at {address:#x} are no range of addresses")))
}

impl Session {
    pub fn new(controller: Controller) -> Self {
        let files = SharedFiles::new(controller.connection.run_state.memory_lost.clone());
        Self { function: Function::new(controller), files }
    }

    pub(super) fn connection(&self) -> &Connection {
        &self.function.controller.connection
    }

    fn region_size(&self, index: u32) -> u64 {
        match index {
            VFIO_PCI_BAR0_REGION_INDEX => BAR0_SIZE,
            VFIO_PCI_BAR2_REGION_INDEX => self.connection().subsystem.settings.hardware.controller_memory,
            VFIO_PCI_CONFIG_REGION_INDEX => CONFIG_SIZE,
            _ => 0,
        }
    }

    /// What a client maps for that region.
    fn region_file(&self, index: u32) -> Option<&File> {
        match index {
            VFIO_PCI_BAR0_REGION_INDEX => Some(self.connection().doorbells.file()),
            _ => self.function.controller.buffer.as_ref().map(|buffer| &buffer.file),
        }
    }

    /// The reply, and the descriptor that goes with it; none where the client wants none.
    pub fn handle(&mut self, Message { header, body, fds }: Message) -> Option<(Vec<u8>, Option<BorrowedFd<'_>>)> {
        let mut shared_region = None;
        let answer = match header.command {
            _ if header.flags & Header::TYPE_MASK != 0 => invalid("it is not a command".into()),
            vfio::VERSION => version(&body),
            DMA_MAP => self.map(&body, fds),
            DMA_UNMAP => self.unmap(&body),
            DEVICE_GET_INFO => {
                let flags = VFIO_DEVICE_FLAGS_PCI | VFIO_DEVICE_FLAGS_RESET;
                Ok(DeviceInfo { argsz: 16, flags, regions: VFIO_PCI_NUM_REGIONS, irqs: VFIO_PCI_NUM_IRQS }
                    .as_bytes()
                    .into())
            }
            DEVICE_GET_REGION_INFO => self.region_info(&body, &mut shared_region),
            DEVICE_GET_IRQ_INFO => self.irq_info(&body),
            DEVICE_SET_IRQS => self.set_irqs(&body, fds),
            REGION_READ | REGION_WRITE => self.access(&body, header.command == REGION_WRITE),
            DEVICE_RESET => {
                self.function.reset();
                Ok(Vec::new())
            }
            _ => Err((ENOTSUP, "it is not supported".into())),
        };
        let reply = header.reply(answer.map_err(|(errno, cause)| {
            let level = if errno == ENOTSUP { log::Level::Info } else { log::Level::Warn };
            self.connection()
                .reporter()
                .log(level, format_args!("vfio-user command {} was refused: {cause}", header.command));
            errno
        }));
        let fd = shared_region.and_then(|index| self.region_file(index)).map(File::as_fd);
        (header.flags & Header::NO_REPLY == 0).then_some((reply, fd))
    }

    fn map(&mut self, body: &[u8], fds: Vec<OwnedFd>) -> Answer {
        let (DmaMap { flags, offset, address, size, .. }, _) = parse(body)?;
        let last = last_address(address, size)?;
        let controller = &mut self.function.controller;
        controller
            .admin_queue
            .bus
            .table
            .admits(address, last)
            .map_err(|(errno, why)| (errno, format!("the mapping at {address:#x}: {why}")))?;
        let writable = flags & DmaMap::WRITE != 0;
        let file = fds.into_iter().next().map(|fd| self.files.map(fd.into(), offset.saturating_add(size), writable));
        let file =
            file.transpose().map_err(|error| (EINVAL, format!("the mapping at {address:#x}: {error}")))?.flatten();
        controller.map(Mapping {
            first: address,
            last,
            readable: flags & DmaMap::READ != 0,
            writable,
            host: file.map(|file| (file, offset)),
        });
        Ok(Vec::new())
    }

    /// A virtual IOMMU unmaps ranges that hold many mappings, or none.
    fn unmap(&mut self, body: &[u8]) -> Answer {
        let (request, _) = parse::<DmaUnmap>(body)?;
        let (first, last) = match request.flags {
            0 => (request.address, last_address(request.address, request.size)?),
            DmaUnmap::ALL if (request.address, request.size) == (0, 0) => (0, u64::MAX),
            DmaUnmap::ALL => return invalid("unmapping everything takes no address and no size".into()),
            flags => return Err((ENOTSUP, format!("unmap flags {flags:#x} are not supported"))),
        };
        if self.function.controller.admin_queue.bus.table.splits(first, last) {
            return invalid(format!("unmapping {first:#x} to {last:#x} would split a mapping"));
        }
        self.function.controller.unmap(first, last);
        Ok(request.as_bytes().into())
    }

    fn region_info(&self, body: &[u8], shared_region: &mut Option<u32>) -> Answer {
        let (RegionInfo { argsz: room, index, .. }, _) = parse(body)?;
        let size = self.region_size(index);
        let flags = if size > 0 { VFIO_REGION_INFO_FLAG_READ | VFIO_REGION_INFO_FLAG_WRITE } else { 0 };
        let mut info =
            RegionInfo { argsz: size_of::<RegionInfo>() as u32, flags, index, size, ..RegionInfo::default() };
        if index >= VFIO_PCI_NUM_REGIONS {
            return invalid(format!("there is no region {index}"));
        }
        if index == VFIO_PCI_BAR2_REGION_INDEX && size > 0 {
            *shared_region = Some(index);
            info.flags |= VFIO_REGION_INFO_FLAG_MMAP;
        }
        if index != VFIO_PCI_BAR0_REGION_INDEX || self.connection().options.doorbells == DoorbellMode::Trapped {
            return Ok(info.as_bytes().into());
        }
        info.flags |= VFIO_REGION_INFO_FLAG_MMAP;
        info.argsz += size_of::<SparseMmap>() as u32;
        // A client with too little room learns the size, and asks again. QEMU refuses a reply
        // that has the capabilities flag and no capability.
        if room < info.argsz {
            return Ok(info.as_bytes().into());
        }
        *shared_region = Some(index);
        info.flags |= VFIO_REGION_INFO_FLAG_CAPS;
        info.cap_offset = size_of::<RegionInfo>() as u32;
        let id = VFIO_REGION_INFO_CAP_SPARSE_MMAP as u16;
        let area =
            SparseMmap { id, version: 1, areas: 1, offset: DOORBELLS, size: PAGE as u64, ..SparseMmap::default() };
        Ok([info.as_bytes(), area.as_bytes()].concat())
    }

    fn access(&mut self, body: &[u8], write: bool) -> Answer {
        let (access @ RegionAccess { offset, region, count }, data) = parse(body)?;
        if count == 0 || offset.checked_add(count.into()).is_none_or(|end| end > self.region_size(region)) {
            return invalid(format!("{count} bytes at {offset:#x} are not inside region {region}"));
        }
        if count as usize > MAX_DATA {
            return invalid(format!("{count} bytes are more than the {MAX_DATA} that a message can carry"));
        }
        let (function, mut reply) = (&mut self.function, access.as_bytes().to_vec());
        let failed = |error: io::Error| (libc::EIO, format!("the controller memory buffer: {error}"));
        if write {
            let Some(data) = data.get(..count as usize) else {
                return invalid(format!("a write of {count} bytes carries {}", data.len()));
            };
            match region {
                VFIO_PCI_CONFIG_REGION_INDEX => function.write_config(offset, data),
                VFIO_PCI_BAR0_REGION_INDEX => function.write_bar(offset, data),
                _ => function.write_buffer(offset, data).map_err(failed)?,
            }
        } else {
            reply.resize(reply.len() + count as usize, 0);
            let data = &mut reply[size_of::<RegionAccess>()..];
            match region {
                VFIO_PCI_CONFIG_REGION_INDEX => function.read_config(offset, data),
                VFIO_PCI_BAR0_REGION_INDEX => function.read_bar(offset, data),
                _ => function.read_buffer(offset, data).map_err(failed)?,
            }
        }
        Ok(reply)
    }
}

/// The reply may have only capabilities that were proposed. Their values do not matter, as we never send the client a
/// command. QEMU proposes all of ours, and SPDK none.
fn version(body: &[u8]) -> Answer {
    let (Version { major, minor }, proposal) = parse(body)?;
    if major != 0 {
        return invalid(format!("version {major}.{minor} is not supported; ours is 0.1"));
    }
    let proposal = proposal.split(|byte| *byte == 0).next().unwrap_or_default();
    let proposal: Value = serde_json::from_slice(proposal).unwrap_or_default();
    let limits: Value =
        [("max_msg_fds", 16), ("max_data_xfer_size", MAX_DATA), ("max_dma_maps", MAX_MAPPINGS), ("pgsizes", PAGE)]
            .into_iter()
            .filter(|(name, _)| proposal["capabilities"].get(name).is_some())
            .collect();
    let text = json!({"capabilities": limits}).to_string();
    Ok([Version { major, minor: minor.min(1) }.as_bytes(), text.as_bytes(), b"\0"].concat())
}
