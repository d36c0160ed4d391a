//! The NVM commands, on each kind of storage and with each block size.

use crate::support::*;

const SIZE: usize = 4 << 20;

/// Runs a test on namespaces 1 and 2, which reach each other, and tells it their block size.
fn on_every_store(test: impl Fn(&mut Host, usize)) {
    let stores = [([false, false], "uring"), ([true, true], "uring"), ([true, true], "threads")];
    for (images, io) in stores.into_iter().chain([([true, false], "uring"), ([false, true], "threads")]) {
        for block in [512, 4096] {
            let mut topology = "[subsystem]\ncopy_formats = 'always'\n".to_owned();
            topology += "[[association]]\nid = 1\ngroups = [1]\ncharacteristics = 'fast-copy'\n";
            for (id, image) in (1..).zip(images) {
                let file = if image { format!("file = '{id}.img'") } else { String::new() };
                topology +=
                    &format!("[[namespace]]\nid = {id}\ngroup = 1\nsize = {SIZE}\nblock_size = {block}\n{file}\n");
            }
            println!("images {images:?}, {io}, blocks of {block}");
            test(&mut start(&topology, &["--image-io", io]).1, block);
        }
    }
}

fn send(host: &mut Host, opcode: u8, nsid: u32, block: usize, first: usize, data: &[u8]) -> u16 {
    host.send(1, cmd(opcode, nsid).blocks(first as u64, (data.len() / block) as u32), data).status
}

fn read(host: &mut Host, nsid: u32, block: usize, first: usize, count: usize) -> Vec<u8> {
    host.fetch(1, cmd(READ, nsid).blocks(first as u64, count as u32), count * block).unwrap()
}

#[test]
fn reads_compares_and_verifies_what_was_written() {
    on_every_store(|host, block| {
        let identify = host.identify(0x00, 1, 0).unwrap();
        let format = 128 + 4 * usize::from(identify[26] & 0xf);
        assert_eq!((u64_at(&identify, 0), 1 << identify[format + 2]), ((SIZE / block) as u64, block));

        let (last, most) = (SIZE / block - 1, (128 << 10) / block);
        for (first, count) in [(1, 1), (4, 3), (last / 2 - 2, most), (last, 1)] {
            let mut data = pattern(first as u64, count * block);
            assert!(read(host, 1, block, first, count) == vec![0; data.len()]);
            assert_eq!(send(host, WRITE, 1, block, first, &data), 0);
            assert_eq!(host.status(cmd(FLUSH, 1)), 0);
            assert!(read(host, 1, block, first, count) == data);
            let with_fua = cmd(READ, 1).qw(10, first as u64).dw(12, FUA | (count as u32 - 1));
            assert!(host.fetch(1, with_fua, data.len()).unwrap() == data);
            assert!(read(host, 1, block, first - 1, 1) == vec![0; block]);
            assert!(read(host, 2, block, first, count) == vec![0; data.len()]);
            assert_eq!(host.status(verify(1, first as u64, count as u32)), 0);
            assert_eq!(send(host, COMPARE, 1, block, first, &data), 0);
            data[count * block - 1] ^= 1;
            assert_eq!(send(host, COMPARE, 1, block, first, &data), 0x285);
            assert_eq!(u64_at(&host.log(0x01, 64).unwrap(), 16), (first + count - 1) as u64, "the error log's LBA");
        }
        // MDTS binds only commands that transfer data.
        assert_eq!(send(host, WRITE, 1, block, 0, &vec![1; (most + 1) * block]), 0x002);
        assert_eq!(host.status(verify(1, 0, last as u32 + 1)), 0);
        assert_eq!(host.status(cmd(FLUSH, u32::MAX)), 0);
    });
}

#[test]
fn zeroes_and_deallocates_just_the_blocks_named() {
    on_every_store(|host, block| {
        assert_eq!(host.identify(0x00, 1, 0).unwrap()[33], 0b1001, "DLFEAT: zeros, and Write Zeroes deallocates");
        let mut model = pattern(1, 32 * block);
        assert_eq!(send(host, WRITE, 1, block, 0, &model), 0);
        assert_eq!(host.status(cmd(WRITE_ZEROES, 1).blocks(1, 1)), 0);
        assert_eq!(host.status(cmd(WRITE_ZEROES, 1).qw(10, 3).dw(12, FUA | 1 << 25 | 14)), 0);
        assert_eq!(host.deallocate(1, &[(29, 2), (20, 1), (25, 0)]), 0);
        assert_eq!(host.dataset(1, 0b011, &[(0, 32)]), 0, "hints alone change nothing");
        for cleared in [1..2, 3..18, 20..21, 29..31] {
            model[cleared.start * block..cleared.end * block].fill(0);
        }
        assert!(read(host, 1, block, 0, 32) == model);

        let count = (SIZE / block) as u32;
        assert_eq!(host.deallocate(1, &[(0, 1), (count.into(), 1)]), 0x080);
        assert!(read(host, 1, block, 0, 32) == model);
        assert_eq!(host.deallocate(1, &(0..256).map(|it| (it, 1)).collect::<Vec<_>>()), 0);
        assert!(read(host, 1, block, 0, 32) == vec![0; 32 * block]);
        assert_eq!(send(host, WRITE, 1, block, count as usize - 32, &model), 0);
        assert_eq!(host.status(cmd(WRITE_ZEROES, 1).blocks(0, count)), 0);
        assert!(read(host, 1, block, count as usize - 32, 32) == vec![0; 32 * block]);
    });
}

