//! Child processes that never outlive us.
//!
//! May use: `util`.
#![allow(unsafe_code)]

use crate::util::signals;
use rustix::process::{Pid, Signal, kill_process, kill_process_group};
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::process::CommandExt;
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
}

impl Child {
    /// With `group` it gets a process group of its own, which ends with it. One that reads the terminal cannot.
    pub fn spawn(command: &mut Command, group: bool) -> io::Result<Self> {
        if group {
            command.process_group(0);
        }
        // SAFETY: the closure makes one system call, and neither allocates nor locks.
        unsafe { command.pre_exec(|| Ok(rustix::process::set_parent_process_death_signal(Some(Signal::KILL))?)) };
        Ok(Self { process: command.spawn()?, group })
    }

    /// The kernel kills only the child itself when we are killed. Until this is dropped, its whole group goes then.
    pub fn guard_group(&self) -> io::Result<Guard> {
        let mut command = Command::new("bash");
        command.args(["-c", r#"read -r; kill -- "-$0""#]).arg(self.process.id().to_string());
        command.process_group(0).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        command.spawn().map(Guard)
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
            std::thread::sleep(TICK);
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

/// A shell that acts when its input ends, as it does when we die.
pub struct Guard(process::Child);

impl Drop for Guard {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
