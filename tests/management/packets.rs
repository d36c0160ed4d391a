//! What is dropped, and the bit of Get State that says why (MI Figure 43; DSP0236 §8.6, §8.8).

use crate::support::*;

const BAD_PACKET: u16 = 1 << 13;
const BAD_TAG: u16 = 1 << 12;
const OUT_OF_SEQUENCE: u16 = 1 << 11;
const UNEXPECTED: u16 = 1 << 10;
const INCORRECT_UNIT: u16 = 1 << 9;
const UNKNOWN_DESTINATION: u16 = 1 << 8;
const BAD_VERSION: u16 = 1 << 7;
const UNSUPPORTED_UNIT: u16 = 1 << 6;
const BAD_CHECK: u16 = 1 << 4;
const NOT_IDLE: u16 = 1 << 3;
const WHOLE: u8 = SOM | EOM | TO;

fn poll() -> Vec<u8> {
    sealed(&mi(1, 0, 0))
}

/// A health poll of that many bytes in all, which is answered with Invalid Command Size if it arrives.
fn padded(length: usize) -> Vec<u8> {
    sealed(&[mi(1, 0, 0), pattern(1, length - 20)].concat())
}

#[test]
fn a_bad_frame_or_packet_is_dropped_alone_and_explained() {
    let (server, mut bmc) = start("");
    let (good, addressed) = (packet(WHOLE, &poll()), |header: [u8; 4]| frame(&[&header, &*poll()].concat()));
    let last = good.len() - 1;
    let cases = [
        (b"stray".into(), BAD_PACKET, "no frame of revision 1"),
        (changed(good.clone(), 1, 2), BAD_PACKET, "no frame of revision 1"),
        (changed(good.clone(), 2, 0x40), BAD_PACKET, "shorter than its byte count"),
        (changed(good.clone(), 2, 0x10), BAD_PACKET, "does not end where"),
        (changed(good.clone(), 9, 0x7d), BAD_PACKET, "escapes a byte"),
        (changed(good.clone(), last - 1, !good[last - 1]), BAD_PACKET, "check sequence is wrong"),
        (changed(good.clone(), last, 0), BAD_PACKET, "does not end where"),
        (frame(&[]), BAD_PACKET, "too short"),
        (frame(&[1, 9, 8, WHOLE]), BAD_PACKET, "too short"),
        (addressed([2, 9, 8, WHOLE]), BAD_VERSION, "version 2"),
        (addressed([1, 10, 8, WHOLE]), UNKNOWN_DESTINATION, "for endpoint 10, and this is 9"),
        (addressed([1, 0xff, 8, WHOLE]), UNKNOWN_DESTINATION, "for endpoint 255"),
        (addressed([1, 9, 8, SOM | EOM]), BAD_TAG, "Tag Owner clear"),
        (packet(WHOLE, &padded(68)), UNSUPPORTED_UNIT, "68 bytes, and the transmission unit is 64"),
        (packet(SOM | TO, &poll()), UNSUPPORTED_UNIT, "the first of several packets has 20 bytes"),
        (packet(TO, &[0; 64]), UNEXPECTED, "has not begun"),
        (packet(EOM | TO, &poll()), UNEXPECTED, "has not begun"),
    ];
    let halves = packets(3, &sealed(&admin(1, identify_controller(), 0, 4)), 64);
    for (bytes, flag, cause) in cases {
        // It comes between the two packets of a command, which arrives all the same.
        bmc.write(&[&*halves[0], &bytes, &halves[1]].concat());
        assert_eq!(bmc.receive(3).len(), 28, "{cause}");
        assert_eq!([bmc.state(), bmc.state()], [flag, 0], "{cause}");
        assert!(server.log().lines().last().unwrap().contains(cause), "{cause}");
    }
    // The reserved bits beside the version are ignored.
    bmc.write(&addressed([0xf1, 9, 8, WHOLE]));
    assert_eq!(bmc.receive(0).len(), 20);
}

#[test]
fn a_frame_that_is_cut_short_anywhere_does_not_take_the_next_along() {
    let (_server, mut bmc) = start("");
    let good = packet(WHOLE | 1, &poll());
    // With only its last flag missing, it would share that of the next.
    for length in 2..good.len() - 1 {
        bmc.write(&[&packet(WHOLE, &poll())[..length], &good].concat());
        assert_eq!((bmc.receive(1).len(), bmc.state()), (20, BAD_PACKET), "after {length} bytes");
    }
}

