//! Get Features and Set Features (Base §4.4, §5.2.11, §5.2.26).

use crate::support::*;

fn get(id: u32, select: u32, nsid: u32) -> Cmd {
    cmd(0x0a, nsid).dw(10, select << 8 | id)
}

fn set(id: u32, nsid: u32, value: u32) -> Cmd {
    cmd(0x09, nsid).dw(10, id).dw(11, value)
}

/// microsoft/openvmm#3886.
#[test]
fn features_keep_what_is_set_until_a_reset() {
    let (_server, mut host) = start(BASIC);
    // The feature, its NSID, the part of dword 11 that selects, its default, and another value.
    let features = [
        (0x01, 0, 0, u32::from(host.identify(0x01, 0, 0).unwrap()[72]), 0x0302_0107),
        (0x02, 0, 0, 0, 2 << 5),
        (0x04, 0, 0, u32::from(u16_at(&host.identify(0x01, 0, 0).unwrap(), 266)), 350),
        (0x04, 0, 1 << 20, 0, 200),
        (0x05, 30, 0, 0, 77),
        (0x06, 0, 0, 1, 0),
        (0x08, 0, 0, 0, 0x0a04),
        (0x09, 0, 1, 0, 1 << 16),
        (0x0a, 0, 0, 0, 1),
        (0x0b, 0, 0, 0, ALL_NOTICES | 0x1f),
        (0x19, 0, 0, 0, 0),
    ];
    for (id, nsid, which, default, value) in features {
        assert_eq!(host.admin(get(id, 0, nsid).dw(11, which)), Ok(which | default), "feature {id:02X}h");
        assert_eq!(host.admin(set(id, nsid, which | value)), Ok(0), "feature {id:02X}h");
        let read = [0, 1, 2, 3].map(|select| host.admin(get(id, select, nsid).dw(11, which)).unwrap());
        let capabilities = if nsid == 0 { 0b100 } else { 0b110 };
        assert_eq!(read, [which | value, which | default, which | default, capabilities], "feature {id:02X}h");
    }
    host.reset();
    for (id, nsid, which, default, _) in features {
        assert_eq!(host.admin(get(id, 0, nsid).dw(11, which)), Ok(which | default), "feature {id:02X}h");
    }
}

#[test]
fn mistakes_get_their_status_and_change_nothing() {
    let (_server, mut host) = start(BASIC);
    let read = |host: &mut Host| [0x02, 0x04, 0x05, 0x06, 0x0b].map(|id| host.admin(get(id, 0, 30)).unwrap());
    let before = read(&mut host);
    for (what, command, status) in [
        ("a reserved select", get(0x06, 4, 0), 0x002),
        ("saving", set(1 << 31 | 0x06, 0, 0), 0x10d),
        ("a controller's feature for a namespace", set(0x06, 30, 0), 0x10f),
        ("an invalid NSID", set(0x06, 5000, 0), 0x00b),
        ("a power state past NPSS", set(0x02, 0, 1), 0x002),
        ("a reserved workload hint", set(0x02, 0, 3 << 5), 0x002),
        ("a missing sensor", set(0x04, 0, 1 << 16 | 300), 0x002),
        ("reading all sensors", get(0x04, 0, 0).dw(11, 0xf << 16), 0x002),
        ("a reserved threshold type", set(0x04, 0, 2 << 20), 0x002),
        ("hysteresis past TMPTHMH", set(0x04, 0, 1 << 22), 0x002),
        ("DULBE", set(0x05, 30, 1 << 16 | 5), 0x002),
        ("an inactive namespace", set(0x05, 1, 5), 0x002),
        ("setting a missing vector", set(0x09, 0, 2047), 0x002),
        ("getting a missing vector", get(0x09, 0, 0).dw(11, 2047), 0x002),
        ("an event that OAES lacks", set(0x0b, 0, 1 << 11 | GROUP_BIT), 0x002),
        ("an empty combination of command sets", set(0x19, 0, 1), 0x12b),
    ] {
        let done = host.run(0, command);
        assert_eq!((done.status, done.dnr), (status, true), "{what}");
    }
    assert_eq!(read(&mut host), before);
}

#[test]
fn error_recovery_is_set_for_one_namespace_or_all_and_read_for_one() {
    let (_server, mut host) = start(BASIC);
    for (nsid, value, expected) in [(30, 5, [5, 0]), (ALL, 6, [6, 6]), (31, 7, [6, 7])] {
        host.admin(set(0x05, nsid, value)).unwrap();
        assert_eq!([30, 31].map(|nsid| host.admin(get(0x05, 0, nsid)).unwrap()), expected);
    }
    assert_eq!([get(0x05, 0, ALL), get(0x05, 0, 0), set(0x05, 0, 1)].map(|it| host.admin(it)), [Err(0x00b); 3]);
}

