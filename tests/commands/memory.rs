//! Subsystem Local Memory.

use crate::support::*;

const END: u64 = 64 << 20;

#[test]
fn reads_writes_and_fills_by_the_dword() {
    let (_server, mut host) = start(COMPUTATIONAL, &[]);
    let identify = host.identify(0x05, 10, 3).unwrap();
    assert_eq!((u64_at(&identify, 0), identify[8], identify[527] >> 7), (END, 0, 1));
    for (start, length) in [(4, 16), ((2 << 20) - 4100, 128 << 10), (END - 12300, 12300)] {
        let mut data = pattern(start, length);
        host.write_memory(10, start, &data);
        assert_eq!(host.status(cmd(FLUSH, 10)), 0);
        assert_eq!(host.read_memory(10, start - 4, 8), [&[0; 4], &data[..4]].concat());
        assert!(host.read_memory(10, start, length) == data && host.read_memory(11, start, 16) == [0; 16]);
        assert_eq!(host.status(memory(0x04, 10, start + 4, length as u32 - 8)), 0);
        data[4..length - 4].fill(0);
        assert!(host.read_memory(10, start, length) == data);
    }
    // MDTS binds Read and Write, and not Fill.
    for opcode in [0x02, 0x05] {
        assert_eq!(host.fetch(1, memory(opcode, 10, 0, 0x2_0004), 0x2_0004), Err(0x002));
    }
    assert_eq!(host.status(memory(0x04, 10, 0, END as u32)), 0);
    assert_eq!(host.read_memory(10, END - 4, 4), [0; 4]);
}

#[test]
fn refuses_what_is_unaligned_or_outside_and_takes_a_length_of_zero() {
    let (_server, mut host) = start(COMPUTATIONAL, &[]);
    host.write_memory(10, 0, &[1; 8]);
    for opcode in [0x02, 0x04, 0x05] {
        for (start, length) in [(2, 4), (0, 6), (END, 4), (END - 4, 8), (u64::MAX - 3, 8), (1 << 32, 4)] {
            assert_eq!(host.send(1, memory(opcode, 10, start, length), &[2; 8]).status, 0x002, "{length} at {start}");
        }
        assert_eq!(host.status(memory(opcode, 10, 0, 0)), 0, "with no data pointer");
    }
    assert_eq!(host.read_memory(10, 0, 8), [1; 8]);
}

#[test]
fn copies_from_blocks_within_memory_and_back_to_blocks() {
    let more = "[[namespace]]\nid = 32\ngroup = 1\nsize = '1M'\nblock_size = 4096\nfile = 'disk.img'";
    let (_server, mut host) = start(&format!("{COMPUTATIONAL}{more}"), &[]);
    let data = pattern(1, 1024 + 4096);
    host.write(30, 7, &data[..1024]);
    assert_eq!(host.send(1, cmd(WRITE, 32).blocks(3, 1), &data[1024..]).status, 0);
    for (format, start) in [(2, 4), (3, 8196)] {
        assert_eq!(host.memory_copy(10, start, 5120, format, &[blocks(30, 7, 2), blocks(32, 3, 1)]).outcome(), Ok(0));
        assert!(host.read_memory(10, start, 5124) == [&data[..], &[0; 4]].concat());
    }
    let ranges = [bytes(10, 104, 4000), bytes(10, 0, 0), bytes(10, 4, 96)];
    let expected = [&data[100..4100], &data[..96]].concat();
    assert_eq!(host.memory_copy(10, 1 << 20, 4096, 4, &ranges).status, 0);
    assert!(host.read_memory(10, 1 << 20, 4096) == expected);
    for (nsid, count) in [(31, 8), (32, 1)] {
        assert_eq!(host.copy(nsid, 9, 4, &ranges).status, 0);
        assert!(host.fetch(1, cmd(READ, nsid).blocks(9, count), 4096).unwrap() == expected);
    }
    assert_eq!([31, 32].map(|nsid| host.copy(nsid, 0, 4, &[bytes(10, 0, 512)]).status), [0, 0x002]);
    // The count has 32 bits in this format.
    assert_eq!(host.copy(31, 0, 4, &[bytes(10, 0, (1 << 20) + 4096)]).status, 0);
    assert!(host.read(31, 2048, 4096) == expected);
}

