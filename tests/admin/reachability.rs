//! Logs 1Ah and 1Bh against bytes written out from the specification, and the awkward devices.

use crate::support::*;

/// The example's pages as dwords, a row for each index: the header, then the descriptors.
const GROUPS: &[&[u32]] = &[
    &[0, 0, 5, 0],
    &[1, 2, 1, 0, 0, 0, 0, 0, 30, 31],
    &[2, 1, 1, 0, 0, 0, 0, 0, 10],
    &[3, 1, 1, 0, 0, 0, 0, 0, 20],
    &[4, 1, 1, 0, 0, 0, 0, 0, 11],
    &[5, 2, 1, 0, 0, 0, 0, 0, 22, 23],
];
const ASSOCIATIONS: &[&[u32]] = &[
    &[0, 0, 6, 0],
    &[1, 2, 1, 0, 2, 0, 0, 0, 1, 2],
    &[2, 1, 1, 0, 2, 0, 0, 0, 1],
    &[3, 2, 1, 0, 3, 0, 0, 0, 1, 4],
    &[4, 2, 1, 0, 1, 0, 0, 0, 2, 3],
    &[5, 2, 1, 0, 1, 0, 0, 0, 3, 4],
    &[6, 2, 1, 0, 1, 0, 0, 0, 4, 5],
];
const SHORT_GROUPS: &[&[u32]] = &[
    &[0, 0, 5, 0],
    &[1, 0, 1, 0, 0, 0, 0, 0],
    &[2, 0, 1, 0, 0, 0, 0, 0],
    &[3, 0, 1, 0, 0, 0, 0, 0],
    &[4, 0, 1, 0, 0, 0, 0, 0],
    &[5, 0, 1, 0, 0, 0, 0, 0],
];
const SHORT_ASSOCIATIONS: &[&[u32]] = &[
    &[0, 0, 6, 0],
    &[1, 0, 1, 0, 2, 0, 0, 0],
    &[2, 0, 1, 0, 2, 0, 0, 0],
    &[3, 0, 1, 0, 3, 0, 0, 0],
    &[4, 0, 1, 0, 1, 0, 0, 0],
    &[5, 0, 1, 0, 1, 0, 0, 0],
    &[6, 0, 1, 0, 1, 0, 0, 0],
];
const PAGES: [(u8, u32, &[&[u32]]); 4] =
    [(0x1a, 0, GROUPS), (0x1b, 0, ASSOCIATIONS), (0x1a, SHORT, SHORT_GROUPS), (0x1b, SHORT, SHORT_ASSOCIATIONS)];

fn bytes(rows: &[&[u32]]) -> Vec<u8> {
    dwords(&rows.concat())
}

fn at_index(host: &mut Host, log: u8, form: u32, index: u64) -> Result<Vec<u8>, u16> {
    host.fetch(0, log_at(log, form, index, 512).dw(14, 1 << 23), 512)
}

#[test]
fn the_example_reads_right_from_every_byte_offset() {
    let (_server, mut host) = start(BASIC);
    for (log, form, rows) in PAGES {
        let page = bytes(rows);
        for offset in (0..=page.len()).step_by(4) {
            let read = host.fetch(0, log_at(log, form, offset as u64, 512), 512);
            assert_eq!(read, Ok(padded(&page[offset..], 512)), "log {log:02X}h, form {form}, offset {offset}");
        }
        for offset in [1, 18, page.len() as u64 + 4] {
            assert_eq!(host.fetch(0, log_at(log, form, offset, 4), 4), Err(0x002));
        }
        assert_eq!(host.fetch(0, log_at(log, form, 0, 20), 24), Ok([&page[..20], &[0xee; 4]].concat()));
    }
}

#[test]
fn the_example_reads_right_from_every_index() {
    let (_server, mut host) = start(BASIC);
    for (log, form, rows) in PAGES {
        for index in 0..rows.len() {
            let expected = padded(&bytes(&rows[index..]), 512);
            assert_eq!(at_index(&mut host, log, form, index as u64), Ok(expected), "log {log:02X}h, index {index}");
        }
        for index in [rows.len() as u64, 1 << 32, u64::MAX] {
            assert_eq!(at_index(&mut host, log, form, index), Err(0x002));
        }
    }
}

#[test]
fn the_kind_of_a_namespace_makes_no_difference() {
    let (_server, mut host) = start(COMPUTATIONAL);
    assert_eq!(host.log(0x1a, 204), Ok(bytes(GROUPS)));
    assert_eq!([30, 31, 10, 20, 11, 22, 23].map(|nsid| host.group_of(nsid)), [1, 1, 2, 3, 4, 5, 5]);
}

#[test]
fn a_controller_sees_its_own_namespaces_and_whole_associations() {
    let controllers = "[[controller]]\nnamespaces = [31, 22]\n[[controller]]\nnamespaces = []";
    let (server, mut host) = start(&format!("{BASIC}\n{controllers}"));
    let groups = bytes(&[&[0, 0, 2, 0], &[1, 1, 1, 0, 0, 0, 0, 0, 31], &[5, 1, 1, 0, 0, 0, 0, 0, 22]]);
    let associations = bytes(&[&[0, 0, 4, 0], ASSOCIATIONS[1], ASSOCIATIONS[2], ASSOCIATIONS[3], ASSOCIATIONS[6]]);
    assert_eq!(host.log(0x1a, 512), Ok(padded(&groups, 512)));
    assert_eq!(host.log(0x1b, 512), Ok(padded(&associations, 512)));

    let mut bare = Host::ready(&server, "c1");
    for log in [0x1a, 0x1b] {
        assert_eq!(at_index(&mut bare, log, 0, 0), Ok(vec![0; 512]));
        assert_eq!(at_index(&mut bare, log, 0, 1), Err(0x002));
        assert_eq!(bare.fetch(0, log_at(log, 0, 20, 4), 4), Err(0x002));
    }
}

