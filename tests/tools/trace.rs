//! `trace`.

use crate::support::*;
use rustix::fs::{CWD, Mode};
use rustix::process::Signal;
use std::io::{BufRead, BufReader};

#[test]
fn prints_what_a_server_traced() {
    let mut server = Server::with(BASIC, &["--trace", "trace"]);
    refused(&server.dir, &format!("copy {C0} 10 11 --length 4K"), 1, "1/88h");
    ok(&server.dir, "ctl --run-dir run move 30 2");
    server.stop(Signal::TERM);
    let all = ok(&server.dir, "trace trace");
    assert_eq!(all.lines().count(), fs::read_to_string(server.path("trace")).unwrap().lines().count());
    assert!(["register CC", "identify", "verb=move"].iter().all(|it| all.contains(it)), "{all}");
    let errors = ok(&server.dir, "trace trace --errors");
    assert!(errors.lines().count() == 1 && errors.contains("copy nsid=11") && errors.contains("1/88h"), "{errors}");
}

#[test]
fn filters_combine_and_never_hide_a_gap() {
    let command = |second: u64, controller, name, opcode, nsid, status: Value| {
        json!({"type": "command", "time_us": second * 1_000_000, "controller": controller, "name": name,
            "opcode": opcode, "nsid": nsid, "status": status, "latency_ns": second * 1_000_000})
    };
    let lines = [
        command(1, "c0", "read", 2, 30, json!(0)),
        command(2, "c1", "write", 1, 30, json!(0x280)),
        command(3, "c0", "write", 1, 31, Value::Null),
        json!({"type": "event", "time_us": 4_000_000, "controller": "c1", "name": "group-change"}),
        json!({"type": "dropped", "time_us": 5_000_000, "lines": 7}),
    ];
    let (dir, text) = (TempDir::new().unwrap(), lines.map(|it| format!("{it}\n")).concat());
    // A server that was killed leaves half a line.
    fs::write(dir.path().join("trace"), format!("{text}{{\"type\":\"comm")).unwrap();
    for (filters, seconds) in [
        ("", "12345"),
        ("--controller c1", "245"),
        ("--opcode Write", "235"),
        ("--opcode 0x2", "15"),
        ("--opcode read,write --nsid 30", "125"),
        ("--type event", "45"),
        ("--errors", "235"),
        ("--errors --controller c0", "35"),
        ("--slower-than 2ms", "35"),
    ] {
        let out = ok(&dir, &format!("trace trace {filters}"));
        assert_eq!(out.lines().map(|it| &it.trim_start()[..1]).collect::<String>(), seconds, "{filters}");
    }
    refused(&dir, "trace trace --opcode wirte", 2, "\"write\"");
    refused(&dir, "trace missing", 2, "missing");
    refused(folder(BASIC), "trace t.toml", 2, "t.toml:1:");
}

#[test]
fn a_server_does_not_wait_for_the_reader_of_a_fifo() {
    let dir = TempDir::new().unwrap();
    rustix::fs::mkfifoat(CWD, dir.path().join("trace"), Mode::RWXU).unwrap();
    let server = Server::start_in(dir, BASIC, &["--trace", "trace"]);
    ok(&server.dir, "ctl --run-dir run move 30 2");
    let mut lines = BufReader::new(fs::File::open(server.path("trace")).unwrap()).lines();
    assert!(lines.next().unwrap().unwrap().contains("\"move\""));
}
