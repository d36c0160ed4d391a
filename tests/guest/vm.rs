//! What `nvreach vm` promises of its arguments, its output and its exit status.

use super::common::eventually;
use super::*;

#[test]
fn arguments_output_and_status_pass_untouched() {
    let words = ["", "two  words", "it's", "\"$HOME\" `id` $(id) *", "line\nbreak\\", "--", "-n", "é"];
    let script = r#"printf '[%s]' "$@"; printf '\r\n\0\377'; echo problem >&2; echo '<0>kernel' >/dev/kmsg; sleep 600 & exit 42"#;
    let ended = vm(&[]).args(["--", "sh", "-c", script, "sh"]).args(words).output().unwrap();
    assert_eq!(ended.stdout, [words.map(|it| format!("[{it}]")).concat().as_bytes(), b"\r\n\0\xff"].concat());
    assert_eq!((ended.status.code(), String::from_utf8_lossy(&ended.stderr).as_ref()), (Some(42), "problem\n"));
}

#[test]
fn piped_input_is_a_script_and_a_qemu_on_the_path_is_used() {
    let (mut command, dir) = (vm(&[]), tempfile::tempdir().unwrap());
    let debians = fetched("x86_64", "qemu", &[]);
    let [own, script] = ["qemu-system-x86_64", "script"].map(|name| dir.path().join(name));
    write_program(&own, &format!("#!/bin/sh\nexec '{}' -smbios type=1,serial=own \"$@\"", debians.display()));
    std::fs::write(&script, "cat /sys/class/dmi/id/product_serial\nexit 7").unwrap();
    let path = format!("{}:{}", dir.path().display(), std::env::var("PATH").unwrap());
    let (status, out, err) = output(command.env("PATH", path).stdin(std::fs::File::open(script).unwrap()));
    assert_eq!((status, out.as_str()), (7, "own\n"), "{err}");
}

#[test]
fn a_crash_gives_123_and_the_console() {
    let (status, _, err) = output(&mut shell(&[], "echo c >/proc/sysrq-trigger"));
    assert_eq!(status, 123);
    assert!(err.contains("Kernel panic"), "{err}");
}

#[test]
fn a_time_out_gives_124() {
    let (status, _, err) = output(nvreach().args(["vm", "--timeout", "1", "--", "sleep", "600"]));
    assert_eq!((status, err.contains("timed out")), (124, true), "{err}");
}

#[test]
fn a_guest_that_cannot_start_gives_125_and_the_cause() {
    for (options, cause) in [
        (["--kernel", "Cargo.toml"], "QEMU failed"),
        (["--kernel", "nowhere"], "no such file"),
        (["--qemu", "true"], "10.1"),
    ] {
        refused(&options, 125, cause);
    }
}

#[test]
fn a_denied_check_fails_a_run_that_succeeded() {
    let (status, _, err) = output(&mut shell(&["--deny", "copy-ruled-out"], "refused 0x4188 copy 10 11"));
    assert_eq!((status, err.contains("copy-ruled-out is denied")), (1, true), "{err}");
}

#[test]
fn no_process_is_left_behind_even_by_kill_9() {
    let dir = tempfile::tempdir().unwrap();
    let mut guest = Running::start(shell(&[], "echo up; sleep 600").env("TMPDIR", dir.path()));
    guest.until("up");
    let qemu = guest.qemu();
    guest.child.kill().unwrap();
    all_end(&[qemu]);
}

/// `--timeout` is far off, and the processor is never let go.
#[test]
fn a_boot_that_never_starts_gives_125() {
    refused(&["--qemu-arg=-S", "--boot-timeout", "1"], 125, "did not come up in 1s");
}

#[test]
fn the_console_is_written_as_it_happens() {
    let dir = awkward_folder();
    let [run, console] = ["new", "new/console"].map(|name| dir.path().join(name));
    let options = ["--run-dir", run.to_str().unwrap(), "--console", console.to_str().unwrap()];
    let mut guest = Running::start(&mut shell(&options, "echo '<0>alive' >/dev/kmsg; echo said; sleep 600"));
    guest.until("said");
    eventually("the line", || std::fs::read_to_string(&console).unwrap().contains("] alive\n").then_some(()));
    refused(&["--console", "nowhere/console"], 2, "--console nowhere/console: No such file");
}

#[test]
fn a_full_disk_under_the_console_is_said_and_does_not_stop_the_job() {
    let (status, out, err) = output(&mut shell(&["--console", "/dev/full"], "echo '<0>x' >/dev/kmsg; echo done"));
    assert_eq!((status, out.as_str(), err.contains("--console: No space left")), (0, "done\n", true), "{err}");
}
