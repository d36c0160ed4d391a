//! How a state file knows its image: after copies, restores, links and changes by other programs.

use crate::state_file::*;
use crate::support::*;
use rustix::process::Signal;
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, symlink};
use tempfile::TempDir;

const FOREIGN: &str = "it belongs to another image";

fn restart_with(server: &mut Server, topology: &str) -> Host {
    fs::write(server.path("topology.toml"), topology).unwrap();
    restart(server)
}

fn adopting(topology: &str) -> String {
    topology.replace("file =", "adopt_image = true\nfile =")
}

fn put(host: &mut Host, first: u64, seed: u64) -> Vec<Block> {
    let blocks = FORMAT.blocks(seed, 1, Tags::default());
    assert_eq!(host.put(cmd(WRITE, 1).blocks(first, 1), FORMAT, &blocks).status, 0);
    blocks
}

/// The older image differs in one block, which is neither its first nor the last that was written.
#[test]
fn an_older_or_a_blank_image_is_refused_however_it_came_and_however_the_server_ended() {
    let topology = image(&FORMAT.keys());
    let ways = [
        "cp old.img disk.img",
        "cp -p old.img disk.img",
        "cp old.img disk.img; touch -d 2001-01-01 disk.img disk.img.nvreach",
        "touch -r disk.img time; cp old.img disk.img; touch -r time disk.img",
        "mv old.img disk.img",
        "rm disk.img; truncate -s 1M disk.img",
        "cp old.nvreach disk.img.nvreach",
    ];
    for (way, signal) in ways.into_iter().flat_map(|way| [(way, Signal::TERM), (way, Signal::KILL)]) {
        let (mut server, mut host) = start(&topology, &[]);
        for (block, seed) in [(0, 1), (1000, 2), (2000, 3)] {
            put(&mut host, block, seed);
        }
        server.stop(signal);
        sh(&server, "cp disk.img old.img; cp disk.img.nvreach old.nvreach");
        let mut host = restart(&mut server);
        for (block, seed) in [(1000, 4), (2000, 3)] {
            put(&mut host, block, seed);
        }
        server.stop(signal);
        sh(&server, way);
        assert_refused(&server, &topology, FOREIGN);
    }
}

#[test]
fn both_files_can_be_copied_or_moved_together() {
    for way in ["cp", "cp -a", "cp --sparse=never", "mv", "ln"] {
        for signal in [Signal::TERM, Signal::KILL] {
            let (mut server, blocks) = written(1);
            server.restart();
            server.stop(signal);
            sh(
                &server,
                &format!("mkdir new; {way} disk.img new/other.img; {way} disk.img.nvreach new/other.img.nvreach"),
            );
            let mut host = restart_with(&mut server, &zoned().replace("disk.img", "new/other.img"));
            assert_whole(&mut host, &blocks);
            assert_eq!(host.zone(1, 128, RESET), 0);
            if way.starts_with("cp") {
                assert_whole(&mut restart_with(&mut server, &zoned()), &blocks);
            }
        }
    }
}

/// The server is killed between the journal and the image, and between the image and the records.
#[test]
fn a_write_that_was_cut_short_never_lands_in_a_restored_image() {
    for is_restored_to_the_last_write in [false, true] {
        for passed in 0..8 {
            let (mut server, mut host) = start(&image(&FORMAT.keys()), &[]);
            let old = put(&mut host, 0, 1);
            if !is_restored_to_the_last_write {
                sh(&server, "cp disk.img old.img");
            }
            put(&mut host, 8, 2);
            sh(&server, "[ -e old.img ] || cp disk.img old.img");
            let held = seccomp::holding_afterwards(libc::SYS_pwrite64, || server.restart());
            let mut host = connect(&server);
            let write = host.with_blocks(cmd(WRITE, 1).blocks(0, 1), FORMAT, &FORMAT.blocks(3, 1, Tags::default()));
            host.submit(1, write);
            let mut left = passed;
            eventually("a call or the completion", || match held.waiting() {
                Some(_) if left == 0 => Some(()),
                Some(call) => {
                    left -= 1;
                    held.answer(call, None);
                    None
                }
                None => host.poll(1).map(drop),
            });
            server.kill();
            sh(&server, "cp old.img disk.img");
            let mut host = restart_with(&mut server, &adopting(&image(&FORMAT.keys())));
            sh(&server, "cmp old.img disk.img");
            let found = host.get(cmd(READ, 1).flags(GUARD), FORMAT).unwrap();
            assert!(found[0].0 == old[0].0, "after {passed} calls");
        }
    }
}

