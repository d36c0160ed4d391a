//! The controller memory buffer (Base §8.2.1).

use crate::support::*;
use std::fs::File;
use std::os::unix::fs::FileExt;

const BAR2: u32 = 2;
const SIZE: u64 = 1 << 20;
const KEYS: &str = "controller_memory_buffer = '1MiB'\nsubsystem_reset = true\nsanitize = true";
/// An address at which the client has mapped nothing.
const APART: u64 = 0x80_0000_0000;

fn place(host: &mut Host, control: u64) {
    assert_eq!(host.client.try_write(BAR0, 0x50, &qwords(&[control])), 0);
}

/// CMBLOC, CMBSZ, CMBMSC and CMBSTS.
fn registers(host: &mut Host) -> [u64; 4] {
    [(0x38, 4), (0x3c, 4), (0x50, 8), (0x58, 4)]
        .map(|(offset, size)| u64_at(&[host.client.try_read(BAR0, offset, size).unwrap(), vec![0; 4]].concat(), 0))
}

fn bar_file(host: &mut Host) -> File {
    let reply = host.client.call(5, &dwords(&[32, 0, BAR2, 0, 0, 0, 0, 0]), &[]);
    // It can be read, written and mapped.
    assert_eq!((u32_at(&reply.body, 4), u64_at(&reply.body, 16)), (0b111, SIZE));
    reply.fd.unwrap().into()
}

#[test]
fn without_the_key_there_is_none() {
    let (server, mut host) = start(RAM, &[]);
    host.client.write32(BAR0, 0x50, 3);
    host.client.write32(CONFIG, 0x18, !0);
    assert_eq!(
        (cap(&mut host.client) >> 57 & 1, registers(&mut host), host.client.read32(CONFIG, 0x18)),
        (0, [0; 4], 0)
    );
    assert_eq!(host.client.try_read(BAR2, 0, 4), Err(EINVAL));
    assert_eq!(server.check_count("bad-register-access"), 1);
}

#[test]
fn its_registers_follow_cmbmsc_which_only_the_larger_resets_clear() {
    let (_server, mut host) = start(&ram_with(KEYS), &[]);
    assert_eq!((cap(&mut host.client) >> 57 & 1, registers(&mut host)), (1, [0; 4]));
    for (offset, sized) in [(0x18, 0xfff0_000c), (0x1c, !0)] {
        host.client.write32(CONFIG, offset, !0);
        assert_eq!(host.client.read32(CONFIG, offset), sized);
    }
    place(&mut host, !0);
    assert_eq!(registers(&mut host), [0xfa, 256 << 12 | 0x1f, !0xffc, 1], "it would end past 2^64");
    place(&mut host, APART | 3);
    host.reset();
    function_level_reset(&mut host.client);
    assert_eq!(registers(&mut host)[2..], [APART | 3, 0]);
    host.client.write32(BAR0, 0x20, 0x4e56_4d65);
    assert_eq!(registers(&mut host), [0; 4]);
    place(&mut host, APART | 3);
    // VFIO_USER_DEVICE_RESET.
    host.client.call(13, &[], &[]);
    assert_eq!(registers(&mut host), [0; 4]);
}

#[test]
fn a_write_of_both_halves_never_puts_it_at_a_mixture_of_two_addresses() {
    let (_server, mut host) = start(&ram_with(KEYS), &[]);
    let (mut file, target) = (bar_file(&mut host), host.memory.alloc(4096));
    host.write(1, 0, &[7; 512]);
    // The low half of one and the high half of the other are the address of the data.
    let (low, high) = (target & 0xffff_ffff, target >> 32 << 32);
    for round in 0..400 {
        let reads: Vec<_> = (0..32).map(|_| host.submit(1, read(0, 1).qw(6, target))).collect();
        place(&mut host, [APART | low, high | (low ^ 1 << 31)][round % 2] | 3);
        reads.into_iter().for_each(|cid| assert_eq!(host.wait(1, cid).status, 0));
    }
    let mut found = Vec::new();
    std::io::Read::read_to_end(&mut file, &mut found).unwrap();
    assert!(found.len() as u64 == SIZE && !found.contains(&7));
}

