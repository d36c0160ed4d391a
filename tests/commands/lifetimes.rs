//! Work must not outlast its command, its queue, its namespace or its client.

use crate::support::*;
use seccomp::holding;
use std::fs::File;
use std::os::unix::fs::FileExt;

/// 1 is an image that c0 and c1 share, and 2 is in memory. 3 is c1's own image.
const TOPOLOGY: &str = "
subsystem.copy_formats = 'always'
namespace = [
    { id = 1, group = 1, block_size = 4096, size = '256MiB', file = 'disk.img' },
    { id = 2, group = 1, block_size = 4096, size = '64MiB' },
    { id = 3, group = 1, block_size = 4096, size = '1MiB', file = 'other.img' },
]
association = [{ id = 1, groups = [1], characteristics = 'reachable' }]
controller = [{ name = 'c0', namespaces = [1, 2] }, { name = 'c1', namespaces = [1, 3] }]
";

/// Fills queues 2 to `last` with the command, and returns when some of it has been taken.
fn flood(host: &mut Host, last: u16, command: Cmd) {
    for queue in 2..=last {
        host.create_queues(queue, 256);
        for _ in 0..128 {
            host.submit(queue, command);
        }
    }
    assert_eq!(host.status(cmd(FLUSH, 2)), 0);
}

fn is_locked(server: &Server) -> bool {
    File::open(server.path("disk.img")).unwrap().try_lock().is_err()
}

/// It asks for 2 TiB of reading each time, which no machine does within the tests' patience.
#[test]
fn verifies_end_with_their_commands_and_hold_up_no_other_controller() {
    let endings: [fn(&Server, &mut Host); 4] = [
        |_, host| host.disable(),
        |_, host| host.client.stream.shutdown(std::net::Shutdown::Both).unwrap(),
        |_, host| (2..=64).for_each(|queue| assert_eq!(host.run(0, delete_sq(queue)).status, 0)),
        |server, _| _ = server.ctl(json!({"verb": "detach", "nsid": 1, "controller": "c0"})),
    ];
    let run = |end: fn(&Server, &mut Host)| {
        let (server, mut host) = start(TOPOLOGY, &[]);
        flood(&mut host, 64, verify(1, 0, 65_536));
        eventually("the work to start", || (server.threads_named("long") > 0).then_some(()));
        let mut other = Host::ready(&server, "c1");
        assert_eq!([1, 3].map(|nsid| other.status(cmd(WRITE_ZEROES, nsid).blocks(0, 256))), [0, 0]);
        other.reset();
        end(&server, &mut host);
        eventually("the work to end", || (server.threads_named("long") == 0).then_some(()));
    };
    std::thread::scope(|scope| endings.map(|end| scope.spawn(move || run(end))).map(|thread| thread.join().unwrap()));
}

#[test]
fn a_shutdown_aborts_long_commands_rather_than_wait_for_them() {
    let (_server, mut host) = start(TOPOLOGY, &[]);
    flood(&mut host, 64, verify(1, 0, 65_536));
    assert_eq!(host.shut_down(), 9);
    let done: Vec<_> = std::iter::from_fn(|| (2..=64).find_map(|queue| host.poll(queue))).collect();
    assert!(done.iter().all(|done| [0, 0x005].contains(&done.status) && !done.dnr));
    assert!(done.iter().any(|done| done.status == 0x005));
}

#[test]
fn abort_ends_a_long_command_that_runs_and_one_that_waits_its_turn() {
    let (held, (_server, mut host)) = holding(libc::SYS_preadv, || start(TOPOLOGY, &[]));
    let (running, call) = (host.submit(1, verify(1, 0, 65_536)), held.next().unwrap());
    let waiting = (0..100).map(|_| host.submit(1, verify(1, 0, 65_536))).last().unwrap();
    for cid in [waiting, running] {
        assert_eq!(host.run(0, abort(1, cid)).status, 0);
    }
    assert_eq!(host.wait(1, waiting).status, 0x007);
    held.answer(call, None);
    assert_eq!(host.wait(1, running).status, 0x007);
}