#[test]
fn without_index_offsets_only_bytes_count() {
    let (_server, mut host) = start(&with_keys(BASIC, "index_offsets = false"));
    assert_eq!(host.log(0x00, 1024).unwrap()[4 * 0x1a..][..8], dwords(&[1, 1]));
    for (log, form, rows) in PAGES {
        assert_eq!(at_index(&mut host, log, form, 0), Err(0x002));
        assert_eq!(host.fetch(0, log_at(log, form, 16, 512), 512), Ok(padded(&bytes(&rows[1..]), 512)));
    }
}

#[test]
fn without_descriptor_counts_only_the_header_counts() {
    let (server, mut host) = start(&with_keys(BASIC, "descriptor_counts = false"));
    move_to(&server, 20, 1);
    for page in [host.page(0x1a), host.page(0x1b)] {
        assert_eq!((page.count, page.descriptors.iter().map(|it| it.count).max()), (1, Some(0)));
    }
}

#[test]
fn a_shuffled_page_has_the_same_descriptors_in_one_order_for_every_kind_of_read() {
    let (_server, mut host) = start(&with_keys(BASIC, "descriptor_order = 'shuffled'"));
    for (log, form, rows) in PAGES {
        let order: Vec<usize> = host.page(log).descriptors.iter().map(|it| it.id as usize).collect();
        assert!(!order.is_sorted());
        assert!(std::collections::BTreeSet::from_iter(order.clone()).into_iter().eq(1..rows.len()));
        let shuffled: Vec<&[u32]> = [0].iter().chain(&order).map(|&row| rows[row]).collect();
        for index in 0..rows.len() {
            assert_eq!(at_index(&mut host, log, form, index as u64), Ok(padded(&bytes(&shuffled[index..]), 512)));
        }
    }
}

#[test]
fn the_page_count_wraps_to_0_and_a_descriptors_to_1() {
    let (server, mut host) = start(&with_keys(BASIC, "change_counts = 'near-wrap'"));
    let counts = |host: &mut Host| {
        [0x1a, 0x1b].map(|log| host.page(log)).map(|it| [it.count, it.descriptors[0].count, it.descriptors[3].count])
    };
    let first = u64::MAX - 1;
    assert_eq!(counts(&mut host), [[first; 3]; 2]);
    for (group, page, descriptor) in [(5, u64::MAX, u64::MAX), (1, 0, 1), (5, 1, 2)] {
        move_to(&server, 31, group);
        server.ctl(json!({"verb": "associate", "id": 1, "groups": [2, group], "characteristics": "reachable"}));
        assert_eq!(counts(&mut host), [[page, descriptor, first]; 2]);
    }
    host.reset();
    assert_eq!(counts(&mut host), [[first; 3]; 2]);
}

#[test]
fn a_page_longer_than_the_maximum_transfer_is_read_in_pieces() {
    let (_server, mut host) = start(&with_keys(&many_namespaces(600), "max_transfer = '8KiB'"));
    assert_eq!(host.identify(0x01, 0, 0).unwrap()[77], 1);
    assert_eq!(host.log(0x1a, 8196), Err(0x002));
    let pieces = [0, 8192, 16_384].map(|offset| host.fetch(0, log_at(0x1a, 0, offset, 8192), 8192).unwrap());
    let page = [0, 0, 600, 0].into_iter().chain((1..=600).flat_map(|id| [id, 1, 1, 0, 0, 0, 0, 0, id]));
    assert_eq!(pieces.concat(), padded(&dwords(&Vec::from_iter(page)), 3 * 8192));
}

/// CVE-2023-40360.
#[test]
fn without_reachability_nothing_of_it_is_advertised_or_enforced() {
    let (_server, mut host) = start(&with_keys(BASIC, "reachability = false"));
    let id = host.identify(0x01, 0, 0).unwrap();
    assert_eq!((id[134], u32_at(&id, 92), host.group_of(30)), (0, 1 << 8, 0), "CRCAP, OAES and RGRPID");
    assert_eq!(host.log(0x00, 1024).unwrap()[4 * 0x1a..][..8], [0; 8]);
    assert_eq!([0x1a, 0x1b].map(|log| host.log(log, 16)), [Err(0x109), Err(0x109)]);
    assert_eq!([GROUP_BIT, ASSOCIATION_BIT].map(|bit| host.set_feature(0x0b, bit).status), [0x002; 2]);
    assert_eq!(host.identify(0x06, 0, 4), Err(0x002), "Computational Programs need reachability");
    assert_eq!(host.copy_block(22, 23, false), 0);
}

#[test]
fn fixed_group_ids_set_rgidc_and_let_only_a_detached_namespace_move() {
    let (server, mut host) = start(&with_keys(BASIC, "fixed_group_ids = true"));
    assert_eq!(host.identify(0x01, 0, 0).unwrap()[134], 0b11);
    assert_fails(&server.ask(json!({"verb": "move", "nsid": 30, "group": 2})), "refused", "fixed_group_ids");
    assert_eq!(host.log(0x1a, 204), Ok(bytes(GROUPS)));
    server.ctl(json!({"verb": "detach", "nsid": 30, "controller": "c0"}));
    move_to(&server, 30, 2);
    server.ctl(json!({"verb": "attach", "nsid": 30, "controller": "c0"}));
    assert_eq!(host.group_of(30), 2);
}
