//! The scripts of `recipes/`, as they stand.

use super::*;
use std::fs;

/// A program that finds `nvreach` on its PATH.
pub fn with_nvreach(program: impl AsRef<std::ffi::OsStr>) -> Command {
    with_tools(program, &[])
}

/// The same, and it finds what is in these folders before the machine's own.
fn with_tools(program: impl AsRef<std::ffi::OsStr>, folders: &[&Path]) -> Command {
    let nvreach = Path::new(env!("CARGO_BIN_EXE_nvreach")).parent().unwrap();
    let (ours, machine) = ([nvreach].into_iter().chain(folders.iter().copied()), std::env::var_os("PATH").unwrap());
    let path = std::env::join_paths(ours.map(PathBuf::from).chain(std::env::split_paths(&machine))).unwrap();
    let mut command = Command::new(program);
    command.env("PATH", path).envs([ROOM_FOR_ALL]).stdin(Stdio::null());
    command
}

/// The "kernel tree" builds by copying one of Debian's kernels, and the "bug" is not being 6.12.
#[test]
fn bisect_finds_the_bad_commit_and_skips_one_that_does_not_boot() {
    let tree = tempfile::tempdir().unwrap();
    let git = |arguments: &[&str]| {
        let identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"];
        passes(with_nvreach("git").current_dir(&tree).args(identity).args(arguments))
    };
    let kernel = |flavour| fetched("x86_64", flavour).display().to_string();
    let (good, bad, broken) = (kernel("stable"), kernel("backports"), "Makefile".to_owned());
    git(&["init", "-q"]);
    for (number, image) in [&good, &broken, &broken, &good, &bad, &bad].into_iter().enumerate() {
        fs::write(
            tree.path().join("Makefile"),
            format!("# {number}\nbzImage:\n\tinstall -D '{image}' arch/x86/boot/bzImage\n"),
        )
        .unwrap();
        git(&["add", "Makefile"]);
        git(&["commit", "-qm", &format!("commit {number}")]);
    }
    git(&["bisect", "start", "HEAD", "HEAD~5"]);
    git(&["bisect", "run", &format!("{ROOT}/recipes/bisect.sh"), "grep", "-F", "version 6.12.", "/proc/version"]);
    assert_eq!(git(&["log", "-1", "--format=%s", "bisect/bad"]), "commit 4\n");
    assert!(git(&["bisect", "log"]).contains("git bisect skip"));
}

