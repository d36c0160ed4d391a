//! Pages larger than 4 KiB, and queues that are not physically contiguous.

use crate::support::*;

const KEYS: &str = "max_page_size = '64KiB'\nnoncontiguous_queues = true\nmax_transfer = '2MiB'";

/// Fresh memory at the start of a page of any size.
fn page(host: &mut Host) -> u64 {
    host.memory.alloc(128 << 10).next_multiple_of(64 << 10)
}

fn ring(base: u64, entries: u32) -> Ring {
    Ring { base, entries, position: 0, phase: true }
}

/// Gives CSTS. The admin submission queue is `misplaced` bytes into its page.
fn enable(host: &mut Host, mps: u32, misplaced: u64) -> u32 {
    let (sq, cq) = (page(host) + misplaced, page(host));
    (host.sqs, host.cqs) = ([(0, ring(sq, 16))].into(), [(0, ring(cq, 16))].into());
    host.client.write32(BAR0, 0x24, 15 << 16 | 15);
    assert_eq!(
        host.client.try_write(BAR0, 0x28, &qwords(&[sq])) + host.client.try_write(BAR0, 0x30, &qwords(&[cq])),
        0
    );
    host.client.write32(BAR0, CC, Host::CC | mps << 7);
    host.csts()
}

/// Creates pair 1, and gives the two statuses.
fn create(host: &mut Host, [cq, sq]: [u64; 2], entries: u32, contiguous: u32) -> [u16; 2] {
    host.cqs.insert(1, ring(cq, entries));
    host.sqs.insert(1, ring(sq, entries));
    let create =
        |opcode, base, more| cmd(opcode, 0).qw(6, base).dw(10, (entries - 1) << 16 | 1).dw(11, more | contiguous);
    [host.run(0, create(0x05, cq, 0)).status, host.run(0, create(0x01, sq, 1 << 16)).status]
}

fn ready(mps: u32) -> (Server, Host) {
    let server = Server::start(&ram_with(KEYS));
    let mut host = Host::connect(&server, "c0");
    assert_eq!(enable(&mut host, mps, 0), 1);
    (server, host)
}

#[test]
fn cap_says_what_the_topology_allows_and_enabling_goes_by_it() {
    for (keys, most, contiguous) in [("", 0, 1), ("max_page_size = '16KiB'", 2, 1), (KEYS, 4, 0)] {
        let server = Server::start(&ram_with(keys));
        let mut host = Host::connect(&server, "c0");
        let cap = cap(&mut host.client);
        assert_eq!((cap >> 48 & 0xff, cap >> 16 & 1), (most << 4, contiguous));
        for (mps, misplaced, csts) in [(most, 0, 1), (most + 1, 0, 2), (most, 4096, if most == 0 { 1 } else { 2 })] {
            assert_eq!(enable(&mut host, mps as u32, misplaced), csts, "{keys} {mps} {misplaced}");
            host.disable();
        }
    }
}

#[test]
fn prps_are_pages_of_the_size_in_cc() {
    for mps in 0..=4 {
        let (size, (_server, mut host)) = (4096usize << mps, ready(mps));
        let queues = [page(&mut host), page(&mut host)];
        assert_eq!(create(&mut host, queues, 16, 1), [0, 0]);
        // The last 512 bytes of one page, and then four pages in descending order. The list has two entries at the end
        // of its first page, of which the second leads to the rest.
        let pages: Vec<u64> = (0..5).map(|_| page(&mut host)).collect::<Vec<_>>().into_iter().rev().collect();
        let (first, list, rest) = (pages[0] + size as u64 - 512, page(&mut host) + size as u64 - 16, page(&mut host));
        host.memory.write(list, &qwords(&[pages[1], rest]));
        host.memory.write(rest, &qwords(&pages[2..]));
        let data = pattern(mps.into(), 512 + 4 * size);
        host.memory.write(first, &data[..512]);
        for (page, bytes) in pages[1..].iter().zip(data[512..].chunks(size)) {
            host.memory.write(*page, bytes);
        }
        assert_eq!(host.run(1, write(0, data.len() as u32 / 512).qw(6, first).qw(8, list)).status, 0);

        let target = page(&mut host);
        for (block, expected) in (0..).step_by(size / 512).zip(data.chunks(size)) {
            assert_eq!(host.run(1, read(block, expected.len() as u32 / 512).qw(6, target)).status, 0);
            assert!(host.memory.read(target, expected.len()) == expected, "MPS {mps}, block {block}");
        }
        let two_pages = read(0, 2 * size as u32 / 512).qw(6, target);
        assert_eq!(host.run(1, two_pages.qw(8, rest + size as u64 / 2)).status, 0x013);
        assert_eq!(host.run(1, two_pages.qw(8, rest)).status, 0);
    }
}

#[test]
fn a_queue_starts_on_a_page_of_that_size() {
    let (_server, mut host) = ready(2);
    let queues = [page(&mut host) + 4096, page(&mut host)];
    assert_eq!(create(&mut host, queues, 16, 1)[0], 0x013);
    assert_eq!(create(&mut host, queues, 16, 0)[0], 0x013);
}

#[test]
fn a_scattered_queue_wraps_through_its_pages_in_the_order_of_its_list() {
    for mps in [0, 1] {
        let (size, entries, (_server, mut host)) = (4096u64 << mps, 700u64, ready(mps));
        let [cq, sq] = [16, 64].map(|entry| {
            let mut pages: Vec<u64> = (0..(entries * entry).div_ceil(size)).map(|_| page(&mut host)).collect();
            pages.reverse();
            pages
        });
        let lists = [page(&mut host), page(&mut host)];
        host.memory.write(lists[0], &qwords(&cq));
        host.memory.write(lists[1], &qwords(&sq));
        assert_eq!(create(&mut host, lists, entries as u32, 0), [0, 0]);
        let at = |pages: &[u64], offset: u64| pages[(offset / size) as usize] + offset % size;
        // Thirteen at a time, so that bursts cross the ends of pages.
        for first in (0..2 * entries).step_by(13) {
            for number in first..first + 13 {
                host.memory.write(at(&sq, number % entries * 64), &dwords(&with_cid(flush(), number as u16).0));
            }
            host.doorbell(2, ((first + 13) % entries) as u32);
            for number in first..first + 13 {
                let phase = 1 - (number / entries % 2) as u16;
                let read = || host.memory.read(at(&cq, number % entries * 16), 16);
                eventually("a completion", || (u16_at(&read(), 14) == phase).then_some(()));
                eventually("its command ID", || (u16_at(&read(), 12) == number as u16).then_some(()));
            }
            host.doorbell(3, ((first + 13) % entries) as u32);
        }
    }
}

#[test]
fn a_list_with_a_bad_page_makes_no_queue() {
    let (server, mut host) = ready(0);
    let (list, good) = (page(&mut host), page(&mut host));
    for (second, status) in [(good + 8, 0x013), (NOWHERE, 0x002), (u64::MAX << 12, 0x002)] {
        host.memory.write(list, &qwords(&[good, second]));
        assert_eq!(create(&mut host, [list, list], 257, 0), [status, 0x100]);
    }
    assert_eq!(create(&mut host, [NOWHERE, list], 257, 0)[0], 0x002);
    assert_eq!((server.check_count("bad-prp"), server.check_count("dma-unmapped")), (1, 3));
}