#[test]
fn data_and_lists_are_found_there_only_while_it_is_enabled() {
    for topology in [RAM, IMAGE] {
        let (_server, mut host) = start(&format!("[subsystem]\n{KEYS}\n{topology}"), &[]);
        let (file, data, outside) = (bar_file(&mut host), pattern(1, 3 * 4096), host.memory.alloc(4096));
        assert!(file.set_len(0).is_err());
        // The first and last pages and the list are inside it, and the middle one is not.
        file.write_all_at(&data[..4096], 0).unwrap();
        host.memory.write(outside, &data[4096..8192]);
        assert_eq!(host.client.try_write(BAR2, SIZE - 4096, &data[8192..]), 0);
        file.write_all_at(&qwords(&[outside, APART + SIZE - 4096]), 4096).unwrap();
        let command = write(0, 24).qw(6, APART).qw(8, APART + 4096);
        for (control, status) in [(APART | 1, 0x004), (APART | 2, 0x004), (APART | 3, 0)] {
            place(&mut host, control);
            assert_eq!(host.run(1, command).status, status);
        }
        assert!(host.read(1, 0, data.len()) == data);
        assert_eq!(host.run(1, read(8, 1).qw(6, APART + 8192)).status, 0);
        assert_eq!(host.client.try_read(BAR2, 8192, 512).unwrap(), data[4096..4608]);
        assert_eq!(host.run(1, with_sgl(read(0, 2), descriptor(0, APART + SIZE - 512, 1024))).status, 0x004);
        place(&mut host, APART | 1);
        assert_eq!(host.run(1, command).status, 0x004);
    }
}

#[test]
fn it_hides_the_memory_at_its_addresses_and_no_more() {
    let (_server, mut host) = start(&ram_with(KEYS), &[]);
    let (file, data) = (bar_file(&mut host), pattern(2, 1024));
    let base = host.memory.alloc(SIZE as usize + 8192) + 4096;
    host.write(1, 0, &data);
    place(&mut host, base | 3);
    for edge in [base, base + SIZE] {
        assert_eq!(host.run(1, with_sgl(read(0, 2), descriptor(0, edge - 512, 1024))).status, 0);
    }
    assert_eq!(host.memory.read(base - 512, 1024), [&data[..512], &[0; 512]].concat());
    assert_eq!(host.memory.read(base + SIZE - 512, 1024), [&[0; 512], &data[512..]].concat());
    for (offset, expected) in [(0, &data[512..]), (SIZE - 512, &data[..512])] {
        let mut found = [0; 512];
        file.read_exact_at(&mut found, offset).unwrap();
        assert_eq!(found, expected);
    }
}

#[test]
fn both_kinds_of_queue_can_be_there_and_are_all_that_a_sanitize_leaves() {
    let (_server, mut host) = start(&ram_with(KEYS), &[]);
    place(&mut host, APART | 3);
    assert_eq!(host.run(0, cmd(0x05, 0).qw(6, APART).dw(10, 7 << 16 | 2).dw(11, 1)).status, 0);
    assert_eq!(host.run(0, cmd(0x01, 0).qw(6, APART + 4096).dw(10, 7 << 16 | 2).dw(11, 2 << 16 | 1)).status, 0);
    let command = with_cid(host.with_data(write(5, 1), &[3; 512]), 0x77);
    assert_eq!(host.client.try_write(BAR2, 4096, &dwords(&command.0)), 0);
    host.doorbell(4, 1);
    eventually("the completion", || (host.client.read32(BAR2, 12) == 1 << 16 | 0x77).then_some(()));
    assert_eq!(host.read(1, 5, 512), [3; 512]);

    for offset in [8192, SIZE - 4] {
        host.client.write32(BAR2, offset, 7);
    }
    assert_eq!(host.run(0, cmd(0x84, 0).dw(10, 2)).status, 0);
    eventually("the sanitize operation", || (host.log(0x81, 4).unwrap()[2] == 1).then_some(()));
    assert_eq!(
        [12, 4096, 8192, SIZE - 4].map(|offset| host.client.read32(BAR2, offset)),
        [1 << 16 | 0x77, command.0[0], 0, 0]
    );
}

#[test]
fn the_next_client_finds_nothing_of_the_last() {
    let (server, mut host) = start(&ram_with(KEYS), &[]);
    let kept = bar_file(&mut host);
    drop(host);
    let mut host = Host::ready(&server, "c0");
    kept.write_all_at(&[1; 4], 0).unwrap();
    assert_eq!(host.client.read32(BAR2, 0), 0);
    assert_eq!(host.client.try_read(BAR2, SIZE - 2, 4), Err(EINVAL));
}
