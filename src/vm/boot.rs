//! Runs QEMU, passes the job's output on, and works out how the guest ended.

use super::Scripts;
use super::child::Child;
use anyhow::{Context, Result};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{PidfdFlags, pidfd_open};
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{ExitStatus, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

/// Without `--timeout`, a guest that has not reached its job by now is taken to hang.
const BOOT_LIMIT: Duration = Duration::from_secs(300);

/// Everything that one run of a guest needs. Its *job* is the command that it was booted to run.
pub struct Boot<'a> {
    pub scripts: &'a Scripts,
    pub qemu: OsString,
    pub kernel: OsString,
    pub append: String,
    pub qemu_arguments: Vec<OsString>,
    /// Whether the guest's shell gets our terminal.
    pub interactive: bool,
    pub timeout: Option<Duration>,
    /// Servers that are not ours, whose death would leave QEMU waiting.
    pub servers: &'a [PathBuf],
}

/// How a run of a guest ended.
pub enum Ending {
    Exited(u8),
    /// With the status that a shell would report.
    Interrupted(u8),
    TimedOut,
    Crashed,
    NotStarted(String),
    /// The job began, and the guest went away without its status.
    Vanished,
}

/// A descriptor that turns readable when the socket's server exits; none if its process cannot be seen from here.
fn watch(socket: &Path) -> Result<Option<OwnedFd>> {
    let stream = UnixStream::connect(socket).with_context(|| format!("no server answers at {}", socket.display()))?;
    Ok(rustix::net::sockopt::socket_peercred(&stream).and_then(|peer| pidfd_open(peer.pid, PidfdFlags::empty())).ok())
}

/// Copies a growing file until `done`. QEMU never waits for a file, so a slow reader loses nothing.
fn follow(mut file: File, mut out: impl Write, done: &AtomicBool) -> io::Result<()> {
    let mut buffer = [0; 16 << 10];
    loop {
        let last = done.load(Ordering::SeqCst);
        match file.read(&mut buffer)? {
            0 if last => return Ok(()),
            0 => std::thread::sleep(Duration::from_millis(20)),
            length => out.write_all(&buffer[..length]).and_then(|()| out.flush())?,
        }
    }
}

impl Boot<'_> {
    /// One of the files that QEMU writes, as text.
    pub fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.scripts.path(name)).unwrap_or_default()).replace('\r', "")
    }

    pub fn run(&self) -> Result<Ending> {
        let path = |name| self.scripts.path(name);
        let servers = self.servers.iter().map(|socket| Ok((socket, watch(socket)?))).collect::<Result<Vec<_>>>()?;
        let stdout = File::create(path("stdout"))?;
        File::create(path("stderr"))?;
        let outputs = [File::open(path("stdout"))?, File::open(path("stderr"))?];
        let done = AtomicBool::new(false);
        let mut command = self.scripts.command("launch.sh");
        command
            .args([&self.qemu, &self.kernel])
            .args([path("initramfs"), path("")])
            .arg(&self.append)
            .args(&self.qemu_arguments);
        command.stderr(File::create(path("qemu"))?);
        if !self.interactive {
            command.stdin(Stdio::null()).stdout(stdout);
        }
        std::thread::scope(|scope| {
            let [stdout, stderr] = outputs;
            scope.spawn(|| {
                if follow(stdout, io::stdout(), &done).is_err() {
                    self.scripts.interrupt.raise(libc::SIGPIPE);
                }
            });
            scope.spawn(|| follow(stderr, io::stderr(), &done));
            let outcome =
                Child::spawn(&mut command, !self.interactive).and_then(|mut qemu| self.supervise(&mut qemu, &servers));
            done.store(true, Ordering::SeqCst);
            match outcome.context("cannot run QEMU")? {
                Ok(status) => Ok(self.ending(status)),
                Err(ending) => Ok(ending),
            }
        })
    }

    /// Waits for QEMU to exit, or gives the reason to stop waiting: a signal, a dead server or a time-out.
    fn supervise(
        &self,
        qemu: &mut Child,
        servers: &[(&PathBuf, Option<OwnedFd>)],
    ) -> io::Result<Result<ExitStatus, Ending>> {
        let start = Instant::now();
        let mut booted = false;
        let dead = |fd: &OwnedFd| poll(&mut [PollFd::new(fd, PollFlags::IN)], Some(&Timespec::default())) == Ok(1);
        let lost = || {
            let (socket, _) = servers.iter().find(|(_, fd)| fd.as_ref().is_some_and(dead))?;
            Some(Ending::NotStarted(format!("the server at {} has died", socket.display())))
        };
        let outcome = qemu.wait(|| {
            let late = match self.timeout {
                Some(limit) => (start.elapsed() > limit).then_some(Ending::TimedOut),
                None if start.elapsed() < BOOT_LIMIT || booted => None,
                None => {
                    booted = self.read("report").contains("started");
                    (!booted).then(|| Ending::NotStarted(format!("the guest did not come up in {BOOT_LIMIT:?}")))
                }
            };
            self.scripts.interrupt.status().map(Ending::Interrupted).or_else(lost).or(late)
        })?;
        // QEMU may have noticed first.
        Ok(outcome.and_then(|status| lost().map_or(Ok(status), Err)))
    }

    /// Works out what happened once QEMU has exited, from the console and the last line of the guest's report.
    fn ending(&self, qemu: ExitStatus) -> Ending {
        let report = self.read("report");
        let console = self.read("console");
        let last = report.lines().last().unwrap_or_default();
        let no_init = ["Unable to mount root", "No working init"].iter().any(|message| console.contains(message));
        match last.split_once(' ') {
            _ if no_init => {
                Ending::NotStarted("the kernel could not run the initramfs; see `nvreach example kernel-config`".into())
            }
            _ if console.contains("Kernel panic") => Ending::Crashed,
            Some(("exit", status)) => Ending::Exited(status.parse().unwrap_or(1)),
            Some(("missing", seen)) => {
                Ending::NotStarted(format!("the guest's NVMe driver did not come up; it showed {seen} namespaces"))
            }
            _ if last == "started" => Ending::Vanished,
            _ if qemu.success() => Ending::NotStarted("the guest stopped before its job began".into()),
            _ => Ending::NotStarted(format!("QEMU failed ({qemu})")),
        }
    }
}
