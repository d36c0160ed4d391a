//! `nvreach serve` and its sockets.

use crate::support::*;
use rustix::process::Signal;
use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::PermissionsExt;
use std::process::Stdio;

/// Another `serve` in the same folder, which must not start.
fn refused(server: &Server, run_dir: &str) -> (i32, String) {
    let (status, stdout, stderr) =
        output(nvreach().current_dir(&server.dir).args(["serve", "topology.toml", "--run-dir", run_dir]));
    assert_eq!(stdout, "");
    (status, stderr)
}

#[test]
fn a_signal_ends_it_cleanly_with_a_command_outstanding() {
    for signal in [Signal::INT, Signal::TERM] {
        let (mut server, mut host) = start(MULTIPATH, &[]);
        add_fault(&server, json!({"opcode": "flush", "drop": true}));
        host.submit(1, flush());
        wait_for_fault(&server);
        assert_eq!(server.stop(signal), Some(0));
        assert!(!server.path("run").exists() && host.client.receive().is_none());
    }
}

#[test]
fn its_sockets_are_private_and_other_files_are_left_alone() {
    let mut server = Server::start(RAM);
    for name in ["run", "run/c0", "run/c0/cntrl", "run/control"] {
        assert_eq!(fs::metadata(server.path(name)).unwrap().permissions().mode() & 0o077, 0, "{name}");
    }
    fs::write(server.path("run/notes"), "mine").unwrap();
    assert_eq!(server.stop(Signal::TERM), Some(0));
    assert_eq!(fs::read_dir(server.path("run")).unwrap().count(), 1);

    fs::rename(server.path("run/notes"), server.path("run/control")).unwrap();
    let (status, error) = refused(&server, "run");
    assert!(status == 1 && error.contains("not a socket"), "{status} {error}");
    assert_eq!(fs::read(server.path("run/control")).unwrap(), b"mine");
}

#[test]
fn stale_sockets_are_taken_over() {
    let mut server = Server::start(RAM);
    server.kill();
    assert!(server.socket("c0").exists());
    server.restart();
    assert_works(&mut Host::ready(&server, "c0"));
    server.ctl(json!({"verb": "status"}));
}

#[test]
fn live_sockets_are_refused_and_left_working() {
    let server = Server::start(RAM);
    fs::create_dir_all(server.path("other/c0")).unwrap();
    let _foreign = std::os::unix::net::UnixListener::bind(server.path("other/c0/cntrl")).unwrap();
    for run_dir in ["run", "other"] {
        let (status, error) = refused(&server, run_dir);
        assert!(status == 1 && error.contains("in use"), "{status} {error}");
    }
    assert!(server.path("other/c0/cntrl").exists());
    assert_works(&mut Host::ready(&server, "c0"));
}

#[test]
fn an_unfit_run_directory_is_wrong_input() {
    let server = Server::start(RAM);
    fs::create_dir(server.path("open")).unwrap();
    fs::set_permissions(server.path("open"), fs::Permissions::from_mode(0o777)).unwrap();
    for (run_dir, cause) in [("open", "other users"), (&"x".repeat(110), "107 bytes")] {
        let (status, error) = refused(&server, run_dir);
        assert!(status == 2 && error.contains(cause), "{status} {error}");
    }
}

#[test]
fn qemu_is_told_to_wait_for_its_writes() {
    for flags in BOTH_DOORBELLS {
        let dir = tempfile::tempdir().unwrap();
        let mut command = nvreach();
        command.arg("serve").arg("--run-dir").arg(dir.path().join("run")).args(flags).stdout(Stdio::piped());
        let mut server = command.spawn().unwrap();
        let line = BufReader::new(server.stdout.take().unwrap()).lines().nth(1);
        server.kill().and_then(|()| server.wait()).unwrap();
        let device: serde_json::Value =
            serde_json::from_str(line.unwrap().unwrap().split('\'').nth(1).unwrap()).unwrap();
        assert_eq!((&device["driver"], &device["x-no-posted-writes"]), (&json!("vfio-user-pci"), &json!(true)));
    }
}

#[test]
fn a_topology_without_a_namespace_gets_a_warning() {
    let warns = |topology| Server::start(topology).log().contains("the topology has no namespace");
    assert_eq!([warns(""), warns(RAM)], [true, false]);
}
