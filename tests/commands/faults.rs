//! Fault rules: what they match, when they fire and what they do.

use crate::support::*;
use std::time::{Duration, Instant};

fn clear(server: &Server) {
    server.ctl(json!({"verb": "fault-clear"}));
}

#[test]
fn a_rule_matches_only_what_it_names() {
    let (server, mut host) = start(COMPUTATIONAL, &[]);
    let (identify, dataset, copy) = (cmd(0x06, 0).dw(10, 1), cmd(0x09, 30).dw(11, 4), cmd(0x19, 30).qw(10, 200));
    let commands = [
        ('a', 1, cmd(READ, 30).blocks(10, 4), vec![]),
        ('b', 1, cmd(READ, 31).blocks(20, 1), vec![]),
        ('c', 1, cmd(WRITE, 30).blocks(14, 1), vec![]),
        ('d', 1, cmd(FLUSH, 30), vec![]),
        ('e', 1, dataset, [dwords(&[0, 5]), qwords(&[50])].concat()),
        ('f', 1, copy, blocks(0, 100, 2)),
        ('g', 1, memory(0x02, 10, 12, 4), vec![]),
        ('h', 0, identify, vec![]),
        ('i', 0, get_log(0x1a, 512), vec![]),
        ('j', 0, get_log(0x02, 512), vec![]),
    ];
    for (mut rule, expected) in [
        (json!({}), "abcdefg"),
        (json!({"admin": true}), "hij"),
        (json!({"opcode": "read"}), "ab"),
        (json!({"opcode": "Memory_Read"}), "g"),
        (json!({"opcode": 2}), "abg"),
        (json!({"opcode": "0x02", "admin": true}), "ij"),
        (json!({"opcode": "identify"}), "h"),
        (json!({"log": 0x1a}), "i"),
        (json!({"nsid": 31}), "b"),
        (json!({"lba": "0..9"}), ""),
        (json!({"lba": "0..10"}), "a"),
        (json!({"lba": 12}), "a"),
        (json!({"lba": "13..20"}), "abc"),
        (json!({"lba": "13..20", "nsid": 30, "opcode": "read"}), "a"),
        (json!({"lba": "54..99"}), "e"),
        (json!({"lba": "55..99"}), ""),
        (json!({"lba": 101}), "f"),
        (json!({"lba": 201}), "f"),
        (json!({"lba": "202..0xffffffffffffffff"}), ""),
    ] {
        rule["status"] = 0x281.into();
        add_fault(&server, rule.clone());
        let hit = commands.iter().filter(|(_, queue, command, data)| {
            let status = host.send(*queue, *command, data).status;
            assert!([0, 0x281].contains(&status), "{command:?} gave {status:#x}");
            status != 0
        });
        assert_eq!(hit.map(|it| it.0).collect::<String>(), expected, "{rule}");
        clear(&server);
    }
}

#[test]
fn a_rule_from_the_topology_can_name_a_controller() {
    let topology = "namespace = [{ id = 1, group = 1, size = '1M' }]\ncontroller = [{ name = 'c0' }, { name = 'c1' }]
        [[fault]]\ncontroller = 'c1'\nopcode = 'verify'\nlba = '4..7'\nafter = 1\ncount = 1\nstatus = 0x281";
    let (server, mut first) = start(topology, &[]);
    let mut second = Host::ready(&server, "c1");
    assert_eq!([0; 3].map(|_| first.status(verify(1, 4, 1))), [0; 3]);
    assert_eq!([4, 8, 7, 7].map(|block| second.status(verify(1, block, 1))), [0, 0, 0x281, 0]);
}

#[test]
fn after_and_count_pick_the_turns_and_rules_are_listed_and_cleared() {
    let (server, mut host) = start(BASIC, &[]);
    let list = || server.ctl(json!({"verb": "fault-list"}))["faults"].clone();
    let rule = json!({"nsid": 30, "after": 2, "count": 3, "status": 0x281});
    let id = add_fault(&server, rule.clone());
    assert_eq!([0; 7].map(|_| host.status(verify(30, 0, 1))), [0, 0, 0x281, 0x281, 0x281, 0, 0]);
    // Other changes leave its tally alone.
    let second = add_fault(&server, json!({"status": 0x4006}));
    add_fault(&server, json!({"status": 0x280}));
    assert_eq!(list()[0], json!({"id": id, "rule": rule, "matched": 7, "fired": 3}));

    let done = host.run(1, verify(30, 0, 1));
    assert_eq!((done.status, done.dnr), (0x006, true));
    server.ctl(json!({"verb": "fault-clear", "id": second}));
    assert_eq!(server.ask(json!({"verb": "fault-clear", "id": second}))["ok"], false);
    let done = host.send(1, cmd(WRITE, 30), &[1; 512]);
    assert_eq!((done.status, done.dnr), (0x280, false));
    clear(&server);
    assert_eq!((list(), host.read(30, 0, 512)), (json!([]), vec![0; 512]));
}

