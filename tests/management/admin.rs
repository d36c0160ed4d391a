//! Identify, Get Log Page and Get Features out of band (MI §6).

use crate::support::*;

const EVERYTHING: &str = include_str!("../../topologies/everything.toml");

/// Logs 1Ah and 1Bh of `topology`, after a reset.
fn pages() -> [Vec<u8>; 2] {
    let descriptor = |id, characteristic, list: &[u32]| {
        dwords(&[&[id, list.len() as u32, 1, 0, characteristic, 0, 0, 0], list].concat())
    };
    [
        [dwords(&[0, 0, 2, 0]), descriptor(1, 0, &[1]), descriptor(2, 0, &[2])].concat(),
        [dwords(&[0, 0, 1, 0]), descriptor(5, 2, &[1, 2])].concat(),
    ]
}

#[test]
fn both_pages_are_there_with_no_host_and_follow_a_change() {
    let (server, mut bmc) = start("");
    let [groups, associations] = pages();
    for controller in [1, 2] {
        assert_eq!([(0x1a, 88), (0x1b, 56)].map(|(log, length)| bmc.log(controller, log, length).unwrap()), pages());
    }
    // The short form from descriptor 1; and a window in the page, which comes after LPO.
    let short = get_log(0x1a, 32).dw(10, 7 << 16 | 1 << 8 | 0x1a).dw(12, 2).dw(14, 1 << 23);
    assert_eq!(bmc.run(1, short, 32).unwrap().1, dwords(&[2, 0, 1, 0, 0, 0, 0, 0]));
    assert_eq!(bmc.ask(&admin(1, get_log(0x1a, 64).dw(12, 16), 32, 12))[16..], groups[48..60]);
    assert_eq!(bmc.log(1, 0x1b, 4096).unwrap(), [associations, vec![0; 4040]].concat());

    must(&server, "move 2 1");
    must(&server, "detach 1 c1");
    assert_eq!(bmc.log(1, 0x1a, 56).unwrap(), dwords(&[1, 0, 1, 0, 1, 2, 2, 0, 0, 0, 0, 0, 1, 2]));
    assert_eq!(bmc.log(2, 0x1a, 52).unwrap(), dwords(&[2, 0, 1, 0, 1, 1, 3, 0, 0, 0, 0, 0, 2]));
    let status = server.ctl(json!({"verb": "status"}));
    assert_eq!(status["controllers"][0]["connected"], false, "{status}");
}

#[test]
fn an_administrative_controller_refuses_both_pages_and_so_does_one_without_reachability() {
    for (keys, controller, cause) in [
        ("", 3, "c2: there is no log 1Bh: it is prohibited"),
        ("reachability = false", 1, "c0: there is no log 1Bh: the topology says"),
    ] {
        let (server, mut bmc) = start(keys);
        for log in [0x1a, 0x1b] {
            // Invalid Log Page, with Do Not Retry.
            assert_eq!(bmc.ask(&admin(controller, get_log(log, 16), 0, 16)), dwords(&[0, 0, 0, 1 << 31 | 0x109 << 17]));
            assert_eq!(bmc.log(controller, 0, 1024).unwrap()[4 * usize::from(log)], 0);
        }
        assert_eq!(bmc.run(controller, identify_controller(), 4096).unwrap().1[134], 0);
        assert!(
            server
                .log()
                .contains(&format!("management: get-log-page refused with 1/09h invalid-log-page: controller {cause}"))
        );
    }
}

/// Its first 4 KiB as the host gets them, or its status. A buffer that the command leaves alone is no data.
fn in_band(host: &mut Host, command: Cmd) -> Result<(u32, Vec<u8>), u16> {
    let page = host.memory.alloc(4096);
    host.memory.write(page, &[0xee; 4096]);
    let done = host.run(0, command.qw(6, page));
    let mut data = host.memory.read(page, 4096);
    data.truncate(data.iter().rposition(|byte| *byte != 0xee).map_or(0, |last| last + 1));
    if done.status == 0 { Ok((done.result as u32, data)) } else { Err(done.status) }
}

