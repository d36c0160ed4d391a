//! What the zone model leaves out: Identify, reports, reads, protection, the changed zones, and races.

use crate::support::*;
use seccomp::holding;

/// Sixteen zones of 128 blocks in 1 MiB.
const ZONED: &str = "kind = 'zoned'\nzone_size = '64K'";

fn fail(server: &Server, nsid: u32, zone: u32, state: &str) {
    server.ctl(json!({"verb": "zone", "nsid": nsid, "zone": zone, "state": state}));
}

#[test]
fn identify_and_the_effects_log_describe_the_command_set() {
    let keys = "zone_extension_size = 128\nmax_open_zones = 3\nmax_active_zones = 5\nread_across_zones = true";
    let tables = [namespace(1, "1M", &format!("{ZONED}\n{keys}")), namespace(2, "1M", ZONED), namespace(3, "1M", "")];
    let (_server, mut host) = start(&topology("", &tables), &[]);
    let [limited, free] = [1, 2].map(|nsid| host.identify(0x05, nsid, 2).unwrap());
    assert_eq!([limited[..12].to_vec(), free[..12].to_vec()], [dwords(&[1 << 16, 4, 2]), dwords(&[0, !0, !0])]);
    assert_eq!(limited[2816..2864], qwords(&[128, 2, 16, 2, 0, 0]));
    assert_eq!(host.fetch(0, cmd(0x06, 0).dw(10, 0xffff_001c), 4096).unwrap()[0], 0b11101);
    assert_eq!(host.identify(0x07, 0, 2).unwrap()[..12], dwords(&[1, 2, 0]));
    assert_eq!((host.identify(0x05, 1, 0).is_ok(), host.identify(0x05, 3, 2)), (true, Err(2)));
    assert_eq!(u32_at(&host.identify(0x01, 0, 0).unwrap(), 92) >> 27, 1);
    let effects = |host: &mut Host, csi| {
        let log = host.log_of_set(0x05, csi, 0, 4096).unwrap();
        [0x80, 256 + 0x19, 256 + 0x79, 256 + 0x7a, 256 + 0x7d].map(|entry| u32_at(&log, 4 * entry) & 3)
    };
    assert_eq!([effects(&mut host, 2), effects(&mut host, 0)], [[3, 3, 3, 1, 3], [3, 3, 0, 0, 0]]);
    assert_eq!(host.send(1, cmd(APPEND, 3), &[0; 512]).status, 0x001);

    host.disable();
    host.enable(Host::CC & !0x70);
    assert_eq!(host.identify(0x02, 0, 0).unwrap()[..8], dwords(&[3, 0]), "CC.CSS = 0 leaves zoned namespaces inactive");
}

#[test]
fn a_report_filters_counts_and_is_cut_to_its_buffer() {
    // So many zones that a worker counts them.
    for (size, zones) in [("1M", 16), ("1G", 16_384)] {
        let (_server, mut host) = start(&topology("", &[namespace(1, size, ZONED)]), &[]);
        for (zone, action) in [(1, FINISH), (3, FINISH), (zones - 1, FINISH), (2, OPEN)] {
            assert_eq!(host.zone(1, 128 * zone, action), 0);
        }
        let mut listed = |start, dword13, length| {
            let report = host.report(1, start, dword13, length).unwrap();
            let starts = report[64..].chunks_exact(64).filter(|it| it[0] != 0).map(|it| u64_at(it, 16) / 128);
            (u64_at(&report, 0), starts.collect::<Vec<_>>())
        };
        assert_eq!(listed(130, 0, 200), (zones - 1, vec![1, 2]));
        assert_eq!(listed(130, 1 << 16, 200), (2, vec![1, 2]));
        assert_eq!(listed(0, 5 << 8, 4096), (3, vec![1, 3, zones - 1]));
        assert_eq!(listed(256, 5 << 8, 128), (2, vec![3]));
        assert_eq!(listed(0, 1 << 8, 192), (zones - 4, vec![0, 4]));
        assert_eq!([3, 2, 9].map(|option| listed(0, option << 8, 128).0), [1, 0, 0]);
        let bad = [(0, 8 << 8, 64), (0, 1, 64), (0, 2, 64), (128 * zones, 0, 64), (0, 0, 256 << 10)];
        assert_eq!(bad.map(|it| host.report(1, it.0, it.1, it.2).unwrap_err()), [2, 2, 2, 0x80, 2]);
        let bad = [(5, OPEN), (0, 6), (0, SET_EXTENSION), (128 * zones, OPEN)];
        assert_eq!(bad.map(|it| host.zone(1, it.0, it.1)), [2, 2, 2, 0x80]);
        assert_eq!(host.send(1, cmd(APPEND, 1).blocks(5, 1), &[0; 512]).status, 0x002);
    }
}

