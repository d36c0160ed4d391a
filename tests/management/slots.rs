//! The control primitives, and the command slots that they act on (MI §4.2).

use crate::support::*;

const PAUSED: u16 = 1 << 15;
const RECEIVING: u16 = 1;
const TRANSMITTING: u16 = 3;

/// Its response has 224 bytes, in four packets.
fn request(slot: u8) -> Vec<u8> {
    let mut request = admin(1, identify_controller(), 0, 200);
    request[1] |= slot;
    request
}

fn states(bmc: &mut Bmc) -> [u16; 2] {
    [0, 1].map(|slot| bmc.control(GET_STATE, slot, 0))
}

#[test]
fn a_pause_holds_the_responses_of_both_slots_until_it_is_resumed() {
    let (server, mut bmc) = start("");
    assert_eq!([PAUSE, PAUSE].map(|opcode| bmc.control(opcode, 0, 0)), [0b11; 2]);
    bmc.send(2, &sealed(&mi(1, 0, 0)));
    bmc.send(3, &sealed(&request(1)));
    assert_eq!(states(&mut bmc), [PAUSED | TRANSMITTING; 2]);
    must(&server, "health c0 --used 50");
    // MCTP's own commands are not held.
    bmc.send(4, &hex("00 80 05"));
    assert_eq!(bmc.receive(4), hex("00 00 05 00 01 04"));
    for opcode in [PAUSE, RESUME] {
        assert_eq!(bmc.ask(&primitive(opcode, 1, 0)), invalid(1, 0));
    }
    assert_eq!(bmc.control(RESUME, 0, 0), 0);
    assert_eq!((bmc.receive(2)[11], bmc.receive(3).len()), (0, 224), "the poll was made when it came");
    assert_eq!((bmc.control(RESUME, 0, 0), states(&mut bmc)), (0, [0, 0]));
}

#[test]
fn a_command_can_pause_the_endpoint_itself() {
    let (_server, mut bmc) = start("");
    bmc.send(1, &sealed(&changed(request(0), 2, 0b10)));
    assert_eq!(states(&mut bmc), [PAUSED | TRANSMITTING, PAUSED]);
    bmc.control(RESUME, 0, 0);
    assert_eq!(bmc.receive(1)[..5], [0x84, 0x90, 0, 0, 0]);
}

#[test]
fn abort_empties_one_slot_and_ends_a_pause() {
    let (_server, mut bmc) = start("");
    assert_eq!(bmc.control(ABORT, 0, 0), 0);
    let halves = packets(1, &sealed(&request(1)), 64);
    bmc.write(&halves[0]);
    assert_eq!(states(&mut bmc), [0, RECEIVING]);
    assert_eq!(([0, 1].map(|slot| bmc.control(ABORT, slot, 0)), states(&mut bmc)), ([0, 1], [0, 0]));
    bmc.write(&halves[1]);
    assert_eq!(bmc.state(), 1 << 10);

    bmc.control(PAUSE, 0, 0);
    bmc.send(2, &sealed(&request(0)));
    bmc.send(3, &sealed(&request(1)));
    assert_eq!((bmc.control(ABORT, 0, 0), bmc.receive(3).len(), states(&mut bmc)), (0, 224, [0, 0]));
    assert_eq!((bmc.control(REPLAY, 0, 0), bmc.control(ABORT, 1, 0), bmc.control(REPLAY, 1, 0)), (0, 0, 0));
}

#[test]
fn a_command_for_a_busy_slot_aborts_the_one_that_is_there() {
    let (_server, mut bmc) = start("");
    bmc.control(PAUSE, 0, 0);
    bmc.send(2, &sealed(&request(0)));
    assert_eq!(bmc.command(1, 0, 0).1.len(), 8);
    assert_eq!(states(&mut bmc), [1 << 3; 2], "the flag stays until it is cleared");
    assert_eq!([bmc.state(), bmc.state()], [1 << 3, 0]);
}

