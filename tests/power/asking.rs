//! The ways to ask for a cache and for a cut, and what is said of it.

use crate::support::*;

/// Sixty-four writes, each of one block.
fn write_many(host: &mut Host, byte: u8) {
    (0..64).for_each(|block| host.fill(1, block, 1, byte));
}

#[test]
fn the_seed_is_printed_and_makes_the_same_cut_again() {
    let run = |words: &str| {
        let (server, mut host) = start_cached("", "");
        write_many(&mut host, 1);
        let (status, out, err) = server.run_ctl(words);
        assert_eq!(status, 0, "{err}");
        host.recover();
        (out, host.bytes(1, 0, 64))
    };
    let (out, disk) = run("power-cut");
    let (seed, lost) = (out.lines().next().unwrap().strip_prefix("seed ").unwrap(), disk.iter().filter(|it| **it == 0));
    let lost = lost.count();
    assert!(out.lines().last().unwrap().split_whitespace().eq(format!("1 64 {lost} 0 {lost}").split(' ')), "{out}");
    assert_eq!(run(&format!("power-cut --seed {seed}")), (out.clone(), disk.clone()));
    assert_ne!(run("power-cut").1, disk);
    assert_eq!(run("power-cut --keep all").1, [1; 64]);
}

#[test]
fn the_order_of_writes_to_different_blocks_does_not_change_the_cut() {
    let [ascending, descending] = [false, true].map(|descends| {
        let (server, mut host) = start_cached("", "");
        (0..64).for_each(|nth| host.fill(1, if descends { 63 - nth } else { nth }, 1, 1));
        cut(&server, &mut host, "random", 9);
        host.bytes(1, 0, 64)
    });
    assert!(ascending == descending && ascending.contains(&0) && ascending.contains(&1));
}

#[test]
fn the_trace_names_the_blocks_that_were_lost() {
    let (server, mut host) = start_cached("", "");
    host.fill(1, 0, 64, 1);
    write_many(&mut host, 2);
    cut(&server, &mut host, "random", 5);
    let lines = eventually("the trace", || {
        let text = std::fs::read_to_string(server.path("trace")).unwrap();
        let lines = text.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
        Some(lines.filter(|it| it["type"] == "power-cut" || it["type"] == "lost").collect::<Vec<_>>())
            .filter(|lines| lines.len() == 2)
    });
    assert_eq!(
        [&lines[0]["keep"], &lines[0]["seed"], &lines[0]["origin"]],
        [&json!("random"), &json!(5), &json!("host")]
    );
    let ranges: Vec<[u64; 2]> = serde_json::from_value(lines[1]["ranges"].clone()).unwrap();
    let named: Vec<u64> = ranges.iter().flat_map(|[first, last]| *first..=*last).collect();
    let lost: Vec<u64> = (0..).zip(host.bytes(1, 0, 64)).filter(|it| it.1 != 2).map(|it| it.0).collect();
    assert!(named == lost && !lost.is_empty() && lines[1]["blocks"] == lost.len() && lines[1]["cached"] == 65);
    let out = printed_trace(&server, &["--type", "power-cut,lost"]);
    assert!(out.contains("power-cut from the host: --keep random --seed 5"), "{out}");
    assert!(out.contains(&format!("in part: blocks {}..{}", ranges[0][0], ranges[0][1])), "{out}");
}

#[test]
fn a_fault_cuts_once_and_neither_its_command_nor_the_next_is_run() {
    for action in ["power_cut = true\nkeep = 'all'", "change = 'power-cut --keep all'"] {
        let fault = format!("[[fault]]\nopcode = 'write'\nafter = 2\n{action}");
        let (server, mut host) = start(&(topology("", &[cached(1, "")]) + &fault), &[]);
        let mut tail = 0;
        for block in 0..5 {
            let write = host.with_data(cmd(WRITE, 1).blocks(block, 1), &[1; 512]);
            tail = host.place(1, write.dw(0, (block as u32) << 16 | u32::from(WRITE)));
        }
        host.doorbell(2, tail);
        await_cuts(&server, 1);
        assert!(std::iter::from_fn(|| host.take(1)).all(|done| done.cid < 2));
        host.recover();
        assert_eq!(host.bytes(1, 0, 5), [1, 1, 0, 0, 0]);
        write_many(&mut host, 2);
    }
}