#[test]
fn reads_and_copies_keep_to_zones_and_to_reach() {
    let far = namespace(4, "1M", ZONED).replace("group = 1", "group = 2");
    let across = namespace(2, "1M", &format!("{ZONED}\nread_across_zones = true"));
    let memory = namespace(5, "1M", "kind = 'memory'");
    let (server, mut host) =
        start(&topology("", &[namespace(1, "1M", ZONED), across, namespace(3, "1M", ""), far, memory]), &[]);
    let data = pattern(1, 4096);
    host.write(1, 128, &data);
    let reads = |host: &mut Host, nsid, first| {
        let direct =
            [READ, COMPARE, VERIFY].map(|opcode| host.send(1, cmd(opcode, nsid).blocks(first, 2), &[0; 1024]).status);
        [direct[0], direct[1], direct[2], host.copy(3, 0, 2, &[blocks(nsid, first, 2)]).status]
    };
    assert_eq!([reads(&mut host, 1, 255), reads(&mut host, 2, 255)], [[0x1b8; 4], [0; 4]]);
    fail(&server, 2, 2, "offline");
    assert_eq!((reads(&mut host, 2, 255), host.deallocate(2, &[(0, 257)])), ([0x1bb; 4], 0x1bb));

    // Out of a zone, from zone to zone, and by way of memory.
    assert_eq!([3, 2].map(|to| host.copy(to, 0, 2, &[blocks(1, 128, 3), blocks(1, 131, 5)]).status), [0, 0]);
    assert_eq!(host.memory_copy(5, 0, 4096, 2, &[blocks(2, 0, 8)]).status, 0);
    assert_eq!(host.copy(2, 8, 4, &[bytes(5, 0, 100), bytes(5, 100, 3996)]).status, 0);
    assert!(host.read(3, 0, 4096) == data && host.read(2, 0, 8192) == data.repeat(2));
    assert_eq!(host.zone_at(2, 0), (IMPLICIT, 16));
    // Reach is judged first, and what it refuses leaves the zone alone.
    assert_eq!([0, 9].map(|first| host.copy(4, first, 2, &[blocks(1, 128, 8)]).status), [0x188; 2]);
    assert_eq!((host.zone_at(4, 0), server.check_count("write-not-at-pointer")), ((EMPTY, 0), 0));
    assert_eq!([15, 17].map(|first| host.copy(2, first, 2, &[blocks(1, 128, 8)]).status), [0x1bc; 2]);
    server.wait_for_log("zone 0 has its write pointer at block 16, and block 15 is behind it [write-not-at-pointer]");
    assert_eq!(server.check_count("write-not-at-pointer"), 2);

    fail(&server, 1, 1, "read-only");
    assert_eq!(host.deallocate(1, &[(128, 8)]), 0);
    assert!(host.read(1, 128, 4096) == data, "a read-only zone keeps its data");
}