#[test]
fn a_new_namespace_starts_with_the_default_error_recovery() {
    let (server, mut host) = start(&many_namespaces(2));
    host.admin(set(0x05, ALL, 5)).unwrap();
    host.admin(set(0x05, 2, 6)).unwrap();
    [1, 3].into_iter().for_each(|count| apply(&server, &many_namespaces(count)));
    assert_eq!([1, 2, 3].map(|nsid| host.admin(get(0x05, 0, nsid))), [Ok(5), Ok(0), Ok(0)]);
}

#[test]
fn the_number_of_queues_is_set_before_any_is_created() {
    let server = Server::start(BASIC);
    let mut host = enabled(&server, "c0", Host::CC);
    assert_eq!([0xffff, 0xffff_0000].map(|value| host.admin(set(0x07, 0, value))), [Err(0x002); 2]);
    assert_eq!(host.admin(set(0x07, 0, 0xfffe_fffe)), Ok(0x003f_003f));
    assert_eq!(host.admin(get(0x07, 0, 0)), Ok(0x003f_003f));
    host.create_queues(64, 2);
    assert_eq!(host.admin(set(0x07, 0, 0)), Err(0x00c));
    host.disable();
    host.enable(Host::CC);
    assert_eq!(host.admin(set(0x07, 0, 0)), Ok(0x003f_003f));
}

#[test]
fn host_behavior_enables_copy_formats_until_a_reset() {
    let (_server, mut host) = start(&BASIC.replace("= \"always\"", "= \"host\""));
    assert_eq!(host.copy_block(30, 31, false), 0x002);
    host.admin_with(set(0x16, 0, 0), &padded(&[1, 0, 1, 0, 0xff, 0xff], 512)).unwrap();
    assert_eq!(host.admin_with(set(0x16, 0, 0), &padded(&[2], 512)), Err(0x002));
    assert_eq!(host.fetch(0, get(0x16, 0, 0), 512), Ok(padded(&[1, 0, 1, 0, 0b1_1100], 512)));
    assert_eq!(host.fetch(0, get(0x16, 1, 0), 512), Ok(vec![0; 512]));
    assert_eq!(host.copy_block(30, 31, false), 0);
    host.reset();
    assert_eq!(host.fetch(0, get(0x16, 0, 0), 512), Ok(vec![0; 512]));
    assert_eq!(host.copy_block(30, 31, false), 0x002);
}

/// nvme-cli's own tests look here first, and Linux would not let them set it.
#[test]
fn host_behavior_shows_the_copy_formats_that_the_topology_keeps_on() {
    let (_server, mut host) = start(BASIC);
    assert_eq!(host.fetch(0, get(0x16, 0, 0), 512), Ok(padded(&[0, 0, 0, 0, 0b1_1100], 512)));
    host.admin_with(set(0x16, 0, 0), &padded(&[1], 512)).unwrap();
    assert_eq!(host.fetch(0, get(0x16, 0, 0), 512), Ok(padded(&[1, 0, 0, 0, 0b1_1100], 512)));
}

#[test]
fn the_command_set_profile_is_ignored_unless_cc_enables_every_set() {
    let server = Server::start(BASIC);
    let mut host = enabled(&server, "c0", CC_NVM);
    assert_eq!([set(0x19, 0, 5), get(0x19, 0, 0)].map(|it| host.admin(it)), [Ok(0); 2]);
}

/// CVE-2023-40360.
#[test]
fn a_feature_that_log_12h_does_not_list_gets_a_status() {
    let server = Server::start(MULTIPATH);
    for (name, cc, expected) in [
        ("c0", Host::CC, &[0x01, 0x02, 0x04, 0x05, 0x06, 0x07, 0x08, 0x09, 0x0a, 0x0b, 0x16, 0x19][..]),
        ("manager", CC_ADMIN, &[0x02, 0x04, 0x08, 0x09, 0x0b, 0x16]),
    ] {
        let mut host = enabled(&server, name, cc);
        // Supported, with the scope of a namespace or of the controller.
        let scoped = expected.iter().map(|&id| (id, if id == 0x05 { 1 | 1 << 20 } else { 1 | 1 << 21 }));
        assert_eq!(entries(&host.log(0x12, 1024).unwrap()), Vec::from_iter(scoped));
        for id in (0..=255).filter(|it| !expected.contains(it)) {
            let both = [get(id.into(), 0, 0), set(id.into(), 0, 1)].map(|it| host.admin(it));
            assert_eq!(both, [Err(0x002); 2], "feature {id:02X}h on {name}");
        }
    }
}
