//! Memory range sets, reach, and the device's own programs.

use crate::support::*;

const CHECKSUM: u32 = 0;
const SEARCH: u32 = 1;

#[test]
fn sets_are_created_listed_and_deleted() {
    let (_server, mut host) = start(COMPUTATIONAL, &[]);
    let lists = [vec![range(10, 8, 4), range(11, 8, 4096), range(10, 12, 4)], vec![range(11, 8, 4)]];
    let ids = lists.each_ref().map(|it| host.create_set(20, it).unwrap());
    let entry = |id: u32, ranges: &[Vec<u8>]| {
        [&id.to_le_bytes()[..2], &dwords(&[ranges.len() as u32]), &[0; 26], &ranges.concat()].concat()
    };
    // Set 0, which stands for inline ranges, comes first.
    let page = |entries: &[Vec<u8>]| {
        let mut page = [dwords(&[entries.len() as u32 + 1]), entry(0, &[]), entries.concat()].concat();
        page.resize(512, 0);
        Ok(page)
    };
    assert_eq!(host.log_of_set(0x84, 4, 20, 512), page(&[entry(ids[0], &lists[0]), entry(ids[1], &lists[1])]));
    let identifiers_only = cmd(0x02, 20).dw(10, 127 << 16 | 1 << 8 | 0x84).dw(14, 4 << 24);
    assert_eq!(host.fetch(0, identifiers_only, 512), page(&ids.map(|id| entry(id, &[]))));
    assert_eq!(host.log_of_set(0x84, 4, 22, 512), page(&[]));
    assert_eq!(host.status(execute(22, CHECKSUM, ids[1])), 0x18d, "each namespace has its own");

    assert_eq!([ids[0], ids[0], 0].map(|id| host.run(0, delete_set(20, id)).status), [0, 0x18d, 0x18d]);
    assert_eq!([ids[0], ids[1], 0xffff].map(|id| host.status(execute(20, CHECKSUM, id))), [0x18d, 0, 0x18d]);
    assert_eq!(host.log_of_set(0x84, 4, 20, 512), page(&[entry(ids[1], &lists[1])]));
    assert_eq!(host.run(0, cmd(0x89, 20).dw(10, 2)).status, 0x002);
    assert_eq!(host.run(0, delete_set(20, 0xffff)).status, 0);
    assert_eq!(host.log_of_set(0x84, 4, 20, 512), page(&[]));
}

#[test]
fn stored_and_inline_ranges_are_checked() {
    let (_server, mut host) = start(COMPUTATIONAL, &[]);
    let identify = host.identify(0x05, 20, 4).unwrap();
    let (granule, most) = (1 << u16_at(&identify, 4), u64::from(identify[6]));
    let many = |count| (0..count).map(|it| range(10, it * u64::from(granule), granule)).collect();
    let cases = [
        (vec![range(0, 0, 4)], 0x18b),
        (vec![range(u32::MAX, 0, 4)], 0x18b),
        (vec![range(12, 0, 4)], 0x18b),
        (vec![range(30, 0, 4)], 0x18b),
        (vec![range(10, 0, 4), range(20, 0, 4)], 0x18b),
        (vec![range(10, 0, 0)], 0x18c),
        (vec![range(10, 0, granule + granule / 2)], 0x18c),
        (vec![range(10, (64 << 20) - 4, 8)], 0x18c),
        (vec![range(10, u64::MAX - 3, 8)], 0x18c),
        (vec![range(10, 8, 8), range(11, 0, 4), range(10, 12, 8)], 0x197),
        (vec![range(10, 8, 4), range(10, 0, 64)], 0x197),
        (many(most + 1), 0x191),
        (many(most), 0),
        (vec![range(10, (64 << 20) - 4, 4)], 0),
    ];
    for (row, (ranges, status)) in cases.into_iter().enumerate() {
        let inline = host.execute_inline(execute(20, CHECKSUM, 0), &ranges, &[]).err();
        assert_eq!(host.create_set(20, &ranges).err().unwrap_or(0), status, "row {row}");
        // Inline ranges make no set that could be invalid.
        assert_eq!(inline.unwrap_or(0), if status == 0x18c { 0x002 } else { status }, "row {row}");
    }
    assert_eq!([0, 129].map(|count| host.create_set(20, &many(count))), [Err(0x002); 2]);
    let set = host.create_set(20, &many(1)).unwrap();
    assert_eq!(host.execute_inline(execute(20, CHECKSUM, set), &many(1), &[]), Err(0x002));
    assert_eq!(host.send(1, execute(20, CHECKSUM, 0).dw(3, 2).dw(4, 32), &many(2).concat()).status, 0x002);
}

