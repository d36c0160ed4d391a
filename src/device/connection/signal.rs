//! Signals a client's eventfd, or takes a signal from it, without ever waiting.
//!
//! A write waits if the counter is full, unless the descriptor is non-blocking; and the client, who
//! shares that flag, can clear it at any time. The kernel's own signal never waits. It sends one when
//! an asynchronous request completes, so we make a request that completes at once.
#![allow(unsafe_code)]

use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
use rustix::io::ReadWriteFlags;
use std::io::{self, IoSliceMut};
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::LazyLock;

/// Completed requests that may pile up before they are thrown away.
const BACKLOG: usize = 64;

/// `struct iocb`, on a little-endian machine.
#[derive(Default)]
#[repr(C)]
struct Request {
    data: u64,
    key: u32,
    rw_flags: u32,
    opcode: u16,
    priority: i16,
    fd: u32,
    buffer: u64,
    rest: [u64; 3],
    flags: u32,
    eventfd: u32,
}

struct Context {
    id: libc::c_ulong,
    /// Nobody writes to it, so it can always be written.
    ready: OwnedFd,
}

impl Context {
    fn new() -> Option<Self> {
        let (ready, mut id) = (eventfd(0, EventfdFlags::CLOEXEC).ok()?, 0);
        // SAFETY: the call writes one `aio_context_t`.
        (unsafe { libc::syscall(libc::SYS_io_setup, BACKLOG, &raw mut id) } == 0).then_some(Self { id, ready })
    }

    fn signal(&self, event: &OwnedFd) -> bool {
        const IOCB_CMD_POLL: u16 = 5;
        const IOCB_FLAG_RESFD: u32 = 1;
        let mut request = Request {
            opcode: IOCB_CMD_POLL,
            fd: self.ready.as_raw_fd() as u32,
            buffer: libc::POLLOUT as u64,
            flags: IOCB_FLAG_RESFD,
            eventfd: event.as_raw_fd() as u32,
            ..Request::default()
        };
        for _ in 0..4 {
            // SAFETY: the list has one request, which the kernel is done with when the call returns.
            if unsafe { libc::syscall(libc::SYS_io_submit, self.id, 1usize, [&raw mut request].as_ptr()) } == 1 {
                return true;
            }
            if io::Error::last_os_error().kind() != io::ErrorKind::WouldBlock {
                break;
            }
            let (mut completed, now) = ([[0u64; 4]; BACKLOG], libc::timespec { tv_sec: 0, tv_nsec: 0 });
            // SAFETY: there is room for that many of `struct io_event`.
            unsafe { libc::syscall(libc::SYS_io_getevents, self.id, 0usize, BACKLOG, completed.as_mut_ptr(), &now) };
        }
        false
    }
}

pub fn signal(event: &OwnedFd) {
    static CONTEXT: LazyLock<Option<Context>> = LazyLock::new(Context::new);
    if CONTEXT.as_ref().is_some_and(|context| context.signal(event)) {
        return;
    }
    // Where such requests are forbidden. A full counter already means "interrupt".
    let mut asked = [PollFd::new(event, PollFlags::OUT)];
    while poll(&mut asked, Some(&Timespec::default())) == Err(rustix::io::Errno::INTR) {}
    if asked[0].revents().contains(PollFlags::OUT) {
        let _ = rustix::io::write(event, &1u64.to_ne_bytes());
    }
}

/// Says whether there was a signal. The client shares the descriptor's flags, so they cannot be trusted to forbid a wait.
pub fn take_signal(event: &OwnedFd) -> bool {
    rustix::io::preadv2(event, &mut [IoSliceMut::new(&mut [0; 8])], u64::MAX, ReadWriteFlags::NOWAIT).is_ok()
}
