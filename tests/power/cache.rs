//! What a volatile write cache reports, what makes its writes durable, and how much it holds.

use crate::support::*;

/// VWCNP, of the independent Identify Namespace.
fn lacks_a_cache(host: &mut Host, nsid: u32) -> bool {
    host.identify(0x08, nsid, 0).unwrap()[0] >> 5 & 1 == 1
}

fn used(server: &Server) -> Value {
    server.ctl(json!({"verb": "status"}))["namespaces"][0]["write_cache"]["used"].clone()
}

#[test]
fn only_a_namespace_that_asks_for_one_reports_it_and_loses_writes() {
    let tables = [cached(1, ""), namespace(2, "1M", "write_cache = 'safe'"), namespace(3, "1M", "file = 'disk.img'")];
    let (server, mut host) = start_wide(&topology("", &[&tables[..], &[cached(4, "read_only = true")]].concat()), &[]);
    assert_eq!([1, 2, 3, 4].map(|nsid| lacks_a_cache(&mut host, nsid)), [false, true, false, true]);
    (1..=3).for_each(|nsid| host.fill(nsid, 0, 1, 7));
    assert_eq!(cut(&server, &mut host, "none", 0)["namespaces"].as_array().unwrap().len(), 1);
    assert_eq!([1, 2, 3].map(|nsid| host.bytes(nsid, 0, 1)[0]), [0, 7, 7]);
}

#[test]
fn fua_commits_its_own_blocks_and_no_others() {
    for medium in MEDIA {
        let (server, mut host) = start_cached("fused_commands = true", medium);
        host.fill(1, 0, 8, 1);
        let ones = [1; 512];
        for (opcode, block) in [(READ, 1), (COMPARE, 2), (VERIFY, 3), (WRITE, 4)] {
            assert_eq!(host.send(1, cmd(opcode, 1).blocks(block, 1).flags(FUA), &ones).status, 0);
        }
        assert_eq!(host.send(1, cmd(COMPARE, 1).blocks(5, 1).flags(FUA), &[2; 512]).status, 0x285);
        for (block, flags) in [(6, [FUA, 0]), (7, [0, FUA])] {
            let mut tail = 0;
            for ((opcode, role), flags) in [(COMPARE, 1), (WRITE, 2)].into_iter().zip(flags) {
                let command = cmd(opcode, 1).dw(0, (0xf000 + role) << 16 | role << 8 | u32::from(opcode));
                tail = host.place(1, host.with_data(command.blocks(block, 1).flags(flags), &ones));
            }
            host.doorbell(2, tail);
            assert_eq!([0xf001, 0xf002].map(|cid| host.wait(1, cid).status), [0, 0]);
        }
        cut(&server, &mut host, "none", 0);
        assert_eq!(host.bytes(1, 0, 8), [0, 1, 1, 1, 1, 1, 1, 1]);
    }
}

#[test]
fn a_copy_takes_its_source_as_it_was_and_commits_none_of_it() {
    let tables =
        [cached(1, ""), cached(2, "file = 'disk.img'"), namespace(3, "1M", ""), namespace(4, "4K", "kind = 'memory'")];
    let (server, mut host) = start_wide(&topology("", &tables), &[]);
    host.fill(1, 0, 1, 1);
    host.write_memory(4, 0, &[4; 512]);
    let copy = |nsid, block, format: u32, flags| cmd(0x19, nsid).qw(10, block).dw(12, format << 8 | flags);
    for (nsid, block, flags) in [(2, 0, FUA), (2, 1, 0), (3, 0, 0), (1, 1, FUA)] {
        assert_eq!(host.send(1, copy(nsid, block, 2, flags), &blocks(1, 0, 1)).status, 0);
    }
    for (block, flags) in [(2, FUA), (3, 0)] {
        assert_eq!(host.send(1, copy(2, block, 4, flags), &bytes(4, 0, 512)).status, 0);
    }
    host.fill(1, 0, 1, 2);
    cut(&server, &mut host, "none", 0);
    assert_eq!([host.bytes(1, 0, 2), host.bytes(2, 0, 4), host.bytes(3, 0, 1)], [&[0, 1][..], &[1, 0, 4, 0], &[1]]);
}

