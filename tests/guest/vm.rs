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

/// Four cases share this boot: the input, the QEMU, a full disk under the console, and no way to the host's files.
#[test]
fn piped_input_is_a_script_and_a_qemu_on_the_path_is_used() {
    let (mut command, dir) = (vm(&["--console", "/dev/full"]), tempfile::tempdir().unwrap());
    let debians = fetched("x86_64", "qemu", &[]);
    let [own, script] = ["qemu-system-x86_64", "script"].map(|name| dir.path().join(name));
    write_program(&own, &format!("#!/bin/sh\nexec '{}' -smbios type=1,serial=own \"$@\"", debians.display()));
    let text =
        "echo '<0>x' >/dev/kmsg\ncat /sys/class/dmi/id/product_serial\nls /sys/bus/virtio/devices && ls /work\nexit 7";
    std::fs::write(&script, text).unwrap();
    let path = format!("{}:{}", dir.path().display(), std::env::var("PATH").unwrap());
    let (status, out, err) = output(command.env("PATH", path).stdin(std::fs::File::open(script).unwrap()));
    assert_eq!((status, out.as_str()), (7, "own\nguest-tests\n"), "{err}");
    assert!(err.contains("--console: No space left"), "{err}");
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

/// `--timeout` is far off, and the processor is never let go.
#[test]
fn a_boot_that_never_starts_gives_125() {
    refused(&["--qemu-arg=-S", "--boot-timeout", "1"], 125, "did not come up in 1s");
}

#[test]
fn the_console_is_written_as_it_happens_and_kill_9_leaves_no_process() {
    let dir = awkward_folder();
    let [run, console] = ["new", "new/console"].map(|name| dir.path().join(name));
    let options = ["--run-dir", run.to_str().unwrap(), "--console", console.to_str().unwrap()];
    let (temporary, script) = (tempfile::tempdir().unwrap(), "echo '<0>alive' >/dev/kmsg; echo said; sleep 600");
    let mut guest = Running::start(shell(&options, script).env("TMPDIR", temporary.path()));
    guest.until("said");
    eventually("the line", || std::fs::read_to_string(&console).unwrap().contains("] alive\n").then_some(()));
    let qemu = guest.qemu();
    guest.child.kill().unwrap();
    all_end(&[qemu]);
    refused(&["--console", "nowhere/console"], 2, "--console nowhere/console: No such file");
}