#[test]
fn a_ci_job_keeps_the_junit_file_and_the_trace() {
    let results = tempfile::tempdir().unwrap();
    let job = |options: &[&str]| {
        let (status, ..) = output(with_nvreach(format!("{ROOT}/recipes/ci.sh")).arg(results.path()).args(options));
        (status, fs::read_to_string(results.path().join("junit.xml")).unwrap())
    };
    // The first process ends at once, which is a panic.
    let (status, junit) = job(&["--append", "rdinit=/bin/false"]);
    assert!(status == 123 && junit.contains("<failure message=\"Kernel panic"), "{status}: {junit}");
    let (status, junit) = job(&["--timeout", "900"]);
    assert!(status == 0 && junit.contains("classname=\"reachability\""), "{status}: {junit}");
    assert!(
        junit.starts_with("<?xml") && junit.contains(r#"failures="0""#) && junit.ends_with("</testsuite>\n"),
        "{junit}"
    );
    let errors = passes(nvreach().arg("trace").arg(results.path().join("trace.jsonl")).arg("--errors"));
    assert!(errors.contains("share no association"), "{errors}");
    let (status, ..) = output(with_nvreach(format!("{ROOT}/recipes/ci.sh")).arg(results.path()).arg("--mistyped"));
    assert!(status == 2 && !results.path().join("junit.xml").exists());
}

#[test]
fn linux_times_out_and_resets_the_controller() {
    let out = passes(&mut with_nvreach(format!("{ROOT}/recipes/timeout.sh")));
    assert!(out.contains("timeout, aborting") && out.contains("timeout, reset controller"), "{out}");
}

fn power_cut_recipe(arguments: &[&str]) -> (i32, String, String) {
    output(with_tools(format!("{ROOT}/recipes/power-cut.sh"), &[&test_tools()]).args(arguments))
}

#[test]
fn ext4_keeps_every_fsynced_file_through_many_power_cuts() {
    let (status, out, err) = power_cut_recipe(&[]);
    assert_eq!((status, err.matches("the power was cut").count()), (0, 10), "{out}\n{err}");
    let files = out.lines().find_map(|line| line.strip_prefix("boot 11: all ")?.split(' ').next()?.parse().ok());
    assert!(files > Some(30), "{out}");
}

#[test]
fn without_barriers_it_loses_one() {
    let (status, out, err) = power_cut_recipe(&["barrier=0"]);
    assert!(status == 1 && out.contains("was fsynced, and is lost"), "{status}\n{out}\n{err}");
}

/// The checkout is a stand-in, which looks for what the real one needs and writes where it is told to.
#[test]
fn blktests_gets_the_device_and_its_results_reach_the_host() {
    let dir = awkward_folder();
    let [checkout, results] = ["checkout", "results"].map(|name| dir.path().join(name));
    let check = r#"#!/bin/bash -ex
        [ "$1 $3 $4" = '--config --device-only --output' ] && [ -x ./check ] || exit
        . "$2"
        [ "${EXCLUDE[*]}" = 'scsi zbd' ]; [ "$(su "$NORMAL_USER" -c 'id -u')" -gt 0 ]
        [[ $(uname -r) =~ ^[0-9.]+- ]] && [ -d "/lib/modules/$(uname -r)/kernel" ] || exit
        grep -qx CONFIG_BLK_DEV_NVME=y "/boot/config-$(uname -r)"
        pci=$(realpath "/sys/block/${TEST_DEVS[0]#/dev/}/device/device")
        setpci -s "$(basename "${pci%/*}")" CAP_EXP+0x14.b | grep -q '^[4-7c-f]' # Hot-Plug Capable
        touch stray
        echo "$(nproc) $(cat "$pci/class") ${*:6}" >"$5/seen"
        exit 3"#;
    write_program(&checkout.join("check"), check);
    let recipe = || with_nvreach(format!("{ROOT}/recipes/blktests.sh"));
    let (status, _, err) = output(recipe().args([&checkout, &results]));
    assert_eq!((status, err.contains("is not built")), (2, true), "{err}");
    write_program(&checkout.join("src/openclose"), "");
    let (status, _, err) = output(recipe().args([&checkout, &results]).args(["--timeout", "900", "--", "nvme/032"]));
    assert_eq!(status, 3, "{err}");
    assert_eq!(fs::read_to_string(results.join("seen")).unwrap(), "2 0x010802 nvme/032\n");
    assert!(results.join("console.txt").is_file() && !checkout.join("stray").exists());
    let (status, _, err) = output(recipe().args([&checkout, &results]).args(["--timeout", "900", "--", "zbd/001"]));
    assert_eq!((status, err.contains("zbd/001 would not run on this device")), (2, true), "{err}");
    let (status, _, err) = output(recipe().args([&results, &results]));
    assert_eq!((status, err.contains("is not a checkout of blktests")), (2, true), "{err}");
}

#[test]
fn the_virtme_ng_recipe_leaves_nothing_when_the_server_does_not_start() {
    let (temporary, mut recipe) = (tempfile::tempdir().unwrap(), with_nvreach(format!("{ROOT}/recipes/virtme-ng.sh")));
    let (status, _, err) = output(recipe.env("TOPOLOGY", "nowhere.toml").env("TMPDIR", temporary.path()));
    assert_eq!((status, err.contains("nowhere.toml"), fs::read_dir(&temporary).unwrap().count()), (125, true, 0));
}

#[test]
fn virtme_ng_gets_the_device() {
    let [kernel, qemu, virtiofsd, busybox] =
        ["stable", "qemu", "virtiofsd", "busybox"].map(|name| fetched("x86_64", name));
    let (temporary, program) = (tempfile::tempdir().unwrap(), Path::new(env!("CARGO_BIN_EXE_nvreach")));
    // vng takes the first busybox that it finds, and needs a static one.
    let mut command = with_tools("timeout", &[busybox.parent().unwrap(), &test_tools(), virtiofsd.parent().unwrap()]);
    command.args(["900", &format!("{ROOT}/recipes/virtme-ng.sh")]);
    command.env("TMPDIR", temporary.path()).current_dir(ROOT);
    // vng needs udev to name its ports. Where the machine has none, its init finds this function instead.
    let functions = temporary.path().join("functions");
    let udevd = "udevd() { mkdir /dev/virtio-ports; for port in /sys/class/virtio-ports/*; do
        until read -r name <$port/name && [ $name ]; do sleep 0.1; done
        ln -s /dev/${port##*/} /dev/virtio-ports/$name; done; }";
    fs::write(&functions, udevd).unwrap();
    command.arg(format!("--append=BASH_ENV={}", functions.display()));
    command.arg("--run").arg(kernel).arg("--qemu").arg(qemu).args(["--disable-kvm", "--cpus", "1", "--"]);
    let script = format!("until [ -e /dev/ng0n7 ]; do sleep 1; done; '{}' show /dev/nvme0; exit 7", program.display());
    let (status, out, err) = output(command.arg(script));
    assert_eq!(status, 7, "{out}{err}");
    assert!(out.lines().any(|line| line.split_whitespace().eq("30 block 1 10, 31 11 -".split(' '))), "{out}");
    assert!(fs::read_dir(temporary.path()).unwrap().all(|entry| !entry.unwrap().path().join("run").exists()));
}