#[test]
fn a_copy_that_is_out_of_reach_leaves_nothing_in_the_cache_and_a_cut_changes_no_group() {
    let (server, mut host) = start_wide(&topology("", &[cached(1, ""), cached(2, "")]), &[]);
    server.ctl(json!({"verb": "move", "nsid": 2, "group": 2}));
    // As at power-on, the change counts start again.
    let logs = |host: &mut Host| [0x1a, 0x1b].map(|id| host.log(id, 256).unwrap());
    host.reset();
    let before = logs(&mut host);
    for _ in 0..2 {
        assert_ne!(host.copy(1, 0, 2, &[blocks(2, 0, 1)]).status, 0);
        assert_eq!(used(&server), 0);
        cut(&server, &mut host, "none", 0);
    }
    assert_eq!(logs(&mut host), before);
}

#[test]
fn a_failed_copy_with_fua_has_made_its_first_ranges_durable() {
    let (server, mut host) = start_cached("", "");
    host.fill(1, 0, 2, 1);
    add_fault(&server, json!({"opcode": "copy", "status": 0x281, "at_range": 1}));
    let list = [blocks(0, 0, 1), blocks(0, 1, 1)].concat();
    let done = host.send(1, cmd(0x19, 1).qw(10, 2).dw(12, 1 | FUA), &list);
    assert_eq!((done.status, done.result), (0x281, 1));
    cut(&server, &mut host, "none", 0);
    assert_eq!(host.bytes(1, 0, 4), [0, 0, 1, 0]);
}

#[test]
fn past_its_size_the_oldest_writes_become_durable() {
    for (medium, count) in MEDIA.into_iter().flat_map(|medium| [(medium, 8), (medium, 1)]) {
        let (server, mut host) = start_cached("", &format!("{medium}\nwrite_cache_size = '16K'"));
        for first in (0..80).step_by(count) {
            host.fill(1, first, count, 1);
        }
        assert_eq!(used(&server), 16 << 10);
        cut(&server, &mut host, "none", 0);
        assert_eq!((host.bytes(1, 0, 80), used(&server)), ([vec![1; 48], vec![0; 32]].concat(), json!(0)));
    }
}

#[test]
fn it_is_never_larger_than_its_namespace_and_its_memory_stays_level() {
    let (server, mut host) = start_cached("", "write_cache_size = '1G'");
    assert_eq!(server.ctl(json!({"verb": "status"}))["namespaces"][0]["write_cache"]["size"], 1 << 20);
    // Whole pages, parts of pages, deallocation, and reads with FUA.
    let round = |host: &mut Host| {
        for first in [0, 1, 256, 513] {
            host.fill(1, first, 255 + usize::from(first % 8 == 0), 1);
            assert_eq!(host.status(verify(1, first, 1).flags(FUA)), 0);
        }
        assert_eq!(host.deallocate(1, &[(8, 256)]), 0);
    };
    (0..20).for_each(|_| round(&mut host));
    let before = server.kibibytes("RssAnon");
    (0..200).for_each(|_| round(&mut host));
    assert!(server.kibibytes("RssAnon") < before + 8192, "128 MiB have gone through it");
}

#[test]
fn reads_with_fua_cannot_grow_it_without_bound() {
    let (server, mut host) = start_wide(&topology("", &[cached(1, "")]), &[]);
    host.fill(1, 0, 1, 1);
    for _ in 0..100 {
        let cids: Vec<u16> = (0..100).map(|_| host.submit(1, verify(1, 1, 1).flags(FUA))).collect();
        assert!(cids.into_iter().all(|cid| host.wait(1, cid).status == 0));
    }
    assert_eq!(used(&server), 0);
}

