//! A partial answer does not pass for a whole one.

use crate::support::*;

const FORMATS: &str = include_str!("../../topologies/formats.toml");
const EVERYTHING: &str = include_str!("../../topologies/everything.toml");

/// Runs a tool while a fault rule is in force. Its output has one space between words.
fn with_fault(topology: &str, rule: &str, tool: &str) -> (i32, String, String) {
    let server = Server::start(topology);
    ok(&server.dir, &format!("ctl --run-dir run fault add {rule}"));
    let (status, out, errors) = run(&server.dir, &tool.replace("C0", C0));
    (status, out.split_whitespace().collect::<Vec<_>>().join(" "), errors)
}

#[test]
fn show_prints_what_it_has_and_fails_when_identify_does() {
    for (rule, row, cause) in [
        ("--cns 2 --status 2", "10 unknown 2", "CNS 02h"),
        ("--cns 7 --status 6", "10 unknown 2", "CNS 07h"),
        ("--cns 0 --nsid 30 --status 6", "10 memory 2", "CNS 00h with NSID 30"),
        ("--cns 3 --status 6", "10 memory 2", "incomplete: Identify CNS 03h"),
    ] {
        let (status, out, errors) = with_fault(COMPUTATIONAL, rule, "show C0");
        assert!(status == 1 && out.contains(row) && errors.contains(cause), "{rule}: {status}\n{out}\n{errors}");
    }
}

#[test]
fn show_finds_the_kinds_without_the_lists_of_command_sets() {
    let (status, out, errors) = with_fault(COMPUTATIONAL, "--cns 7 --status 2", "show C0");
    assert!(status == 0 && out.contains("10 memory 2") && out.contains("30 block 1"), "{out}\n{errors}");
}

#[test]
fn show_warns_of_what_an_io_command_did_not_tell() {
    let (status, _, errors) = with_fault(FORMATS, "--opcode 0x7a --status 6", "show C0");
    assert!(status == 0 && errors.contains("namespace 5: its zones' capacity is left out"), "{errors}");
    let (status, _, errors) = with_fault(EVERYTHING, "--opcode 0x12 --status 6", "show C0");
    assert!(status == 0 && errors.contains("its placement handles are left out"), "{errors}");
    let server = Server::start(EVERYTHING);
    assert_eq!(run(&server.dir, &format!("show {C0}")).2, "");
}

#[test]
fn check_does_not_pass_what_it_could_not_see() {
    let unsupported = basic_with("reachability = false");
    for (topology, rule, verdict) in [
        (&*unsupported, "--cns 2 --status 6", "rgrpid-zero-without-support FAIL"),
        (&unsupported, "--cns 8 --status 6", "rgrpid-zero-without-support FAIL"),
        (COMPUTATIONAL, "--cns 7 --status 6", "program-memory FAIL"),
        (COMPUTATIONAL, "--cns 0x1c --status 6", "programs-need-reachability skip its command sets are not known"),
        (BASIC, "--cns 0 --nsid 30 --status 6", "1 namespaces were left out; Identify CNS 00h with NSID 30"),
    ] {
        let (_, out, _) = with_fault(topology, rule, "check C0 --destructive");
        assert!(out.contains(verdict), "{rule}: {out}");
    }
}

#[test]
fn bench_does_not_turn_to_another_namespace_when_identify_fails() {
    let (status, _, errors) = with_fault(BASIC, "--cns 0 --nsid 10 --status 6", "bench C0 --time 10ms");
    assert!(status == 1 && errors.contains("CNS 00h with NSID 10"), "{errors}");
}

#[test]
fn program_list_reads_a_log_of_more_than_a_page() {
    let server = Server::start(&format!("{COMPUTATIONAL}[[fault]]\nlog = 0x82\ncount = 1\npatch = '0=64'"));
    refused(&server.dir, &format!("program {C0} 20 list"), 1, "listing programs");
}

#[test]
fn a_write_fails_if_the_shutdown_after_it_does() {
    let topology = "[[namespace]]\nid = 1\ngroup = 1\nsize = '1M'\nfile = 'disk.img'\n";
    let server = seccomp::forbidding(&[(libc::SYS_fdatasync, libc::EIO)], || Server::start(topology));
    let input = fs::File::open(server.path("topology.toml")).unwrap();
    let (status, _, errors) = output(nvreach().current_dir(&server.dir).args(["write", C0, "1"]).stdin(input));
    assert!(status == 1 && errors.contains("what was written may be lost"), "{errors}");
}
