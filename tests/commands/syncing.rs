//! Which system calls an image gets, and that a sync really is one. `kill -9` cannot show that, as
//! the page cache outlives the server.

use crate::support::*;
use seccomp::{forbidding, holding};
use std::fs::File;
use std::os::fd::AsRawFd;

const IMAGE: &str = "[[namespace]]\nid = 1\ngroup = 1\nfile = 'disk.img'\nsize = '1M'";
/// CSTS: ready and shut down; and ready, fatal and still shutting down.
const CLEAN: u32 = 0b1001;
const FAILED: u32 = 0b0111;

/// Gives a status, which is 0 if it has vouched for what was written before.
type Promise = fn(&mut Host) -> u16;

/// Every way in which a host is told that data is on the disk.
const PROMISES: [(&str, Promise); 16] = [
    ("Flush", |host| host.status(cmd(FLUSH, 1))),
    ("Flush of all", |host| host.status(cmd(FLUSH, u32::MAX))),
    ("Write with FUA", |host| host.send(1, cmd(WRITE, 1).qw(10, 100).dw(12, FUA), &[1; 512]).status),
    ("Write Zeroes with FUA", |host| host.status(cmd(WRITE_ZEROES, 1).qw(10, 100).dw(12, FUA))),
    ("Copy with FUA", |host| host.send(1, cmd(0x19, 1).qw(10, 100).dw(12, FUA), &blocks(0, 64, 8)).status),
    ("Read with FUA", |host| host.send(1, cmd(READ, 1).dw(12, FUA), &[0; 512]).status),
    ("Compare with FUA", |host| host.send(1, cmd(COMPARE, 1).qw(10, 2000).dw(12, FUA), &[0; 512]).status),
    ("Verify with FUA", |host| host.status(cmd(VERIFY, 1).dw(12, FUA))),
    ("Write, uncached", |host| uncached(host, |host| host.send(1, cmd(WRITE, 1).qw(10, 100), &[1; 512]).status)),
    ("Write Zeroes, uncached", |host| uncached(host, |host| host.status(cmd(WRITE_ZEROES, 1).qw(10, 100)))),
    ("Copy, uncached", |host| uncached(host, |host| host.copy(1, 100, 0, &[blocks(0, 64, 8)]).status)),
    ("deallocation, uncached", |host| uncached(host, |host| host.deallocate(1, &[(100, 1)]))),
    ("turning the cache off", |host| [0, 1].map(|on| host.set_feature(0x06, on).status)[0]),
    ("Format NVM", |host| host.run(0, cmd(0x80, 1)).status),
    ("shutdown", |host| {
        let csts = host.shut_down();
        host.reset();
        shutdown_status(csts)
    }),
    ("shutdown while disabled", |host| {
        host.disable();
        host.client.write32(BAR0, 0x14, 1 << 14);
        let csts = eventually("the shutdown", || Some(host.csts()).filter(|csts| *csts != 0b0100));
        assert_eq!(host.client.call(13, &[], &[]).errno, 0);
        host.reset();
        shutdown_status(csts | 1)
    }),
];

fn shutdown_status(csts: u32) -> u16 {
    assert!([CLEAN, FAILED].contains(&csts), "CSTS is {csts:#x}");
    if csts == CLEAN { 0 } else { 0x280 }
}

fn uncached(host: &mut Host, promise: Promise) -> u16 {
    // That is a promise too, and may fail.
    host.set_feature(0x06, 0);
    let status = promise(host);
    assert_eq!(host.set_feature(0x06, 1).status, 0);
    status
}

