//! Lets a polling thread sleep, and others wake it, with no system call while it is awake.

use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicU8, Ordering::SeqCst};
use std::time::Duration;

const AWAKE: u8 = 0;
const ASLEEP: u8 = 1;
const WOKEN: u8 = 2;

pub struct Waker {
    state: AtomicU8,
    event: OwnedFd,
}

impl Waker {
    pub fn new() -> io::Result<Self> {
        Ok(Self { state: AtomicU8::new(AWAKE), event: eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)? })
    }

    /// Ends the owner's sleep, or its next one.
    pub fn wake(&self) {
        if self.state.swap(WOKEN, SeqCst) == ASLEEP {
            // It can fail only when the counter is full, and then the owner wakes anyway.
            let _ = rustix::io::write(&self.event, &1u64.to_ne_bytes());
        }
    }

    /// Sleeps until a wake, the time-out, or one of `others` is readable. Gives a bit for each that is.
    pub fn sleep(&self, others: &[BorrowedFd], timeout: Option<Duration>) -> u64 {
        let woken = self.state.swap(ASLEEP, SeqCst) == WOKEN;
        let timeout = if woken { Some(Duration::ZERO) } else { timeout }.and_then(|time| Timespec::try_from(time).ok());
        let mut fds = vec![PollFd::new(&self.event, PollFlags::IN)];
        fds.extend(others.iter().map(|fd| PollFd::new(fd, PollFlags::IN)));
        // An interrupted wait is only an early one.
        let _ = poll(&mut fds, timeout.as_ref());
        self.state.swap(AWAKE, SeqCst);
        if !fds[0].revents().is_empty() {
            let _ = rustix::io::read(&self.event, &mut [0; 8]);
        }
        fds[1..].iter().rev().fold(0, |ready, fd| ready << 1 | u64::from(!fd.revents().is_empty()))
    }
}
