//! That a sync really is one. `kill -9` cannot show it, as the page cache outlives the server.

use crate::support::*;
use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W, sock_filter};
use std::fs::File;
use std::os::fd::AsRawFd;

const IMAGE: &str = "[[namespace]]\nid = 1\ngroup = 1\nfile = 'disk.img'\nsize = '1M'";

/// Makes a system call fail on this test's thread, and in the processes that it starts.
fn forbid(call: libc::c_long, errno: i32) {
    let step = |code: u32, jf, k| sock_filter { code: code as u16, jt: 0, jf, k };
    let mut filter = [
        step(BPF_LD | BPF_W | BPF_ABS, 0, 0),
        step(BPF_JMP | BPF_JEQ | BPF_K, 1, call as u32),
        step(BPF_RET | BPF_K, 0, libc::SECCOMP_RET_ERRNO | errno as u32),
        step(BPF_RET | BPF_K, 0, libc::SECCOMP_RET_ALLOW),
    ];
    let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
    rustix::thread::set_no_new_privs(true).unwrap();
    // SAFETY: the call only reads `program` and its filter.
    assert_eq!(unsafe { libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &program) }, 0);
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
fn flush_and_fua_leave_no_dirty_page() {
    // Not in /tmp, which may be in memory.
    let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let image = dir.path().join("disk.img");
    let (_server, mut host) = start(&IMAGE.replace("disk.img", image.to_str().unwrap()), &[]);
    let (file, data) = (File::open(image).unwrap(), pattern(1, 4096));
    eventually("a plain write to leave a dirty page", || {
        host.write(1, 0, &data);
        (unsynced_pages(&file) > 0).then_some(())
    });
    assert_eq!(host.status(cmd(FLUSH, 1)), 0);
    assert_eq!(unsynced_pages(&file), 0);
    assert_eq!(host.send(1, cmd(WRITE, 1).dw(12, FUA | 7), &data).status, 0);
    assert_eq!(unsynced_pages(&file), 0);
}
