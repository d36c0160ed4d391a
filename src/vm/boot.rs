//! Runs QEMU, passes the job's output on, and works out how the guest ended.

use super::Scripts;
use super::child::Child;
use super::host_files::Export;
use super::ports::{Lines, Output};
use super::terminal::Terminal;
use anyhow::{Context, Result};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{PidfdFlags, pidfd_open};
use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

/// One run of a guest. Its *job* is the command that it was booted to run.
pub struct Boot<'a> {
    scripts: &'a Scripts,
    launch: Command,
    exports: Vec<Export>,
    /// Only for a shell that has our terminal.
    terminal: Option<Terminal>,
    outputs: Outputs,
}

struct Outputs {
    stdout: Output,
    stderr: Output,
    console: Output,
    report: Output,
    qemu: Output,
}

/// The reasons not to wait for QEMU's exit. Both times count from its start.
pub struct Limits<'a> {
    /// Until the job begins.
    pub boot: Option<Duration>,
    pub whole: Option<Duration>,
    /// Servers that are not ours, whose death would leave QEMU waiting.
    pub servers: &'a [PathBuf],
    pub has_lost_power: &'a dyn Fn() -> bool,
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
    PowerCut,
}

/// How a run ended, with what the guest's kernel and QEMU said.
pub struct Outcome {
    pub ending: Ending,
    pub console: String,
    pub qemu: String,
}

/// A descriptor that turns readable when the socket's server exits; none if its process cannot be seen from here.
fn watch(socket: &Path) -> Result<Option<OwnedFd>> {
    let stream = UnixStream::connect(socket).with_context(|| format!("no server answers at {}", socket.display()))?;
    Ok(rustix::net::sockopt::socket_peercred(&stream).and_then(|peer| pidfd_open(peer.pid, PidfdFlags::empty())).ok())
}

fn has_exited(process: &OwnedFd) -> bool {
    poll(&mut [PollFd::new(process, PollFlags::IN)], Some(&Timespec::default())) == Ok(1)
}

impl<'a> Boot<'a> {
    pub(super) fn new(
        scripts: &'a Scripts,
        mut launch: Command,
        exports: Vec<Export>,
        interactive: bool,
    ) -> io::Result<Self> {
        let output = |name| Output::create(&scripts.path(name));
        let outputs = Outputs {
            stdout: output("stdout")?,
            stderr: output("stderr")?,
            console: output("console")?,
            report: output("report")?,
            qemu: output("qemu")?,
        };
        launch.stderr(outputs.qemu.writer()?);
        if !interactive {
            launch.stdin(Stdio::null()).stdout(outputs.stdout.writer()?);
        }
        let terminal = interactive.then(|| Terminal::new(&scripts.path("sizes"))).transpose()?;
        Ok(Self { scripts, launch, exports, terminal, outputs })
    }

    /// `console` gets the kernel's console as it comes.
    pub fn run(self, limits: &Limits, console: Option<&File>) -> Result<Outcome> {
        let Self { scripts, mut launch, mut exports, mut terminal, outputs } = self;
        let servers = limits.servers.iter().map(|socket| Ok((socket, watch(socket)?))).collect::<Result<Vec<_>>>()?;
        let mut lost = || {
            let dead = servers.iter().find(|(_, process)| process.as_ref().is_some_and(has_exited));
            let cause = dead.map(|(socket, _)| format!("the server at {} has died", socket.display()));
            cause.or_else(|| exports.iter_mut().find_map(Export::failure)).map(Ending::NotStarted)
        };
        let mut qemu = Child::spawn(&mut launch, terminal.is_none()).context("cannot run QEMU")?;
        let (start, mut began, done) = (Instant::now(), false, AtomicBool::new(false));
        let cut = || (limits.has_lost_power)().then_some(Ending::PowerCut);
        let passed = |limit: &Duration| start.elapsed() > *limit;

        let ended = std::thread::scope(|scope| {
            scope.spawn(|| {
                if outputs.stdout.follow(io::stdout(), &done).is_err() {
                    scripts.interrupt.raise(libc::SIGPIPE);
                }
            });
            scope.spawn(|| outputs.stderr.follow(io::stderr(), &done));
            scope.spawn(|| {
                if let Some(Err(error)) = console.map(|file| outputs.console.follow(Lines(file), &done)) {
                    log::error!("--console: {error}");
                }
            });
            let ended = qemu.wait(|| {
                began = began || outputs.report.text().contains("started");
                if let Some(terminal) = &mut terminal {
                    terminal.update(began);
                }
                let never_began = limits.boot.filter(|limit| !began && passed(limit)).map(|limit| {
                    Ending::NotStarted(format!("the guest did not come up in {limit:?}; --boot-timeout allows more"))
                });
                let late = never_began.or(limits.whole.filter(passed).map(|_| Ending::TimedOut));
                scripts.interrupt.status().map(Ending::Interrupted).or_else(&mut lost).or(late).or_else(cut)
            });
            drop(qemu);
            done.store(true, Ordering::SeqCst);
            ended
        });
        let console = outputs.console.text();
        let ending = match ended.context("cannot wait for QEMU")? {
            // QEMU may have noticed a death first.
            Ok(status) => lost().or_else(cut).unwrap_or_else(|| ending(status, &outputs.report.text(), &console)),
            Err(ending) => ending,
        };
        Ok(Outcome { ending, console, qemu: outputs.qemu.text() })
    }
}

/// Works out what happened once QEMU has exited, from the console and the last line of the guest's report.
fn ending(qemu: ExitStatus, report: &str, console: &str) -> Ending {
    let last = report.lines().last().unwrap_or_default();
    let lacks = |options| Ending::NotStarted(format!("{options}; see `nvreach example kernel-config`"));
    if last.is_empty()
        && let Some((_, rest)) = console.split_once("nvreach-init: ")
    {
        return Ending::NotStarted(rest.lines().next().unwrap_or_default().into());
    }
    match last.split_once(' ') {
        _ if console.contains("Unable to mount root") => {
            lacks("the kernel could not run the initramfs: it lacks CONFIG_BLK_DEV_INITRD, or --memory is too small")
        }
        _ if console.contains("No working init") => {
            lacks("the kernel could not run the initramfs: it lacks CONFIG_BINFMT_SCRIPT or CONFIG_BINFMT_ELF")
        }
        _ if console.contains("Kernel panic") => Ending::Crashed,
        Some(("exit", status)) => Ending::Exited(status.parse().unwrap_or(1)),
        Some(("missing", seen)) => {
            Ending::NotStarted(format!("the guest's NVMe driver did not come up; it showed {seen} namespaces"))
        }
        _ if last == "started" => Ending::Vanished,
        _ if !qemu.success() => Ending::NotStarted(format!("QEMU failed ({qemu})")),
        _ if console.is_empty() => lacks(
            "the guest stopped without a word: its kernel did not start, or lacks CONFIG_SERIAL_8250_CONSOLE \
             (on aarch64, CONFIG_SERIAL_AMBA_PL011_CONSOLE)",
        ),
        _ => Ending::NotStarted("the guest stopped before its job began".into()),
    }
}