#[test]
fn a_write_that_fails_leaves_the_pointer_at_the_end_of_what_it_has_stored() {
    let format = format(512, 8, 1, 16, 0);
    for medium in MEDIA {
        let tables =
            [namespace(1, "1M", &format!("{ZONED}\n{}\n{medium}", format.keys())), namespace(2, "1M", &format.keys())];
        let (server, mut host) = start(&topology("", &tables), &[]);
        let mut bad = format.blocks(1, 128, Tags::default());
        bad[127].0[0] ^= 1;
        assert_eq!(host.put(cmd(WRITE, 2).blocks(0, 128), format, &bad).status, 0);
        assert_eq!(host.put(cmd(WRITE, 1).blocks(0, 128).flags(GUARD), format, &bad).status, 0x282);
        assert_eq!(host.status(cmd(WRITE, 1).flags(PRACT).qw(6, 0x1000)), 0x004);
        assert_eq!(host.send(1, cmd(0x19, 1).dw(12, 4 << 12 | 2 << 8), &blocks(2, 0, 128)).status, 0x282);
        assert_eq!(host.zone_at(1, 0), (EMPTY, 0));
        add_fault(&server, json!({"opcode": "copy", "status": 0x280, "at_range": 1}));
        let done = host.copy(1, 0, 2, &[blocks(2, 0, 2), blocks(2, 2, 3)]);
        assert_eq!((done.status, done.result, host.zone_at(1, 0)), (0x280, 1, (IMPLICIT, 2)));
    }
}

#[test]
fn append_remaps_reference_tags_as_its_protection_type_allows() {
    for (kind, statuses) in [(1, [0x181, 0]), (2, [0, 0]), (3, [0, 0x181])] {
        let (format, tags) = (format(4096, 16, kind, 64, 16), Tags { application: 3, storage: 4, reference: 16 });
        let (_server, mut host) = start_one("", &format!("{ZONED}\n{}", format.keys()));
        assert_eq!(host.status(cmd(WRITE_ZEROES, 1).blocks(16, 3)), 0);
        for (remap, status) in [0, PIREMAP].into_iter().zip(statuses) {
            for pract in [0, PRACT] {
                let append = format.tagged(cmd(APPEND, 1).blocks(16, 2).flags(CHECKS | remap | pract), tags);
                let done = host.put(append, format, &format.blocks(1, 2, tags));
                assert_eq!(done.status, status);
                if status == 0 {
                    let reference = if remap == 0 { 16 } else { done.result };
                    assert!(host.stored(1, format, done.result, 2) == format.blocks(1, 2, Tags { reference, ..tags }));
                }
            }
        }
    }
}

#[test]
fn writes_that_are_queued_in_order_and_appends_from_many_threads_all_land() {
    for medium in MEDIA {
        let table = namespace(1, "8M", &format!("kind = 'zoned'\nzone_size = '4M'\n{medium}"));
        let (_server, mut host) = start(&topology("", &[table]), &["--threads", "3"]);
        (2..=3).for_each(|queue| host.create_queues(queue, 256));
        let (data, buffer) = (pattern(1, 512 * 300), host.memory.alloc(512 * 300));
        host.memory.write(buffer, &data);
        let mut submit = |queue, command: Cmd, nth: u64| (queue, host.submit(queue, command.qw(6, buffer + 512 * nth)));
        let writes: Vec<_> = (0..100).map(|nth| submit(1, cmd(WRITE, 1).qw(10, 8192 + nth), nth)).collect();
        let appends: Vec<_> = (0..300).map(|nth| submit(1 + nth as u16 % 3, cmd(APPEND, 1), nth)).collect();
        assert!(writes.into_iter().all(|(queue, cid)| host.wait(queue, cid).status == 0));
        let places: Vec<_> = appends.into_iter().map(|(queue, cid)| host.wait(queue, cid).outcome().unwrap()).collect();
        assert!(places.into_iter().zip(data.chunks(512)).all(|(block, wanted)| host.read(1, block, 512) == wanted));
        assert!(host.read(1, 8192, 512 * 100) == data[..512 * 100] && host.zone_at(1, 0) == (IMPLICIT, 300));
    }
}