/// Linux tells of a failed write-back once, and the next sync succeeds.
#[test]
fn whichever_promise_meets_a_failed_sync_none_is_made_afterwards() {
    let mut errnos = [libc::ENOSPC, libc::EIO, libc::EDQUOT, libc::EROFS, libc::ESTALE].into_iter().cycle();
    for flags in ENGINES {
        for (first, promise) in PROMISES {
            let (held, (server, mut host)) = holding(libc::SYS_fdatasync, || start(IMAGE, &flags));
            held.let_through(errnos.next());
            host.write(1, 0, &[7; 512]);
            assert!([0x280, 0x081].contains(&promise(&mut host)), "{first}");
            assert!(server.log().contains("disk.img: a sync failed"), "{first}");
            assert_eq!(host.fetch(1, cmd(READ, 1).qw(10, 2000), 512), Ok(vec![0; 512]), "reads go on");
            drop(host);
            let mut host = Host::ready(&server, "c0");
            for (later, promise) in PROMISES {
                assert_eq!(promise(&mut host), 0x280, "{later} after {first}, {flags:?}");
            }
        }
    }
}

/// The second sync would find no error left, and succeed before the first has told us.
#[test]
fn a_sync_does_not_overtake_one_that_is_failing() {
    let topology = format!("{IMAGE}\n[[controller]]\n[[controller]]");
    let (held, (server, mut host)) = holding(libc::SYS_fdatasync, || start(&topology, &[]));
    let mut other = Host::ready(&server, "c1");
    let (first, call) = (host.submit(1, cmd(FLUSH, 1)), held.next().unwrap());
    let second = other.submit(1, cmd(FLUSH, 1));
    other.read(1, 0, 512);
    held.answer(call, Some(libc::EIO));
    held.let_through(None);
    assert_eq!([host.wait(1, first).status, other.wait(1, second).status], [0x280; 2]);
}

#[test]
fn a_flush_does_not_make_do_with_a_sync_that_began_before_it() {
    let (held, (_server, mut host)) = holding(libc::SYS_fdatasync, || start(IMAGE, &[]));
    let (first, call) = (host.submit(1, cmd(FLUSH, 1)), held.next().unwrap());
    host.write(1, 0, &[7; 512]);
    let second = host.submit(1, cmd(FLUSH, 1));
    host.read(1, 0, 512);
    held.answer(call, None);
    held.let_through(Some(libc::EIO));
    assert_eq!([host.wait(1, first).status, host.wait(1, second).status], [0, 0x280]);
}

#[test]
fn a_shutdown_answers_for_images_that_have_left_the_controller_and_for_no_others() {
    let topology = format!("{IMAGE}\n[[controller]]\n[[controller]]\nnamespaces = []");
    for leaving in [json!({"verb": "detach", "nsid": 1, "controller": "c0"}), json!({"verb": "delete", "nsid": 1})] {
        for (errno, csts) in [(None, CLEAN), (Some(libc::ENOSPC), FAILED)] {
            let (held, (server, mut host)) = holding(libc::SYS_fdatasync, || start(&topology, &[]));
            host.write(1, 0, &[7; 512]);
            server.ctl(leaving.clone());
            drop(host);
            let mut host = Host::ready(&server, "c0");
            host.client.write32(BAR0, 0x14, Host::CC | 1 << 14);
            let call = held.next().unwrap();
            assert_eq!((host.csts(), Host::ready(&server, "c1").shut_down()), (0b0101, CLEAN), "{leaving}");
            held.answer(call, errno);
            held.let_through(None);
            assert_eq!(host.shut_down(), csts, "{leaving}");
        }
    }
}

#[test]
fn an_image_that_is_opened_again_starts_afresh_and_its_earlier_writers_do_not() {
    let topology = format!("{IMAGE}\n[[controller]]\n[[controller]]");
    let (held, (server, mut host)) = holding(libc::SYS_fdatasync, || start(&topology, &[]));
    held.let_through(Some(libc::EIO));
    host.write(1, 0, &[7; 512]);
    assert_eq!(host.status(cmd(FLUSH, 1)), 0x280);
    server.ctl(json!({"verb": "delete", "nsid": 1}));
    server.ctl(json!({"verb": "apply", "topology": topology, "directory": server.dir.path()}));
    assert_eq!(host.status(cmd(FLUSH, 1)), 0);
    assert_eq!([host.shut_down(), Host::ready(&server, "c1").shut_down()], [FAILED, CLEAN]);
}

