//! Copy's limits and failures, Fast Copy Only, and the formats that a host must enable.

use crate::support::*;

/// From namespace 1: 2 and 3 are a fast copy away, 4 and 7 a slow one, 5 may be either, and 6 is
/// out of reach. 3 and 7 have larger blocks, 8 and 9 are memory, and 10 is not attached.
const TOPOLOGY: &str = "
namespace = [
    { id = 1, group = 1, size = '256M' },
    { id = 2, group = 2, size = '256M' },
    { id = 3, group = 2, size = '1G', block_size = 4096 },
    { id = 4, group = 4, size = '1M' },
    { id = 5, group = 5, size = '1M' },
    { id = 6, group = 6, size = '1M' },
    { id = 7, group = 4, size = '1M', block_size = 4096 },
    { id = 8, group = 2, size = '1M', kind = 'memory' },
    { id = 9, group = 6, size = '1M', kind = 'memory' },
    { id = 10, group = 2, size = '1M' },
]
association = [
    { id = 1, groups = [1, 2], characteristics = 'fast-copy' },
    { id = 2, groups = [1, 4], characteristics = 'no-fast-copy' },
    { id = 3, groups = [1, 5], characteristics = 'reachable' },
]
controller = [{ name = 'c0', namespaces = [1, 2, 3, 4, 5, 6, 7, 8, 9] }]
";

fn enabled() -> (Server, Host) {
    let (server, mut host) = start(TOPOLOGY, &[]);
    host.enable_formats(0b11100);
    (server, host)
}

#[test]
fn is_advertised() {
    let (_server, mut host) = enabled();
    let identify = host.identify(0x01, 0, 0).unwrap();
    // Compare, Dataset Management, Write Zeroes, Verify, Copy and NVMCSA; not Write Uncorrectable or NVMAFC.
    assert_eq!(u16_at(&identify, 520) & 0b111_1000_1111, 0b011_1000_1101);
    assert_eq!(u16_at(&identify, 534), 0b11111);
}

#[test]
fn each_failure_has_its_status_and_moves_nothing() {
    let (_server, mut host) = enabled();
    host.write(2, 0, &pattern(1, 512));
    host.write_memory(8, 0, &pattern(1, 512));
    let cases = [
        (5, blocks(2, 0, 1), 0x002),
        (15, blocks(2, 0, 1), 0x002),
        (2, blocks(0, 0, 1), 0x00b),
        (2, blocks(u32::MAX, 0, 1), 0x00b),
        (3, blocks(0x10_0000, 0, 1), 0x00b),
        (2, blocks(10, 0, 1), 0x002),
        (2, blocks(11, 0, 1), 0x002),
        (2, blocks(8, 0, 1), 0x00b),
        (4, bytes(2, 0, 512), 0x00b),
        (2, blocks(6, 0, 1), 0x188),
        (3, blocks(6, 0, 1), 0x188),
        (4, bytes(9, 0, 512), 0x188),
        (2, blocks(2, 0, 65536), 0x183),
        (2, blocks(3, 0, 1), 0x185),
        (2, fast(blocks(4, 0, 1)), 0x186),
        (3, fast(blocks(5, 0, 1)), 0x186),
        // It overlaps where the first range lands, and not where it lands itself.
        (2, blocks(1, 100, 1), 0x187),
        (3, blocks(1, 101, 1), 0x187),
        (2, blocks(1, 99, 2), 0x187),
        (2, blocks(4, 2047, 2), 0x080),
        (4, bytes(8, 1 << 20, 512), 0x080),
        (4, bytes(8, 0, 508), 0x002),
    ];
    for (row, (format, wrong, status)) in cases.into_iter().enumerate() {
        let good = if format == 4 { bytes(8, 0, 512) } else { blocks(2, 0, 1) };
        let done = host.copy(1, 100, format, &[good, wrong]);
        assert_eq!((done.status, done.result, done.dnr), (status, 0, true), "row {row}");
        assert_eq!(host.read(1, 100, 512), [0; 512], "row {row}");
    }
}

#[test]
fn the_earliest_kind_of_failure_wins_wherever_its_range_stands() {
    let (_server, mut host) = enabled();
    let ordered = [
        (blocks(0, 0, 1), 0x00b),
        (blocks(10, 0, 1), 0x002),
        (blocks(8, 0, 1), 0x00b),
        (blocks(6, 0, 1), 0x188),
        (blocks(2, 0, 65536), 0x183),
        (blocks(3, 0, 1), 0x185),
        (fast(blocks(4, 0, 1)), 0x186),
        (blocks(1, 100, 1), 0x187),
        (blocks(4, 2048, 1), 0x080),
    ];
    for (index, (first, status)) in ordered.iter().enumerate() {
        for (later, other) in &ordered[index + 1..] {
            for ranges in [[first.clone(), later.clone()], [later.clone(), first.clone()]] {
                assert_eq!(host.copy(1, 100, 2, &ranges).status, *status, "against {other:#x}");
            }
        }
    }
    assert_eq!(host.copy(1, 100, 5, &[blocks(0, 0, 1)]).status, 0x002);
    assert_eq!(host.copy(1, 100, 2, &[fast(blocks(7, 0, 1))]).status, 0x185);
    assert_eq!(host.copy(1, 100, 4, &[bytes(8, 1 << 20, 4)]).status, 0x080);
}

