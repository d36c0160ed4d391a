//! The data structures, the configurations and the VPD (MI §5.1, §5.2, §5.7, §8.2).

use crate::support::*;

/// With the zeros at its end left off, which fill it to `length`.
#[track_caller]
fn structure(bmc: &mut Bmc, dword0: u32, length: usize, start: &str) {
    let mut expected = hex(start);
    expected.resize(length, 0);
    assert_eq!(bmc.command(0, dword0, 0), (length as u32, expected), "{dword0:#x}");
}

#[test]
fn the_data_structures_describe_the_subsystem_that_a_host_sees() {
    let (server, mut bmc) = start("pci_id = 'abcd:1357'");
    structure(&mut bmc, 0, 32, "01 02 01 01");
    structure(&mut bmc, 0x0100_0000, 32, "01 00 00 00 00 00 00 00 00 07 00 04 00");
    structure(&mut bmc, 0x0101_0000, 32, "02 01 FA 00 00 00 00 00 A6 00 3A 03");
    structure(&mut bmc, 0x0200_0000, 8, "03 00 01 00 02 00 03 00");
    structure(&mut bmc, 0x0200_0003, 4, "01 00 03 00");
    structure(&mut bmc, 0x0200_ffff, 2, "");
    structure(&mut bmc, 0x0300_0003, 32, "00 00 00 00 00 00 00 00 CD AB 57 13 CD AB 57 13");
    structure(&mut bmc, 0x0400_0001, 2, "");
    for (dword0, byte) in [(0x0102_0000, 10), (0x0300_0000, 8), (0x0300_0004, 8), (0x0500_0000, 11), (0xff00_0000, 11)]
    {
        assert_eq!(bmc.ask(&mi(0, dword0, 0)), invalid(byte, 0), "{dword0:#x}");
    }

    // The link is up while there is a client, as configuration space has it.
    let mut host = Host::ready(&server, "c1");
    structure(&mut bmc, 0x0100_0000, 32, "01 00 00 00 00 00 00 00 00 07 03 04 04");
    let [capabilities, status, speeds] = [0x5c, 0x60, 0x7c].map(|at| host.client.read32(CONFIG, at));
    assert_eq!((capabilities & 0xff00_03ff, status >> 16 & 0x3ff, speeds >> 1), (4 << 4 | 3, 4 << 4 | 3, 7));
    assert_eq!([0, 0x2c].map(|at| host.client.read32(CONFIG, at)), [0x1357_abcd; 2]);
}

#[test]
fn the_transmission_unit_holds_both_ways_and_the_frequency_is_kept() {
    let (_server, mut bmc) = start("");
    let whole = bmc.run(1, identify_controller(), 4096);
    for unit in [250, 65, 64] {
        assert_eq!(bmc.command(3, 1 << 24 | 3, unit), (0, Vec::new()));
        bmc.unit = unit as usize;
        assert_eq!((bmc.command(4, 1 << 24 | 3, 0).0, &bmc.run(1, identify_controller(), 4096)), (unit, &whole));
        assert_eq!(bmc.ask(&[mi(1, 0, 0), vec![0x7e; 500]].concat()), error(5));
    }
    assert_eq!(bmc.command(4, 1 << 24 | 1, 0).0, 1);
    bmc.command(3, 1 << 24 | 3 << 8 | 1, 0);
    for (opcode, dword0, dword1, byte) in [
        (3, 1 << 24 | 3, 63, 12),
        (3, 1 << 24 | 3, 251, 12),
        (3, 1 << 24 | 1, 0, 9),
        (3, 1 << 24 | 4 << 8 | 1, 0, 9),
        (3, 3, 64, 11),
        (3, 1 << 8 | 1, 0, 11),
        (4, 2 << 24 | 3, 0, 11),
        (3, 0, 0, 8),
        (4, 4, 0, 8),
    ] {
        assert_eq!(bmc.ask(&mi(opcode, dword0, dword1)), invalid(byte, 0), "{dword0:#x}");
    }
    assert_eq!([1, 2, 3].map(|id| bmc.command(4, 1 << 24 | id, 0).0), [3, 0, 64]);
}

fn sum(bytes: &[u8]) -> u8 {
    bytes.iter().fold(0, |sum, byte| sum.wrapping_add(*byte))
}

#[test]
fn the_vpd_is_a_sound_fru_record_with_the_model_and_the_serial_number() {
    for (model, serial) in [("M".repeat(40), "S".repeat(20)), ("m".into(), "s1".into())] {
        let (_server, mut bmc) = start(&format!("model = '{model}'\nserial = '{serial}'"));
        let vpd = bmc.command(5, 0, 256).1;
        assert_eq!((&vpd[..5], vpd[6], sum(&vpd[..8])), (&[1, 0, 0, 0, 1][..], 0, 0));

        let (product, records) = vpd[8..].split_at(8 * usize::from(vpd[5] - 1));
        assert_eq!((product[0], 8 * usize::from(product[1]), product[2], sum(product)), (1, product.len(), 0x19, 0));
        let (mut rest, mut fields) = (&product[3..], Vec::new());
        while rest[0] != 0xc1 {
            let (field, after) = rest[1..].split_at(usize::from(rest[0] - 0xc0));
            fields.push(str::from_utf8(field).unwrap().trim_end_matches('\0'));
            rest = after;
        }
        assert_eq!(fields, ["nvreach", "nvreach", &model, "", &serial, "", ""]);

        // The Topology MultiRecord: an integrated device, whose connector has a 2-Wire port and four lanes.
        let data = hex("00 00 02  02 00 15 01 00 00 00 00 00 00 02  00 04 01 01  01 06 00 03 01 00
             07 01 13 3A 22 01  00 07 07 04 01 00 00  00 00 00 00 00 00");
        let (head, body) = records.split_at(5);
        assert_eq!((&head[..3], sum(head), sum(&data).wrapping_add(head[3])), (&[0x0d, 0x82, 43][..], 0, 0));
        assert!(body.starts_with(&data) && body[43..].iter().all(|byte| *byte == 0));

        assert_eq!(
            [(9, 3), (255, 1), (999, 0)].map(|(at, length)| bmc.command(5, at, length).1),
            [&vpd[9..12], &[0], &[]]
        );
        assert_eq!(
            [(256, 1), (255, 2)].map(|(at, length)| bmc.ask(&mi(5, at, length))),
            [invalid(8, 0), invalid(12, 0)]
        );
    }
}

#[test]
fn reset_is_there_where_a_host_has_it_and_gets_no_response() {
    let (server, mut bmc) = start("subsystem_reset = true");
    let mut host = Host::ready(&server, "c0");
    structure(&mut bmc, 0x0400_0001, 4, "01 00 08 07");
    assert_eq!((bmc.ask(&mi(7, 1 << 24, 0)), host.csts()), (invalid(11, 0).into(), 1));
    bmc.send(1, &sealed(&mi(7, 0, 0)));
    assert_eq!((bmc.state(), bmc.control(REPLAY, 0, 0), host.csts()), (1 << 14, 0, 1 << 4));
}
