//! `ctl health`: what log 02h then says, and the events that follow.

use crate::support::*;

const SENSORS: &str = "temperature_sensors = 2";

fn smart(host: &mut Host) -> Vec<u8> {
    host.log(2, 512).unwrap()
}

#[test]
fn values_are_one_controllers_and_outlast_resets_and_apply() {
    let (server, mut host) = start(SENSORS);
    let mut other = Host::ready(&server, "c1");
    must(&server, "health c0 --temperature -10C --sensor 2=310K --spare 10");
    must(&server, "health c0 --used 200");
    host.reset();
    server.ctl(json!({"verb": "apply", "topology": topology(SENSORS, "")}));
    let (ours, theirs) = (smart(&mut host), smart(&mut other));
    assert_eq!((&ours[..6], &ours[200..206]), (&[0, 7, 1, 10, 10, 200][..], &[0x27, 1, 0x36, 1, 0, 0][..]));
    assert_eq!((&theirs[..6], &theirs[200..206]), (&[0, 0x27, 1, 100, 10, 0][..], &[0x27, 1, 0x27, 1, 0, 0][..]));
    let shown = &server.ctl(json!({"verb": "status"}))["controllers"][0]["health"];
    assert_eq!(
        *shown,
        json!({"temperature": 263, "sensors": [295, 310], "spare": 10, "used": 200, "critical_warning": 0})
    );
}

#[test]
fn each_warning_has_its_bit_and_sends_its_event_once_if_that_is_enabled() {
    let (server, mut host) = start(SENSORS);
    for (words, back, bit, event) in [
        ("--spare 9", "--spare 10", 0, 0x02_0201),
        ("--temperature 343", "--temperature 342", 1, 0x02_0101),
        ("--warnings reliability", "--warnings none", 2, 0x02_0001),
        ("--warnings read-only", "--warnings none", 3, 0x02_0001),
        ("--warnings backup", "--warnings none", 4, 0x02_0001),
    ] {
        let request = listen(&mut host, 0xff ^ 1 << bit);
        must(&server, &format!("health c0 {words}"));
        assert_no_event(&mut host);
        must(&server, &format!("health c0 {back}"));
        assert_eq!((host.set_feature(0x0b, 1 << bit).status, smart(&mut host)[0]), (0, 0));
        must(&server, &format!("health c0 {words}"));
        assert_eq!((host.wait(0, request).result, smart(&mut host)[0]), (event, 1 << bit), "{words}");
        host.submit(0, cmd(0x0c, 0));
        must(&server, "health c0 --used 1");
        assert_no_event(&mut host);
        must(&server, &format!("health c0 {back}"));
        host.reset();
    }
}

#[test]
fn each_sensor_has_its_own_two_thresholds() {
    let (server, mut host) = start(SENSORS);
    let (sensor, under) = (|number: u32| number << 16, 1 << 20);
    assert_eq!([sensor(2), sensor(2) | under].map(|which| get_feature(&mut host, 4, 0, which) & 0xffff), [0xffff, 0]);
    assert_eq!([sensor(3) | 300, sensor(2) | 300].map(|value| host.set_feature(4, value).status), [0x002, 0]);
    let request = listen(&mut host, 2);
    must(&server, "health c0 --sensor 1=400 --sensor 2=299");
    assert_no_event(&mut host);
    must(&server, "health c0 --sensor 2=300");
    assert_eq!(host.wait(0, request).result, 0x02_0101);
    must(&server, "health c0 --sensor 2=280");
    assert_eq!((smart(&mut host)[0], host.set_feature(4, sensor(0xf) | under | 280).status), (0, 0));
    assert_eq!((smart(&mut host)[0], get_feature(&mut host, 4, 0, sensor(1) | under) & 0xffff), (2, 280));
}