#[test]
fn a_seed_picks_the_same_commands_again() {
    let failures = |probability: f64, seed: u64| -> Vec<u64> {
        let (_server, mut host) =
            start(&format!("{BASIC}[[fault]]\nprobability = {probability}\nseed = {seed}\nstatus = 6"), &[]);
        (0..200).filter(|&block| host.status(verify(30, block, 1)) == 6).collect()
    };
    let first = failures(0.25, 1);
    assert!((25..75).contains(&first.len()), "{first:?}");
    assert_eq!(failures(0.25, 1), first);
    assert_ne!(failures(0.25, 2), first);
    assert_eq!((failures(0.0, 1).len(), failures(1.0, 1).len()), (0, 200));
}

#[test]
fn a_delayed_command_runs_when_its_time_is_up() {
    let (server, mut host) = start(BASIC, &[]);
    for (opcode, queue, command) in [("write", 1, cmd(WRITE, 30)), ("get-features", 0, cmd(0x0a, 0).dw(10, 7))] {
        add_fault(&server, json!({"opcode": opcode, "delay": "150ms"}));
        let started = Instant::now();
        assert_eq!(host.send(queue, command, &[1; 512]).status, 0);
        assert!(started.elapsed() >= Duration::from_millis(150));
    }
    assert_eq!(host.read(30, 0, 512), [1; 512]);
}

/// A server on which Write Zeroes is delayed for long, and one on which it is dropped. Block 0 has ones.
fn holding() -> impl Iterator<Item = (Server, Host)> {
    ["delay = '1h'", "drop = true"].into_iter().map(|action| {
        let (server, mut host) = start(&format!("{BASIC}[[fault]]\nopcode = 'write-zeroes'\n{action}"), &[]);
        host.write(30, 0, &[1; 512]);
        (server, host)
    })
}

#[test]
fn held_commands_hold_up_nothing_else_and_can_be_aborted() {
    for (server, mut host) in holding() {
        let held: Vec<u16> = (0..200).map(|_| host.submit(1, cmd(WRITE_ZEROES, 30))).collect();
        (0..300).for_each(|_| assert_eq!(host.status(verify(30, 0, 1)), 0));
        assert_eq!(host.others, []);
        assert_eq!(host.run(0, abort(0, held[7])).outcome(), Ok(1), "that is another queue");
        assert_eq!(host.run(0, abort(1, held[7])).outcome(), Ok(0));
        assert_eq!(host.wait(1, held[7]).status, 0x007);
        assert_eq!(host.run(0, abort(1, held[7])).outcome(), Ok(1));
        assert_eq!((host.read(30, 0, 512), host.others.len()), (vec![1; 512], 0));

        add_fault(&server, json!({"opcode": "identify", "count": 1, "delay": "1h"}));
        let identify = host.submit(0, cmd(0x06, 0).dw(10, 1));
        assert!(host.identify(0x01, 0, 0).is_ok());
        assert_eq!(host.run(0, abort(0, identify)).outcome(), Ok(0));
        assert_eq!(host.wait(0, identify).status, 0x007);
    }
}

#[test]
fn deleting_a_queue_ends_its_held_commands() {
    for (_server, mut host) in holding() {
        let held = host.hold(cmd(WRITE_ZEROES, 30));
        assert_eq!(host.run(0, delete_sq(1)).status, 0);
        assert_eq!(host.poll(1).map(|it| (it.cid, it.status)), Some((held, 0x008)));
        host.create_sq(1, 16, 1);
        assert_eq!(host.run(0, abort(1, held)).outcome(), Ok(1));
        assert_eq!(host.read(30, 0, 512), [1; 512]);
    }
}

#[test]
fn a_reset_forgets_held_commands() {
    for (_server, mut host) in holding() {
        let held = host.hold(cmd(WRITE_ZEROES, 30));
        let old = host.cqs[&1];
        host.reset();
        assert_eq!(host.run(0, abort(1, held)).outcome(), Ok(1));
        assert_eq!((host.read(30, 0, 512), host.others.len()), (vec![1; 512], 0));
        assert_eq!(host.memory.read(old.base + 16 * u64::from(old.position), 16), [0; 16]);
    }
}