#[test]
fn every_identify_log_and_feature_reads_as_it_does_on_the_admin_queue() {
    let server = Server::start(&format!("{EVERYTHING}\n[[controller]]\nname = 'c2'\nkind = 'admin'"));
    let mut bmc = Bmc::connect(&server);
    // All command sets, the NVM command set alone, and an administrative controller.
    for (id, name, cc) in [(1, "c0", Host::CC), (2, "c1", Host::CC & !0x70), (3, "c2", 0x71)] {
        let mut host = Host::connect(&server, name);
        host.enable(cc);
        for (feature, value) in [(0x02, 2), (0x04, 350), (0x08, 0x0203), (0x09, 1 << 16 | 64), (0x0b, 0x1ff)] {
            assert_eq!(host.set_feature(feature, value).status, 0);
        }
        let (lent, list) = (host.memory.alloc(4096), host.memory.alloc(16));
        host.memory.write(list, &qwords(&[lent, 1]));
        assert_eq!(host.run(0, cmd(0x09, 0).dw(10, 0x0d).dw(11, 1).dw(12, 1).qw(13, list).dw(15, 1)).status, 0);

        let mut commands = Vec::new();
        for nsid in [0, 1, 9, 12, 13, 20, u32::MAX] {
            for csi in [0, 2, 3, 4] {
                commands.extend((0..0x21).map(|cns| cmd(0x06, nsid).dw(10, cns).dw(11, csi << 24)));
                let logs = (0..0x25).chain(0x80..0x86).chain([0xbf]);
                commands.extend(logs.map(|log| get_log(log, 1024).dw(1, nsid).dw(11, 1 << 16).dw(14, csi << 24)));
            }
            // The timestamp moves between two reads.
            for feature in (0..0x21).chain(0x7d..0x86).filter(|feature| *feature != 0x0e) {
                commands.extend((0..5).map(|select| {
                    cmd(0x0a, nsid).dw(10, select << 8 | feature).dw(11, if feature == 9 { 64 } else { 0 })
                }));
            }
        }
        let mut answered = 0;
        for command in commands {
            // Out of band first, as the host's refusal would add to the Error Information log, and to SMART's count.
            let is_log = command.0[0] == 0x02;
            let early = is_log.then(|| bmc.run(id, command, 1024));
            let expected = in_band(&mut host, command);
            let length = expected.as_ref().map_or(4, |(_, data)| data.len());
            let found = early.unwrap_or_else(|| bmc.run(id, command, length.next_multiple_of(4)));
            assert_eq!(
                found.map(|(result, data)| (result, data[..length].to_vec())),
                expected,
                "{name}: {:x?}",
                command.0
            );
            answered += usize::from(expected.is_ok());
        }
        assert!(answered > 250, "{name} answered {answered}");
    }
}

#[test]
fn features_are_the_saved_ones_while_no_host_has_enabled_the_controller() {
    let (server, mut bmc) = start("saved_features = true\npower_states = true\ntimestamp = true");
    let values = |bmc: &mut Bmc| [1, 2, 8].map(|id| bmc.run(1, get_feature(id, 0), 0).unwrap().0);
    assert_eq!(values(&mut bmc), [4, 0, 0]);
    let mut host = Host::ready(&server, "c0");
    for (dword10, value) in [(1 << 31 | 1, 2), (1, 3), (2, 4), (8, 0x105)] {
        assert_eq!(host.run(0, cmd(0x09, 0).dw(10, dword10).dw(11, value)).status, 0);
    }
    assert_eq!(host.send(0, cmd(0x09, 0).dw(10, 0x0e), &qwords(&[5 << 40])).status, 0);
    assert_eq!(
        (values(&mut bmc), &bmc.run(1, get_feature(0x0e, 0), 8).unwrap().1[4..]),
        ([3, 4, 0x105], &[0, 5, 2, 0][..])
    );
    host.read(1, 0, 512);
    assert_eq!(values(&mut bmc)[1], 0, "I/O has woken it");
    assert_eq!(host.set_feature(2, 4).status, 0);
    host.disable();
    assert_eq!((values(&mut bmc), &bmc.run(1, get_feature(0x0e, 0), 8).unwrap().1[4..]), ([2, 0, 0], &[0; 4][..]));
}

