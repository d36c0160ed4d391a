//! Format NVM among other commands and other controllers.

use crate::support::*;
use seccomp::{Held, holding};

const PROTECTED: Format = format(512, 8, 1, 16, 0);

fn protect() -> Cmd {
    cmd(0x80, 1).dw(10, 1 << 5 | 2)
}

/// Two hosts on a server that holds each such call. Namespace 2 is plain, and on an image.
fn two_hosts(call: libc::c_long, keys: &str) -> (Server, Held, Host, Host) {
    let namespaces = [namespace(1, "256M", keys), namespace(2, "1M", "file = 'other.img'")];
    let (mut server, _) =
        start(&(topology("metadata_formats = true", &namespaces) + "[[controller]]\n[[controller]]"), &[]);
    let (held, ()) = holding(call, || server.restart());
    let (host, other) = (connect(&server), Host::ready(&server, "c1"));
    (server, held, host, other)
}

#[test]
fn a_command_for_the_old_format_cannot_touch_the_new_one() {
    for keys in ["", "file = 'disk.img'", "metadata_size = 8", "metadata_size = 8\nfile = 'disk.img'"] {
        let (_server, held, mut host, mut other) = two_hosts(libc::SYS_fdatasync, keys);
        other.write(2, 0, &[9; 65_536]);
        held.let_through(None);
        let source = if keys.contains("metadata") { blocks(1, 65_536, 2048) } else { blocks(2, 0, 2048) };
        let copy = other.with_data(cmd(0x19, 1).dw(12, 2 << 8 | 15), &source.repeat(16));
        let copies: Vec<_> = (0..100).map(|_| other.submit(1, copy)).collect();
        assert_eq!([other.status(cmd(0xff, 1)), host.run(0, protect()).status], [0x001, 0]);
        let new = PROTECTED.blocks(1, 1, Tags::default());
        assert_eq!(host.put(cmd(WRITE, 1).blocks(0, 1), PROTECTED, &new).status, 0);
        for done in copies.into_iter().map(|cid| other.wait(1, cid)) {
            assert!(done.status == 0 || (done.status, done.dnr) == (0x084, false), "{keys}: {:#x}", done.status);
        }
        assert!(host.stored(1, PROTECTED, 0, 2) == [new[0].clone(), PROTECTED.unwritten()], "{keys}");
    }
}

/// It is held in the sync that makes the state file.
#[test]
fn while_it_waits_for_the_disk_only_its_own_namespace_is_refused() {
    let (server, held, mut host, mut other) = two_hosts(libc::SYS_fsync, "file = 'disk.img'");
    let format = host.submit(0, protect());
    let call = held.next().unwrap();
    let write = other.send(1, cmd(WRITE, 1), &[9; 512]);
    assert_eq!((write.status, write.dnr, other.run(0, protect()).status), (0x084, false, 0x084));
    other.write(2, 0, &[9; 512]);
    server.ctl(json!({"verb": "move", "nsid": 2, "group": 7}));
    held.answer(call, None);
    held.let_through(None);
    assert_eq!(host.wait(0, format).status, 0);
    assert!(other.stored(1, PROTECTED, 0, 1) == [PROTECTED.unwritten()]);
}

#[test]
fn it_and_the_reset_of_a_zone_stop_at_an_abort_and_leave_a_working_namespace() {
    for (queue, command) in [(0, protect()), (1, cmd(0x79, 1).dw(13, RESET))] {
        let keys = "kind = 'zoned'\nzone_size = '256M'\nfile = 'disk.img'";
        let (mut server, mut host) = start(&topology("metadata_formats = true", &[namespace(1, "256M", keys)]), &[]);
        for nth in 0..7 {
            assert_eq!(host.status(cmd(WRITE_ZEROES, 1).blocks(nth << 16, 1 << 16)), 0);
        }
        let (held, ()) = holding(libc::SYS_fallocate, || server.restart());
        let mut host = connect(&server);
        let cid = host.submit(queue, command);
        let call = held.next().unwrap();
        let abort = host.submit(0, abort(queue, cid));
        assert_eq!(host.run(0, cmd(0xff, 0)).status, 0x001, "the Abort has been taken");
        held.answer(call, None);
        held.let_through(None);
        assert_eq!([host.wait(queue, cid).status, host.wait(0, abort).status], [0x007, 0]);
        host.write(1, 7 << 16, &[1; 512]);
    }
}
