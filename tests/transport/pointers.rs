//! PRPs and SGLs (Base §4.3).

use crate::support::*;

const DATA: u8 = 0x00;
const SEGMENT: u8 = 0x20;
const LAST: u8 = 0x30;

/// Puts descriptors in fresh memory, and gives one that points to them.
fn segment(host: &mut Host, id: u8, descriptors: &[[u32; 4]]) -> [u32; 4] {
    let address = host.memory.alloc(16 * descriptors.len() + 8) + 8;
    host.memory.write(address, &dwords(descriptors.as_flattened()));
    descriptor(id, address, 16 * descriptors.len() as u32)
}

/// Writes and reads through a data pointer, which must lead to exactly these pieces.
#[track_caller]
fn assert_leads_to(host: &mut Host, pieces: &[(u64, usize)], point: impl Fn(Cmd) -> Cmd) {
    let length: usize = pieces.iter().map(|it| it.1).sum();
    let (blocks, data) = (length as u32 / 512, pattern(pieces[0].0, length));
    let mut rest = &data[..];
    pieces.iter().for_each(|it| host.memory.write(it.0, rest.split_off(..it.1).unwrap()));
    assert_eq!(host.run(1, point(write(0, blocks))).status, 0);
    assert!(host.read(1, 0, length) == data);

    pieces.iter().for_each(|it| host.memory.write(it.0 - 1, &vec![0xee; it.1 + 2]));
    assert_eq!(host.run(1, point(read(0, blocks))).status, 0);
    assert!(pieces.iter().flat_map(|it| host.memory.read(it.0, it.1)).eq(data));
    assert!(pieces.iter().flat_map(|it| [it.0 - 1, it.0 + it.1 as u64]).all(|it| host.memory.read(it, 1) == [0xee]));
}

#[test]
fn prps_of_every_shape_lead_to_the_right_bytes() {
    // The offset of PRP1, the length, and how many entries the first page of the list has room for.
    let shapes = [
        (0, 4096, 0),
        (3584, 512, 0),
        (4092, 512, 0),
        (0, 8192, 0),
        (4, 8192, 512),
        (0, 3 << 12, 2),
        (0, 4 << 12, 2),
        (0, 3 << 12, 1),
        (512, 40 << 12, 33),
        (0, 2 << 20, 511),
        (4, 2 << 20, 512),
        (4, 2 << 20, 511),
    ];
    for topology in [RAM, IMAGE] {
        let (_server, mut host) = start(&format!("[subsystem]\nmax_transfer = '2MiB'\n{topology}"), &[]);
        for (offset, length, room) in shapes {
            let mut pieces = vec![(host.memory.alloc(3 << 12) + 4096 + offset as u64, length.min(4096 - offset))];
            for done in (pieces[0].1..length).step_by(4096) {
                pieces.push((host.memory.alloc(3 << 12) + 4096, 4096.min(length - done)));
            }
            let mut entries: Vec<u64> = pieces[1..].iter().map(|it| it.0).collect();
            // An unused PRP2 may hold anything.
            let mut prp2 = entries.first().copied().unwrap_or(NOWHERE + 1);
            if entries.len() > 1 {
                prp2 = host.memory.alloc(8192) + 4096 - 8 * room as u64;
                if entries.len() > room {
                    let chained = host.memory.alloc(4096);
                    host.memory.write(chained, &qwords(&entries.split_off(room - 1)));
                    entries.push(chained);
                }
                host.memory.write(prp2, &qwords(&entries));
            }
            assert_leads_to(&mut host, &pieces, |it| it.qw(6, pieces[0].0).qw(8, prp2));
        }
    }
}

#[test]
fn bad_prps_are_refused_before_any_data_moves() {
    let (server, mut host) = start(RAM, &[]);
    host.write(1, 0, &pattern(1, 16384));
    let page = host.memory.alloc(8192);
    let mut list = |entries: &[u64]| {
        let address = host.memory.alloc(4096) + 4096 - 8 * entries.len() as u64;
        host.memory.write(address, &qwords(entries));
        address
    };
    let (offset_entry, unmapped_entry) = (list(&[page, page + 512]), list(&[page, NOWHERE]));
    let (offset_chain, unmapped_chain, looped) = (list(&[page + 8]), list(&[NOWHERE]), list(&[0]));
    host.memory.write(looped, &qwords(&[looped]));
    let cases = [
        ("PRP1 is not at a dword", page + 2, 0, 1, 0x013),
        ("PRP2 has an offset", page, page + 4, 16, 0x013),
        ("the list is not at a qword", page, page + 4, 24, 0x013),
        ("an entry has an offset", page, offset_entry, 24, 0x013),
        ("the next list has an offset", page, offset_chain, 24, 0x013),
        ("the list points to itself", page, looped, 24, 0x013),
        ("PRP1 is null", 0, 0, 1, 0x004),
        ("PRP1 is at the top", u64::MAX - 3, page, 1, 0x004),
        ("PRP2 is unmapped", page, NOWHERE, 16, 0x004),
        ("the list is unmapped", page, NOWHERE, 24, 0x004),
        ("an entry is unmapped", page, unmapped_entry, 24, 0x004),
        ("the next list is unmapped", page, unmapped_chain, 24, 0x004),
        ("past MDTS", 0, 0, 257, 0x002),
    ];
    for (what, prp1, prp2, blocks, status) in cases {
        for command in [read(0, blocks), write(0, blocks)] {
            assert_eq!(host.run(1, command.qw(6, prp1).qw(8, prp2)).status, status, "{what}");
        }
    }
    assert!(host.memory.read(page, 8192) == [0; 8192] && host.read(1, 0, 16384) == pattern(1, 16384));
    assert_eq!(["bad-prp", "dma-unmapped"].map(|it| server.check_count(it)), [12, 12]);
}

