//! State files of version 1, written out by hand from their format, open whole.

use crate::state_file::*;
use crate::support::*;
use std::fs;
use std::os::unix::fs::{FileExt, PermissionsExt};

/// A killed server's image, with such a file. Its journal still has the last write, as that version left it.
fn old(seed: u64) -> (Server, Vec<Block>) {
    let (server, blocks) = written(seed);
    let mut bytes = by_hand(1, &blocks, [0, 0], &[0; 8]);
    bytes[8192..][..512].copy_from_slice(&blocks[0].0);
    fs::write(server.path(STATE), bytes).unwrap();
    (server, blocks)
}

#[test]
fn it_becomes_version_2_and_keeps_all_that_it_had() {
    let (mut server, blocks) = old(1);
    fs::set_permissions(server.path("disk.img"), PermissionsExt::from_mode(0o600)).unwrap();
    fs::set_permissions(server.path(STATE), PermissionsExt::from_mode(0o644)).unwrap();
    for _ in 0..2 {
        assert_whole(&mut restart(&mut server), &blocks);
    }
    let state = fs::read(server.path(STATE)).unwrap();
    assert!(state == by_hand(2, &blocks, [u64_at(&state, 64), u64_at(&state, 72)], &qwords(&[2, 0, 0, 0, 0])));
    assert_eq!(fs::metadata(server.path(STATE)).unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
fn it_is_served_read_only_as_it_is_and_is_found_beside_a_link() {
    let (mut server, blocks) = old(1);
    let before = fs::read(server.path(STATE)).unwrap();
    let (copy, mut host) =
        serve_copy(&server, &["disk.img", STATE], &zoned().replace("file =", "read_only = true\nfile ="));
    assert!(host.stored(1, FORMAT, 128, 3) == blocks && fs::read(copy.path(STATE)).unwrap() == before);

    fs::rename(server.path("disk.img"), server.path("real.img")).unwrap();
    std::os::unix::fs::symlink("real.img", server.path("disk.img")).unwrap();
    assert_whole(&mut restart(&mut server), &blocks);
}

#[test]
fn the_write_that_is_pending_in_it_is_made_wherever_the_migration_is_killed() {
    for call in [libc::SYS_pwrite64, libc::SYS_pwritev, libc::SYS_fallocate, libc::SYS_ftruncate, libc::SYS_fsync] {
        for passed in 0.. {
            let (mut server, mut blocks) = old(1);
            let mut bytes = fs::read(server.path(STATE)).unwrap();
            blocks[2] = FORMAT.blocks(9, 1, Tags { reference: 130, ..Tags::default() }).remove(0);
            let payload = [&blocks[2].0[..], &blocks[2].1, &[1]].concat();
            let place = qwords(&[130 * 512, 512, RECORDS as u64 + 130 * 9, 9]);
            let fields = [&place[..], &[1, 0, 1, 0], &bytes[4096 + 44..4096 + 56]].concat();
            let entry = [dwords(&[1, crc(32, &[&fields[..], &payload].concat()) as u32]), fields].concat();
            bytes[4096..][..56].copy_from_slice(&entry);
            bytes[8192..][..payload.len()].copy_from_slice(&payload);
            fs::write(server.path(STATE), bytes).unwrap();

            let mut serve = nvreach();
            serve
                .current_dir(&server.dir)
                .args(["serve", "topology.toml", "--run-dir", "run-2"])
                .stdout(std::process::Stdio::null());
            let (held, mut child) = seccomp::holding(call, || serve.spawn().unwrap());
            let mut calls = 0;
            let has_started = eventually("a call or the start", || {
                let Some(call) = held.waiting() else { return server.path("run-2/control").exists().then_some(true) };
                calls += 1;
                (calls <= passed).then(|| held.answer(call, None)).is_none().then_some(false)
            });
            child.kill().and_then(|()| child.wait()).unwrap();
            assert_whole(&mut restart(&mut server), &blocks);
            if has_started {
                assert!(passed > 0, "the migration makes no call {call}");
                break;
            }
        }
    }
}

/// Its witness is block 128, which stays as it is.
#[test]
fn a_wrong_guard_refuses_it_only_if_its_very_image_has_been_changed_since() {
    let (mut server, mut blocks) = written(1);
    let state = fs::read(server.path(STATE)).unwrap();
    fs::write(server.path(STATE), by_hand(1, &blocks, [u64_at(&state, 64), u64_at(&state, 72)], &[0; 8])).unwrap();
    let time = |name| fs::metadata(server.path(name)).unwrap().modified().unwrap();
    let image = fs::File::options().write(true).open(server.path("disk.img")).unwrap();
    blocks[1].0[..5].copy_from_slice(b"older");
    eventually("a later change", || {
        image.write_all_at(b"older", 129 * 512).unwrap();
        (time("disk.img") > time(STATE)).then_some(())
    });
    assert_refused(&server, &zoned(), "block 129 does not go with its guard");
    assert_whole(&mut serve_copy(&server, &[STATE, "disk.img"], &zoned()).1, &blocks);
    sh(&server, "touch disk.img.nvreach");
    assert_whole(&mut restart(&mut server), &blocks);
}

#[test]
fn one_of_another_image_is_refused_or_else_replaced() {
    let ((mut server, _), (other, blocks)) = (old(1), written(2));
    fs::copy(other.path("disk.img"), server.path("disk.img")).unwrap();
    assert_refused(&server, &zoned(), "it belongs to another image");
    fs::write(server.path("topology.toml"), zoned().replace("file =", "adopt_image = true\nfile =")).unwrap();
    assert!(restart(&mut server).stored(1, FORMAT, 128, 1) == [(blocks[0].0.clone(), vec![0xff; 8])]);
}