#[test]
fn there_are_as_many_sets_as_identify_says() {
    let (_server, mut host) = start(COMPUTATIONAL, &[]);
    let (most, ranges) = (u16_at(&host.identify(0x05, 20, 4).unwrap(), 2), [range(10, 0, 4)]);
    let ids: std::collections::BTreeSet<_> = (0..most).map(|_| host.create_set(20, &ranges).unwrap()).collect();
    assert!(ids.len() == usize::from(most) && !ids.contains(&0) && !ids.contains(&0xffff));
    assert_eq!(host.create_set(20, &ranges), Err(0x192));
    assert_eq!(host.run(0, delete_set(20, *ids.first().unwrap())).status, 0);
    assert!(host.create_set(20, &ranges).is_ok());
}

#[test]
fn reach_is_checked_when_a_set_is_made_and_at_each_execute() {
    let (server, mut host) = start(COMPUTATIONAL, &[]);
    for (compute, nsid, refusal) in [(20, 10, None), (20, 11, None), (22, 10, Some(0x18b)), (23, 11, None)] {
        assert_eq!(host.create_set(compute, &[range(nsid, 0, 4)]).err(), refusal);
        assert_eq!(host.execute_inline(execute(compute, CHECKSUM, 0), &[range(nsid, 0, 4)], &[]).err(), refusal);
    }
    assert_eq!(server.check_count("program-memory-ruled-out"), 2);

    let set = host.create_set(20, &[range(11, 0, 4), range(10, 0, 4)]).unwrap();
    for (change, status) in [
        (json!({"verb": "dissociate", "id": 4}), 0x18b),
        (json!({"verb": "move", "nsid": 10, "group": 4}), 0),
        (json!({"verb": "detach", "nsid": 10, "controller": "c0"}), 0x18b),
        (json!({"verb": "attach", "nsid": 10, "controller": "c0"}), 0),
        (json!({"verb": "delete", "nsid": 10}), 0x18b),
        // Another namespace under the old NSID is not the memory that the set was made for.
        (json!({"verb": "create", "nsid": 10, "group": 4, "kind": "memory", "size": "1M"}), 0x18b),
        (json!({"verb": "attach", "nsid": 10, "controller": "c0"}), 0x18b),
    ] {
        server.ctl(change.clone());
        assert_eq!(host.status(execute(20, CHECKSUM, set)), status, "after {change}");
    }
    assert_eq!(server.check_count("program-memory-ruled-out"), 3);
}

#[test]
fn the_checksum_is_crc32c_over_the_ranges_in_order() {
    let (_server, mut host) = start(COMPUTATIONAL, &[]);
    let mut crc = |seed, ranges: &[Vec<u8>]| {
        host.write_memory(10, 64, &(0..32).collect::<Vec<u8>>());
        host.write_memory(11, 4, &(0..12).collect::<Vec<u8>>());
        host.execute_inline(execute(20, CHECKSUM, 0).qw(10, seed), ranges, &[]).unwrap()
    };
    // The examples of iSCSI: 32 zeros, and the bytes 0 to 31.
    assert_eq!(crc(0, &[range(10, 0, 32)]), 0x8a91_36aa);
    assert_eq!(crc(0, &[range(10, 64, 32)]), 0x46dd_794e);
    assert_eq!(crc(0, &[range(11, 4, 12), range(10, 76, 20)]), 0x46dd_794e);
    let so_far = crc(0, &[range(10, 64, 12)]);
    assert_eq!(crc(so_far, &[range(10, 76, 20)]), 0x46dd_794e);

    let data = pattern(1, 100_000);
    host.write_memory(10, 0, &data);
    let step = |crc: u32, _| crc >> 1 ^ if crc & 1 == 1 { 0x82f6_3b78 } else { 0 };
    let expected = !data.iter().fold(u32::MAX, |crc, byte| (0..8).fold(crc ^ u32::from(*byte), step));
    assert_eq!(host.execute_inline(execute(20, CHECKSUM, 0), &[range(10, 0, 100_000)], &[]), Ok(expected.into()));
}

#[test]
fn the_search_counts_every_match_and_lists_those_that_fit() {
    let (_server, mut host) = start(COMPUTATIONAL, &[]);
    for start in [0, 65532, 131_072, 199_996] {
        host.write_memory(10, 4 + start, b"ababab\0\0");
    }
    let expected = [0, 2, 65532, 65534, 131_072, 131_074, 199_996];
    let set = host.create_set(20, &[range(10, 4, 200_000), range(11, 0, 64)]).unwrap();
    let search = |set, length| execute(20, SEARCH, set).dw(10, u32::from_le_bytes(*b"abab")).dw(12, length);
    assert_eq!(host.run(1, search(set, 4)).outcome(), Ok(7));
    assert_eq!(host.read_memory(11, 0, 64), [qwords(&expected), vec![0; 8]].concat());

    assert_eq!(host.execute_inline(search(0, 4), &[range(10, 4, 200_000), range(11, 64, 20)], b"bab\0"), Ok(3));
    assert_eq!(host.read_memory(11, 64, 24), qwords(&[3, 65535, 0]));
    assert_eq!([search(set, 0), search(set, 9), search(0, 4)].map(|it| host.status(it)), [0x002; 3]);
}
