//! `--host-root` and `--share`: what the guest sees of the host, what it can change, and what is left afterwards.

use super::*;
use rustix::process::Signal;
use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};

/// Where the machine has no udev or no Python, Debian's are on its PATH.
#[test]
fn the_guest_runs_the_hosts_programs_and_changes_only_what_is_shared() {
    let home = awkward_folder();
    let path = |name| home.path().join(name);
    fs::create_dir(path("results")).unwrap();
    for name in ["changed", "removed"] {
        fs::write(path(name), "the host's").unwrap();
    }
    let script = r#"
        . "$0/guest-tests/lib.sh"
        [ "$PWD" = ~ ]; [ -n "$BASH_VERSION" ]; [ "$(stat -c %u changed)" = 0 ]
        echo "the guest's" >changed; rm removed; touch new /usr/nvreach-was-here
        bash -lc 'command -v nvreach nvme-node'; logged 'crng init done'
        python3 -c 'print("by Python", file=open("results/python", "w"))'

        # Not even root in the guest can write under the layer.
        mount -o remount,rw /.nvreach/host
        for attempt in 'truncate -s 0' rm 'chmod 0' touch; do refused Read-only $attempt "/.nvreach/host$PWD/changed"; done
        refused Read-only sh -c ': >"$0"' "/.nvreach/host$PWD/changed"
        refused Read-only mkdir "/.nvreach/host$PWD/new"

        mkdir -p /run/udev/rules.d
        echo 'ATTR{nsid}=="30", SUBSYSTEM=="block", SYMLINK+="thirty"' >/run/udev/rules.d/99-test.rules
        udevadm control --reload; udevadm trigger --subsystem-match=block; udevadm settle
        [ "$(realpath /dev/thirty)" = "$(nvme-node 30)" ]

        modprobe null_blk; [ -d /sys/kernel/config/nullb ]
        grep -qx CONFIG_BLK_DEV_NVME=y "/boot/config-$(uname -r)"
        # The kernel's own call for a module finds it too.
        mkswap "$(nvme-node 31)"; refused '' mount -t xfs "$(nvme-node 31)" /mnt; grep -w xfs /proc/filesystems

        # The small guest's nvme and fio, which stand in where the host has none.
        [[ $PATH == *:/.nvreach/spare ]]; PATH=/.nvreach/spare:$PATH
        copy 30 10; refused 0x4188 copy 10 11; verify 30 --size=1m
        nvreach show "$(nvme-node c0)" >results/shown"#;
    let mut command =
        with_our_cache(bare_vm(&["--host-root", "--share", "results", "--", "bash", "-exc", script, ROOT]));
    passes(command.current_dir(&home).env("HOME", home.path()).env("PATH", path_with(&[&test_tools()])));

    assert_eq!(fs::read_to_string(path("results/python")).unwrap(), "by Python\n");
    assert!(fs::read_to_string(path("results/shown")).unwrap().contains("NO-FAST-COPY"));
    for name in ["changed", "removed"] {
        assert_eq!(fs::read_to_string(path(name)).unwrap(), "the host's");
    }
    assert!(!path("new").exists() && !Path::new("/usr/nvreach-was-here").exists());
}

/// The path of the shell that finds that out looks like an assignment.
#[test]
fn with_the_hosts_root_added_files_are_still_in_work_and_a_missing_command_gives_127() {
    let dir = awkward_folder();
    let sh = dir.path().join("sh");
    symlink("/bin/sh", &sh).unwrap();
    let script = "[ $PWD = /work ] && [ -f guest-tests/lib.sh ] && [ -f \"$0/Cargo.toml\" ] && exec no-such-command";
    let (status, _, err) = output(vm(&["--host-root", "--"]).arg(sh).args(["-c", script, ROOT]).env("LC_ALL", "C"));
    assert_eq!((status, err.contains("no-such-command")), (127, true), "{err}");
}

