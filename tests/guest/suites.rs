//! Each suite of `guest-tests/`, on both of Debian's kernels; and those that need only stock tools, on Arm.

use super::*;

#[track_caller]
fn suite(kernel: &str, options: &[&str], name: &str, cases: usize) {
    suite_with(kernel, options, name, &[], cases);
}

#[track_caller]
fn suite_with(kernel: &str, options: &[&str], name: &str, arguments: &[&str], cases: usize) {
    let script = format!("guest-tests/{name}.sh");
    let mut command = vm(options);
    command.args(["--kernel", kernel, "--", "sh", &script]).args(arguments);
    count_cases(command, cases);
}

#[track_caller]
fn count_cases(command: Command, cases: usize) {
    let out = saved::loaded(command);
    assert_eq!(out.lines().filter(|it| it.starts_with("ok ")).count(), cases, "{out}");
}

/// They share a boot. btrfs needs other modules, and the kernel asks for it by an alias.
fn changes_after_modules(kernel: &str) {
    let script = format!(
        "{}; mount -t btrfs /dev/nullb0 /tmp || grep -w btrfs /proc/filesystems; dmesg -c; sh guest-tests/changes.sh",
        kernels::HAS_MODULES
    );
    count_cases(shell(&["--kernel", kernel], &script), 6);
}

macro_rules! on_kernel {
    ($($kernel:ident),*) => {$(
        mod $kernel {
            use super::*;
            const KERNEL: &str = stringify!($kernel);

            #[test]
            fn basic() {
                suite(KERNEL, &["--cpus", "2", "--threads", "2"], "basic", 12);
            }

            #[test]
            fn changes_and_modules() {
                changes_after_modules(KERNEL);
            }

            /// Also shows that a stock kernel doing plain I/O raises no host check.
            #[test]
            fn multipath() {
                let dir = tempfile::tempdir().unwrap();
                let topology = dir.path().join("multipath.toml");
                std::fs::write(&topology, include_str!("../../guest-tests/multipath.toml")).unwrap();
                suite(KERNEL, &[topology.to_str().unwrap(), "--deny", "all"], "multipath", 5);
            }

            #[test]
            fn computational() {
                suite(KERNEL, &["topologies/computational.toml", "--add", "programs/filter.o"], "computational", 6);
            }

            /// Only the newer kernel has write streams.
            #[test]
            fn formats() {
                let (tools, cases) = (test_tools(), if KERNEL == "stable" { 24 } else { 25 });
                let tools = tools.to_str().unwrap();
                suite_with(KERNEL, &["topologies/formats.toml", "--share", tools], "formats", &[tools], cases);
            }
        }
    )*};
}

on_kernel!(stable, backports);

mod aarch64 {
    use super::*;

    #[test]
    fn basic_with_4_kib_pages() {
        suite("stable", &["--arch", "aarch64", "--cpus", "2"], "basic", 10);
    }

    /// This kernel's NVMe driver is a module.
    #[test]
    fn basic_with_16_kib_pages_behind_an_iommu_and_a_port() {
        suite("stable-16k", &["--arch", "aarch64", "--cpus", "2", "--iommu", "--hotplug"], "basic", 10);
    }

    #[test]
    fn modules_a_share_and_a_move_from_the_host() {
        let (run, shared) = (tempfile::tempdir().unwrap(), awkward_folder());
        let [run_dir, share] = [&run, &shared].map(|dir| dir.path().to_str().unwrap());
        let options =
            ["--arch", "aarch64", "--kernel", "stable-16k", "--iommu", "--share", share, "--run-dir", run_dir];
        let script = r#"
            . guest-tests/lib.sh
            modprobe null_blk; [ -b /dev/nullb0 ]
            grep DMA /sys/class/nvme/nvme0/device/iommu_group/type
            echo $(uname -m; grep -m 1 KernelPageSize /proc/self/smaps) >"$0/machine"
            nvme set-feature /dev/nvme0 -f 0x0b --value=0x60100; copy 30 10; echo listening
            eventually logged 'async event result 001a0702'; refused 0x4188 copy 30 10; echo refused"#;
        let mut guest = Running::start(vm(&options).args(["--", "sh", "-ec", script, share]));
        guest.until("listening");
        passes(nvreach().args(["ctl", "--run-dir", run_dir, "move", "30", "5"]));
        guest.until("refused");
        assert_eq!(guest.status(), Some(0));
        assert_eq!(std::fs::read_to_string(shared.path().join("machine")).unwrap(), "aarch64 KernelPageSize: 16 kB\n");
    }
}
