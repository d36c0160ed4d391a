//! What a cut does to zones, beyond what the model covers.

use crate::support::*;

const ZONED: &str = "kind = 'zoned'\nzone_size = '8K'\nzone_extension_size = 64\nmax_active_zones = 3";

#[test]
fn a_pointer_goes_back_and_a_full_zone_stays_full() {
    for medium in MEDIA {
        let (mut server, mut host) = start_cached("", &format!("{ZONED}\n{medium}"));
        host.fill(1, 0, 2, 1);
        host.fill(1, 16, 1, 1);
        host.flush(1);
        host.fill(1, 2, 2, 2);
        host.fill(1, 17, 15, 2);
        host.fill(1, 32, 1, 2);
        assert_eq!(host.zone(1, 48, SET_EXTENSION), 0);
        host.fill(1, 48, 1, 2);
        cut(&server, &mut host, "none", 0);
        let states = |host: &mut Host| [0, 16, 32, 48].map(|start| host.zone_at(1, start));
        assert_eq!(states(&mut host), [(CLOSED, 2), (FULL, u64::MAX), (EMPTY, 32), (CLOSED, 48)]);
        assert_eq!([host.bytes(1, 0, 4), host.bytes(1, 16, 4)], [[1, 1, 0, 0], [1, 0, 0, 0]]);
        let trace = || output(nvreach().arg("trace").arg(server.path("trace"))).1;
        eventually("the trace", || trace().contains("; zone 0 is back at block 2; zone 2 is back").then_some(()));
        if !medium.is_empty() {
            host = restart(&mut server);
            assert_eq!(states(&mut host), [(CLOSED, 2), (FULL, u64::MAX), (EMPTY, 32), (CLOSED, 48)]);
        }
        // The zone that is empty again has given its active resource back.
        host.fill(1, 64, 1, 3);
    }
}

#[test]
fn a_write_that_ends_late_is_not_lost_from_under_a_durable_one() {
    let (mut server, _) = start_cached("", &format!("{ZONED}\nfile = 'disk.img'"));
    // Each write first reads what it will replace.
    let held = seccomp::holding_afterwards(libc::SYS_preadv, || server.restart());
    let mut host = connect(&server);
    let early = host.submit(1, host.with_data(cmd(WRITE, 1).blocks(0, 1), &[1; 512]));
    let call = held.next().unwrap();
    let late = host.submit(1, host.with_data(cmd(WRITE, 1).blocks(1, 1), &[2; 512]));
    held.answer(held.next().unwrap(), None);
    assert_eq!(host.wait(1, late).status, 0);
    // The Flush empties the cache at once, and its sync may wait for the first write.
    let flush = host.submit(1, cmd(FLUSH, 1));
    assert_eq!(host.status(cmd(0xff, 1)), 0x001);
    held.answer(call, None);
    held.let_through(None);
    assert_eq!([early, flush].map(|cid| host.wait(1, cid).status), [0, 0]);
    cut(&server, &mut host, "none", 0);
    assert_eq!((host.zone_at(1, 0), host.bytes(1, 0, 2)), ((CLOSED, 2), vec![1, 2]));
}