#[test]
fn a_copy_with_fua_that_fails_part_way_vouches_only_for_what_is_synced() {
    for (errno, expected) in [(None, (0x281, 1)), (Some(libc::EIO), (0x280, 0))] {
        let (held, (server, mut host)) = holding(libc::SYS_fdatasync, || start(IMAGE, &[]));
        held.let_through(errno);
        add_fault(&server, json!({"opcode": "copy", "status": 0x281, "at_range": 1}));
        let done = host.send(1, cmd(0x19, 1).dw(12, FUA | 1), &blocks(0, 64, 8).repeat(2));
        assert_eq!((done.status, done.result), expected);
    }
}

#[test]
fn a_sync_that_hangs_holds_up_nothing_else() {
    for flags in ENGINES {
        let (held, (_server, mut host)) = holding(libc::SYS_fdatasync, || start(IMAGE, &flags));
        let data = pattern(1, 4096);
        host.submit(1, host.with_data(cmd(WRITE, 1).dw(12, FUA | 7), &data));
        let call = held.next().unwrap();
        for _ in 0..100 {
            host.submit(1, cmd(FLUSH, 1));
        }
        host.create_queues(2, 8);
        for queue in [1, 2] {
            assert!(host.fetch(queue, cmd(READ, 1).blocks(0, 8), 4096).unwrap() == data);
        }
        assert_eq!(host.others, []);
        assert_eq!(host.run(0, delete_sq(1)).status, 0);
        host.reset();
        // Its command is long gone, and its failure still counts.
        held.answer(call, Some(libc::EIO));
        held.let_through(None);
        assert_eq!(host.status(cmd(FLUSH, 1)), 0x280);
    }
}

#[test]
fn images_use_io_uring_where_it_is_allowed_and_copy_in_the_kernel() {
    let (dir, data) = (tempfile::tempdir().unwrap(), pattern(1, 1 << 20));
    std::fs::write(dir.path().join("disk.img"), &data).unwrap();
    let server = forbidding(&[(libc::SYS_pwritev, libc::EIO)], || Server::start_in(dir, IMAGE, &[]));
    let mut host = Host::ready(&server, "c0");
    assert_eq!(host.copy(1, 16, 0, &[blocks(0, 0, 8)]).status, 0);
    assert!(host.read(1, 16, 4096) == data[..4096]);
    let expected = if io_uring::IoUring::new(1).is_ok() { 0 } else { 0x280 };
    assert_eq!(host.send(1, cmd(WRITE, 1).dw(12, 7), &data[..4096]).status, expected);
}

#[test]
fn without_io_uring_threads_take_over_and_a_failed_write_spoils_no_flush() {
    let forbidden = [(libc::SYS_io_uring_setup, libc::EPERM)];
    let (held, (server, mut host)) = forbidding(&forbidden, || holding(libc::SYS_pwritev, || start(IMAGE, &[])));
    let data = pattern(1, 4096);
    held.let_through(Some(libc::EIO));
    assert_eq!(host.send(1, cmd(WRITE, 1).dw(12, 7), &data).status, 0x280);
    host.write(1, 0, &data);
    server.wait_for_log("images use threads");
    assert_eq!(host.status(cmd(FLUSH, 1)), 0);
    assert!(host.read(1, 0, 4096) == data);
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
    for flags in ENGINES {
        // Not in /tmp, which may be in memory.
        let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let image = dir.path().join("disk.img");
        let (_server, mut host) = start(&IMAGE.replace("disk.img", image.to_str().unwrap()), &flags);
        let (file, data) = (File::open(image).unwrap(), pattern(1, 4096));
        for (what, promise) in PROMISES {
            eventually("a plain write to leave a dirty page", || {
                host.write(1, 0, &data);
                (unsynced_pages(&file) > 0).then_some(())
            });
            assert_eq!((promise(&mut host), unsynced_pages(&file)), (0, 0), "{what}");
        }
    }
}
