//! Child processes that never outlive us.
//!
//! May use: `util`.
#![allow(unsafe_code)]

use crate::util::{signals, threads};
use anyhow::{Context, Result, bail, ensure};
use crossbeam_channel::RecvTimeoutError;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::process::{Pid, PidfdFlags, Signal, kill_process, kill_process_group, pidfd_open};
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{self, Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

const TICK: Duration = Duration::from_millis(10);

/// The signal that has asked us to stop, if one has.
#[derive(Clone)]
pub struct Interrupt(Arc<AtomicUsize>);

impl Interrupt {
    pub fn register() -> io::Result<Self> {
        let interrupt = Self(Arc::default());
        for signal in signals::stopping() {
            signal_hook::flag::register_usize(signal, interrupt.0.clone(), signal as usize)?;
        }
        Ok(interrupt)
    }

    pub fn raise(&self, signal: i32) {
        self.0.store(signal as usize, Ordering::SeqCst);
    }

    /// The exit status that a shell would report for it.
    pub fn status(&self) -> Option<u8> {
        match self.0.load(Ordering::SeqCst) as u8 {
            0 => None,
            signal => Some(128 + signal),
        }
    }

    /// For work that may wait on a network, a lock or another program. After a signal it is left to end with us.
    pub fn unless_raised<T: Send + 'static>(&self, work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
        let (sender, receiver) = crossbeam_channel::bounded(1);
        threads::spawn("waiting".into(), move || drop(sender.send(work())))?;
        while self.status().is_none() {
            match receiver.recv_timeout(TICK) {
                Err(RecvTimeoutError::Timeout) => {}
                answer => return answer?,
            }
        }
        bail!("interrupted")
    }

    /// As [`output`].
    pub fn output(&self, mut command: Command) -> Result<String> {
        self.unless_raised(move || output(&mut command))
    }
}

/// Runs a program to its end, and gives what it has printed.
pub fn output(command: &mut Command) -> Result<String> {
    let name = Path::new(command.get_program()).display().to_string();
    let ended = tie(command).stdin(Stdio::null()).output().with_context(|| format!("cannot run {name}"))?;
    let last_words = String::from_utf8_lossy(&ended.stderr);
    ensure!(
        ended.status.success(),
        "{name} failed ({}): {}",
        ended.status,
        last_words.trim().lines().last().unwrap_or("")
    );
    Ok(String::from_utf8_lossy(&ended.stdout).into())
}

/// Every program of that name on the PATH, and then in `more`. A name with a slash is a path.
pub fn programs(name: &Path, more: &[&str]) -> Vec<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or("/usr/bin:/bin".into());
    let folders = std::env::split_paths(&path).chain(more.iter().map(PathBuf::from));
    let is_path = name.as_os_str().as_encoded_bytes().contains(&b'/');
    let places: Vec<PathBuf> =
        if is_path { vec![name.into()] } else { folders.map(|folder| folder.join(name)).collect() };
    let can_run = |file: &PathBuf| file.is_file() && rustix::fs::access(file, rustix::fs::Access::EXEC_OK).is_ok();
    places.into_iter().filter(can_run).filter_map(|file| std::path::absolute(file).ok()).collect()
}

fn tie(command: &mut Command) -> &mut Command {
    // SAFETY: the closure makes one system call, and neither allocates nor locks.
    unsafe { command.pre_exec(|| Ok(rustix::process::set_parent_process_death_signal(Some(Signal::KILL))?)) }
}

/// Lets that one command's process keep a descriptor, under its number. It must be open when the command is spawned.
pub fn inherit(command: &mut Command, fd: BorrowedFd) {
    let fd = fd.as_raw_fd();
    // SAFETY: the closure makes one system call, which touches no memory, and neither allocates nor locks.
    unsafe {
        command.pre_exec(move || match libc::fcntl(fd, libc::F_SETFD, 0) {
            -1 => Err(io::Error::last_os_error()),
            _ => Ok(()),
        })
    };
}

/// Is ended when it is dropped, and killed by the kernel if we are.
pub struct Child {
    process: process::Child,
    group: bool,
    /// Turns readable at its exit.
    exit: Option<OwnedFd>,
}

impl Child {
    /// With `group` it gets a process group of its own, which ends with it. One that reads the terminal cannot.
    pub fn spawn(command: &mut Command, group: bool) -> io::Result<Self> {
        if group {
            command.process_group(0);
        }
        let process = tie(command).spawn()?;
        Ok(Self { exit: pidfd_open(Pid::from_child(&process), PidfdFlags::empty()).ok(), process, group })
    }

    pub fn exited(&mut self) -> Option<ExitStatus> {
        self.process.try_wait().ok()?
    }

    /// Waits for its exit, or until `give_up` has a reason.
    pub fn wait<T>(&mut self, mut give_up: impl FnMut() -> Option<T>) -> io::Result<Result<ExitStatus, T>> {
        loop {
            if let Some(reason) = give_up() {
                return Ok(Err(reason));
            }
            if let Some(status) = self.process.try_wait()? {
                return Ok(Ok(status));
            }
            match &self.exit {
                Some(exit) => drop(poll(&mut [PollFd::new(exit, PollFlags::IN)], TICK.try_into().ok().as_ref())),
                None => std::thread::sleep(TICK),
            }
        }
    }
}

impl Drop for Child {
    /// Asks first, so that QEMU can put the terminal back.
    fn drop(&mut self) {
        for signal in [Signal::TERM, Signal::KILL] {
            if !matches!(self.process.try_wait(), Ok(None)) {
                return;
            }
            let pid = Pid::from_child(&self.process);
            let deadline = Instant::now() + Duration::from_secs(2);
            let _ = if self.group { kill_process_group(pid, signal) } else { kill_process(pid, signal) };
            let _ = self.wait(|| (Instant::now() > deadline).then_some(()));
        }
    }
}
