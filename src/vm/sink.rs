//! Where a run's output goes. A slow reader gets every byte, and one that has stopped cannot keep us from ending.
//!
//! May use: `child`, `util`.

use super::child::Interrupt;
use crate::util::threads::lock;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, OnceLock};
use std::time::{Duration, Instant};

/// How long a reader may stand still once the run is to end.
const GRACE: Duration = Duration::from_secs(1);

/// What ends a run from outside.
pub struct Patience {
    pub interrupt: Interrupt,
    /// That of `--timeout`, once the first boot has begun.
    deadline: Mutex<Option<Instant>>,
    is_spent: AtomicBool,
}

impl Patience {
    pub fn new(interrupt: Interrupt) -> Self {
        Self { interrupt, deadline: Mutex::new(None), is_spent: AtomicBool::new(false) }
    }

    /// Only the first call counts.
    pub fn begin(&self, timeout: Duration) {
        lock(&self.deadline).get_or_insert_with(|| Instant::now() + timeout);
    }

    pub(super) fn extend(&self, time: Duration) {
        if let Some(deadline) = &mut *lock(&self.deadline) {
            *deadline += time;
        }
    }

    /// From now on, no reader is waited for.
    pub fn spend(&self) {
        self.is_spent.store(true, Ordering::Relaxed);
    }

    fn is_over(&self) -> bool {
        self.interrupt.status().is_some() || self.is_late() || self.is_spent.load(Ordering::Relaxed)
    }

    pub fn is_late(&self) -> bool {
        lock(&self.deadline).is_some_and(|deadline| Instant::now() > deadline)
    }
}

pub struct Sink<'a> {
    name: String,
    fd: BorrowedFd<'a>,
    patience: &'a Patience,
    /// Why it takes nothing any more.
    failure: OnceLock<Errno>,
}

impl<'a> Sink<'a> {
    pub fn new(name: impl Into<String>, file: &'a impl AsFd, patience: &'a Patience) -> Self {
        Self { name: name.into(), fd: file.as_fd(), patience, failure: OnceLock::new() }
    }

    pub fn write(&self, mut bytes: &[u8]) {
        let mut moved = Instant::now();
        while !bytes.is_empty() && self.failure.get().is_none() {
            let is_over = self.patience.is_over();
            match self.write_some(bytes) {
                Ok(length) => (bytes, moved) = (&bytes[length..], Instant::now()),
                Err(Errno::AGAIN | Errno::INTR) if is_over && moved.elapsed() > GRACE => {
                    _ = self.failure.set(Errno::TIME)
                }
                Err(Errno::AGAIN | Errno::INTR) => _ = self.has_room(50),
                Err(error) => _ = self.failure.set(error),
            }
        }
    }

    /// Never waits: a pipe that has room takes this much, unless another thread fills it first.
    fn write_some(&self, bytes: &[u8]) -> Result<usize, Errno> {
        static TURN: Mutex<()> = Mutex::new(());
        let _turn = lock(&TURN);
        if self.has_room(0) {
            rustix::io::write(self.fd, &bytes[..bytes.len().min(libc::PIPE_BUF)])
        } else {
            Err(Errno::AGAIN)
        }
    }

    fn has_room(&self, milliseconds: i64) -> bool {
        let time = Timespec { tv_sec: 0, tv_nsec: milliseconds * 1_000_000 };
        poll(&mut [PollFd::new(&self.fd, PollFlags::OUT)], Some(&time)) == Ok(1)
    }

    pub fn has_lost_its_reader(&self) -> bool {
        self.failure.get() == Some(&Errno::PIPE)
    }

    pub fn was_given_up(&self) -> bool {
        self.failure.get() == Some(&Errno::TIME)
    }

    /// Why it lacks some of what it was given.
    pub fn failure(&self) -> Option<String> {
        self.failure.get().map(|error| match *error {
            Errno::TIME => format!("{}: its reader has stopped reading", self.name),
            error => format!("{}: {error}", self.name),
        })
    }
}
