//! A guest can make the server take about twice the memory that it has written, and no more.

use crate::support::*;

/// How many MiB the server has grown by when `work` is done, and the huge pages have been handed out.
fn growth(topology: &str, work: impl FnOnce(&Server, &mut Host)) -> u64 {
    let (server, mut host) = start(topology, &[]);
    let before = server.kibibytes("RssAnon");
    work(&server, &mut host);
    eventually("the huge pages", || (server.threads_named("huge-pages") == 0).then_some(()));
    server.kibibytes("RssAnon").saturating_sub(before) >> 10
}

#[test]
fn small_namespaces_stay_small_however_often_they_are_written() {
    let grown = growth("subsystem.capacity = '8MiB'", |server, host| {
        for nsid in 1..=64 {
            server.ctl(json!({"verb": "create", "nsid": nsid, "group": 1, "size": 4096}));
            server.ctl(json!({"verb": "attach", "nsid": nsid, "controller": "c0"}));
            let write = host.with_data(cmd(WRITE, nsid).blocks(0, 8), &[7; 4096]);
            for _ in 0..2 {
                let last = (0..130).map(|_| host.submit(1, write)).last().unwrap();
                assert_eq!(host.wait(1, last).status, 0);
            }
        }
    });
    assert!(grown < 8, "{grown} MiB");
}

#[test]
fn rewriting_deallocating_and_zeroing_earn_no_memory() {
    let grown = growth("[[namespace]]\nid = 1\ngroup = 1\nsize = '1GiB'", |_, host| {
        let data = [7; 128 << 10];
        for chunk in (0..32).map(|nth| 4096 * nth) {
            for piece in (0..12).map(|nth| chunk + 256 * nth) {
                host.write(1, piece, &data);
                assert_eq!(host.deallocate(1, &[(piece, 256)]), 0);
            }
            (0..12).for_each(|_| host.write(1, chunk, &data));
            let slivers: Vec<_> = (256..512).map(|page| (chunk + 8 * page, 1)).collect();
            assert_eq!(host.deallocate(1, &slivers), 0);
        }
    });
    assert!(grown < 12, "{grown} MiB for 4 MiB of data");
}

#[test]
fn a_deleted_namespace_gives_its_memory_back() {
    let (server, mut host) = start("[[namespace]]\nid = 1\ngroup = 1\nsize = '32MiB'", &[]);
    let before = server.kibibytes("RssAnon");
    (0..256).for_each(|piece| host.write(1, 256 * piece, &[7; 128 << 10]));
    assert!(server.kibibytes("RssAnon") > before + (30 << 10));
    assert_eq!(host.run(0, cmd(0x0d, 1).dw(10, 1)).status, 0);
    eventually("the memory", || (server.kibibytes("RssAnon") < before + (4 << 10)).then_some(()));
}

/// Each Execute Program holds a copy of its data, and these would hold 2 GiB.
#[test]
fn commands_that_wait_their_turn_do_so_in_guest_memory() {
    let (server, mut host) = start(&COMPUTATIONAL.replace("[subsystem]", "[subsystem]\nmax_transfer = '2MiB'"), &[]);
    let data = [range(10, 0, 64 << 20), vec![0; (2 << 20) - 32]].concat();
    let checksum = host.with_data(execute(20, 0, 0).dw(3, 1).dw(4, 2 << 20), &data);
    for queue in 2..=9 {
        host.create_queues(queue, 256);
        for _ in 0..128 {
            host.submit(queue, checksum);
        }
    }
    for _ in 0..20 {
        assert_eq!(eventually("a completion", || (2..=9).find_map(|queue| host.poll(queue))).status, 0);
    }
    assert!(server.kibibytes("VmHWM") < 200 << 10, "{} KiB", server.kibibytes("VmHWM"));
}

#[test]
fn queues_take_turns_at_the_room_for_running_commands() {
    let image = "subsystem.max_transfer = '2MiB'\n[[namespace]]\nid = 1\ngroup = 1\nsize = '2MiB'\nfile = 'disk.img'";
    let (held, (_server, mut host)) = seccomp::holding(libc::SYS_preadv, || start(image, &ENGINES[1]));
    let read = host.with_data(cmd(READ, 1).blocks(0, 4096), &vec![0; 2 << 20]);
    host.create_queues(2, 8);
    for _ in 0..250 {
        host.submit(1, read);
    }
    let mut calls = std::iter::from_fn(|| held.next());
    let first = calls.next();
    host.submit(2, cmd(0xff, 1));
    for (nth, call) in first.into_iter().chain(calls).enumerate() {
        held.answer(call, None);
        eventually("a read", || host.poll(1));
        if host.poll(2).is_some() {
            break;
        }
        assert!(nth < 100, "queue 2 is passed over");
    }
}
