//! Frames vfio-user messages, with their descriptors, on a socket. The server and the client both use it.
//!
//! May use: `spec`.

use crate::spec::prefix;
use crate::spec::vfio::Header;
use rustix::io::Errno;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags, SendAncillaryBuffer, SendAncillaryMessage,
    SendFlags,
};
use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::time::Duration;

/// The most data in one region access.
pub const MAX_DATA: usize = 64 << 10;
const MAX_MESSAGE: usize = MAX_DATA + 4096;
/// Enough for every interrupt vector at once.
const MAX_FDS: usize = 128;
const HEADER: usize = size_of::<Header>();

pub struct Message {
    pub header: Header,
    pub body: Vec<u8>,
    pub fds: Vec<OwnedFd>,
}

pub struct Channel {
    stream: UnixStream,
    /// The message that is arriving.
    bytes: Vec<u8>,
    fds: Vec<OwnedFd>,
}

impl Channel {
    pub fn new(stream: UnixStream) -> io::Result<Self> {
        // A peer that stops reading is dropped.
        stream.set_write_timeout(Some(Duration::from_secs(5)))?;
        Ok(Self { stream, bytes: Vec::new(), fds: Vec::new() })
    }

    pub fn fd(&self) -> BorrowedFd<'_> {
        self.stream.as_fd()
    }

    /// The next message, if all of it has come; this never waits. Messages are consumed by the
    /// size in their header, since SPDK pads them.
    pub fn receive(&mut self) -> io::Result<Option<Message>> {
        loop {
            let (have, header) = (self.bytes.len(), prefix::<Header>(&self.bytes));
            let size = if have < HEADER { HEADER } else { header.size as usize };
            if !(HEADER..=MAX_MESSAGE).contains(&size) {
                return Err(io::Error::other(format!(
                    "a message claims {size} bytes; they have from {HEADER} to {MAX_MESSAGE}"
                )));
            }
            if have == size {
                let body = self.bytes.split_off(HEADER);
                self.bytes.clear();
                return Ok(Some(Message { header, body, fds: std::mem::take(&mut self.fds) }));
            }
            self.bytes.resize(size, 0);
            let received = self.read_from(have);
            self.bytes.truncate(have + received.as_ref().map_or(0, |count| *count));
            match received {
                Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
                Err(error) if matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted) => {
                    return Ok(None);
                }
                other => other?,
            };
        }
    }

    fn read_from(&mut self, have: usize) -> io::Result<usize> {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MAX_FDS))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let into = &mut [IoSliceMut::new(&mut self.bytes[have..])];
        let received =
            rustix::net::recvmsg(&self.stream, into, &mut control, RecvFlags::DONTWAIT | RecvFlags::CMSG_CLOEXEC)?;
        for message in control.drain() {
            if let RecvAncillaryMessage::ScmRights(fds) = message {
                self.fds.extend(fds);
            }
        }
        if self.fds.len() > MAX_FDS || received.flags.contains(ReturnFlags::CTRUNC) {
            return Err(io::Error::other(format!(
                "a message has more than {MAX_FDS} descriptors, or more than we may open"
            )));
        }
        Ok(received.bytes)
    }

    /// Sends in one `sendmsg`, because SPDK does not retry a short read.
    pub fn send(&self, mut bytes: &[u8], mut fd: Option<BorrowedFd>) -> io::Result<()> {
        while !bytes.is_empty() {
            let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
            let mut control = SendAncillaryBuffer::new(&mut space);
            if fd.is_some() {
                control.push(SendAncillaryMessage::ScmRights(fd.as_slice()));
            }
            match rustix::net::sendmsg(&self.stream, &[IoSlice::new(bytes)], &mut control, SendFlags::NOSIGNAL) {
                Err(Errno::INTR) => {}
                Err(Errno::AGAIN) => return Err(io::Error::other("it does not read what it is sent")),
                sent => (bytes, fd) = (&bytes[sent?..], None),
            }
        }
        Ok(())
    }
}
