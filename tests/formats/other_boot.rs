//! State files whose server was still writing in another run of the host. `guest/host_crash.rs` has a real crash.

use crate::state_file::*;
use crate::support::*;
use std::fs::File;
use std::os::unix::fs::FileExt;

/// Kills the server, and makes it one that began its changes in 2001 and wrote last in 2002.
fn age(server: &mut Server) {
    server.kill();
    let (file, mut header) = (File::options().read(true).write(true).open(server.path(STATE)).unwrap(), [0; 128]);
    file.read_exact_at(&mut header, 0).unwrap();
    header[96] ^= 1;
    header[120..].copy_from_slice(&qwords(&[1_000_000_000 * 1_000_000_000]));
    let checksum = dwords(&[crc(32, &header[24..]) as u32]);
    header[20..24].copy_from_slice(&checksum);
    file.write_all_at(&header, 0).unwrap();
    sh(server, "touch -d 2002-06-01 disk.img");
}

fn lose(server: &Server, name: &str, offset: usize, length: usize) {
    File::options().write(true).open(server.path(name)).unwrap().write_all_at(&vec![0; length], offset as u64).unwrap();
}

#[test]
fn the_files_may_be_moved_or_copied_with_their_times_before_they_are_mended() {
    let ways = [
        ("chmod 600 disk.img", true),
        ("mkdir d; mv disk.img* d; cp -p d/* .", true),
        ("touch disk.img", false),
        ("touch -d 2000-06-01 disk.img", false),
        (": >disk.img; truncate -s 1M disk.img; touch -d 2002-06-01 disk.img", false),
    ];
    for (way, is_as_left) in ways {
        let (mut server, blocks) = written(1);
        lose(&server, "disk.img", 130 * 512, 512);
        age(&mut server);
        sh(&server, way);
        if is_as_left {
            let mut host = restart(&mut server);
            assert!(host.stored(1, FORMAT, 128, 2) == blocks[..2] && host.zone_at(1, 128) == (CLOSED, 130), "{way}");
            server.wait_for_log("the host went down before 1 block was synced");
        } else {
            assert_refused(&server, &zoned(), "if the host crashed");
        }
    }
}

#[test]
fn a_pointer_that_was_kept_without_its_blocks_goes_back_in_a_copy_too() {
    let (mut server, _) = written(1);
    lose(&server, "disk.img", 130 * 512, 512);
    lose(&server, STATE, RECORDS + 130 * 9, 9);
    lose(&server, STATE, SUMS + 130 * 8, 8);
    age(&mut server);
    assert_eq!(serve_copy(&server, &["disk.img", STATE], &zoned()).1.zone_at(1, 128), (CLOSED, 130));
}

#[test]
fn a_pointer_stays_past_blocks_that_were_deallocated() {
    for is_zeroed in [true, false] {
        let (mut server, _) = written(1);
        let mut host = restart(&mut server);
        if is_zeroed {
            assert_eq!(host.status(cmd(WRITE_ZEROES, 1).blocks(131, 5).flags(1 << 25)), 0);
        } else {
            let range = [dwords(&[0, 3]), qwords(&[128])].concat();
            assert_eq!(host.send(1, cmd(0x09, 1).dw(11, 4), &range).status, 0);
        }
        let pointer = host.zone_at(1, 128).1;
        age(&mut server);
        assert_eq!(restart(&mut server).zone_at(1, 128), (CLOSED, pointer));
    }
}
