//! The conversation with a vfio-user server, which is trusted with nothing: each command ends in a reply or a cause.

use crate::host::driver::queue::Dma;
use crate::spec::vfio::*;
use crate::vfio::{Channel, MAX_DATA, Message};
use anyhow::{Context, Result, anyhow, bail, ensure};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::BorrowedFd;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};
use zerocopy::{FromBytes, IntoBytes};

/// The protocol sets no limit. This is twice QEMU's.
pub const PATIENCE: Duration = Duration::from_secs(10);

pub struct Link {
    channel: Channel,
    /// The file behind [`Dma`], for a server that reaches it by messages.
    memory: Arc<File>,
    /// That of the latest command.
    id: u16,
    /// Why no more can be said. After a reply that is missing or garbled, no later one could be matched to its command.
    broken: Option<String>,
}

/// Waits until there is something to read, and says whether that was in time.
pub fn wait_for(fd: BorrowedFd, deadline: Instant) -> bool {
    let left = deadline.saturating_duration_since(Instant::now());
    let timeout = Timespec::try_from(left).unwrap_or_default();
    // An interrupted wait is only an early one.
    !left.is_zero() && poll(&mut [PollFd::new(&fd, PollFlags::IN)], Some(&timeout)) != Ok(0)
}

/// The struct at the start of a reply's body, and what follows it.
pub fn parse<T: FromBytes>(body: &[u8]) -> Result<(T, &[u8])> {
    let too_short = || format!("the server's reply has {} bytes, and needs {}", body.len(), size_of::<T>());
    T::read_from_prefix(body).ok().with_context(too_short)
}

/// A server whose backlog is full would keep a plain `connect` waiting for ever.
fn dial(path: &Path) -> io::Result<Channel> {
    let socket = rustix::net::socket_with(AddressFamily::UNIX, SocketType::STREAM, SocketFlags::CLOEXEC, None)?;
    set_socket_timeout(&socket, Timeout::Send, Some(PATIENCE))?;
    rustix::net::connect(&socket, &SocketAddrUnix::new(path)?)?;
    Channel::new(socket.into())
}

impl Link {
    /// Agrees on the version. None of the server's capabilities matter, as our messages are within any limits.
    pub fn connect(path: &Path, memory: Arc<File>) -> Result<Self> {
        let mut link = Self { channel: dial(path).context("cannot connect")?, memory, id: 0, broken: None };
        let limits = serde_json::json!({"capabilities": {"max_msg_fds": 1, "max_data_xfer_size": MAX_DATA}});
        let proposal = [Version { major: 0, minor: 1 }.as_bytes(), limits.to_string().as_bytes(), b"\0"].concat();
        let reply = link.call(VERSION, &proposal, None).context(
            "no vfio-user server takes us there; a controller serves one client at a time, so is a guest attached?",
        )?;
        let (Version { major, minor }, _) = parse(&reply.body).context("agreeing on the version")?;
        ensure!(major == 0, "the server speaks version {major}.{minor} of vfio-user, and we speak 0.1");
        Ok(link)
    }

    pub fn read(&mut self, region: u32, offset: u64, data: &mut [u8]) -> Result<()> {
        let bytes = self.access(REGION_READ, RegionAccess { offset, region, count: data.len() as u32 }, &[])?;
        let too_short = || format!("the server's reply carries {} bytes of {}", bytes.len(), data.len());
        let wanted = bytes.get(..data.len()).with_context(too_short)?;
        data.copy_from_slice(wanted);
        Ok(())
    }

    pub fn write(&mut self, region: u32, offset: u64, data: &[u8]) -> Result<()> {
        self.access(REGION_WRITE, RegionAccess { offset, region, count: data.len() as u32 }, data).map(drop)
    }

    /// Gives the reply's data.
    fn access(&mut self, command: u16, access: RegionAccess, data: &[u8]) -> Result<Vec<u8>> {
        let reply = self.call(command, &[access.as_bytes(), data].concat(), None)?;
        let (RegionAccess { count, .. }, data) = parse(&reply.body)?;
        ensure!(count == access.count, "the server moved {count} bytes of {}", access.count);
        Ok(data.into())
    }