#[test]
fn a_power_cut_or_a_subsystem_reset_resets_a_controller_that_has_no_client() {
    let zoned = "{ id = 2, kind = 'zoned', zone_size = '256KiB',";
    let server = Server::start(&topology("subsystem_reset = true").replace("{ id = 2,", zoned));
    let mut bmc = Bmc::connect(&server);
    let changed_zones = get_log(0xbf, 4).dw(1, 2).dw(14, 2 << 24);
    let starts = |bmc: &mut Bmc| {
        [get_log(0x1a, 4), get_log(0x04, 4), get_log(0x01, 4), changed_zones]
            .map(|log| bmc.run(1, log, 4).unwrap().1[0])
    };
    for (round, is_cut) in [(1, true), (2, false)] {
        for change in
            [format!("move 1 {}", 3 - round), format!("zone 2 {round} offline"), "health c0 --internal-error".into()]
        {
            must(&server, &change);
        }
        assert_eq!(starts(&mut bmc), [1, 1, round, 1]);
        if is_cut {
            must(&server, "power-cut")
        } else {
            bmc.send(1, &sealed(&mi(7, 0, 0)))
        }
        assert_eq!(starts(&mut bmc), [0; 4]);
    }
}

#[test]
fn a_read_clears_no_notice_and_uses_up_no_entry() {
    let (server, mut bmc) = start("");
    let mut host = Host::ready(&server, "c0");
    assert_eq!(host.set_feature(0x0b, 3 << 17).status, 0);
    // One that is waiting for a request stays, and one that has been posted goes on masking the next.
    must(&server, "move 2 1");
    let read_all = |bmc: &mut Bmc| [0x1a, 0x1b, 0x04].map(|log| bmc.log(1, log, 4096).unwrap());
    read_all(&mut bmc);
    assert_eq!(host.run(0, cmd(0x0c, 0)).result, 0x1a_0702);
    let request = host.submit(0, cmd(0x0c, 0));
    assert_eq!(u32_at(&read_all(&mut bmc)[2], 0), 2);
    assert_eq!(([(); 2].map(|()| u32_at(&host.log(0x04, 4096).unwrap(), 0)), &host.others[..]), ([2, 0], &[][..]));
    host.log(0x1a, 16).unwrap();
    assert_eq!(host.wait(0, request).result, 0x1b_0802);
}

#[test]
fn the_hosts_fault_rules_error_log_and_checks_know_nothing_of_it() {
    let (server, mut bmc) = start("");
    let mut host = Host::ready(&server, "c0");
    must(&server, "fault add --admin --status 0x6 --count 1");
    // A torn read, and a refusal.
    bmc.log(1, 0x1a, 16).unwrap();
    must(&server, "move 2 1");
    bmc.run(1, get_log(0x1a, 16).dw(12, 16), 16).unwrap();
    assert_eq!((bmc.log(1, 0x55, 4), bmc.log(1, 1, 64)), (Err(0x109), Ok(vec![0; 64])));
    assert_eq!(host.identify(1, 0, 0), Err(0x006));
    host.reset();
    assert_eq!(server.check_count("torn-log-read"), 0);
}

#[test]
fn long_data_comes_in_pieces_that_add_up_to_it() {
    let namespaces: Vec<_> = (1..=600).map(|id| format!("{{ id = {id}, group = {id}, size = 4096 }}")).collect();
    let server =
        Server::start(&format!("namespace = [{}]\n[subsystem]\nmanagement_endpoint = true", namespaces.join(",")));
    let (mut bmc, length) = (Bmc::connect(&server), 16 + 600 * 36);
    let groups = (1..=600).flat_map(|id| dwords(&[id, 1, 1, 0, 0, 0, 0, 0, id]));
    let page: Vec<u8> = dwords(&[0, 0, 600, 0]).into_iter().chain(groups).collect();
    for (at, piece) in (0..).step_by(4096).zip(page.chunks(4096)) {
        let by_window = bmc.ask(&admin(1, get_log(0x1a, length), at, piece.len() as u32));
        let by_offset = bmc.run(1, get_log(0x1a, piece.len()).dw(12, at), piece.len()).unwrap().1;
        assert!(by_window[16..] == *piece && by_offset == piece, "at {at}");
    }
    // No transfer limit holds, and what is not sent is not made.
    let endless = cmd(0x02, 0).dw(10, 0xffff_001a).dw(11, 0xffff);
    assert_eq!(bmc.ask(&admin(1, endless, 0xffff_fffc, 4096))[16..], [0; 4096]);
}

