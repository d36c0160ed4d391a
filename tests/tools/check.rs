//! `check`. That each case catches a wrong device is tested beside the cases.

use crate::support::*;
use rustix::process::Signal;

const FORMATS: &str = include_str!("../../topologies/formats.toml");

#[test]
fn the_three_formats_agree_on_a_pass_and_on_a_failure() {
    let broken = format!("{BASIC}[[fault]]\nlog = 0\nstatus = 0x109");
    for (topology, status, word, answer) in [(BASIC, 0, "pass", "conforms"), (&broken, 1, "FAIL", "does not conform")] {
        let server = Server::start(topology);
        let [table, tap, junit] = ["table", "tap", "junit"].map(|format| {
            let (found, out, errors) = run(&server.dir, &format!("check {C0} --require --format {format}"));
            assert_eq!(found, status, "{out}{errors}");
            out
        });
        assert!(table.lines().any(|it| it.split_whitespace().take(2).eq(["logs-listed", word])), "{table}");
        assert!(table.contains(&format!("Reachability: {answer} (")), "{table}");

        let points: Vec<&str> = tap.lines().skip(2).filter(|it| !it.starts_with('#')).collect();
        assert!(tap.starts_with(&format!("TAP version 13\n1..{}\n", points.len())), "{tap}");
        for (number, point) in (1..).zip(&points) {
            assert!(point.trim_start_matches("not ").starts_with(&format!("ok {number} - ")), "{point}");
        }
        let failures = table.matches(" FAIL ").count();
        assert_eq!(tap.matches("\nnot ok ").count(), failures);
        for (element, attribute, count) in [
            ("<testcase ", "tests", points.len()),
            ("<failure ", "failures", failures),
            ("<skipped ", "skipped", tap.matches("# SKIP").count()),
        ] {
            assert_eq!(junit.matches(element).count(), count);
            assert!(junit.contains(&format!(" {attribute}=\"{count}\"")), "{junit}");
        }
    }
}

#[test]
fn a_hostile_name_stays_text_in_junit() {
    let (server, name) = (Server::start(BASIC), "a\"><b>&\u{1b}]]>");
    std::os::unix::fs::symlink(server.socket("c0"), server.path(name)).unwrap();
    let (status, junit, _) = output(nvreach().current_dir(&server.dir).args(["check", name, "--format", "junit"]));
    assert_eq!(status, 0);
    assert!(junit.contains("a&quot;&gt;&lt;b&gt;&amp;") && !junit.contains('\u{1b}'), "{junit}");
}

#[test]
fn not_supported_is_an_answer_of_its_own() {
    let server = Server::start(&basic_with("reachability = false"));
    for (flags, status, text) in [
        ("", 0, "Reachability: not supported"),
        ("--require", 1, "Reachability: not supported"),
        ("--format tap", 0, "logs-readable # SKIP not supported"),
        ("--format junit", 0, "<skipped message=\"not supported\"/>"),
    ] {
        let (found, out, _) = run(&server.dir, &format!("check {C0} {flags}"));
        assert!(found == status && out.contains(text), "{flags}: {found}\n{out}");
    }
    refused(&server.dir, "check topology.toml", 2, "neither");
    refused(&server.dir, "check missing", 2, "missing");
}

#[test]
fn sends_no_io_and_manages_nothing_unless_destructive() {
    let mut server = Server::with(COMPUTATIONAL, &["--trace", "trace"]);
    ok(&server.dir, &format!("check {C0}"));
    server.stop(Signal::TERM);
    let trace = fs::read_to_string(server.path("trace")).unwrap();
    let lines = trace.lines().map(|it| serde_json::from_str::<Value>(it).unwrap());
    let commands: Vec<Value> = lines.filter(|it| it["type"] == "command").collect();
    assert!(!commands.is_empty());
    for it in commands {
        // Get Log Page, Identify, Get Features, and Set Features for the notices, which a reset undoes.
        let harmless = [2, 6, 10].iter().any(|code| it["opcode"] == *code) || it["fields"]["fid"] == 0x0b;
        assert!(it["sq"] == 0 && harmless, "{it}");
    }
}

#[test]
fn destructive_puts_the_data_back_and_change_runs_each_step() {
    let (server, data) = (Server::start(BASIC), pattern(1, 16 << 10));
    Host::ready(&server, "c0").write(30, 0, &data);
    let mut check = nvreach();
    check.current_dir(&server.dir).env("NVREACH", env!("CARGO_BIN_EXE_nvreach"));
    let change = "\"$NVREACH\" ctl --run-dir run move 23 $STEP";
    let (status, tap, errors) = output(check.args(["check", C0, "--destructive", "--format=tap", "--change", change]));
    assert_eq!(status, 0, "{tap}{errors}");
    for case in ["copy-reachable", "copy-unreachable", "notice-sent"] {
        assert!(tap.contains(&format!(" - {case}\n")), "{tap}");
    }
    assert_eq!(Host::ready(&server, "c0").read(30, 0, data.len()), data);

    let (status, table, _) = run(&server.dir, &format!("check {C0} --change false"));
    assert!(status == 1 && table.contains("change number 1"), "{table}");
}

/// The zones of namespace 5, and the first 8 KiB of the others with their metadata.
fn blocks_and_zones(server: &Server) -> Vec<Vec<u8>> {
    let mut host = Host::ready(server, "c0");
    let metadata = host.memory.alloc(4096);
    let mut found = vec![host.fetch(1, cmd(0x7a, 5).dw(12, 1023), 4096).unwrap()];
    for (nsid, blocks, length) in [(1, 2, 8192), (2, 2, 8192), (4, 16, 16 * 520), (5, 1, 4096)] {
        found.push(host.fetch(1, cmd(0x02, nsid).blocks(0, blocks).qw(4, metadata), length).unwrap());
        found.push(host.memory.read(metadata, 16));
    }
    found
}

#[test]
fn destructive_copies_between_formats_and_leaves_metadata_and_zones_as_they_were() {
    // With one zone active, a limit of one leaves the check none to use.
    for (most, zone_verdict) in [(12, "\n"), (1, " # SKIP it needs a zoned namespace with an empty zone")] {
        let limits = "max_open_zones = 12\nmax_active_zones = 14";
        let server = Server::start(&FORMATS.replace(limits, &format!("max_active_zones = {most}")));
        let mut host = Host::ready(&server, "c0");
        let metadata = host.memory.alloc(4096);
        host.memory.write(metadata, &pattern(9, 16));
        // The protection information is noise, which must be kept like any other.
        for (nsid, blocks, length) in [(1, 2, 8192), (2, 2, 8192), (4, 16, 16 * 520), (5, 1, 4096)] {
            let write = cmd(0x01, nsid).blocks(0, blocks).qw(4, metadata);
            assert_eq!(host.send(1, write, &pattern(nsid.into(), length)).status, 0);
        }
        drop(host);
        let before = blocks_and_zones(&server);
        let tap = ok(&server.dir, &format!("check {C0} --destructive --format tap"));
        for case in ["unreachable", "protection-passed", "protection-inserted", "format-mismatch", "pract-mismatch"] {
            assert!(tap.contains(&format!(" - copy-{case}\n")), "{tap}");
        }
        assert!(tap.contains(&format!(" - copy-zone-pointer{zone_verdict}")), "{tap}");
        assert!(blocks_and_zones(&server) == before);
    }
}