#[test]
fn only_a_shared_block_is_an_overlap_and_only_in_the_newer_formats() {
    let (_server, mut host) = enabled();
    let data = pattern(1, 8 * 512);
    host.write(1, 96, &data);
    assert_eq!(host.copy(1, 98, 2, &[blocks(1, 97, 1), blocks(1, 100, 1)]).status, 0);
    assert_eq!(host.read(1, 98, 1024), [&data[512..1024], &data[2048..2560]].concat());
    assert_eq!(host.copy(1, 98, 2, &[blocks(2, 98, 2)]).status, 0);
    for format in [0, 1] {
        assert_eq!(host.copy(1, 98, format, &[blocks(0, 99, 2)]).status, 0);
        assert_eq!(host.read(1, 100, 2048), data[2048..], "blocks outside the destination");
    }
}

#[test]
fn fast_copy_only_needs_a_promise_and_checks_count_what_the_logs_ruled_out() {
    let (server, mut host) = enabled();
    // An association that says nothing of speed has not ruled a fast copy out.
    for (source, plain, fast_only, ruled_out) in
        [(1, 0, 0, 0), (2, 0, 0, 0), (5, 0, 0x186, 0), (4, 0, 0x186, 1), (6, 0x188, 0x188, 3)]
    {
        assert_eq!(host.copy(1, 100, 2, &[blocks(source, 0, 1)]).status, plain);
        assert_eq!(host.copy(1, 100, 2, &[fast(blocks(source, 0, 1))]).status, fast_only);
        assert_eq!(server.check_count("copy-ruled-out"), ruled_out, "after namespace {source}");
    }
    server.wait_for_log("namespace 6 is in group 6 and namespace 1 is in group 1");
}

/// linux-nvme/nvme-cli#3322: limits of zero made Copy unusable.
#[test]
fn works_with_the_defaults_and_up_to_each_limit() {
    let (_server, mut host) = start(TOPOLOGY, &[]);
    let data = pattern(1, 1024);
    host.write(1, 0, &data);
    assert_eq!(host.copy(1, 8, 0, &[blocks(0, 0, 2)]).status, 0);
    assert_eq!(host.read(1, 8, 1024), data);

    for nsid in [1, 3] {
        let identify = host.identify(0x00, nsid, 0).unwrap();
        let (mssrl, mcl, msrc) = (u32::from(u16_at(&identify, 74)), u32_at(&identify, 76), usize::from(identify[80]));
        let adding_up = |total: u32| -> Vec<_> {
            (0..total).step_by(mssrl as usize).map(|done| blocks(0, 16, mssrl.min(total - done))).collect()
        };
        for (past, status) in [(0, 0), (1, 0x183)] {
            let lists = [vec![blocks(0, 16, mssrl + past)], adding_up(mcl + past)];
            for ranges in lists.into_iter().chain([vec![blocks(0, 16, 1); msrc + 1 + past as usize]]) {
                assert_eq!(host.copy(nsid, 1 << 17, 0, &ranges).status, status, "{} ranges", ranges.len());
            }
        }
    }
}

#[test]
fn a_strict_controller_wants_each_format_enabled_until_the_next_reset() {
    let (server, mut host) = start(TOPOLOGY, &[]);
    let statuses = |host: &mut Host| {
        [0, 1, 2, 3, 4]
            .map(|it| host.copy(1, 8, it, &[if it == 4 { bytes(8, 0, 512) } else { blocks(2, 0, 1) }]).status)
    };
    let cdfe = |host: &mut Host| u16_at(&host.fetch(0, cmd(0x0a, 0).dw(10, 0x16), 512).unwrap(), 4);
    assert_eq!((cdfe(&mut host), statuses(&mut host)), (0, [0, 0, 2, 2, 2]));
    assert_eq!(host.memory_copy(8, 0, 512, 2, &[blocks(1, 0, 1)]).status, 0x002);
    assert_eq!(server.check_count("copy-format-not-enabled"), 4);
    server.wait_for_log("copy_formats = \"always\"");

    for (written, read, expected) in
        [(0b00100, 0b00100, [0, 0, 0, 2, 2]), (0b11000, 0b11000, [0, 0, 2, 0, 0]), (0xffff, 0b11100, [0; 5])]
    {
        host.enable_formats(written);
        assert_eq!((cdfe(&mut host), statuses(&mut host)), (read, expected));
    }
    assert_eq!(host.memory_copy(8, 0, 512, 2, &[blocks(1, 0, 1)]).status, 0);
    host.reset();
    assert_eq!((cdfe(&mut host), statuses(&mut host)), (0, [0, 0, 2, 2, 2]));

    let (lenient, mut host) = start(&format!("subsystem.copy_formats = 'always'\n{TOPOLOGY}"), &[]);
    assert_eq!(statuses(&mut host), [0; 5]);
    assert_eq!(lenient.check_count("copy-format-not-enabled"), 0);
}