/// The write is given its place while the reset is still erasing the zone.
#[test]
fn a_write_that_a_reset_overtakes_leaves_nothing_past_the_pointer() {
    let image = topology("", &[namespace(1, "1M", &format!("{ZONED}\n{}", MEDIA[1]))]);
    let (held, (_server, mut host)) = holding(libc::SYS_fallocate, || start(&image, &[]));
    assert_eq!(host.zone(1, 0, OPEN), 0);
    let (reset, call) = (host.submit(1, cmd(0x79, 1).dw(13, RESET)), held.next().unwrap());
    let write = host.submit(1, host.with_data(cmd(WRITE, 1), &[7; 512]));
    assert_eq!(host.zone_at(1, 0), (EXPLICIT, 1));
    held.answer(call, None);
    held.let_through(None);
    assert_eq!([reset, write].map(|cid| host.wait(1, cid).status), [0, 0]);
    assert_eq!((host.zone_at(1, 0), host.read(1, 0, 512)), ((EMPTY, 0), vec![0; 512]));
}

#[test]
fn a_failed_zone_is_listed_and_announced_to_each_controller_that_has_it() {
    let tables = [namespace(1, "1M", ZONED), namespace(2, "64M", ZONED), namespace(3, "1M", "")];
    let controllers = "[[controller]]\n[[controller]]\n[[controller]]\nnamespaces = [3]";
    let (server, mut host) = start(&(topology("", &tables) + controllers), &[]);
    let (mut other, mut third) = (Host::ready(&server, "c1"), Host::ready(&server, "c2"));
    let changed = |host: &mut Host, nsid, rae: u32| {
        let command = get_log(0xbf, 4096).dw(1, nsid).dw(14, 2 << 24);
        let log = host.fetch(0, command.dw(10, command.0[10] | rae << 15), 4096)?;
        Ok::<_, u16>((u16_at(&log, 0), u64_at(&log, 8), u64_at(&log, 16)))
    };
    let notice = |host: &mut Host| host.run(0, cmd(0x0c, 0)).result;
    assert_eq!([&mut host, &mut third].map(|it| it.set_feature(0x0b, 1 << 27).status), [0, 0]);
    host.write(1, 0, &[1; 512]);
    assert_eq!((host.zone(1, 0, FINISH), changed(&mut host, 1, 0)), (0, Ok((0, 0, 0))), "the host's own doing");
    for (nsid, zone, state) in [(1, 3, "read-only"), (1, 3, "offline"), (1, 2, "offline"), (2, 0, "offline")] {
        fail(&server, nsid, zone, state);
    }
    assert_eq!(notice(&mut host), 0x1_00bf_ef02);
    assert_eq!([1, 0, 0].map(|rae| changed(&mut host, 1, rae).unwrap()), [(2, 256, 384), (2, 256, 384), (0, 0, 0)]);
    assert_eq!(changed(&mut other, 1, 0), Ok((2, 256, 384)));
    assert_eq!(notice(&mut host), 0x2_00bf_ef02);
    (0..512).for_each(|zone| fail(&server, 2, zone, "offline"));
    assert_eq!(changed(&mut host, 2, 1), Ok((0xffff, 0, 0)));
    server.ctl(json!({"verb": "delete", "nsid": 2}));
    assert_eq!(
        [0, 0].map(|rae| changed(&mut host, 2, rae)),
        [Ok((0, 0, 0)), Err(2)],
        "the notice can still be cleared"
    );
    assert_eq!([3, 0, !0].map(|nsid| changed(&mut host, nsid, 0).unwrap_err()), [2, 0xb, 2]);
    let status = server.ctl(json!({"verb": "status"}));
    assert_eq!(status["namespaces"][0]["zones"]["states"]["offline"], 2);
    assert!((0..3).all(|it| status["controllers"][it]["events"]["waiting"] == json!([])));
    for (nsid, zone, cause) in [(1, 16, "no zone 16"), (3, 0, "has no zones"), (9, 0, "no namespace 9")] {
        let reply = server.ask(json!({"verb": "zone", "nsid": nsid, "zone": zone, "state": "offline"}));
        assert!(reply["error"].as_str().unwrap().contains(cause), "{reply}");
    }
}