#[test]
fn nothing_touches_an_image_once_its_namespace_is_deleted() {
    let deletions: [fn(&Server, &mut Host); 2] = [
        |server, _| _ = server.ctl(json!({"verb": "delete", "nsid": 1})),
        |_, host| assert_eq!(host.run(0, cmd(0x0d, 1).dw(10, 1)).status, 0),
    ];
    let copy = |source| (cmd(0x19, 1).dw(12, 2 << 8), blocks(source, 2048, 2048));
    let writers = [
        copy(1),
        copy(2),
        (cmd(WRITE_ZEROES, 1).blocks(0, 65_536), vec![]),
        (cmd(WRITE, 1).blocks(0, 32), vec![1; 128 << 10]),
    ];
    for (flags, delete) in ENGINES.into_iter().zip(deletions) {
        for (command, data) in &writers {
            let (server, mut host) = start(TOPOLOGY, &flags);
            let command = host.with_data(*command, data);
            flood(&mut host, 4, command);
            delete(&server, &mut host);
            let (file, mine) = (File::options().write(true).open(server.path("disk.img")).unwrap(), [7; 4096]);
            // A disk that is busy for seconds may keep the lock a little longer.
            eventually("the lock", || file.try_lock().ok());
            file.write_all_at(&mine, 0).unwrap();
            for queue in (2..=4).cycle().take(3 * 128) {
                let status = eventually("a completion", || host.poll(queue)).status;
                assert!([0, 0x002].contains(&status), "{status:#x}");
            }
            let mut found = [0; 4096];
            File::open(server.path("disk.img")).unwrap().read_exact_at(&mut found, 0).unwrap();
            assert!(found == mine, "{command:x?}");
        }
    }
}

#[test]
fn a_copy_stops_when_its_source_or_its_destination_is_taken_away() {
    for (verb, nsid, fua) in
        [("detach", 1, 0), ("detach", 2, 0), ("detach", 2, FUA), ("delete", 2, 0), ("delete", 2, FUA)]
    {
        let (held, (server, mut host)) = holding(libc::SYS_pwritev, || start(TOPOLOGY, &[]));
        let ranges = [blocks(2, 0, 1), blocks(2, 0, 16_384)].concat();
        let copy = host.submit(1, host.with_data(cmd(0x19, 1).dw(12, fua | 2 << 8 | 1), &ranges));
        let call = held.next().unwrap();
        let mut request = json!({"verb": verb, "nsid": nsid, "controller": "c0"});
        request.as_object_mut().unwrap().retain(|key, _| key != "controller" || verb == "detach");
        server.ctl(request);
        assert_eq!(host.status(verify(nsid, 0, 1)), 0x002);
        held.answer(call, None);
        let done = host.wait(1, copy);
        assert_eq!((done.status, done.result), (0x002, 1), "{verb} {nsid}");
    }
}

#[test]
fn a_write_that_hangs_keeps_its_lock_and_its_controllers_reset_waiting_and_nothing_else() {
    let (held, (server, mut host)) = holding(libc::SYS_pwritev, || start(TOPOLOGY, &ENGINES[1]));
    host.submit(1, host.with_data(cmd(WRITE, 1), &[7; 4096]));
    let call = held.next().unwrap();
    host.client.send(10, 0, &[qwords(&[0x14]), dwords(&[BAR0, 4, 0])].concat(), &[]);

    let mut other = Host::ready(&server, "c1");
    assert_eq!(other.fetch(1, cmd(READ, 1).qw(10, 1), 4096), Ok(vec![0; 4096]));
    // These wait for the block, and have not begun.
    for _ in 0..10 {
        other.submit(1, other.with_data(cmd(READ, 1), &[]));
    }
    assert_eq!(other.fetch(1, cmd(READ, 3), 4096), Ok(vec![0; 4096]));
    other.reset();
    server.ctl(json!({"verb": "delete", "nsid": 1}));
    assert!(is_locked(&server));
    assert_eq!(rustix::io::ioctl_fionread(&host.client.stream), Ok(0), "the reset was answered");

    held.answer(call, None);
    assert_eq!(host.client.receive().unwrap().errno, 0);
    eventually("the lock to go", || (!is_locked(&server)).then_some(()));
}
