//! Which system calls an image gets, and that a sync really is one. `kill -9` cannot show that, as
//! the page cache outlives the server.

use crate::support::*;
use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W, sock_filter};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use std::fs::File;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

const IMAGE: &str = "[[namespace]]\nid = 1\ngroup = 1\nfile = 'disk.img'\nsize = '1M'";

/// Decides a system call's fate on this test's thread, and in the processes that it starts.
fn filter(call: libc::c_long, fate: u32, flags: libc::c_ulong) -> i32 {
    let step = |code: u32, jf, k| sock_filter { code: code as u16, jt: 0, jf, k };
    let mut filter = [
        step(BPF_LD | BPF_W | BPF_ABS, 0, 0),
        step(BPF_JMP | BPF_JEQ | BPF_K, 1, call as u32),
        step(BPF_RET | BPF_K, 0, fate),
        step(BPF_RET | BPF_K, 0, libc::SECCOMP_RET_ALLOW),
    ];
    let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
    rustix::thread::set_no_new_privs(true).unwrap();
    // SAFETY: the call only reads `program` and its filter.
    let result = unsafe { libc::syscall(libc::SYS_seccomp, libc::SECCOMP_SET_MODE_FILTER, flags, &program) };
    assert!(result >= 0, "seccomp: {}", std::io::Error::last_os_error());
    result as i32
}

fn forbid(call: libc::c_long, errno: i32) {
    filter(call, libc::SECCOMP_RET_ERRNO | errno as u32, 0);
}

/// The call hangs until the descriptor is closed, and then fails. The descriptor is readable meanwhile.
fn hold(call: libc::c_long) -> OwnedFd {
    let listener = filter(call, libc::SECCOMP_RET_USER_NOTIF, libc::SECCOMP_FILTER_FLAG_NEW_LISTENER);
    // SAFETY: the descriptor is new, and has no other owner.
    unsafe { OwnedFd::from_raw_fd(listener) }
}

#[test]
fn a_flush_that_hangs_holds_up_nothing_else() {
    let test = || {
        let held = hold(libc::SYS_fdatasync);
        let ((_server, mut host), data) = (start(IMAGE, &["--image-io", "threads"]), pattern(1, 4096));
        host.write(1, 0, &data);
        let flush = host.submit(1, cmd(FLUSH, 1));
        let minute = Timespec { tv_sec: 60, tv_nsec: 0 };
        assert_eq!(poll(&mut [PollFd::new(&held, PollFlags::IN)], Some(&minute)), Ok(1));
        host.create_queues(2, 8);
        for queue in [1, 2] {
            assert!(host.fetch(queue, cmd(READ, 1).blocks(0, 8), 4096).unwrap() == data);
        }
        assert_eq!(host.others, []);
        drop(held);
        assert_eq!(host.wait(1, flush).status, 0x280);
    };
    std::thread::spawn(test).join().unwrap();
}

#[test]
fn images_use_io_uring_where_it_is_allowed_and_copy_in_the_kernel() {
    let (dir, data) = (tempfile::tempdir().unwrap(), pattern(1, 1 << 20));
    std::fs::write(dir.path().join("disk.img"), &data).unwrap();
    let start = || {
        forbid(libc::SYS_pwrite64, libc::EIO);
        Server::start_in(dir, IMAGE, &[])
    };
    let server = std::thread::spawn(start).join().unwrap();
    let mut host = Host::ready(&server, "c0");
    assert_eq!(host.copy(1, 16, 0, &[blocks(0, 0, 8)]).status, 0);
    assert!(host.read(1, 16, 4096) == data[..4096]);
    let expected = if io_uring::IoUring::new(1).is_ok() { 0 } else { 0x280 };
    assert_eq!(host.send(1, cmd(WRITE, 1).dw(12, 7), &data[..4096]).status, expected);
}

#[test]
fn without_io_uring_threads_take_over_and_a_failed_sync_is_reported() {
    let test = || {
        forbid(libc::SYS_io_uring_setup, libc::EPERM);
        forbid(libc::SYS_fdatasync, libc::EIO);
        let ((server, mut host), data) = (start(IMAGE, &[]), pattern(1, 4096));
        host.write(1, 0, &data);
        server.wait_for_log("images use threads");
        assert_eq!(host.status(cmd(FLUSH, 1)), 0x280);
        assert_eq!(host.status(cmd(FLUSH, u32::MAX)), 0x280);
        assert_eq!(host.send(1, cmd(WRITE, 1).dw(12, FUA | 7), &data).status, 0x280);
        assert_eq!(host.status(cmd(WRITE_ZEROES, 1).qw(10, 8).dw(12, FUA | 7)), 0x280);
        assert_eq!(host.set_feature(0x06, 0).status, 0);
        assert_eq!(host.send(1, cmd(WRITE, 1).dw(12, 7), &data).status, 0x280);
        assert!(host.read(1, 0, 4096) == data);
    };
    std::thread::spawn(test).join().unwrap();
}

/// Pages of the file that are dirty or being written back. It needs Linux 6.5.
fn unsynced_pages(file: &File) -> u64 {
    const CACHESTAT: libc::c_long = 451;
    let (whole, mut counts) = ([0u64; 2], [0u64; 5]);
    // SAFETY: the arrays have the layouts of `struct cachestat_range` and `struct cachestat`.
    assert_eq!(unsafe { libc::syscall(CACHESTAT, file.as_raw_fd(), &whole, &mut counts, 0) }, 0, "no cachestat");
    counts[1] + counts[2]
}

#[test]
fn what_promises_a_sync_leaves_no_dirty_page() {
    // Not in /tmp, which may be in memory.
    let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let image = dir.path().join("disk.img");
    let (_server, mut host) = start(&IMAGE.replace("disk.img", image.to_str().unwrap()), &[]);
    let (file, data) = (File::open(image).unwrap(), pattern(1, 4096));
    let mut leaves_none = |what: &str, action: &dyn Fn(&mut Host) -> u16| {
        eventually("a plain write to leave a dirty page", || {
            host.write(1, 0, &data);
            (unsynced_pages(&file) > 0).then_some(())
        });
        assert_eq!((action(&mut host), unsynced_pages(&file)), (0, 0), "{what}");
    };
    leaves_none("Flush", &|host| host.status(cmd(FLUSH, 1)));
    leaves_none("Write with FUA", &|host| host.send(1, cmd(WRITE, 1).dw(12, FUA | 7), &data).status);
    leaves_none("Copy with FUA", &|host| host.send(1, cmd(0x19, 1).dw(12, FUA), &blocks(0, 64, 8)).status);
    leaves_none("Write with the cache off", &|host| {
        assert_eq!(host.set_feature(0x06, 0).status, 0);
        host.write(1, 0, &data);
        host.set_feature(0x06, 1).status
    });
    leaves_none("shutdown", &|host| {
        host.client.write32(BAR0, 0x14, Host::CC | 1 << 14);
        eventually("CSTS.SHST", || (host.csts() >> 2 & 3 == 2).then_some(0))
    });
}