#[test]
fn open_zones_stay_open_until_the_last_controller_is_down() {
    let (server, mut host) =
        start(&(topology("", &[namespace(1, "1M", ZONED)]) + "[[controller]]\n[[controller]]"), &[]);
    let mut other = Host::ready(&server, "c1");
    host.write(1, 0, &[1; 512]);
    assert_eq!((other.shut_down(), host.zone_at(1, 0)), (9, (IMPLICIT, 1)));
    drop(host);
    let closed = || server.ctl(json!({"verb": "status"}))["namespaces"][0]["zones"]["states"]["closed"] == 1;
    eventually("the zone to be closed", || closed().then_some(()));
}

#[test]
fn a_fault_matches_an_append_by_where_it_will_land_and_can_fail_a_zone() {
    let (server, mut host) = start_one("", ZONED);
    add_fault(&server, json!({"opcode": "zone-append", "lba": "130", "change": "zone 1 1 read-only"}));
    add_fault(&server, json!({"opcode": "zone-management-send", "lba": "300", "status": 0x6}));
    assert_eq!([0; 3].map(|_| host.send(1, cmd(APPEND, 1).qw(10, 128), &[1; 512]).status), [0, 0, 0x1ba]);
    assert_eq!([0, 256].map(|start| host.zone(1, start, FINISH)), [0, 6]);
}

#[test]
fn a_tebibyte_costs_nothing_until_it_is_used() {
    let tables = [
        namespace(1, "1T", "kind = 'zoned'\nzone_size = '1M'\nprotection = 'type1'"),
        namespace(2, "1T", "guard = 64\nprotection = 1"),
    ];
    let (server, mut host) = start_wide(&topology("block_status = true", &tables), &[]);
    let last = (1 << 31) - 2048;
    assert_eq!(host.send(1, cmd(APPEND, 1).qw(10, last).flags(PRACT | PIREMAP), &[1; 512]).outcome(), Ok(last));
    assert_eq!(u64_at(&host.report(1, 0, 1 << 8, 64).unwrap(), 0), (1 << 20) - 1);
    assert_eq!((host.zone(1, 0, RESET | SELECT_ALL), host.deallocate(2, &[(0, 1 << 28)])), (0, 0));
    assert_eq!(host.run(0, cmd(0x80, !0).dw(10, 1 << 5 | 2)).status, 0);
    assert!(server.kibibytes("VmHWM") < 64 << 10, "{} KiB", server.kibibytes("VmHWM"));
}

/// The zones are counted in stretches of 1,024, so the pages start at, before and after their ends.
#[test]
fn a_filtered_report_of_many_zones_lists_and_counts_those_from_its_start() {
    let (_server, mut host) = start(&topology("", &[namespace(1, "20000K", "kind = 'zoned'\nzone_size = '4K'")]), &[]);
    let full = Vec::from_iter((0..5000u64).filter(|zone| zone % 7 == 0 && !(1000..3100).contains(zone)));
    assert!(full.iter().all(|zone| host.zone(1, zone * 8, FINISH) == 0));
    for (first, option, is_partial) in [0, 5, 1023, 1024, 1025, 3071, 4096, 4990]
        .into_iter()
        .flat_map(|first| [(first, 5, false), (first, 5, true), (first, 1, false), (first, 0, false)])
    {
        let listed = Vec::from_iter((first..5000).filter(|zone| option == 0 || full.contains(zone) == (option == 5)));
        let report = host.report(1, first * 8, u32::from(is_partial) << 16 | option << 8, 64 * 21).unwrap();
        let starts = report[64..]
            .chunks(64)
            .filter(|descriptor| descriptor[0] != 0)
            .map(|descriptor| u64_at(descriptor, 16) / 8);
        assert!(starts.eq(listed.iter().copied().take(20)), "from {first}, option {option}");
        assert_eq!(
            u64_at(&report, 0) as usize,
            if is_partial { listed.len().min(20) } else { listed.len() },
            "from {first}, option {option}"
        );
    }
}