#[test]
fn adopting_takes_nothing_from_a_foreign_file_and_all_from_the_right_one() {
    let ((mut server, own), (other, blocks)) = (written(1), written(2));
    let mut host = restart_with(&mut server, &adopting(&zoned()));
    assert_whole(&mut host, &own);
    assert_eq!(host.zone(1, 256, FINISH), 0);
    server.kill();
    fs::copy(other.path("disk.img"), server.path("disk.img")).unwrap();
    let mut host = restart(&mut server);
    assert!(host.stored(1, FORMAT, 128, 1) == [(blocks[0].0.clone(), vec![0xff; 8])]);
    assert_eq!(host.report(1, 128, 1, 192).unwrap()[65..67], [FULL << 4, 0]);
    server.wait_for_log("has been replaced");
}

#[test]
fn an_image_has_one_state_file_by_whatever_path() {
    let ways = [
        "ln -s disk.img link.img",
        "mkdir d; ln -s ../disk.img d/far; ln -s d/far link.img",
        "ln disk.img link.img",
        "mv disk.img link.img",
    ];
    for way in ways {
        let (mut server, mut host) = start_one("metadata_formats = true", "file = 'disk.img'");
        assert_eq!(host.run(0, cmd(0x80, 1).dw(10, 1 << 5 | 2)).status, 0);
        let blocks = put(&mut host, 0, 1);
        server.kill();
        sh(&server, way);
        let linked = topology("metadata_formats = true", &[namespace(1, "1M", "file = 'link.img'")]);
        assert!(restart_with(&mut server, &linked).stored(1, FORMAT, 0, 1) == blocks, "{way}");
        assert!(!server.path("link.img.nvreach").exists());
    }
}

#[test]
fn one_that_is_made_through_a_link_lies_beside_the_image_and_a_second_is_refused() {
    let dir = TempDir::new().unwrap();
    symlink("disk.img", dir.path().join("link.img")).unwrap();
    let linked = zoned().replace("disk.img", "link.img");
    let mut server = Server::start_in(dir, &linked, &[]);
    server.kill();
    sh(&server, "cp disk.img.nvreach link.img.nvreach");
    assert_refused(&server, &linked, "it has two state files");
    assert_refused(&server, &zoned().replace("file =", "state_file = 'new'\nfile ="), "not what state_file names");
    sh(&server, "rm link.img.nvreach; mkdir d; ln disk.img hard.img; mv disk.img disk.img.nvreach d");
    assert!(refused(&server.dir, &image("").replace("disk.img", "hard.img")).contains("another of its hard links"));
}

#[test]
fn a_copy_of_both_files_may_take_their_place() {
    let (mut server, blocks) = written(1);
    sh(&server, "mkdir moved; mv disk.img* moved; cp moved/* .");
    assert_whole(&mut restart_with(&mut server, &zoned().replace("disk.img", "moved/disk.img")), &blocks);
    assert_whole(&mut restart_with(&mut server, &zoned()), &blocks);
}