#[test]
fn read_only_media_take_no_write_by_any_controller_and_can_still_be_copied_from() {
    let server = Server::start(&topology("", "kind = 'memory'"));
    let mut host = Host::ready(&server, "c1");
    host.write(1, 0, &[4; 512]);
    let request = listen(&mut host, 1 << 8);
    must(&server, "health c0 --warnings read-only,backup");
    assert_eq!((host.wait(0, request).result, smart(&mut host)[0]), (0x04_0002, 0x18));
    assert_eq!(host.log(4, 8).unwrap(), dwords(&[1, 0]));
    assert_eq!(
        [host.identify(0, 1, 0).unwrap()[99], host.identify(8, 1, 0).unwrap()[8], host.identify(8, 2, 0).unwrap()[8]],
        [1, 1, 0]
    );
    assert_eq!(host.send(1, cmd(0x01, 1).blocks(0, 1), &[9; 512]).status, 0x182);
    assert_eq!(host.copy(1, 1, 0, &[source_range(0, 0, 0, false)]).status, 0x182);
    assert_eq!([cmd(0x80, 1), cmd(0x0d, 1).dw(10, 1)].map(|it| host.run(0, it).status), [0x182; 2]);
    // Memory Copy, of 512 bytes in format 2h.
    assert_eq!(host.send(1, cmd(0x01, 2).qw(2, 512).dw(12, 2 << 8), &source_range(1, 0, 0, false)).status, 0);
    assert_eq!(host.read(1, 0, 512), [4; 512]);
    must(&server, "health c1 --warnings none");
    host.write(1, 0, &[9; 512]);
}

#[test]
fn read_only_media_keep_their_list_of_changed_zones() {
    let (server, mut host) = start_with("", "kind = 'zoned'\nzone_size = '1MiB'");
    must(&server, "zone 2 3 offline");
    must(&server, "health c0 --warnings read-only");
    let command = get_log(0xbf, 16).dw(1, 2).dw(14, 2 << 24);
    assert_eq!(host.fetch(0, command, 16).unwrap(), qwords(&[1, 3 * 2048]));
}

#[test]
fn an_internal_error_is_an_event_with_an_entry_in_the_error_log() {
    let (server, mut host) = start("");
    let request = listen(&mut host, 0);
    must(&server, "health c0 --internal-error");
    assert_eq!(host.wait(0, request).result, 0x01_0300);
    assert_eq!(host.log(1, 12).unwrap(), dwords(&[1, 0, !0]));
}

#[test]
fn what_makes_no_sense_is_refused_whole() {
    let (server, mut host) = start(SENSORS);
    let before = smart(&mut host)[..8].to_vec();
    for (words, status, cause) in [
        ("c9 --spare 1", 1, "c9"),
        ("c0 --spare 1 --sensor 3=300", 1, "temperature_sensors is 2"),
        ("c0 --sensor 0=300", 2, "from 1 to 8"),
        ("c0 --temperature 0", 2, "from 1 to 65535"),
        ("c0 --temperature -300C", 2, "from 1 to 65535"),
        ("c0 --spare 101", 2, "101"),
        ("c0 --warnings smoke", 2, "read-only"),
    ] {
        let found = ctl(&server, &format!("health {words}"));
        assert!(found.0 == status && found.1.contains(cause), "{words}: {found:?}");
    }
    for key in
        [json!({"spare": 101}), json!({"temperature": 0}), json!({"warnings": ["smoke"]}), json!({"sensors": ["9=1"]})]
    {
        let mut request = key.clone();
        (request["verb"], request["controller"]) = ("health".into(), "c0".into());
        assert_eq!(server.ask(request)["kind"], "invalid", "{key}");
    }
    assert_eq!(smart(&mut host)[..8], before);
}

/// Base §5.2.12.1.3 has a namespace's page be the same as the controller's.
#[test]
fn a_namespace_has_the_log_only_with_its_key() {
    let (server, mut host) = start("namespace_smart = true");
    host.write(1, 0, &[1; 512]);
    must(&server, "detach 2 c0");
    let [all, one, inactive, invalid] = [!0, 1, 2, 5000].map(|nsid| host.fetch(0, get_log(2, 96).dw(1, nsid), 96));
    assert_eq!((&one, all.as_ref().unwrap()[80], inactive, invalid), (&all, 1, Err(0x002), Err(0x00b)));

    let (server, mut host) = start("");
    assert_eq!(host.fetch(0, get_log(2, 512).dw(1, 1), 512), Err(0x002));
    server.wait_for_log("namespace_smart = true");
}

#[test]
fn a_hosts_threshold_ends_with_its_reset() {
    let (server, mut host) = start("");
    let warning = || server.ctl(json!({"verb": "status"}))["controllers"][0]["health"]["critical_warning"].take();
    assert_eq!((host.set_feature(4, 290).status, warning()), (0, json!(2)));
    host.disable();
    assert_eq!(warning(), 0);
}
