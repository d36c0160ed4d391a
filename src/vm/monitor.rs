//! QEMU's monitor, on a socket that has no name.
//!
//! May use: `child`.

use super::child::inherit;
use anyhow::{Context, Result, bail};
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg, sockopt};
use rustix::process::Pid;
use serde_json::{Value, json};
use std::fmt;
use std::io::{self, BufRead, BufReader, IoSliceMut, Write};
use std::mem::MaybeUninit;
use std::net::Shutdown;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::UnixStream;
use std::process::Command;

/// The error once the monitor has been closed.
#[derive(Debug)]
pub struct Gone;

impl fmt::Display for Gone {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("QEMU has ended")
    }
}

pub struct Monitor {
    ours: UnixStream,
    theirs: UnixStream,
}

impl Monitor {
    /// For the QEMU that `launch` starts.
    pub fn add_to(launch: &mut Command) -> io::Result<Self> {
        let (ours, theirs) = UnixStream::pair()?;
        sockopt::set_socket_passcred(&ours, true)?;
        launch.arg("-chardev").arg(format!("socket,id=monitor,fd={}", theirs.as_raw_fd()));
        inherit(launch.args(["-qmp", "chardev:monitor"]), theirs.as_fd());
        Ok(Self { ours, theirs })
    }

    /// Waits until QEMU has built its machine.
    pub fn open(&self) -> Result<Dialogue<'_>> {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmCredentials(1))];
        let mut extra = RecvAncillaryBuffer::new(&mut space);
        let peek = || recvmsg(&self.ours, &mut [IoSliceMut::new(&mut [0])], &mut extra, RecvFlags::PEEK);
        rustix::io::retry_on_intr(peek)?;
        let Some(RecvAncillaryMessage::ScmCredentials(sender)) = extra.drain().next() else { bail!(Gone) };
        let mut dialogue = Dialogue { socket: BufReader::new(&self.ours), process: sender.pid };
        dialogue.ask("qmp_capabilities", json!({})).map(|_| dialogue)
    }

    /// Ends every wait for an answer. Those that have come can still be read.
    pub fn close(&self) {
        let _ = self.theirs.shutdown(Shutdown::Both);
    }
}

pub struct Dialogue<'a> {
    socket: BufReader<&'a UnixStream>,
    /// QEMU itself, whatever script has started it.
    pub process: Pid,
}

impl Dialogue<'_> {
    pub fn ask(&mut self, command: &str, arguments: Value) -> Result<Value> {
        let request = json!({"execute": command, "arguments": arguments}).to_string();
        self.socket.get_mut().write_all(request.as_bytes()).context(Gone)?;
        for line in (&mut self.socket).lines() {
            let mut message: Value = line?.parse()?;
            if let Some(cause) = message["error"]["desc"].as_str() {
                bail!("QEMU refuses {command}: {cause}");
            } else if !message["return"].is_null() {
                return Ok(message["return"].take());
            }
        }
        bail!(Gone)
    }
}
