//! Fairness between queues, and what the threads do when idle.

use crate::support::*;
use std::fs::read_to_string;
use std::path::{Path, PathBuf};
use std::time::Duration;

/// How often a thread has gone to sleep, and the clock ticks that it has run for.
fn activity(task: &Path) -> Option<(u64, u64)> {
    let (status, stat) = (read_to_string(task.join("status")).ok()?, read_to_string(task.join("stat")).ok()?);
    let sleeps = status.lines().find_map(|it| it.strip_prefix("voluntary_ctxt_switches:"))?.trim().parse().ok()?;
    let times = stat.rsplit_once(") ")?.1.split(' ').skip(11).take(2);
    Some((sleeps, times.map(|it| it.parse::<u64>().unwrap()).sum()))
}

fn poller(server: &Server) -> PathBuf {
    let is_poller = |task: &Path| read_to_string(task.join("comm")).is_ok_and(|it| it.starts_with("poller"));
    proc_entries(server, "task").into_iter().find(|it| is_poller(it)).unwrap()
}

/// Waits for a stretch of time in which no thread of the server runs.
fn wait_for_silence(server: &Server) {
    let all = || proc_entries(server, "task").iter().map(|it| activity(it)).collect::<Vec<_>>();
    eventually("the server to stay asleep", || {
        let before = all();
        std::thread::sleep(Duration::from_millis(500));
        (all() == before && before.iter().all(Option::is_some)).then_some(())
    });
}

#[test]
fn an_idle_server_with_trapped_doorbells_never_wakes() {
    let (server, mut host) = start(RAM, TRAPPED);
    let shadow = Shadow::configure(&mut host);
    host.create_queues(2, 8);
    host.submit(0, cmd(0x0c, 0));
    for _ in 0..2 {
        wait_for_silence(&server);
        let tail = host.place(2, flush());
        shadow.ring(&mut host, 4, tail);
        assert_eq!(shadow.next(&mut host, 2).status, 0);
    }
}

#[test]
fn an_idle_server_with_mapped_doorbells_naps_and_still_sees_them() {
    let (server, mut host) = start(RAM, &[]);
    assert_works(&mut host);
    let poller = poller(&server);
    let before = activity(&poller).unwrap();
    eventually("twenty naps", || activity(&poller).filter(|it| it.0 >= before.0 + 20));
    assert_works(&mut host);
}

#[test]
fn a_spinning_server_sleeps_only_while_disabled() {
    let (server, mut host) = start(RAM, &["--idle", "spin"]);
    let poller = poller(&server);
    eventually("a stretch of running with no sleep", || {
        let before = activity(&poller).unwrap();
        let after = eventually("the thread to run", || activity(&poller).filter(|it| it.1 >= before.1 + 5));
        (after.0 == before.0).then_some(())
    });
    assert_works(&mut host);
    host.disable();
    wait_for_silence(&server);
}

/// The queue never runs dry, however slow this test is: each of its reads lands on the queue's own
/// shadow doorbells, and so submits another.
#[test]
fn a_saturated_queue_starves_neither_another_nor_the_admin_queue() {
    let (server, mut host) = start(RAM, TRAPPED);
    let shadow = Shadow::configure(&mut host);
    host.create_queues(2, 64);
    let (list, scratch) = (host.memory.alloc(4096), host.memory.alloc(4096));
    host.memory
        .write(list, &dwords([descriptor(0, shadow.values + 16, 8), descriptor(0, scratch, 504)].as_flattened()));
    let blocks: Vec<u8> = (0..64).flat_map(|it| dwords(&[(it + 33) % 64, it]).repeat(64)).collect();
    host.write(1, 0, &blocks);
    (0..64).for_each(|it| _ = host.place(2, with_cid(with_sgl(read(it.into(), 1), descriptor(0x30, list, 32)), it)));
    shadow.ring(&mut host, 4, 32);

    let reads = |host: &mut Host| u64_at(&host.log(0x02, 512).unwrap(), 64);
    let assert_busy = |host: &mut Host| {
        let before = reads(host);
        eventually("the queue to go round", || (reads(host) > before + 256).then_some(()));
    };
    assert_busy(&mut host);
    host.create_queues(3, 8);
    assert_eq!([1, 3].map(|queue| host.run(queue, flush()).status), [0; 2]);
    assert_busy(&mut host);
    assert_eq!(host.run(0, cmd(0x00, 0).dw(10, 2)).status, 0);
    assert_eq!(server.check_count("bad-doorbell"), 0);
}

/// Round robin (Base §3.4.4.1) holds when it is room for completions that is scarce.
#[test]
fn queues_take_turns_at_a_full_completion_queue() {
    let (_server, mut host) = start(RAM, TRAPPED);
    host.create_cq(2, 2, None);
    for sq in 2..=4 {
        host.create_sq(sq, 64, 2);
        (0..40).for_each(|cid| _ = host.place(sq, with_cid(flush(), cid)));
        host.doorbell(2 * sq, 40);
    }
    let slowly = |_| {
        std::thread::sleep(Duration::from_millis(5));
        next(&mut host, 2).sq
    };
    let order: Vec<u16> = (0..40).map(slowly).collect();
    assert!((2..=4).all(|sq| order.contains(&sq)), "{order:?}");
}
