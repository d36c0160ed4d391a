//! What `nvreach vm` promises of its arguments, its output and its exit status.

use super::common::eventually;
use super::*;
use std::path::Path;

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
    let debians = passes(&mut Command::new(format!("{ROOT}/qemu-scripts/fetch-qemu.sh")));
    let [own, script] = ["qemu-system-x86_64", "script"].map(|name| dir.path().join(name));
    std::fs::write(&script, format!("#!/bin/sh\nexec '{}' -smbios type=1,serial=own \"$@\"", debians.trim())).unwrap();
    // A file that this process had open for writing may still be open in a child, and so not run.
    passes(Command::new("install").args([&script, &own]));
    std::fs::write(&script, "cat /sys/class/dmi/id/product_serial\nexit 7").unwrap();
    let path = format!("{}:{}", dir.path().display(), std::env::var("PATH").unwrap());
    let (status, out, err) = output(command.env("PATH", path).stdin(std::fs::File::open(script).unwrap()));
    assert_eq!((status, out.as_str()), (7, "own\n"), "{err}");
}

#[test]
fn with_no_qemu_and_no_way_to_fetch_one_it_says_what_to_install() {
    let dir = tempfile::tempdir().unwrap();
    std::os::unix::fs::symlink("/bin/true", dir.path().join("qemu-system-x86_64")).unwrap();
    let (status, _, err) = output(
        nvreach()
            .current_dir(ROOT)
            .args(["vm", "--kernel", "Cargo.toml", "--", "true"])
            .env("PATH", format!("{}:{}", dir.path().display(), std::env::var("PATH").unwrap()))
            .env("NVREACH_CACHE", dir.path())
            .env("NVREACH_MIRROR", format!("file:{}/nothing", dir.path().display())),
    );
    assert_eq!((status, err.contains("install QEMU 10.1 or later")), (125, true), "{err}");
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
        let (status, _, err) = output(&mut shell(&options, "true"));
        assert_eq!((status, err.contains(cause)), (125, true), "{err}");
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
    let qemu = Path::new("/proc").join(guest.qemu().to_string());
    guest.child.kill().unwrap();
    eventually("QEMU's end", || std::fs::read(qemu.join("cmdline")).unwrap_or_default().is_empty().then_some(()));
}

#[test]
fn two_first_runs_share_one_download_and_later_ones_need_no_network() {
    let cache = tempfile::tempdir().unwrap();
    let fetch = || {
        let mut command = Command::new(Path::new(ROOT).join("qemu-scripts/fetch-kernel.sh"));
        command.env("NVREACH_CACHE", cache.path()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    };
    let ended = [fetch().spawn().unwrap(), fetch().spawn().unwrap()].map(|it| it.wait_with_output().unwrap());
    assert!(ended.iter().all(|it| it.status.success() && it.stdout == ended[0].stdout), "{ended:?}");
    assert_eq!(ended.iter().filter(|it| String::from_utf8_lossy(&it.stderr).contains("fetching")).count(), 1);
    let kernel = passes(fetch().env("NVREACH_MIRROR", format!("file:{}/nothing", cache.path().display())));
    assert!(Path::new(kernel.trim()).is_file());
}
