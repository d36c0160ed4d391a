//! Each feature is advertised and served if the topology asks for it, and otherwise refused with its key.

use crate::support::*;

const KEYS: [&str; 4] = ["ana", "reservations", "write_protection", "sanitize"];

#[test]
fn identify_and_the_logs_of_support_show_the_one_that_is_asked_for() {
    for asked in KEYS {
        let (_server, mut host) = start(&topology(&format!("{asked} = true\nmax_nsid = 9"), &[PLAIN]), &[]);
        let (id, namespace) = (host.identify(0x01, 0, 0).unwrap(), host.identify(0x00, 1, 0).unwrap());
        let [logs, effects, features] = [0x00, 0x05, 0x12].map(|log| host.log(log, 2048).unwrap());
        let entry = |page: &[u8], index: usize| u32_at(page, 4 * index) & 1;
        let fields = [
            ("ana", "CMIC.ANARS", u32::from(id[76]) >> 3 & 1, 1),
            ("ana", "OAES.ANACN", u32_at(&id, 92) >> 11 & 1, 1),
            ("ana", "ANATT", id[342].min(1).into(), 1),
            ("ana", "ANACAP", id[343].into(), 0b1001_1111),
            ("ana", "ANAGRPMAX", u32_at(&id, 344), 128),
            ("ana", "NANAGRPID", u32_at(&id, 348), 128),
            ("ana", "MNAN", u32_at(&id, 540), 9),
            ("ana", "ANAGRPID", u32_at(&namespace, 92), 1),
            ("ana", "log 0Ch, with index offsets", u32_at(&logs, 4 * 0x0c), 0b11),
            ("reservations", "ONCS.RESERVS", u32::from(id[520]) >> 5 & 1, 1),
            ("reservations", "CTRATT.HIDS and RHII", u32_at(&id, 96) & (1 << 18 | 1), 1),
            ("reservations", "RESCAP", namespace[31].into(), 0xff),
            ("reservations", "log 80h", entry(&logs, 0x80), 1),
            ("reservations", "commands", [0x0d, 0x0e, 0x11, 0x15].iter().map(|it| entry(&effects, 256 + it)).sum(), 4),
            ("reservations", "features", (0x81..=0x83).map(|id| entry(&features, id)).sum(), 3),
            ("write_protection", "NWPC", id[531].into(), 1),
            ("write_protection", "feature 84h", entry(&features, 0x84), 1),
            ("sanitize", "SANICAP, but for NODMMAS", u32_at(&id, 328) & !(3 << 30), 1 << 29 | 0b11),
            ("sanitize", "log 81h", entry(&logs, 0x81), 1),
            ("sanitize", "command", entry(&effects, 0x84), 1),
        ];
        for (key, name, found, offered) in fields {
            assert_eq!(found, if key == asked { offered } else { 0 }, "{name} with {asked}");
        }
    }
}

#[test]
fn a_command_of_a_feature_that_is_off_is_refused_with_the_key() {
    let (server, mut host) = start(&topology("", &[PLAIN]), &[]);
    let mut cases = vec![
        ("ana", 0, get_log(0x0c, 16), 0x109),
        ("reservations", 0, get_log(0x80, 64), 0x109),
        ("sanitize", 0, get_log(0x81, 512), 0x109),
        ("sanitize", 0, sanitize(BLOCK_ERASE), INVALID_OPCODE),
    ];
    cases.extend([0x0d, 0x0e, 0x11, 0x15].map(|opcode| ("reservations", 1, cmd(opcode, 1), INVALID_OPCODE)));
    for (key, id, nsid) in [(KEYS[1], 0x81, 0), (KEYS[1], 0x82, 1), (KEYS[1], 0x83, 1), (KEYS[2], 0x84, 1)] {
        cases.extend([get_feature(id, nsid), set_feature(id, nsid, 1)].map(|command| (key, 0, command, INVALID_FIELD)));
    }
    for (key, queue, command, status) in cases {
        let mentions = || server.log().matches(&format!("{key} = true")).count();
        let before = mentions();
        assert_eq!(host.send(queue, command, &[0; 512]).status, status, "{command:x?}");
        eventually(&format!("{key} in the log"), || (mentions() > before).then_some(()));
    }
}

#[test]
fn no_change_turns_one_on() {
    let server = Server::start(&topology("", &[PLAIN]));
    let apply = |key| (key, json!({"verb": "apply", "topology": topology(&format!("{key} = true"), &[PLAIN])}));
    let create = json!({"verb": "create", "nsid": 2, "group": 1, "size": "1M", "ana_group": 2});
    for (key, request) in KEYS.map(apply).into_iter().chain([("ana", ana("c0", 1, "change")), ("ana", create)]) {
        let reply = server.ask(request);
        assert!(reply["error"].as_str().is_some_and(|error| error.contains(&format!("{key} = true"))), "{reply}");
    }
}

#[test]
fn a_topology_with_an_impossible_ana_group_is_refused() {
    let dir = tempfile::TempDir::new().unwrap();
    for (subsystem, group, text) in [("ana = false", 2, "ana = true"), ("", 0, "128"), ("", 129, "128")] {
        let message = refused(&dir, &topology(subsystem, &[&format!("{PLAIN}\nana_group = {group}")]));
        assert!(message.contains(text), "{message}");
    }
}