#[test]
fn sgls_of_every_shape_lead_to_the_right_bytes() {
    for topology in [RAM, IMAGE] {
        let (_server, mut host) = start(topology, &[]);
        let sgls = u32_at(&host.identify(1, 0, 0).unwrap(), 536);
        assert_eq!((sgls & 3, sgls >> 18 & 1), (1, 1), "any alignment, and a list may be too long");
        let area = host.memory.alloc(1 << 20) + 1;
        let pieces = [(area + 9000, 1), (area, 4098), (area + 5000, 509)];
        let [a, b, c] = pieces.map(|it| descriptor(DATA, it.0, it.1 as u32));
        let (null, longer) = ([0; 4], descriptor(DATA, pieces[2].0, 4000));
        let tail = segment(&mut host, LAST, &[c]);
        let middle = segment(&mut host, SEGMENT, &[tail]);
        let lists = [
            segment(&mut host, LAST, &[a, b, c]),
            segment(&mut host, LAST, &[null, a, descriptor(DATA, NOWHERE, 0), b, c, null]),
            segment(&mut host, LAST, &[a, b, longer, a]),
            segment(&mut host, SEGMENT, &[a, b, middle]),
        ];
        for first in lists {
            assert_leads_to(&mut host, &pieces, |it| with_sgl(it, first));
        }
        assert_leads_to(&mut host, &[(area, 8192)], |it| with_sgl(it, descriptor(DATA, area, 8192)));
        // More pieces than one system call takes.
        let crumbs: Vec<_> = (0..2048).map(|it| (area + 16 * it, 3)).collect();
        let first = segment(&mut host, LAST, &crumbs.iter().map(|it| descriptor(DATA, it.0, 3)).collect::<Vec<_>>());
        assert_leads_to(&mut host, &crumbs, |it| with_sgl(it, first));
    }
}

#[test]
fn bad_sgls_are_refused_before_any_data_moves() {
    let (server, mut host) = start(RAM, &[]);
    host.write(1, 0, &pattern(1, 1024));
    let (page, circle) = (host.memory.alloc(4096), host.memory.alloc(4096));
    let (half, looped) = (descriptor(DATA, page, 512), descriptor(SEGMENT, circle, 32));
    host.memory.write(circle, &dwords([[0; 4], looped].as_flattened()));
    let more = segment(&mut host, LAST, &[half]);
    let cases = [
        ("a short block", descriptor(DATA, page, 1023), 0x00f),
        ("a null descriptor", [0; 4], 0x00f),
        ("a short list", more, 0x00f),
        ("a block past 2^64", descriptor(DATA, u64::MAX - 1022, 1024), 0x00f),
        ("a segment past 2^64", descriptor(LAST, u64::MAX - 15, 32), 0x00f),
        ("an empty segment", descriptor(LAST, circle, 0), 0x00d),
        ("a part of a descriptor", descriptor(LAST, circle, 24), 0x00d),
        ("a segment that is not at a qword", descriptor(SEGMENT, circle + 4, 16), 0x00d),
        ("a segment after the last", segment(&mut host, LAST, &[half, more]), 0x00d),
        ("a pointer in the middle", segment(&mut host, SEGMENT, &[more, half]), 0x00e),
        ("a loop", looped, 0x00e),
        ("a bit bucket", segment(&mut host, LAST, &[half, descriptor(0x10, 0, 512)]), 0x011),
        ("an offset subtype", descriptor(0x01, page, 1024), 0x011),
        ("a keyed block", descriptor(0x40, page, 1024), 0x011),
        ("a reserved type", descriptor(0x60, page, 1024), 0x011),
        ("a block that ends at 2^64", descriptor(DATA, u64::MAX - 1023, 1024), 0x004),
        ("a block that leaves its mapping", descriptor(DATA, Memory::BASE + Memory::SIZE - 512, 1024), 0x004),
        ("an unmapped segment", descriptor(LAST, NOWHERE, 16), 0x004),
    ];
    for (what, first, status) in cases {
        assert_eq!([read(0, 2), write(0, 2)].map(|it| host.run(1, with_sgl(it, first)).status), [status; 2], "{what}");
    }
    let identify = with_sgl(cmd(0x06, 0).dw(10, 1), descriptor(DATA, page, 4096));
    assert_eq!(host.run(0, identify).status, 0x002, "admin commands take only PRPs");
    assert_eq!(host.run(1, read(0, 1).dw(0, 0xc002).qw(6, page)).status, 0x002, "PSDT 11b is reserved");
    assert!(host.memory.read(page, 4096) == [0; 4096] && host.read(1, 0, 1024) == pattern(1, 1024));
    assert_eq!(["bad-sgl", "dma-unmapped"].map(|it| server.check_count(it)), [32, 6]);
}