#[test]
fn deallocating_a_vast_namespace_is_quick_gives_memory_back_and_can_be_lost() {
    for medium in MEDIA {
        let table = namespace(1, "1T", &format!("{VOLATILE}\n{medium}"));
        let (server, mut host) = start_wide(&topology("", &[table]), &[]);
        let places = [0, 1 << 20, (1 << 31) - 1];
        places.iter().for_each(|block| host.fill(1, *block, 1, 1));
        host.flush(1);
        assert_eq!(host.deallocate(1, &[(0, 1 << 31)]), 0);
        assert_eq!(places.map(|block| host.bytes(1, block, 1)[0]), [0; 3]);
        cut(&server, &mut host, "none", 0);
        assert_eq!(places.map(|block| host.bytes(1, block, 1)[0]), [1; 3]);
    }
    let table = namespace(1, "64M", &format!("{VOLATILE}\nwrite_cache_size = '4M'"));
    let (server, mut host) = start_wide(&topology("", &[table]), &[]);
    (0..512).for_each(|nth| host.fill(1, nth * 256, 256, 1));
    host.flush(1);
    let full = server.kibibytes("RssAnon");
    assert_eq!(host.deallocate(1, &[(0, 1 << 17)]), 0);
    assert!(server.kibibytes("RssAnon") + (40 << 10) < full);
    // Only a cache's worth of it was kept.
    cut(&server, &mut host, "none", 0);
    assert_eq!(host.bytes(1, 8191, 2), [1, 0]);
}

#[test]
fn a_page_that_is_used_again_shows_nothing_of_what_it_held() {
    let (_server, mut host) = start_cached("", "");
    host.fill(1, 0, 8, 1);
    host.fill(1, 0, 8, 2);
    host.flush(1);
    host.fill(1, 9, 1, 3);
    assert_eq!(host.bytes(1, 7, 4), [2, 0, 3, 0]);
}

#[test]
fn a_reset_and_a_hang_up_neither_lose_nor_commit() {
    let (server, mut host) = start_cached("subsystem_reset = true", "");
    host.fill(1, 0, 1, 1);
    host.reset();
    host.client.write32(BAR0, 0x20, 0x4e56_4d65);
    drop(host);
    let mut host = connect(&server);
    assert_eq!(host.bytes(1, 0, 1), [1]);
    cut(&server, &mut host, "none", 0);
    assert_eq!(host.bytes(1, 0, 1), [0]);
}

#[test]
fn a_controller_commits_what_it_has_or_has_written_and_leaves_the_rest() {
    let tables = topology("", &[cached(1, ""), cached(2, ""), cached(3, "")]);
    let topology = tables + "[[controller]]\nnamespaces = [1, 2]\n[[controller]]\nnamespaces = [1, 3]";
    type Commit = fn(&mut Host);
    let ways: [(Commit, u8); 4] = [
        (|host| assert_eq!(host.shut_down(), 9), 1),
        (|host| host.client.write32(BAR0, 0x14, Host::CC | 2 << 14), 1),
        (|host| assert_eq!(host.set_feature(0x06, 0).status, 0), 1),
        (|host| host.flush(u32::MAX), 0),
    ];
    for (commit, detached) in ways {
        let (server, mut first) = start(&topology, &[]);
        let mut second = Host::ready(&server, "c1");
        first.fill(2, 0, 1, 1);
        [1, 3].into_iter().for_each(|nsid| second.fill(nsid, 0, 1, 1));
        server.ctl(json!({"verb": "detach", "nsid": 2, "controller": "c0"}));
        commit(&mut first);
        server.ctl(json!({"verb": "attach", "nsid": 2, "controller": "c1"}));
        cut(&server, &mut second, "none", 0);
        assert_eq!([1, 2, 3].map(|nsid| second.bytes(nsid, 0, 1)[0]), [1, detached, 0]);
    }
}