/// The "driver" is a program that gcc has counted, and the guest puts its counts where a gcov kernel would have them.
#[test]
fn coverage_adds_up_the_counts_of_its_runs() {
    let dir = tempfile::tempdir().unwrap();
    let (tree, results) = (dir.path().join("tree"), dir.path().join("results"));
    let (driver, boot) = (tree.join("drivers/nvme/host"), tree.join("arch/x86/boot"));
    for folder in [&driver, &boot] {
        fs::create_dir_all(folder).unwrap();
    }
    let kernel = fetched("x86_64", "stable");
    fs::copy(&kernel, boot.join("bzImage")).unwrap();
    fs::copy(kernel.with_file_name("config"), tree.join(".config")).unwrap();
    fs::create_dir_all(tree.join("include/config")).unwrap();
    fs::write(tree.join("include/config/kernel.release"), "6.12.0\n").unwrap();
    let recipe = || {
        let mut command = with_nvreach(format!("{ROOT}/recipes/coverage.sh"));
        command.args([&tree, &results]);
        command
    };
    let (status, _, err) = output(&mut recipe());
    assert_eq!((status, err.contains("build it with gcov")), (2, true), "{err}");

    let source = driver.join("core.c");
    fs::write(&source, "int main(int n, char **words) {\nif (n == 1)\nn = 5;\nelse\nn = 6;\nreturn n < 5; }\n")
        .unwrap();
    // Sources that Linux does not have: one beside its own, and one in a folder. `gone` has counts and no notes.
    fs::create_dir(driver.join("vendor")).unwrap();
    for (name, function) in [("mine", "mine"), ("vendor/core", "theirs")] {
        fs::write(driver.join(format!("{name}.c")), format!("int {function}(void) {{ return 0; }}\n")).unwrap();
    }
    let names = ["core", "mine", "vendor/core"];
    for name in names {
        let [source, object] = ["c", "o"].map(|ending| format!("drivers/nvme/host/{name}.{ending}"));
        passes(Command::new("gcc").current_dir(&tree).args(["--coverage", "-c", &source, "-o", &object]));
    }
    let objects = names.map(|name| format!("{name}.o"));
    passes(Command::new("gcc").current_dir(&driver).args(["--coverage", "-o", "core"]).args(objects));
    let script = "mount -t tmpfs none /sys/kernel/debug; mkdir -p /sys/kernel/debug/gcov/tree/drivers/nvme
        cp host/mine.gcda host/gone.gcda; cp host/mine.gcda host/nvme.mod.gcda
        cp -r host /sys/kernel/debug/gcov/tree/drivers/nvme; printf unended; exit 3";
    let words = |text: &str| text.split_whitespace().collect::<Vec<_>>().join(" ");
    for (arguments, row) in [(&[][..], "core.c 5 4 80.0%"), (&["other"], "core.c 5 5 100.0%")] {
        passes(Command::new(driver.join("core")).args(arguments));
        let (status, out, err) = output(recipe().arg("--add").arg(&driver).args(["--", "sh", "-c", script]));
        names.iter().for_each(|name| fs::remove_file(driver.join(format!("{name}.gcda"))).unwrap());
        let start = format!("unended FILE LINES RUN SHARE {row} mine.c 1 0 0.0% vendor/core.c 1 0 0.0% all 7");
        assert!(status == 3 && words(&out).starts_with(&start), "{status}\n{out}\n{err}");
        assert!(err.contains("gone.c is left out") && !err.contains("nvme.mod"), "{err}");
    }
    assert!(fs::read_to_string(results.join("core.c.gcov")).unwrap().contains(" 2:    2:if (n == 1)"));
    assert!(words(&passes(recipe().env("FILES", "mine.c"))).ends_with("SHARE mine.c 1 0 0.0% all 1 0 0.0%"));
}
