//! AWUN = 0 promises that a write of one block is seen whole or not at all (NVM §2.1.4.2).

use crate::support::*;
use seccomp::holding;

/// Namespace 1 with these keys, 2 in memory, and memory namespace 3.
fn topology(keys: &str) -> String {
    format!(
        "subsystem.copy_formats = 'always'
        association = [{{ id = 1, groups = [1], characteristics = 'reachable' }}]
        namespace = [
            {{ id = 1, group = 1, block_size = 4096, size = '1M' {keys} }},
            {{ id = 2, group = 1, block_size = 4096, size = '1M' }},
            {{ id = 3, group = 1, kind = 'memory', size = '1M' }},
        ]"
    )
}

/// Two queues write block 0, each in its way, while a third reads it.
fn race(keys: &str, flags: &[&str], second: fn(&mut Host) -> Cmd) {
    const DEPTH: u64 = 60;
    let (_server, mut host) = start(&topology(keys), flags);
    (2..=3).for_each(|queue| host.create_queues(queue, 256));
    let (ones, read) = (host.memory.alloc(4096), host.memory.alloc(4096 * DEPTH as usize));
    host.memory.write(ones, &[1; 4096]);
    let writes = [cmd(WRITE, 1).qw(6, ones), second(&mut host)];
    for _ in 0..40 {
        for nth in 0..DEPTH {
            for (queue, command) in (1..).zip([writes[0], writes[1], cmd(READ, 1).qw(6, read + 4096 * nth)]) {
                host.place(queue, command.dw(0, command.0[0] | (nth as u32) << 16));
            }
        }
        for queue in 1..=3 {
            host.doorbell(2 * queue, host.sqs[&queue].position);
        }
        for queue in (1..=3).cycle().take(3 * DEPTH as usize) {
            assert_eq!(eventually("a completion", || host.poll(queue)).status, 0);
        }
        for block in host.memory.read(read, 4096 * DEPTH as usize).chunks(4096) {
            assert!(block.iter().all(|byte| *byte == block[0]), "a torn block: {keys} {flags:?} {:x?}", writes[1]);
        }
    }
}

#[test]
fn a_block_is_never_seen_in_parts() {
    let others: [fn(&mut Host) -> Cmd; 5] = [
        |host| host.with_data(cmd(WRITE, 1), &[2; 4096]),
        |_| cmd(WRITE_ZEROES, 1),
        // Long enough to go to a worker.
        |host| {
            assert_eq!(host.send(1, cmd(WRITE, 2), &[3; 4096]).status, 0);
            host.with_data(cmd(0x19, 1).dw(12, 2 << 8), &blocks(2, 0, 65))
        },
        |_| cmd(WRITE_ZEROES, 1).blocks(0, 65),
        // One block, gathered from 64 ranges.
        |host| {
            host.write_memory(3, 0, &[4; 64]);
            host.with_data(cmd(0x19, 1).dw(12, 4 << 8 | 63), &bytes(3, 0, 64).repeat(64))
        },
    ];
    for second in others {
        for threads in ["1", "3"] {
            race("", &["--threads", threads], second);
        }
        for engine in ENGINES {
            race(", file = 'disk.img'", &[&engine[..], &["--threads", "2"]].concat(), second);
        }
    }
}

#[test]
fn a_read_waits_for_a_write_of_its_block_and_for_no_other() {
    let image = topology(", file = 'disk.img'");
    let (held, (_server, mut host)) = holding(libc::SYS_pwritev, || start(&image, &ENGINES[1]));
    let (ones, buffer) = (host.memory.alloc(4096), host.memory.alloc(8192));
    host.memory.write(ones, &[1; 4096]);
    let (write, call) = (host.submit(1, cmd(WRITE, 1).qw(6, ones)), held.next().unwrap());
    let read = host.submit(1, cmd(READ, 1).qw(6, buffer));
    assert_eq!(host.status(cmd(READ, 1).qw(10, 1).qw(6, buffer + 4096)), 0);
    held.answer(call, None);
    assert_eq!([write, read].map(|cid| host.wait(1, cid).status), [0, 0]);
    assert!(host.memory.read(buffer, 4096) == [1; 4096]);
}

/// AWUPF = 0 promises the same of a write that fails (NVM §2.1.4.3).
#[test]
fn a_copy_from_memory_that_fails_leaves_whole_blocks_and_names_the_first_range_not_in_them() {
    for keys in ["", ", file = 'disk.img'"] {
        let (server, mut host) = start(&topology(keys), &[]);
        let data = pattern(1, 8192);
        host.write_memory(3, 0, &data);
        let ranges =
            [bytes(3, 0, 0), bytes(3, 0, 1000), bytes(3, 1000, 4000), bytes(3, 5000, 192), bytes(3, 5192, 3000)];
        for (at_range, result, written) in [(1, 0, 0), (2, 0, 0), (3, 2, 4096), (4, 2, 4096)] {
            add_fault(&server, json!({"opcode": "copy", "status": 0x280, "at_range": at_range, "count": 1}));
            assert_eq!(host.copy(1, 0, 4, &ranges).result, result);
            let found = host.fetch(1, cmd(READ, 1).blocks(0, 2), 8192).unwrap();
            assert!(found[..written] == data[..written] && found[written..].iter().all(|byte| *byte == 0));
        }
        assert_eq!(host.copy(1, 0, 4, &ranges).status, 0);
        assert!(host.fetch(1, cmd(READ, 1).blocks(0, 2), 8192).unwrap() == data);
    }
}