#[test]
fn frames_may_come_a_byte_at_a_time_share_a_flag_or_have_many_between_them() {
    let (_server, mut bmc) = start("");
    let good = packet(WHOLE, &poll());
    for byte in [&*good, &good[1..], &[0x7e; 2000], &good].concat() {
        bmc.write(&[byte]);
    }
    assert_eq!(([(); 3].map(|()| bmc.receive(0).len()), bmc.state()), ([20; 3], 0));
}

#[test]
fn a_packet_that_is_lost_repeated_reordered_or_of_another_size_ends_its_message() {
    let (_server, mut bmc) = start("");
    let message = padded(4 * 64 + 8);
    let parts = packets(0, &message, 64);
    let in_order = |order: &[usize]| order.iter().flat_map(|at| parts[*at].clone()).collect::<Vec<u8>>();
    for (bytes, flags) in [
        (in_order(&[0, 1, 2, 4]), OUT_OF_SEQUENCE),
        (in_order(&[0, 2, 1, 3, 4]), OUT_OF_SEQUENCE | UNEXPECTED),
        (in_order(&[0, 1, 1]), OUT_OF_SEQUENCE),
        (in_order(&[1, 2, 3, 4]), UNEXPECTED),
        ([in_order(&[0]), packet(0x10 | TO, &[0; 60])].concat(), INCORRECT_UNIT),
        // Sequence numbers cannot show that four are missing. The integrity check does.
        (packets(0, &padded(6 * 64), 64).into_iter().step_by(5).flatten().collect(), BAD_CHECK),
        // Another tag and another source are other messages.
        ([in_order(&[0]), packet(0x10 | EOM | TO | 1, &[0])].concat(), UNEXPECTED | 1),
        (frame(&[1, 9, 20, 0x10 | EOM | TO, 0]), UNEXPECTED | 1),
    ] {
        bmc.write(&bytes);
        assert_eq!(bmc.state(), flags);
    }
    // The one that was left unfinished gives way.
    bmc.write(&in_order(&[0, 1, 2, 3, 4]));
    assert_eq!((bmc.receive(0)[4], bmc.state()), (5, NOT_IDLE));

    // With larger packets allowed, the last must still be no larger than the first.
    bmc.command(3, 1 << 24 | 3, 128);
    bmc.write(&[in_order(&[0]), packet(0x10 | EOM | TO, &[0; 65])].concat());
    assert_eq!(bmc.state(), INCORRECT_UNIT);
}

#[test]
fn a_message_needs_its_integrity_check() {
    let (_server, mut bmc) = start("");
    let without_ic = changed(mi(1, 0, 0), 0, 0x04);
    let spoilt = (1..20).map(|at| changed(poll(), at, poll()[at] ^ 0x10));
    for message in
        spoilt.chain([sealed(&without_ic), without_ic, vec![0x84], sealed(&[0x84, 0x08]), primitive(PAUSE, 0, 0)])
    {
        bmc.send(0, &message);
        assert_eq!(bmc.state(), BAD_CHECK, "{message:02x?}");
    }
    // A response is sound, and still gets none.
    bmc.send(0, &sealed(&changed(mi(1, 0, 0), 1, 0x88)));
    assert_eq!(bmc.state(), 0);
}

#[test]
fn a_message_has_at_most_4224_bytes() {
    let (server, mut bmc) = start("");
    bmc.send(0, &padded(4224));
    assert_eq!(bmc.receive(0)[4..8], error(5));
    bmc.send(0, &padded(4225));
    assert_eq!(bmc.state(), 0);
    assert!(server.log().contains("past the limit of 4224 bytes"));
    bmc.send(0, &padded(9000));
    assert_eq!(bmc.state(), UNEXPECTED);
}

#[test]
fn the_two_slots_assemble_side_by_side_and_a_tag_that_is_used_again_ends_its_message() {
    let (_server, mut bmc) = start("");
    let [first, second] = [0, 1].map(|slot| {
        let request = changed(admin(1 + u16::from(slot), identify_controller(), 76, 4), 1, 0x10 | slot);
        packets(slot, &sealed(&request), 64)
    });
    bmc.write(&[&*first[0], &second[0], &second[1], &first[1]].concat());
    assert_eq!([1, 0].map(|tag| bmc.receive(tag)).map(|response| (response[1], response[22])), [(0x91, 2), (0x90, 1)]);

    bmc.write(&[&*first[0], &packet(WHOLE, &hex("00 80 05")), &first[1]].concat());
    assert_eq!((bmc.receive(0)[2], bmc.state()), (5, UNEXPECTED));
}
