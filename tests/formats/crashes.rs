//! An image and its state file stay in step when the server is killed, when the disk is full, and when a sync fails.

use crate::support::*;
use seccomp::{Held, holding};

const FORMAT: Format = format(512, 16, 1, 16, 0);

fn image(keys: &str) -> String {
    topology("block_status = true", &[namespace(1, "1M", &format!("{}\nfile = 'disk.img'\n{keys}", FORMAT.keys()))])
}

fn write(host: &mut Host, first: u64, blocks: &[Block]) -> Cmd {
    host.with_blocks(cmd(WRITE, 1).blocks(first, blocks.len() as u32), FORMAT, blocks)
}

/// Starts a server again on files that it has made, with each call of that kind held up.
fn hold(server: &mut Server, call: libc::c_long) -> (Held, Host) {
    let (held, ()) = holding(call, || server.restart());
    (held, connect(server))
}

/// Kills the server at each of its writes to either file in turn, until the command completes first. `judge` is
/// given the server that starts next, and says whether the command has taken effect.
fn kill_at_every_step(
    topology: &str,
    before: fn(&mut Host),
    command: fn(&mut Host) -> Cmd,
    judge: fn(&mut Host) -> bool,
) {
    let mut outcomes = Vec::new();
    for call in [libc::SYS_pwrite64, libc::SYS_pwritev, libc::SYS_fallocate] {
        for passed in 0.. {
            let (mut server, mut host) = start(topology, &[]);
            before(&mut host);
            let (held, mut host) = hold(&mut server, call);
            let command = command(&mut host);
            host.submit(1, command);
            let mut calls = 0;
            let completed = eventually("a call or the completion", || {
                if host.poll(1).is_some() {
                    return Some(true);
                }
                let call = held.waiting()?;
                calls += 1;
                (calls <= passed).then(|| held.answer(call, None)).is_none().then_some(false)
            });
            outcomes.push(judge(&mut restart(&mut server)));
            if completed {
                assert_eq!(outcomes.last(), Some(&true), "a completed command is there");
                break;
            }
        }
    }
    assert!(outcomes.contains(&false) && outcomes.iter().filter(|it| **it).count() > 3, "{outcomes:?}");
}

fn old() -> Vec<Block> {
    FORMAT.blocks(1, 24, Tags::default())
}

fn write_old(host: &mut Host) {
    let command = write(host, 0, &old());
    assert_eq!(host.status(command), 0);
}

fn old_or(host: &mut Host, new: Vec<Block>) -> bool {
    let found = host.stored(1, FORMAT, 0, 24);
    assert!(found == new || found == old(), "the blocks are torn, or parted from their metadata");
    found == new
}

#[test]
fn a_write_is_there_whole_or_not_at_all() {
    fn new() -> Vec<Block> {
        FORMAT.blocks(2, 24, Tags::default())
    }
    kill_at_every_step(&image(""), write_old, |host| write(host, 0, &new()), |host| old_or(host, new()));
}

#[test]
fn so_is_a_deallocation() {
    let deallocate = |_: &mut Host| cmd(WRITE_ZEROES, 1).blocks(0, 24).flags(DEAC);
    kill_at_every_step(&image(""), write_old, deallocate, |host| old_or(host, vec![FORMAT.unwritten(); 24]));
}

#[test]
fn no_data_is_ever_past_a_write_pointer() {
    let zoned = image("kind = 'zoned'\nzone_size = '64K'");
    fn is_written(host: &mut Host) -> bool {
        let is_written = !old_or(host, vec![FORMAT.unwritten(); 24]);
        assert!(!is_written || host.zone_at(1, 0) == (CLOSED, 24));
        is_written
    }
    kill_at_every_step(&zoned, |_| {}, |host| write(host, 0, &old()), is_written);
    kill_at_every_step(&zoned, write_old, |_| cmd(0x79, 1).dw(13, RESET), |host| !is_written(host));
}

#[test]
fn a_full_disk_changes_neither_the_blocks_nor_the_pointer() {
    for failing in 0..2 {
        let (mut server, mut host) = start(&image("kind = 'zoned'\nzone_size = '64K'"), &[]);
        write_old(&mut host);
        let (held, mut host) = hold(&mut server, libc::SYS_fallocate);
        let command = write(&mut host, 24, &old());
        let cid = host.submit(1, command);
        for nth in 0..=failing {
            held.answer(held.next().unwrap(), (nth == failing).then_some(libc::ENOSPC));
        }
        assert_eq!((host.wait(1, cid).status, host.zone_at(1, 0)), (0x081, (CLOSED, 24)));
        let mut host = restart(&mut server);
        assert!(host.zone_at(1, 0) == (CLOSED, 24) && host.stored(1, FORMAT, 24, 1) == [FORMAT.unwritten()]);
    }
}

/// The second sync is the state file's.
#[test]
fn whatever_promises_durability_syncs_both_files_and_fails_if_either_does() {
    let promises: [fn(&mut Host) -> u16; 6] = [
        |host| host.status(cmd(FLUSH, 1)),
        |host| host.status(cmd(FLUSH, !0)),
        |host| host.send(1, cmd(APPEND, 1).flags(FUA | PIREMAP).qw(4, METADATA), &[1; 512]).status,
        |host| host.status(cmd(WRITE_ZEROES, 1).flags(FUA)),
        |host| host.set_feature(0x06, 0).status,
        |host| if host.shut_down() == 9 { 0 } else { 0x280 },
    ];
    for (nth, promise) in promises.into_iter().enumerate() {
        let zoned = image("kind = 'zoned'\nzone_size = '64K'");
        let (held, (_server, mut host)) = holding(libc::SYS_fdatasync, || start(&zoned, &[]));
        std::thread::spawn(move || {
            [None, Some(libc::EIO)].map(|errno| held.next().map(|call| held.answer(call, errno)))
        });
        assert_eq!(promise(&mut host), 0x280, "promise {nth}");
    }
}

#[test]
fn with_the_cache_off_managing_a_zone_and_marking_a_block_are_synced() {
    for command in [cmd(0x79, 1).dw(13, FINISH), cmd(WRITE_UNCORRECTABLE, 1)] {
        let zoned = image("kind = 'zoned'\nzone_size = '64K'");
        let (held, (_server, mut host)) = holding(libc::SYS_fdatasync, || start(&zoned, &[]));
        std::thread::spawn(move || {
            [None, None, Some(libc::EIO)].map(|errno| held.next().map(|call| held.answer(call, errno)))
        });
        assert_eq!([host.set_feature(0x06, 0).status, host.status(command)], [0, 0x280]);
    }
}
