//! The two health polls, and the flags that say what has changed (MI §5.2.2, §5.3, §5.6).

use crate::support::*;

const CLEAR: u32 = 1 << 31;
/// Report All, Include PCI Functions, and up to 255 entries.
const EVERY: u32 = 1 << 31 | 1 << 24 | 254 << 16;

/// A controller's status, and its changed flags, which this clears.
#[track_caller]
fn take(bmc: &mut Bmc, controller: u32) -> (u16, u16) {
    let (value, data) = bmc.command(2, 1 << 31 | 1 << 24 | controller, CLEAR);
    assert_eq!((value, data.len(), u32::from(u16_at(&data, 0))), (1 << 16, 16, controller));
    (u16_at(&data, 2), u16_at(&data, 9))
}

fn composite(bmc: &mut Bmc, dword1: u32) -> u16 {
    u16_at(&bmc.command(1, 0, dword1).1, 4)
}

fn ids(bmc: &mut Bmc, dword0: u32, dword1: u32) -> Vec<u16> {
    let (value, data) = bmc.command(2, dword0, dword1);
    assert_eq!(value as usize, (data.len() / 16) << 16);
    data.chunks(16).map(|entry| u16_at(entry, 0)).collect()
}

#[test]
fn the_subsystem_reports_the_worst_of_its_controllers() {
    let (server, mut bmc) = start("");
    assert_eq!(bmc.command(1, 0, 0), (0, hex("30 FF 16 00 00 00 00 00")));
    must(&server, "health c1 --temperature 75C --used 7");
    must(&server, "health c2 --spare 3 --used 200");
    assert_eq!(bmc.command(1, 0, 0).1, hex("30 FC 4B C8 00 1E 00 00"));
    assert_eq!(
        bmc.command(2, EVERY, 0).1,
        hex("01 00 00 00 27 01 00 64 00 00 00 00 00 00 00 00
             02 00 00 00 5C 01 07 64 02 00 16 00 00 00 00 00
             03 00 00 00 27 01 C8 03 01 00 1C 00 00 00 00 00")
    );

    // The coldest counts while it is under its threshold and none is over theirs.
    let mut host = Host::ready(&server, "c0");
    assert_eq!(host.set_feature(4, 1 << 20 | 280).status, 0);
    for (change, celsius) in [
        ("c0 --temperature=-5C", 75),
        ("c1 --temperature 30C", 0xfb),
        ("c0 --temperature 1", 0xc4),
        ("c1 --temperature 900", 0x7f),
    ] {
        must(&server, &format!("health {change}"));
        assert_eq!(bmc.command(1, 0, 0).1[..3], [0x38, 0xfc, celsius], "{change}");
    }
}

#[test]
fn the_status_follows_the_registers_and_a_change_that_is_undone_still_shows() {
    let (server, mut bmc) = start("");
    let mut host = Host::ready(&server, "c0");
    assert_eq!([take(&mut bmc, 1), take(&mut bmc, 1), take(&mut bmc, 2)], [(0x21, 0x121), (0x21, 0), (0, 0)]);
    host.reset();
    assert_eq!(take(&mut bmc, 1), (0x21, 0x121));
    assert_eq!((host.shut_down(), take(&mut bmc, 1)), (9, (0x29, 0x104)));
    host.reset();
    take(&mut bmc, 1);

    // A polling thread fails it, and the host never looks.
    must(&server, "fault add --opcode flush --fatal");
    host.submit(1, cmd(0x00, 1));
    assert_eq!(eventually("the failure", || Some(take(&mut bmc, 1)).filter(|found| found.1 != 0)), (0x23, 0x102));
    drop(host);
    eventually("the hang-up", || (bmc.command(1, 0, 0).1[0] == 0x30).then_some(()));
    assert_eq!(take(&mut bmc, 1), (0, 0x123));

    must(&server, "health c0 --temperature 400");
    must(&server, "health c0 --temperature 295");
    assert_eq!(take(&mut bmc, 1), (0, 0x1200));
}

#[test]
fn a_hosts_threshold_brings_a_warning_until_its_controller_is_reset() {
    let (server, mut bmc) = start("");
    let mut host = Host::ready(&server, "c0");
    let warnings =
        |bmc: &mut Bmc| (bmc.command(2, EVERY, 0).1[8], bmc.log(1, 2, 4).unwrap()[0], take(bmc, 1).1 & 1 << 12);
    assert_eq!((host.set_feature(4, 290).status, warnings(&mut bmc)), (0, (2, 2, 1 << 12)));
    host.disable();
    assert_eq!(warnings(&mut bmc), (0, 0, 1 << 12));
}

#[test]
fn a_poll_selects_controllers_and_clears_only_those() {
    let (server, mut bmc) = start("");
    assert_eq!([EVERY, EVERY | 2, EVERY | 3].map(|dword0| ids(&mut bmc, dword0, 0)), [&[1, 2, 3][..], &[2, 3], &[3]]);
    assert_eq!(ids(&mut bmc, 1 << 31 | 1 << 24 | 1 << 16, 0), [1, 2]);
    assert_eq!(ids(&mut bmc, EVERY ^ 0b111 << 24, 0), [0u16; 0], "none is an SR-IOV function");
    assert_eq!(
        [EVERY | 4, EVERY | 255 << 16].map(|dword0| bmc.ask(&mi(2, dword0, 0))),
        [invalid(8, 0), invalid(10, 0)]
    );

    let _host = Host::ready(&server, "c0");
    must(&server, "health c1 --temperature 300 --used 1");
    must(&server, "health c2 --spare 1");
    let changed = EVERY ^ 1 << 31;
    assert_eq!(
        [0, 1, 2, 4, 8, 16].map(|wanted| ids(&mut bmc, changed, wanted)),
        [&[][..], &[1], &[2], &[2], &[3], &[3]]
    );
    assert_eq!(ids(&mut bmc, 1 << 24, CLEAR | 0b11110), [2]);
    assert_eq!(ids(&mut bmc, changed, 0b11111), [1, 3]);
}

#[test]
fn a_composite_flag_is_set_when_a_controllers_rises_and_is_cleared_by_itself() {
    let (server, mut bmc) = start("");
    let _host = Host::ready(&server, "c0");
    must(&server, "health c0 --temperature 400 --used 1 --spare 50");
    must(&server, "detach 1 c1");
    let mut left = 0x1f61;
    for (bit, flag) in [(3, 0), (0, 0), (4, 5), (5, 6), (7, 8), (8, 9), (9, 10), (10, 11), (11, 12)] {
        assert_eq!(composite(&mut bmc, 0), left);
        bmc.command(3, 2, 1 << bit);
        left &= !(u16::from(bit != 3) << flag);
    }
    // Its own flag is still up, so it does not rise.
    must(&server, "health c0 --used 2");
    assert_eq!(composite(&mut bmc, 0), 0);
    take(&mut bmc, 1);
    must(&server, "health c0 --used 3");
    assert_eq!([CLEAR, 0].map(|dword1| composite(&mut Bmc::connect(&server), dword1)), [1 << 10, 0]);
}

#[test]
fn write_protection_and_read_only_media_are_changes_of_a_namespace() {
    let (server, mut bmc) = start("write_protection = true");
    let mut host = Host::ready(&server, "c0");
    for state in [1, 0] {
        assert_eq!(host.run(0, cmd(0x09, 1).dw(10, 0x84).dw(11, state)).status, 0);
        assert_eq!([2, 3].map(|controller| take(&mut bmc, controller)), [(0x40, 0x140); 2]);
    }
    ["detach 1 c0", "detach 1 c1", "detach 2 c0", "detach 2 c1"].into_iter().for_each(|change| must(&server, change));
    take(&mut bmc, 2);
    must(&server, "health c0 --warnings read-only");
    assert_eq!(take(&mut bmc, 2).0, 0x40);
}

#[test]
fn enabling_a_controller_takes_back_no_change_count_that_a_bmc_has_read() {
    for is_connected in [true, false] {
        let (server, mut bmc) = start("ana = true");
        let early = is_connected.then(|| Host::connect(&server, "c0"));
        let mut counts = || [0x1a, 0x1b, 0x0c].map(|id| u64_at(&bmc.log(1, id, 16).unwrap(), 0));
        assert_eq!(counts(), [0; 3]);
        ["move 1 2", "ana c0 1 change"].into_iter().for_each(|change| must(&server, change));
        let mut host = early.unwrap_or_else(|| Host::connect(&server, "c0"));
        host.enable(Host::CC);
        assert_eq!((counts(), u32_at(&host.log(0x04, 8).unwrap(), 0)), ([1; 3], 1));
    }
}

#[test]
fn every_controller_flags_a_change_of_namespaces_but_not_of_reachability() {
    let (server, mut bmc) = start("max_nsid = 8");
    for (change, is_flagged) in [
        ("move 1 2", false),
        ("dissociate 5", false),
        ("detach 2 c1", true),
        ("delete 2", true),
        ("create 3 --group 1 --size 4K", true),
        ("delete 3", true),
    ] {
        must(&server, change);
        let expected = if is_flagged { (0x40, 0x140) } else { (0, 0) };
        assert_eq!([1, 2, 3].map(|controller| take(&mut bmc, controller)), [expected; 3], "{change}");
    }
}

#[test]
fn a_subsystem_reset_starts_afresh_and_says_so_unless_it_activates_firmware() {
    let (server, mut bmc) = start("subsystem_reset = true\nfirmware_slots = 2");
    let mut host = Host::ready(&server, "c0");
    let install = |host: &mut Host, action: u32| {
        assert_eq!(host.send(0, cmd(0x11, 0).dw(10, 1), &[b'A' + action as u8; 8]).status, 0);
        assert_eq!(host.run(0, cmd(0x10, 0).dw(10, action << 3 | 2)).status, 0);
    };
    install(&mut host, 3);
    assert_eq!([take(&mut bmc, 2), take(&mut bmc, 2)], [(0x80, 0x180), (0, 0)]);
    install(&mut host, 1);
    assert_eq!(take(&mut bmc, 2), (0, 0));
    host.reset();
    assert_eq!(take(&mut bmc, 2), (0x80, 0x180));

    install(&mut host, 1);
    reset_subsystem(&mut host);
    assert_eq!((composite(&mut bmc, 0), take(&mut bmc, 1), bmc.state()), (0x180, (0x80, 0x180), 0));
    must(&server, "health c0 --used 9");
    reset_subsystem(&mut host);
    assert_eq!((composite(&mut bmc, 0), take(&mut bmc, 1), take(&mut bmc, 1)), (0x110, (0x10, 0x110), (0x10, 0)));
}

#[test]
fn the_bmc_and_the_host_each_let_go_of_a_capture_by_themselves() {
    let (server, mut bmc) = start("telemetry = true");
    let mut host = Host::ready(&server, "c0");
    take(&mut bmc, 1);
    must(&server, "health c0 --spare 1");
    let capture = bmc.log(1, 8, 1024).unwrap();
    assert!(capture[382] == 1 && capture[384..].starts_with(b"critical warning 01h"));
    assert_eq!((host.log(8, 1024), host.log(8, 512).unwrap()[382]), (Ok(capture.clone()), 0));
    // Byte 382 speaks of the host's page, whoever reads.
    let released = [&capture[..382], &[0], &capture[383..]].concat();
    assert_eq!((bmc.log(1, 8, 1024), take(&mut bmc, 1)), (Ok(released), (0x121, 0x3900)));

    must(&server, "health c0 --temperature 400");
    assert_eq!(take(&mut bmc, 1).0, 0x121);
    let (ours, hosts) = (bmc.log(1, 8, 512).unwrap(), host.log(8, 512).unwrap());
    assert_eq!((ours[8], ours[382], hosts[8] > 0, hosts[382]), (0, 1, true, 1));

    // What the BMC has captured is what the host then finds.
    let made = bmc.run(1, get_log(7, 1024).dw(10, 255 << 16 | 1 << 8 | 7), 1024).unwrap().1;
    assert_eq!(bmc.ask(&admin(1, get_log(7, 512).dw(10, 127 << 16 | 1 << 8 | 7), 512, 4)), invalid(28, 0));
    assert_eq!((made[381], host.log(7, 1024)), (1, Ok(made)));
}