#[test]
fn replay_repeats_a_slots_last_response_from_any_packet() {
    let (_server, mut bmc) = start("");
    assert_eq!(bmc.control(REPLAY, 0, 9), 0);
    bmc.send(1, &sealed(&request(0)));
    let whole = bmc.receive(1);
    assert_eq!((bmc.control(REPLAY, 0, 0), bmc.receive(7)), (1, whole.clone()));
    for packet in 1..4 {
        let expected = [&whole[..4], &whole[64 * usize::from(packet)..]].concat();
        assert_eq!((bmc.control(REPLAY, 0, packet), bmc.receive(7)), (1, expected));
    }
    assert_eq!((bmc.ask(&primitive(REPLAY, 0, 4)), bmc.control(REPLAY, 1, 0)), (invalid(6, 0).into(), 0));

    // Not while the next is arriving. If that comes to nothing, the old one is still there.
    bmc.write(&packets(1, &sealed(&request(0)), 64)[0]);
    assert_eq!(bmc.control(REPLAY, 0, 0), 0);
    bmc.write(&packet(0x10 | EOM | TO | 1, &[0; 8]));
    assert_eq!((bmc.control(REPLAY, 0, 0), bmc.receive(7), bmc.state()), (1, whole.clone(), 1 << 4));

    // It ends a pause, and a response that was held goes out once.
    bmc.control(PAUSE, 0, 0);
    bmc.send(2, &sealed(&request(0)));
    bmc.send(3, &sealed(&request(1)));
    assert_eq!((bmc.control(REPLAY, 0, 0), bmc.receive(7), bmc.receive(3).len()), (1, whole, 224));
    assert_eq!(states(&mut bmc), [0, 0]);
}

#[test]
fn a_malformed_request_gets_the_status_and_the_location_of_its_fault() {
    let (server, mut bmc) = start("");
    for (request, expected) in [
        (primitive(5, 0, 0), error(3)),
        (primitive(0xf0, 1, 0), error(3)),
        (primitive(PAUSE, 0, 0)[..7].into(), error(5)),
        ([primitive(PAUSE, 0, 0), vec![0]].concat(), error(5)),
        (changed(primitive(PAUSE, 0, 0), 2, 1), invalid(2, 0)),
        (changed(primitive(PAUSE, 0, 0), 2, 2), invalid(2, 1)),
        (changed(mi(1, 0, 0), 2, 1), invalid(2, 0)),
        (mi(1, 0, 0)[..12].into(), error(5)),
        (mi(1, 0, 0)[..4].into(), error(5)),
        (changed(mi(0, 0, 0), 1, 3 << 3), invalid(1, 3)),
        (changed(mi(0, 0, 0), 1, 4 << 3), error(3)),
        (changed(mi(0, 0, 0), 1, 5 << 3), invalid(1, 3)),
    ] {
        assert_eq!((bmc.ask(&request), bmc.state()), (expected.into(), 0), "{request:02x?}");
    }
    for opcode in 6..=255 {
        assert_eq!(bmc.ask(&mi(opcode, 0, 0)), error(3));
    }
    assert!(server.log().contains("management: pause refused with 05h invalid-command-size: it has 7 bytes"));
}

#[test]
fn a_subsystem_reset_or_a_power_cut_resets_the_endpoint_and_a_controller_reset_does_not() {
    let (server, mut bmc) = start("subsystem_reset = true");
    let mut host = Host::ready(&server, "c0");
    for (is_cut, flags) in [(false, 1 << 14), (true, 0)] {
        bmc.command(3, 1 << 24 | 3, 200);
        bmc.command(3, 1 << 24 | 2 << 8 | 1, 0);
        bmc.control(PAUSE, 0, 0);
        bmc.send(2, &sealed(&request(0)));
        bmc.write(b"noise");
        host.reset();
        assert_eq!(states(&mut bmc)[0], PAUSED | 1 << 13 | TRANSMITTING);
        bmc.send(0, &hex("00 80 01 00 20"));
        assert_eq!(bmc.receive_packet()[2], 0x20);

        if is_cut {
            must(&server, "power-cut")
        } else {
            reset_subsystem(&mut host)
        }
        assert_eq!([bmc.state(), bmc.state(), bmc.control(REPLAY, 0, 0)], [flags, 0, 0]);
        assert_eq!([3, 1].map(|id| bmc.command(4, 1 << 24 | id, 0).0), [64, 1]);
        host.client.write32(BAR0, 0x1c, 1 << 4);
    }
}