#[test]
fn a_request_that_is_not_well_formed_is_not_run() {
    let (_server, mut bmc) = start("");
    let (identify, log) = (identify_controller(), get_log(0x02, 512));
    for (request, expected) in [
        (admin(0, identify, 0, 4), invalid(6, 0)),
        (admin(4, identify, 0, 4), invalid(6, 0)),
        (admin(1, identify, 2, 4), invalid(28, 0)),
        (admin(1, identify, 4096, 4), invalid(28, 0)),
        (admin(1, identify, 0, 6), invalid(32, 0)),
        (admin(1, identify, 0, 0), invalid(32, 0)),
        (admin(1, identify, 4, 4096), invalid(32, 0)),
        (admin(1, log, 512, 4), invalid(28, 0)),
        (admin(1, log, 508, 8), invalid(32, 0)),
        (admin(1, get_log(0x1a, 8192), 0, 4100), invalid(32, 0)),
        (admin(1, get_feature(1, 0), 4, 0), invalid(28, 0)),
        (admin(1, get_feature(1, 0), 0, 4), invalid(32, 0)),
        (admin(1, get_feature(0x16, 0), 0, 0), invalid(32, 0)),
        (admin(1, get_feature(0x16, 0), 4, 512), invalid(32, 0)),
        (admin(1, identify, 0, 4)[..64].into(), error(5)),
        ([admin(1, identify, 0, 4), vec![0; 4]].concat(), error(5)),
    ] {
        assert_eq!(bmc.ask(&request), expected, "{request:02x?}");
    }
    for opcode in (0..=255).filter(|opcode| ![0x02, 0x06, 0x0a].contains(opcode)) {
        assert_eq!(bmc.ask(&admin(1, cmd(opcode, 1), 0, 0)), error(3));
    }
}

#[test]
fn only_the_key_brings_the_socket_and_it_cannot_change() {
    let plain = topology("").replace("management_endpoint = true", "");
    for (text, has) in [(topology(""), true), (plain.clone(), false)] {
        let mut server = Server::start(&text);
        let (mut host, socket) = (Host::ready(&server, "c0"), server.path("run/management"));
        assert_eq!(host.identify(1, 0, 0).unwrap()[253..256], [has.into(), 0, has.into()]);
        assert_eq!([0x7d, 0x7e, 0x7f].map(|id| host.log(0x12, 1024).unwrap()[4 * id]), [u8::from(has); 3]);
        let mode = socket.metadata().ok().map(|metadata| std::os::unix::fs::MetadataExt::mode(&metadata));
        assert_eq!(mode, has.then_some(0o140_600));

        let other = if has { plain.clone() } else { topology("") };
        let reply = server.ask(json!({"verb": "apply", "topology": other, "name": "other", "directory": "/"}));
        // As with every such key, one that is left out stays in force.
        let is_refused = reply["error"].as_str().is_some_and(|cause| cause.contains("management_endpoint"));
        assert_eq!((reply["ok"] == true, is_refused, socket.exists()), (has, !has, has), "{reply}");
        assert_eq!(host.identify(1, 0, 0).unwrap()[253], u8::from(has));
        assert_eq!((server.stop(rustix::process::Signal::TERM), socket.exists()), (Some(0), false));
    }
    // A controller may have the socket's name only where there is no endpoint.
    let server = Server::start(&plain.replace("c1", "management"));
    Host::ready(&server, "management");
    std::fs::write(server.path("clash.toml"), topology("").replace("c1", "management")).unwrap();
    let (status, _, errors) = output(nvreach().arg("show").arg(server.path("clash.toml")));
    assert!(status == 2 && errors.contains("the management endpoint's socket"), "{errors}");
}