#[test]
fn each_failure_of_memory_copy_has_its_status() {
    let (_server, mut host) = start(COMPUTATIONAL, &[]);
    host.write(30, 0, &[1; 512]);
    let cases = [
        (10, 0, 512, 0, blocks(30, 0, 1), 0x002),
        (10, 0, 512, 1, blocks(30, 0, 1), 0x002),
        (10, 0, 512, 5, blocks(30, 0, 1), 0x002),
        (10, 0, 516, 2, blocks(30, 0, 1), 0x002),
        (10, 0, 512 + (1 << 32), 2, blocks(30, 0, 1), 0x002),
        (10, 2, 512, 2, blocks(30, 0, 1), 0x002),
        (10, END - 508, 512, 2, blocks(30, 0, 1), 0x002),
        (10, u64::MAX - 3, 512, 2, blocks(30, 0, 1), 0x002),
        (10, 0, 512, 2, blocks(0, 0, 1), 0x002),
        (10, 0, 512, 2, blocks(u32::MAX, 0, 1), 0x002),
        (10, 0, 512, 2, blocks(12, 0, 1), 0x002),
        (10, 0, 512, 2, blocks(10, 8, 1), 0x00b),
        (10, 0, 512, 2, blocks(20, 0, 1), 0x00b),
        (10, 0, 512, 4, bytes(30, 0, 512), 0x00b),
        (10, 0, 512, 2, blocks(30, END / 512, 1), 0x080),
        (10, 0, 8, 4, bytes(10, END - 4, 8), 0x002),
        (10, 0, 8, 4, bytes(10, 18, 8), 0x002),
        (10, 0, 6, 4, bytes(10, 16, 6), 0x002),
        (10, 0, 8, 4, bytes(10, 4, 8), 0x187),
        (10, 0, 8, 4, bytes(11, 0, 8), 0x188),
        (11, 0, 512, 2, fast(blocks(30, 0, 1)), 0x186),
    ];
    for (row, (nsid, start, total, format, range, status)) in cases.into_iter().enumerate() {
        let done = host.memory_copy(nsid, start, total, format, &[range]);
        assert_eq!((done.status, done.result), (status, 0), "row {row}");
        assert_eq!(host.read_memory(nsid, 0, 8), [0; 8], "row {row}");
    }
    assert_eq!(host.memory_copy(10, 0, 512, 2, &[fast(blocks(30, 0, 1))]).status, 0);
    assert_eq!(host.memory_copy(10, 0, 8, 4, &[fast(bytes(10, 8, 8))]).status, 0);
    assert_eq!([10, 11].map(|nsid| host.copy(30, 0, 4, &[fast(bytes(nsid, 0, 512))]).status), [0, 0x186]);
}

#[test]
fn memory_copy_works_up_to_each_limit() {
    let topology =
        "subsystem.copy_formats = 'always'\nnamespace = [{ id = 1, group = 1, kind = 'memory', size = '16G' }]";
    let (_server, mut host) = start(topology, &[]);
    let identify = host.identify(0x05, 1, 3).unwrap();
    let (total, each, count) = (u64_at(&identify, 13), u64::from(u32_at(&identify, 21)), usize::from(identify[25]) + 1);
    for (past, status) in [(0, 0), (4, 0x183)] {
        let adding_up = (0..total + past).step_by(each as usize).map(|done| each.min(total + past - done)).collect();
        for lengths in [vec![each + past], adding_up, vec![4; count + past as usize / 4]] {
            let ranges: Vec<_> = lengths.iter().map(|it| bytes(1, 0, *it as u32)).collect();
            assert_eq!(host.memory_copy(1, 8 << 30, lengths.iter().sum(), 4, &ranges).status, status, "{lengths:?}");
        }
    }
}
