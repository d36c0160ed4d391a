//! What may happen to a zone while a write has its place there, or the disk is full.

use crate::support::*;

fn images() -> String {
    let zoned = "kind = 'zoned'\nzone_size = '64K'\nzone_extension_size = 64\nfile = 'disk.img'";
    topology("", &[namespace(1, "1M", zoned), namespace(2, "1M", "file = 'source.img'")])
}

/// Copies so many blocks into the first zone, and runs `meanwhile` while they are being read. Gives the status.
fn copy_during(count: u32, errno: Option<i32>, meanwhile: fn(&Server, &mut Host)) -> (Server, Host, u16) {
    let (mut server, _) = start(&images(), &[]);
    let held = seccomp::holding_afterwards(libc::SYS_preadv, || server.restart());
    let mut host = connect(&server);
    let copy = host.with_data(cmd(0x19, 1).dw(12, 2 << 8), &blocks(2, 0, count));
    let cid = host.submit(1, copy);
    let call = held.next().unwrap();
    meanwhile(&server, &mut host);
    held.answer(call, errno);
    held.let_through(None);
    let status = host.wait(1, cid).status;
    (server, host, status)
}

fn fail(server: &Server, state: &str) -> bool {
    server.ask(json!({"verb": "zone", "nsid": 1, "zone": 0, "state": state}))["ok"] == true
}

#[test]
fn a_write_that_fails_does_not_undo_a_finish() {
    let finish = |_: &Server, host: &mut Host| assert_eq!(host.run(1, cmd(0x79, 1).dw(13, FINISH)).status, 0);
    let (_server, mut host, status) = copy_during(128, Some(libc::EIO), finish);
    assert_eq!((status, host.zone_at(1, 0).0), (0x281, FULL));
}

#[test]
fn a_flush_stores_the_place_that_it_gave_back() {
    let (mut server, mut host, status) = copy_during(16, Some(libc::EIO), |_, host| host.write(1, 128, &[1; 512]));
    assert_eq!((status, host.zone_at(1, 0), host.status(cmd(FLUSH, 1))), (0x281, (EMPTY, 0), 0));
    assert_eq!(restart(&mut server).zone_at(1, 0), (EMPTY, 0));
}

#[test]
fn it_does_not_land_in_a_zone_that_has_failed_since() {
    assert_eq!(copy_during(16, None, |server, _| assert!(fail(server, "offline"))).2, 0x1bb);
    assert_eq!(copy_during(16, None, |server, _| assert!(fail(server, "read-only"))).2, 0x1ba);
}

#[test]
fn a_zone_that_goes_offline_loses_its_extension() {
    let (server, mut host) = start(&images(), &[]);
    assert!(host.zone(1, 0, SET_EXTENSION) == 0 && fail(&server, "offline"));
    assert_eq!(host.report(1, 0, 1, 192).unwrap()[65..67], [OFFLINE << 4, 0]);
}

#[test]
fn on_a_full_disk_no_zone_changes() {
    let (mut server, _) = start(&images(), &[]);
    seccomp::forbidding(&[(libc::SYS_pwrite64, libc::ENOSPC)], || server.restart());
    let mut host = connect(&server);
    assert_eq!([FINISH, SET_EXTENSION].map(|action| host.zone(1, 0, action)), [0x081; 2]);
    assert!(!fail(&server, "offline") && host.zone_at(1, 0) == (EMPTY, 0));
}