    /// Gives a reply that is not an error. After one that is, the link is as good as before.
    pub fn call(&mut self, command: u16, body: &[u8], fd: Option<BorrowedFd>) -> Result<Message> {
        let reply = self.unless_broken(|link| link.exchange(command, body, fd))?;
        match reply.header {
            Header { flags, .. } if flags & Header::ERROR == 0 => Ok(reply),
            Header { errno: 0, .. } => bail!("the server refused it"),
            Header { errno, .. } => bail!("the server refused it: {}", io::Error::from_raw_os_error(errno as i32)),
        }
    }

    /// Answers a command that the server has sent, if there is one, and says whether there was. It does not wait.
    pub fn attend(&mut self) -> Result<bool> {
        self.unless_broken(|link| {
            let Some(message) = link.channel.receive().map_err(lost)? else { return Ok(false) };
            ensure!(is_command(&message), "the server sent a reply that no command had asked for");
            link.answer(message).map(|()| true)
        })
    }

    pub fn is_broken(&self) -> bool {
        self.broken.is_some()
    }

    fn unless_broken<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if let Some(cause) = &self.broken {
            bail!("earlier, {cause}");
        }
        work(self).inspect_err(|error| self.broken = Some(format!("{error:#}")))
    }

    fn exchange(&mut self, command: u16, body: &[u8], fd: Option<BorrowedFd>) -> Result<Message> {
        self.id = self.id.wrapping_add(1);
        let request = Header { id: self.id, command, ..Header::default() }.frame(body);
        self.channel.send(&request, fd).map_err(lost)?;
        let deadline = Instant::now() + PATIENCE;
        while wait_for(self.channel.fd(), deadline) {
            match self.channel.receive().map_err(lost)? {
                None => {}
                Some(message) if is_command(&message) => self.answer(message)?,
                Some(reply) if (reply.header.id, reply.header.command) == (self.id, command) => return Ok(reply),
                Some(_) => bail!("the server sent a reply that no command had asked for"),
            }
        }
        bail!("the server gave no reply in {PATIENCE:?}")
    }

    fn answer(&mut self, Message { header, body, .. }: Message) -> Result<()> {
        let outcome = match header.command {
            DMA_READ | DMA_WRITE => self.move_data(header.command == DMA_WRITE, &body).ok_or(libc::EINVAL),
            _ => Err(libc::ENOTSUP),
        };
        if header.flags & Header::NO_REPLY == 0 {
            self.channel.send(&header.reply(outcome), None).map_err(lost)?;
        }
        Ok(())
    }

    /// A server may reach our memory by messages although it could map it. Gives the reply's body.
    fn move_data(&self, is_write: bool, body: &[u8]) -> Option<Vec<u8>> {
        let (access @ DmaAccess { address, count }, data) = parse(body).ok()?;
        let offset = address.checked_sub(Dma::BASE)?;
        if count > MAX_DATA as u64 || offset.saturating_add(count) > Dma::SIZE as u64 {
            return None;
        }
        let mut reply = access.as_bytes().to_vec();
        if is_write {
            self.memory.write_all_at(data.get(..count as usize)?, offset).ok()?;
        } else {
            reply.resize(reply.len() + count as usize, 0);
            self.memory.read_exact_at(&mut reply[size_of::<DmaAccess>()..], offset).ok()?;
        }
        Some(reply)
    }
}

fn is_command(message: &Message) -> bool {
    // Some servers mark a refusal as an error and not as a reply.
    message.header.flags & (Header::TYPE_MASK | Header::ERROR) == 0
}

fn lost(error: io::Error) -> anyhow::Error {
    match error.kind() {
        ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset | ErrorKind::BrokenPipe => anyhow!("the server has gone"),
        _ => anyhow!("the server cannot be followed: {error}"),
    }
}