/// One of the shares holds the run's own folder, which the guest empties.
#[test]
fn a_share_is_writable_at_its_path_and_shows_nothing_else() {
    let dir = awkward_folder();
    let path = |name| dir.path().join(name);
    for folder in ["real/inner", "temporary"] {
        fs::create_dir_all(path(folder)).unwrap();
    }
    fs::write(path("secret"), "secret").unwrap();
    fs::write(path("real/given"), "given\n").unwrap();
    symlink("real", path("link")).unwrap();
    symlink(path("temporary"), path("real/elsewhere")).unwrap();
    symlink(path("secret"), path("real/way-out")).unwrap();
    let script = r#"
        cd "$0"; ls; cat link/given; cat real/way-out 2>/dev/null || echo hidden
        echo made >real/inner/made; chown 1234:1234 real/inner/made; mknod real/disk b 8 0 2>/dev/null || echo no node
        rm -r temporary/nvreach-*/*; for run in temporary/nvreach-*; do mkfifo "$run/report" "$run/console"; done
        exit 9"#;
    let shares = ["--share", "real/inner", "--share", "link", "--share", "real/elsewhere", "--share", "./link/"];
    let mut command = bare_vm(&shares);
    command.current_dir(&dir).env("TMPDIR", path("temporary")).args(["--", "sh", "-ec", script]).arg(dir.path());
    let (status, out, err) = output(&mut command);
    assert_eq!((status, out.as_str()), (9, "link\nreal\ntemporary\ngiven\nhidden\nno node\n"), "{err}");
    assert_eq!(fs::read_to_string(path("real/inner/made")).unwrap(), "made\n");
    assert_eq!(path("real/inner/made").metadata().unwrap().uid(), rustix::process::geteuid().as_raw());
    assert_eq!(fs::read_dir(path("temporary")).unwrap().count(), 0);
}

#[test]
fn what_cannot_be_shared_is_refused() {
    for (options, cause) in [
        (&["--share", "nowhere"][..], "--share nowhere: No such file"),
        (&["--share", "Cargo.toml"], "--share Cargo.toml: Not a directory"),
        (&["--share", "/"], "would hide the guest's own /dev"),
        (&["--share", "/usr"], "would hide the guest's own /usr/bin"),
        (&["--host-root", "--share", "/sys/class"], "would hide the guest's own /sys"),
        (&["--host-root", "--arch", "aarch64"], "cannot run the host's programs"),
    ] {
        refused(options, 2, cause);
    }
    let dir = tempfile::tempdir().unwrap();
    let shares = (0..33).map(|number| dir.path().join(number.to_string()));
    let shares: Vec<String> = shares
        .inspect(|share| fs::create_dir(share).unwrap())
        .map(|share| format!("--share={}", share.display()))
        .collect();
    refused(&shares.iter().map(String::as_str).collect::<Vec<_>>(), 2, "32 folders at most");
}

/// The "QEMU" connects to nothing in one case, so that no daemon ends just because its client has.
#[test]
fn no_process_and_no_mount_is_left_however_the_run_ends() {
    let dir = tempfile::tempdir().unwrap();
    let idle = dir.path().join("idle");
    write_program(&idle, "#!/bin/sh\necho '\"vfio-user-pci\"'; [ \"$4\" = help ] || { echo up; exec sleep 600; }");
    let files = ["--host-root", "--share", dir.path().to_str().unwrap()];
    let never_connects = [&files[..], &["--cold", "--qemu", idle.to_str().unwrap()]].concat();
    for (options, victim, how, status) in [
        (&never_connects[..], "nvreach", Signal::KILL, None),
        (&never_connects, "nvreach", Signal::TERM, Some(143)),
        (&never_connects, "virtiofsd", Signal::KILL, Some(125)),
        (&files, "nvreach", Signal::KILL, None),
        (&files, "QEMU", Signal::KILL, Some(1)),
    ] {
        let mut guest = Running::start(shell(options, "echo up; sleep 600").env("TMPDIR", dir.path()));
        guest.until("up");
        let processes = descendants(guest.child.id());
        assert!(processes.iter().filter(|pid| command_line(**pid).contains("--shared-dir")).count() >= 2);
        let pid = match victim {
            "nvreach" => guest.child.id(),
            "QEMU" => guest.qemu(),
            _ => processes[0],
        };
        signal(pid, how);
        assert_eq!(guest.status(), status, "{victim}");
        all_end(&processes);
        assert!(!fs::read_to_string("/proc/self/mounts").unwrap().contains(dir.path().to_str().unwrap()));
    }
}