#[test]
fn format_nvm_makes_it_beside_the_image_that_is_open_and_removes_one_that_was_left_half_made() {
    let dir = TempDir::new().unwrap();
    symlink("disk.img", dir.path().join("link.img")).unwrap();
    fs::write(dir.path().join(format!(".nvreach-{:08x}", crc(32, STATE.as_bytes()))), "half").unwrap();
    let server = Server::start_in(dir, &image("").replace("disk.img", "link.img"), &[]);
    let mut host = connect(&server);
    sh(&server, "ln -sfn other.img link.img");
    assert_eq!(host.run(0, cmd(0x80, 1).dw(10, 1)).status, 0);
    sh(&server, "ls disk.img.nvreach; ! ls .nvreach*");
}

#[test]
fn a_block_that_is_changed_under_the_server_is_not_served_with_its_old_metadata() {
    for (is_written, is_read) in [(true, true), (true, false), (false, false)] {
        let (mut server, mut host) = start(&image(&FORMAT.keys()), &[]);
        put(&mut host, 5, 1);
        // A time of change has the grain of the kernel's tick.
        let (image, now) =
            (File::options().write(true).open(server.path("disk.img")).unwrap(), std::time::SystemTime::now());
        eventually("a later change", || {
            image.write_all_at(b"foreign", 5 * 512).unwrap();
            (image.metadata().unwrap().modified().unwrap() > now).then_some(())
        });
        if is_written {
            put(&mut host, 6, 2);
        }
        if is_read {
            assert_eq!((host.get(cmd(READ, 1).blocks(4, 3), FORMAT), host.failed_block()), (Err(0x281), 5));
        }
        assert_eq!(server.stop(Signal::TERM), Some(0));
        assert_refused(&server, &self::image(&FORMAT.keys()), "block 5 is not what was last written");
    }
}

#[test]
fn after_a_clean_end_the_next_server_does_not_read_the_image() {
    let bytes_read = |server: &Server| {
        let counts = fs::read_to_string(format!("/proc/{}/io", server.child.id())).unwrap();
        counts.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap()
    };
    let (mut server, mut host) = start(&topology("block_status = true", &[namespace(1, "16M", MEDIA[1])]), &[]);
    (0..128).for_each(|nth| host.write(1, nth * 256, &[1; 128 << 10]));
    server.restart();
    assert!(bytes_read(&server) > 16 << 20);
    server.stop(Signal::TERM);
    server.restart();
    assert!(bytes_read(&server) < 4 << 20);
}

#[test]
fn a_plain_format_lasts_as_long_as_the_data() {
    let (mut server, mut host) = start(&image(""), &[]);
    let large = format(4096, 0, 0, 16, 0);
    let blocks = large.blocks(1, 1, Tags::default());
    assert_eq!(host.run(0, cmd(0x80, 1).dw(10, 1)).status, 0);
    assert_eq!(host.put(cmd(WRITE, 1).blocks(3, 1).flags(FUA), large, &blocks).status, 0);
    for keys in ["", "block_size = 4096", "read_only = true"] {
        let mut host = restart_with(&mut server, &image(keys));
        assert!(host.identify(0x00, 1, 0).unwrap()[26] == 1 && host.stored(1, large, 3, 1) == blocks, "{keys}");
    }
    server.kill();
    sh(&server, "echo changed | dd of=disk.img conv=notrunc");
    assert_refused(&server, &image(""), "Format NVM had left it as 4096");
}

#[test]
fn a_block_stays_uncorrectable_though_the_key_is_dropped() {
    let (mut server, mut host) = start_one("block_status = true", MEDIA[1]);
    assert_eq!(host.status(cmd(WRITE_UNCORRECTABLE, 1).blocks(3, 1)), 0);
    let mut host = restart_with(&mut server, &image(""));
    let statuses = |host: &mut Host| {
        let [read, compare] = [READ, COMPARE].map(|opcode| host.send(1, cmd(opcode, 1).blocks(3, 1), &[0; 512]).status);
        [read, compare, host.status(verify(1, 3, 1)), host.copy(1, 9, 0, &[blocks(0, 3, 1)]).status]
    };
    assert_eq!(statuses(&mut host), [0x281; 4]);
    host.write(1, 3, &[0; 512]);
    assert_eq!(statuses(&mut host), [0; 4]);
}