#[test]
fn a_fatal_fault_stops_one_controller_until_it_is_reset() {
    let topology = "namespace = [{ id = 1, group = 1, size = '1M' }]\ncontroller = [{ name = 'c0' }, { name = 'c1' }]
        [[fault]]\ncount = 1\nfatal = true";
    let (server, mut host) = start(topology, &[]);
    let mut other = Host::ready(&server, "c1");
    host.submit(1, verify(1, 0, 1));
    eventually("CSTS.CFS", || (host.csts() & 2 != 0).then_some(()));
    assert_eq!((other.status(verify(1, 0, 1)), other.csts(), host.poll(1)), (0, 1, None));
    host.reset();
    assert_eq!(host.status(verify(1, 0, 1)), 0);
}

#[test]
fn a_copy_failed_part_way_names_the_first_range_not_copied() {
    let (server, mut host) = start(COMPUTATIONAL, &[]);
    let data = pattern(1, 1536);
    host.write(30, 0, &data);
    // The larger third range sends the copy to a worker thread.
    for (turn, (at, last)) in (0..).zip([(0, 1), (1, 1), (2, 1), (0, 2048), (2, 2048)]) {
        add_fault(&server, json!({"status": 0x280, "at_range": at}));
        let (ranges, first) = ([blocks(30, 0, 1), blocks(30, 1, 1), blocks(30, 2, last)], turn * 4096);
        let mut expected = data[..512 * at].to_vec();
        expected.resize(1536, 0);
        let done = host.copy(31, first, 2, &ranges);
        assert_eq!((done.status, done.result), (0x280, at as u64));
        assert_eq!(host.read(31, first, 1536), expected);
        let done = host.memory_copy(10, first, 512 * (2 + u64::from(last)), 2, &ranges);
        assert_eq!((done.status, done.result), (0x280, at as u64));
        assert_eq!(host.read_memory(10, first, 1536), expected);
        clear(&server);
    }
}

#[test]
fn a_change_comes_just_before_the_command_that_fires_it() {
    let (server, mut host) =
        start(&format!("{BASIC}[[fault]]\nlog = 0x1b\nafter = 1\ncount = 1\nchange = 'dissociate 6'"), &[]);
    let [before, after, later] = [0; 3].map(|_| host.log(0x1b, 16).map(|it| (u64_at(&it, 0), u16_at(&it, 8))).unwrap());
    assert_eq!((before.1, after, later), (6, (before.0 + 1, 5), after));

    add_fault(&server, json!({"opcode": "copy", "after": 1, "change": "dissociate 1"}));
    // The third time there is nothing left to dissociate, and the command runs all the same.
    assert_eq!([0; 3].map(|_| host.copy(10, 0, 2, &[blocks(30, 0, 1)]).status), [0, 0x188, 0x188]);
    server.wait_for_log("could not change the topology");
}

#[test]
fn wrong_rules_are_refused_with_their_cause() {
    let server = Server::start(BASIC);
    for (mut rule, cause) in [
        (json!({"nsid": 30}), "exactly one"),
        (json!({"drop": true, "fatal": true}), "exactly one"),
        (json!({"status": 0}), "a status is"),
        (json!({"status": 0x881}), "a status is"),
        (json!({"delay": 800}), "unit"),
        (json!({"delay": "soon"}), "soon"),
        (json!({"change": "shuffle 30"}), "shuffle"),
        (json!({"drop": true, "opcode": "raed"}), "\"read\""),
        (json!({"drop": true, "opcode": 256}), "256"),
        (json!({"drop": true, "opcode": "read", "admin": true}), "not an admin command"),
        (json!({"drop": true, "opcode": "read", "log": 2}), "get-log-page"),
        (json!({"drop": true, "opcode": "identify", "lba": 2}), "I/O commands only"),
        (json!({"drop": true, "opcode": "flush", "lba": 2}), "has no blocks"),
        (json!({"drop": true, "opcode": "memory-read", "lba": 2}), "has no blocks"),
        (json!({"drop": true, "lba": "9..3"}), "end before"),
        (json!({"drop": true, "controller": "c9"}), "c9"),
        (json!({"drop": true, "probability": 1.5}), "from 0 to 1"),
        (json!({"drop": true, "seed": 1}), "goes with a probability"),
        (json!({"drop": true, "at_range": 1}), "at_range"),
        (json!({"status": 6, "opcode": "read", "at_range": 1}), "at_range"),
        (json!({"drop": true, "nsdi": 1}), "nsdi"),
    ] {
        let keys: String = rule.as_object().unwrap().iter().map(|(key, value)| format!("{key} = {value}\n")).collect();
        let message = refused(&server.dir, &format!("{BASIC}[[fault]]\n{keys}"));
        assert!(message.contains(cause) && message.contains("refused.toml:"), "{rule}: {message}");
        rule["verb"] = "fault-add".into();
        let reply = server.ask(rule);
        assert!(reply["ok"] == false && reply["error"].as_str().unwrap().contains(cause), "{reply}");
    }
    assert_eq!(server.ctl(json!({"verb": "fault-list"}))["faults"], json!([]));
}