#[test]
fn a_cache_that_is_saved_as_off_is_emptied_when_that_comes_back() {
    let (server, mut host) = start_cached("saved_features = true", "");
    assert_eq!(host.run(0, cmd(0x09, 0).dw(10, 1 << 31 | 0x06)).status, 0);
    assert_eq!(host.set_feature(0x06, 1).status, 0);
    host.fill(1, 0, 1, 1);
    host.reset();
    cut(&server, &mut host, "none", 0);
    host.fill(1, 1, 1, 1);
    cut(&server, &mut host, "none", 0);
    assert_eq!(host.bytes(1, 0, 2), [1, 1]);
}

#[test]
fn write_protection_commits_and_outlasts_a_cut() {
    let (server, mut host) = start_cached("write_protection = true", "");
    host.fill(1, 0, 1, 1);
    assert_eq!(host.run(0, cmd(0x09, 1).dw(10, 0x84).dw(11, 1)).status, 0);
    cut(&server, &mut host, "none", 0);
    assert_eq!((host.bytes(1, 0, 1)[0], host.status(cmd(WRITE_ZEROES, 1))), (1, 0x020));
}

#[test]
fn no_cut_brings_back_what_was_formatted_or_sanitized_and_the_cache_goes_on() {
    for (medium, erase) in MEDIA.into_iter().flat_map(|it| [(it, cmd(0x80, 1)), (it, cmd(0x84, 0).dw(10, 2))]) {
        let (server, mut host) = start_cached("sanitize = true", medium);
        host.fill(1, 0, 16, 1);
        host.flush(1);
        host.fill(1, 0, 8, 2);
        assert_eq!(host.run(0, erase).status, 0);
        // A sanitize operation goes on through a cut.
        cut(&server, &mut host, "none", 0);
        eventually("the erasure", || (host.status(verify(1, 0, 1)) == 0).then_some(()));
        assert_eq!(host.bytes(1, 0, 16), [0; 16]);
        host.fill(1, 0, 8, 3);
        cut(&server, &mut host, "none", 0);
        assert_eq!((host.bytes(1, 0, 8), lacks_a_cache(&mut host, 1)), (vec![0; 8], false));
        assert!(!server.path("disk.img.nvreach").exists());
    }
}

#[test]
fn a_namespace_that_is_formatted_with_metadata_loses_that_too() {
    const FORMAT: Format = format(512, 8, 0, 16, 0);
    for medium in MEDIA {
        let (server, mut host) = start_cached("metadata_formats = true", medium);
        let identity = host.identify(0, 1, 0).unwrap();
        let index = (0..16).find(|index| identity[128 + 4 * index..][..3] == [8, 0, 9]).unwrap();
        assert_eq!(host.run(0, cmd(0x80, 1).dw(10, index as u32)).status, 0);
        let [old, new] = [1, 2].map(|seed| FORMAT.blocks(seed, 8, Tags::default()));
        for (blocks, flags) in [(&old, FUA), (&new, 0)] {
            assert_eq!(host.put(cmd(WRITE, 1).blocks(0, 8).flags(flags), FORMAT, blocks).status, 0);
        }
        cut(&server, &mut host, "none", 0);
        assert!(host.stored(1, FORMAT, 0, 8) == old);
    }
}

#[test]
fn the_count_of_uncorrectable_blocks_follows_what_is_put_back() {
    let (server, mut host) = start_cached("block_status = true", "");
    let count = || server.ctl(json!({"verb": "status"}))["namespaces"][0]["uncorrectable"].clone();
    assert_eq!(host.status(cmd(WRITE_UNCORRECTABLE, 1).blocks(1, 2)), 0);
    host.flush(1);
    host.fill(1, 0, 8, 1);
    assert_eq!(host.status(cmd(WRITE_UNCORRECTABLE, 1).blocks(6, 5)), 0);
    assert_eq!(count(), 5);
    cut(&server, &mut host, "none", 0);
    assert_eq!(count(), 2);
}
