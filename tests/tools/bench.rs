//! `bench`: what it reports and what it touches, never how fast.

use crate::support::*;

const FORMATS: &str = include_str!("../../topologies/formats.toml");
const BRIEF: &str = "--time 10ms --runs 2 --span 64K --nsid 30";

#[test]
fn reports_rates_and_percentiles_for_each_socket() {
    let (server, other) = (Server::start(BASIC), Server::start(BASIC));
    std::os::unix::fs::symlink(other.socket("c0"), server.path("other")).unwrap();
    let report = parsed(&server.dir, &format!("bench {C0} other {BRIEF} --size 8K --depth 4 --format json"));
    assert_eq!(json!([report["workload"], report["size"], report["depth"]]), json!(["read", 8192, 4]));
    assert_eq!(columns(&report["subjects"], &["name"]), json!([[C0], ["other"]]));
    for subject in report["subjects"].as_array().unwrap() {
        assert_eq!(subject["rates"].as_array().unwrap().len(), 2);
        assert!(subject["rate"].as_f64().unwrap() > 0.0, "{subject}");
        assert!(["p50", "p90", "p99", "max"].map(|it| subject["latency_us"][it].as_f64().unwrap()).is_sorted());
    }
    let table = ok(&server.dir, &format!("bench {C0} other {BRIEF} --memcpy"));
    let subjects: Vec<_> = table.lines().filter_map(|it| it.split_whitespace().next()).take(4).collect();
    assert_eq!(subjects, ["SUBJECT", C0, "other", "memcpy"]);
}

#[test]
fn writes_only_when_told_to_and_only_in_its_span() {
    let (server, data) = (Server::start(BASIC), pattern(77, 128 << 10));
    Host::ready(&server, "c0").write(30, 0, &data);
    let contents = || Host::ready(&server, "c0").read(30, 0, data.len());
    let workloads =
        ["write", "copy --to 31", "host-copy --to 31"].map(|it| format!("bench {C0} {BRIEF} --workload {it}"));
    ok(&server.dir, &format!("bench {C0} {BRIEF}"));
    workloads.iter().for_each(|it| refused(&server.dir, it, 2, "--write"));
    assert!(contents() == data);
    workloads.iter().for_each(|it| drop(ok(&server.dir, &format!("{it} --write"))));
    let after = contents();
    assert!(after[..64 << 10] != data[..64 << 10] && after[64 << 10..] == data[64 << 10..]);
}

#[test]
fn a_failing_command_gives_no_figures() {
    let server = Server::start(BASIC);
    refused(&server.dir, &format!("bench {C0} {BRIEF} --workload copy --to 22 --write"), 1, "1/88h");
    refused(&server.dir, "bench missing", 2, "missing");
    refused(&server.dir, "bench topology.toml", 2, "topology.toml");
}

#[test]
fn has_the_device_make_and_check_protection_in_every_format() {
    let more = "[[namespace]]\nid = 7\ngroup = 1\nsize = '1MiB'\nmetadata_size = 16\nmetadata = 'extended'";
    let server = Server::start(&format!("{FORMATS}{more}"));
    let bench = |flags: &str| format!("bench {C0} --time 10ms --runs 1 --span 512K --write {flags}");
    for nsid in [2, 3, 4, 7] {
        for workload in ["read", "write"] {
            ok(&server.dir, &bench(&format!("--nsid {nsid} --workload {workload}")));
        }
    }
    for flags in ["copy --nsid 1 --to 2", "copy --nsid 2 --to 1", "host-copy --nsid 3 --to 4"] {
        ok(&server.dir, &bench(&format!("--workload {flags}")));
    }
    // Verify, with the guard and the reference tag checked. A block that was never written would have tags of all ones.
    let mut host = Host::ready(&server, "c0");
    assert_eq!(host.run(1, cmd(0x0c, 2).qw(10, 0).dw(12, 0b0101 << 26 | 127)).status, 0);
    assert_eq!(host.fetch(1, cmd(0x02, 4).blocks(9, 1), 520).unwrap()[514..516], [0, 0]);
    drop(host);
    refused(&server.dir, &bench("--workload host-copy --nsid 7 --to 1"), 1, "extended blocks differ");
    refused(&server.dir, &bench("--workload copy --nsid 2 --to 4"), 1, "1/85h");
}

#[test]
fn fills_and_reads_whole_zones_and_writes_none_at_random() {
    let server = Server::start(FORMATS);
    let bench = |flags: &str| format!("bench {C0} --time 10ms --runs 1 --write {flags}");
    for flags in ["", "--workload copy --to 2"] {
        ok(&server.dir, &bench(&format!("--nsid 5 --span 20M {flags}")));
    }
    let report = Host::ready(&server, "c0").fetch(1, cmd(0x7a, 5).dw(12, 63), 256).unwrap();
    assert_eq!([1, 2, 3].map(|it| report[64 * it + 1] >> 4), [0xe, 0xe, 0x1]);
    refused(&server.dir, &bench("--nsid 5 --workload write"), 1, "namespace 5 is zoned");
    refused(&server.dir, &bench("--nsid 1 --workload copy --to 5"), 1, "namespace 5 is zoned");
    refused(&server.dir, &bench("--nsid 5 --span 1M"), 1, "a whole zone");
}

#[test]
fn a_warning_has_its_time_and_level_and_rust_log_selects_it() {
    let server = Server::start(BASIC);
    let said = |filter: &str| {
        let mut command = nvreach();
        command.current_dir(&server.dir).env("RUST_LOG", filter);
        output(command.args(["bench", C0, "--runs", "1", "--time", "1ms"])).2
    };
    let line = said("warn/bl.*s that").replace(|character: char| character.is_ascii_digit(), "0");
    assert!(line.starts_with("[0000-00-00T00:00:00Z WARN ] blocks that were never written"), "{line}");
    assert_eq!([said("error"), said("warn/^that")], ["", ""]);
}