#[test]
fn a_fault_can_cut_at_a_flush_or_an_admin_command_and_more_than_once() {
    let (server, mut host) = start_cached("", "");
    assert_eq!(server.run_ctl("fault add --opcode flush --count 2 --power-cut --keep none").0, 0);
    assert_eq!(server.run_ctl("fault add --feature 6 --power-cut --seed 3").0, 0);
    for (count, queue, command) in [(1, 1, cmd(FLUSH, 1)), (2, 1, cmd(FLUSH, 1)), (3, 0, cmd(0x09, 0).dw(10, 0x06))] {
        write_many(&mut host, 1);
        host.submit(queue, command);
        await_cuts(&server, count);
        assert_eq!(host.take(queue), None);
        host.recover();
        assert_eq!(host.bytes(1, 0, 64).iter().all(|byte| *byte == 0), count < 3);
    }
    assert_eq!(server.ctl(json!({"verb": "power-status"}))["last"], json!({"keep": "random", "seed": 3}));
    host.flush(1);
}

#[test]
fn a_namespace_that_ctl_creates_can_have_a_cache_which_apply_cannot_change() {
    let (server, mut host) = start_wide(&topology("capacity = '1G'", &[namespace(1, "1M", "")]), &[]);
    assert!(server.run_ctl("power-cut").2.contains("no namespace has write_cache = \"volatile\""));
    host.recover();
    assert_eq!(server.run_ctl("create 2 --group 1 --size 1M --write-cache volatile --write-cache-size 8K").0, 0);
    assert_eq!(server.run_ctl("attach 2 c0").0, 0);
    host.fill(2, 0, 8, 1);
    let (_, out, _) = server.run_ctl("status");
    assert!(out.lines().any(|line| line.split_whitespace().eq("2 8 KiB 4 KiB".split(' '))), "{out}");
    let reply = server.ask(json!({"verb": "apply", "topology": topology("", &[cached(1, "")])}));
    assert!(reply["error"].as_str().unwrap().contains("write_cache or write_cache_size of namespace 1"), "{reply}");
}

#[test]
fn mistakes_are_named() {
    let dir = tempfile::tempdir().unwrap();
    let fault = |keys: &str| format!("{}[[fault]]\n{keys}", cached(1, ""));
    for (topology, cause) in [
        (namespace(1, "1M", "write_cache = true"), "volatile"),
        (namespace(1, "1M", "write_cache_size = '1M'"), "needs write_cache = \"volatile\""),
        (cached(1, "write_cache_size = 512"), "from 4 KiB to the limit of 1 GiB"),
        (cached(1, "write_cache_size = '2G'"), "from 4 KiB to the limit of 1 GiB"),
        (cached(1, "kind = 'memory'"), "takes no write_cache"),
        (fault("drop = true\nkeep = 'none'"), "keep goes with power_cut"),
        (fault("drop = true\npower_cut = true"), "exactly one of"),
        (fault("power_cut = true\nkeep = 'some'"), "random"),
    ] {
        let message = refused(&dir, &topology);
        assert!(message.contains(cause), "{message}");
    }
    let (server, _host) = start_cached("", "");
    assert_eq!([server.run_ctl("power-cut --keep some").0, server.run_ctl("power-cut --seed x").0], [2, 2]);
    for request in [json!({"verb": "power-cut", "keep": "some"}), json!({"verb": "power-cut", "nsid": 1})] {
        assert_eq!(server.ask(request)["kind"], "invalid");
    }
    assert_eq!(server.ctl(json!({"verb": "power-status"}))["cuts"], 0);
}