#[test]
fn copies_ranges_back_to_back_in_every_format() {
    on_every_store(|host, block| {
        let data = [pattern(1, 16 * block), pattern(2, 16 * block)];
        for (nsid, data) in (1..).zip(&data) {
            assert_eq!(send(host, WRITE, nsid, block, 0, data), 0);
        }
        for format in 0..4 {
            // Formats 0h and 1h have no source NSID: those bytes are reserved.
            let (other, at) = (usize::from(format >= 2), 100 + 20 * format as usize);
            assert_eq!(send(host, WRITE, 1, block, at, &vec![0xff; 9 * block]), 0);
            let ranges = [blocks(2, 9, 4), blocks(1, 0, 1), blocks(2, 50, 1), blocks(2, 10, 2)];
            assert_eq!(host.copy(1, at as u64, format, &ranges).outcome(), Ok(0));
            let (theirs, zeros, old) = (&data[other], vec![0; block], vec![0xff; block]);
            let expected =
                [&theirs[9 * block..13 * block], &data[0][..block], &zeros, &theirs[10 * block..12 * block], &old];
            assert!(read(host, 1, block, at, 9) == expected.concat(), "format {format}");
        }
        // A copy much larger than MDTS, with data at both of its ends.
        let count = (3 << 20) / block;
        assert_eq!(send(host, WRITE, 2, block, count - 16, &data[0]), 0);
        assert_eq!(host.copy(1, 3, 2, &[blocks(2, 0, count as u32)]).status, 0);
        assert!(read(host, 1, block, 3, 16) == data[1] && read(host, 1, block, count - 13, 16) == data[0]);
        assert!(read(host, 1, block, 100, 8) == vec![0; 8 * block]);
    });
}

#[test]
fn refuses_blocks_past_the_end_without_wrapping() {
    on_every_store(|host, block| {
        let (end, data) = ((SIZE / block) as u64, pattern(1, 2 * block));
        // The fourth is block 0 again, if it is turned into bytes in 64 bits.
        for (first, count) in [(end, 1), (end - 1, 2), (u64::MAX, 2), (1 << (64 - block.ilog2()), 1), (1 << 32, 1)] {
            for opcode in [READ, WRITE, COMPARE, VERIFY, WRITE_ZEROES] {
                let done = host.send(1, cmd(opcode, 1).blocks(first, count), &data);
                assert_eq!((done.status, done.dnr), (0x080, true), "opcode {opcode} at {first}");
            }
            assert_eq!(host.deallocate(1, &[(first, count)]), 0x080);
            for format in 0..4 {
                assert_eq!(host.copy(1, 8, format, &[blocks(2, first, count)]).status, 0x080, "from {first}");
                assert_eq!(host.copy(1, first, format, &[blocks(2, 8, count)]).status, 0x080, "to {first}");
            }
        }
        for first in [0, end as usize - 1] {
            assert!(read(host, 1, block, first, 1) == vec![0; block]);
        }
    });
}

#[test]
fn refuses_wrong_namespaces_and_opcodes() {
    let (_server, mut host) = start(BASIC, &[]);
    for (nsid, status) in [(0, 0x00b), (u32::MAX, 0x002), (0x10_0000, 0x00b), (12, 0x002)] {
        for opcode in [READ, WRITE, COMPARE, VERIFY, WRITE_ZEROES, 0x09, 0x19] {
            assert_eq!(host.send(1, cmd(opcode, nsid), &[0; 512]).status, status, "opcode {opcode}, NSID {nsid}");
        }
    }
    for opcode in [0x04, 0x0d, 0x7d, 0xff] {
        assert_eq!(host.status(cmd(opcode, 30)), 0x001);
    }
}

#[test]
fn a_tebibyte_takes_memory_only_as_it_is_written() {
    let (server, mut host) = start("[[namespace]]\nid = 1\ngroup = 1\nsize = '1TiB'", &[]);
    let mebibytes = || (server.kibibytes("RssAnon") + server.kibibytes("VmPTE")) >> 10;
    assert_eq!(u64_at(&host.identify(0x00, 1, 0).unwrap(), 0), 1 << 31);
    let data = pattern(1, 128 << 10);
    for place in 0..256 {
        host.write(1, place << 23, &data[..4096]);
        assert!(host.read(1, place << 23 | 1 << 22, 128 << 10) == [0; 128 << 10]);
    }
    let sparse = mebibytes();
    assert!(sparse < 24, "{sparse} MiB");

    (0..256).for_each(|piece| host.write(1, (1 << 31) - 256 * (piece + 1), &data));
    assert!(host.read(1, (1 << 31) - 256, 128 << 10) == data);
    assert!((sparse + 24..sparse + 48).contains(&mebibytes()), "{} MiB", mebibytes());
    assert_eq!(host.deallocate(1, &[(0, 1 << 31)]), 0);
    assert!(mebibytes() < sparse + 16, "{} MiB", mebibytes());
    assert_eq!(host.read(1, 1 << 23, 4096), [0; 4096]);
}

#[test]
fn smart_counts_a_command_when_it_completes() {
    let image = "[[namespace]]\nid = 1\ngroup = 1\nfile = 'disk.img'\nsize = '1M'";
    let (held, (_server, mut host)) = seccomp::holding(libc::SYS_pwritev, || start(image, &ENGINES[1]));
    let (write, call) = (host.submit(1, host.with_data(cmd(WRITE, 1), &[7; 512])), held.next().unwrap());
    let writes = |host: &mut Host| u64_at(&host.log(0x02, 512).unwrap(), 80);
    assert_eq!(writes(&mut host), 0);
    held.answer(call, None);
    assert_eq!((host.wait(1, write).status, writes(&mut host)), (0, 1));
}
