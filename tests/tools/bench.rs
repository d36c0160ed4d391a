//! `bench`: what it reports and what it touches, never how fast.

use crate::support::*;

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
