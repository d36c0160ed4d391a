//! The specifications' own examples, and MCTP's control commands.

use crate::support::*;
use std::io::Read;

/// Sends packets whose addresses are both 0, and gives the payload of the one that answers.
fn exchange(bmc: &mut Bmc, packets: &[&str]) -> Vec<u8> {
    for packet in packets {
        bmc.write(&frame(&hex(packet)));
    }
    response(bmc, hex(packets[0])[3] & 7)
}

fn response(bmc: &mut Bmc, tag: u8) -> Vec<u8> {
    let packet = bmc.receive_packet();
    assert_eq!((&packet[..3], packet[3] & 0xcf), (&[1, 0, 9][..], SOM | EOM | tag));
    packet[4..].into()
}

/// MI Appendix C, examples 1 to 6.
#[test]
fn the_example_messages_are_answered_to_the_byte() {
    let (server, mut bmc) = start("serial = 'AZ123456'");
    let first = format!(
        "01 00 00 8B 84 10 00 00 06 03 01 00 {} 04 00 00 00 14 00 00 00 {} 01 {}",
        "00 ".repeat(20),
        "00 ".repeat(8),
        "00 ".repeat(19)
    );
    assert_eq!(
        exchange(&mut bmc, &[&first, "01 00 00 5B 00 00 00 00 4A C3 2C FA"]),
        hex(&format!("84 90 {} 41 5A 31 32 33 34 35 36 {} 7A 1F C4 7B", "00 ".repeat(18), "20 ".repeat(12)))
    );

    // The example's drive has a link, 30 degrees, 5% of wear, and of its composite flags only Ready.
    let _host = Host::ready(&server, "c0");
    must(&server, "health c0 --temperature 30C --used 5");
    bmc.command(3, 2, 0x1ffe);
    let health = hex("84 88 00 00 00 00 00 00 38 FF 1E 05 01 00 00 00 C8 3B 3B 57");
    assert_eq!(
        exchange(&mut bmc, &["01 00 00 EB 84 08 00 00 01 00 00 00 00 00 00 00 00 00 00 80 AA EF 81 B4"]),
        health
    );
    assert_eq!(
        exchange(&mut bmc, &["01 00 00 FC 84 00 00 00 04 45 00 00 CD 21 EC 1E"]),
        hex("84 80 00 00 00 45 01 00 BD 86 02 83")
    );
    assert_eq!(response(&mut bmc, 4), health);
    assert_eq!(bmc.command(1, 0, 0).1[4..6], [0, 0], "the poll has cleared the flags, and the replay did not poll");
}

/// The check sequences are those of Linux's `crc_ccitt`, from FFFFh and with the high byte first.
#[test]
fn a_frame_escapes_its_packet_and_nothing_else() {
    let (_server, mut bmc) = start("");
    // Set Endpoint ID to 7Eh, from endpoint 7Dh.
    bmc.write(&hex("7E 01 09 01 00 7D 5D C9 00 85 01 00 7D 5E 33 56 7E"));
    let expected = hex("7E 01 0B 01 7D 5D 7D 5E C1 00 05 01 00 00 7D 5E 00 58 84 7E");
    let mut found = vec![0; expected.len()];
    bmc.stream.read_exact(&mut found).unwrap();
    assert_eq!(found, expected);

    // Among these, check sequences of 7Dh and 7Eh go both ways.
    let mut odd = [0, 0];
    for source in 0..=255 {
        for instance in 0..8 {
            let request = frame(&[1, 0, source, SOM | EOM | TO, 0, 0x80 | instance, 2]);
            bmc.write(&request);
            for (count, frame) in odd.iter_mut().zip([request, frame(&bmc.receive_packet())]) {
                *count += frame[frame.len() - 3..][..2].iter().filter(|byte| [0x7d, 0x7e].contains(byte)).count();
            }
        }
    }
    assert!(odd[0] > 4 && odd[1] > 4, "{odd:?}");
}

/// A control command to that endpoint. Gives the response's source, and what follows its command code.
fn control(bmc: &mut Bmc, to: u8, request: &str) -> (u8, Vec<u8>) {
    let request = hex(request);
    bmc.write(&frame(&[&[1, to, 8, SOM | EOM | TO | 2, 0, 0x93], &*request].concat()));
    let packet = bmc.receive_packet();
    assert_eq!((packet[1], packet[3] & 0xcf, &packet[4..7]), (8, SOM | EOM | 2, &[0, 0x13, request[0]][..]));
    (packet[2], packet[7..].into())
}

#[test]
fn it_starts_as_endpoint_9_and_takes_another_id() {
    let (server, mut bmc) = start("");
    for to in [0, 9, 0xff] {
        assert_eq!(control(&mut bmc, to, "02"), (9, hex("00 09 02 00")));
    }
    for refused in ["01 00 00", "01 00 07", "01 01 FF", "01 03 20"] {
        assert_eq!(control(&mut bmc, 9, refused), (9, vec![2]), "{refused}");
    }
    assert_eq!(control(&mut bmc, 9, "01 00 20"), (0x20, hex("00 00 20 00")));
    assert_eq!(control(&mut bmc, 0x20, "01 FD 21"), (0x21, hex("00 00 21 00")));
    bmc.write(&packet(SOM | EOM | TO, &hex("00 80 02")));
    assert_eq!(control(&mut bmc, 0x21, "02"), (0x21, hex("00 21 03 00")));
    assert_eq!(control(&mut Bmc::connect(&server), 9, "02").0, 9, "another client's line is its own");
    assert_eq!(control(&mut bmc, 0, "01 02 55"), (9, hex("00 00 09 00")));
    assert_eq!(bmc.state(), 1 << 8, "the packet for 9 was dropped");

    // A datagram is carried out, and not answered.
    bmc.write(&packet(SOM | EOM | TO, &hex("00 C0 01 00 30")));
    assert_eq!(control(&mut bmc, 0, "02").1[1], 0x30);
}

#[test]
fn it_says_what_it_speaks_and_refuses_the_rest() {
    let (_server, mut bmc) = start("serial = 'S'");
    let versions = "00 04 F1 F0 FF 00 F1 F1 FF 00 F1 F2 FF 00 F1 F3 F1 00";
    for (request, response) in [
        ("04 FF", versions),
        ("04 00", versions),
        ("04 04", "00 01 F1 F0 FF 00"),
        ("04 01", "80"),
        ("05", "00 01 04"),
        ("04", "03"),
        ("02 00", "03"),
        ("01 00", "03"),
        ("00", "05"),
        ("06 00", "05"),
        ("0B", "05"),
    ] {
        assert_eq!(control(&mut bmc, 9, request).1, hex(response), "{request}");
    }
    // A response, one with an integrity check, one that is cut short, and another protocol.
    for ignored in ["00 00 02", "80 80 02", "00 80", "01 80 00 02"] {
        bmc.write(&packet(SOM | EOM | TO, &hex(ignored)));
    }
    assert_eq!(bmc.state(), 0);

    let uuid = |keys| {
        let (_server, mut bmc) = start(keys);
        control(&mut bmc, 9, "03").1
    };
    let ours = control(&mut bmc, 9, "03").1;
    assert_eq!((ours.len(), ours[0], ours[7] >> 4, ours[9] >> 6), (17, 0, 5, 0b10), "version 5 of RFC 4122");
    assert!(ours == uuid("serial = 'S'") && ours != uuid("serial = 'T'"));
}
