//! Text from users, guests and devices stays text.

use crate::support::*;
use std::ffi::OsStr;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixListener;
use std::process::Command;

/// It sets a terminal's title, clears its screen by the one-character CSI, and turns the line round.
const NAME: &str = "a\u{1b}]0;b\u{7}\u{9b}2J\u{202e}\rc";
const ESCAPED: &str = r"a\u{1b}]0;b\u{7}\u{9b}2J\u{202e}\rc";

#[track_caller]
fn is_harmless(text: &str) {
    assert!(!text.is_empty() && text.chars().all(|c| c == '\n' || (' '..='~').contains(&c)), "{text:?}");
}

#[track_caller]
fn is_escaped(text: &str) {
    is_harmless(text);
    assert!(text.contains(ESCAPED), "{text}");
}

fn with_image(name: &str) -> String {
    format!("[[namespace]]\nid = 1\ngroup = 1\nsize = '1M'\nfile = {}\n", json!(name))
}

#[test]
fn an_images_name_is_escaped_in_tables_json_and_errors() {
    let server = Server::start(&with_image(NAME));
    is_escaped(&ok(&server.dir, "ctl --run-dir run status"));
    is_harmless(&ok(&server.dir, "ctl --run-dir run status --json"));
    let status = parsed(&server.dir, "ctl --run-dir run status --json");
    assert!(status["namespaces"][0]["file"].as_str().unwrap().ends_with(NAME));

    fs::write(server.path("next.toml"), with_image(&format!("missing/{NAME}")).replace("id = 1", "id = 2")).unwrap();
    is_escaped(&run(&server.dir, "ctl --run-dir run apply next.toml").2);
    is_escaped(&run(&server.dir, "serve next.toml --run-dir other").2);
}

#[test]
fn arguments_the_log_and_traces_are_escaped() {
    let dir = folder(json!({"type": "check", "name": "x", "cause": NAME}).to_string());
    is_escaped(&ok(&dir, "trace t.toml"));
    is_escaped(&output(nvreach().args(["show", NAME])).2);
    is_harmless(&output(nvreach().env("CLICOLOR_FORCE", "1").args(["show", "--format", NAME])).2);
    let (_, _, errors) = output(nvreach().args(["show", "missing\nnvreach: forged"]));
    assert_eq!(errors.lines().filter(|line| line.starts_with("nvreach:")).count(), 1, "{errors}");

    // `ctl` logs the cause that a server gives for a power cut that has failed.
    let listener = UnixListener::bind(dir.path().join("control")).unwrap();
    std::thread::spawn(move || {
        let (mut stream, _) = listener.accept().unwrap();
        BufReader::new(&stream).read_line(&mut String::new()).unwrap();
        writeln!(stream, "{}", json!({"ok": true, "namespaces": [{"nsid": 1, "failure": NAME}]})).unwrap();
    });
    is_escaped(&run(&dir, "ctl --run-dir . power-cut").2);
}

#[test]
fn a_run_directory_that_is_not_utf_8_is_refused() {
    let dir = TempDir::new().unwrap();
    let odd = dir.path().join(OsStr::from_bytes(b"odd\xff"));
    fs::create_dir(&odd).unwrap();
    for (current, run_dir) in [(dir.path(), odd.join("run")), (&odd, "run".into())] {
        // A server that starts would never end.
        let mut serve = Command::new("timeout");
        serve.args(["20", env!("CARGO_BIN_EXE_nvreach"), "serve", "--run-dir"]).arg(run_dir).current_dir(current);
        let (status, out, errors) = output(&mut serve);
        assert!(status == 2 && out.is_empty() && errors.contains(r#"odd\xFF/run" is not UTF-8"#), "{out}{errors}");
        assert!(!odd.join("run").exists());
    }
    // Its images would be looked for in a folder of another name.
    fs::write(odd.join("t.toml"), BASIC).unwrap();
    let (status, _, errors) = output(nvreach().args(["ctl", "--run-dir", "run", "apply"]).arg(odd.join("t.toml")));
    assert!(status == 2 && errors.contains(r#"odd\xFF" is not UTF-8"#), "{errors}");
}
