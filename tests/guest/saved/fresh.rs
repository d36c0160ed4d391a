//! A loaded guest is as good as one that has booted.

use super::*;
use serde_json::{Value, json};
use std::collections::BTreeSet;
use std::os::unix::fs::PermissionsExt;
use std::time::SystemTime;

const SECRET: &str = "a secret of an earlier run";

fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs()
}

/// Each kernel's clock would have fallen behind while the others ran.
#[test]
fn it_has_the_time_and_random_numbers_of_its_own() {
    let script = "date +%s; cat /proc/sys/kernel/random/boot_id; head -c 4096 /dev/urandom | xxd -p -c 16";
    let machines = [&["--kernel", "bullseye"][..], &["--arch", "aarch64", "--cpus", "2"], &[]];
    let mut seen = BTreeSet::new();
    for options in machines.iter().cycle().take(3 * machines.len()) {
        let (start, out) = (now(), loaded(shell(options, script)));
        let (time, random) = out.split_once('\n').unwrap();
        assert!((start - 1..=now() + 1).contains(&time.parse().unwrap()), "{options:?}: {time} at {start}");
        assert_eq!(random.lines().filter(|line| seen.insert(line.to_string())).count(), 257, "{options:?}");
    }
}

#[test]
fn nothing_of_a_run_stays_in_the_saved_guest_which_also_serves_after_a_power_cut() {
    let (cache, dir) = (Cache::new(), tempfile::tempdir().unwrap());
    let [file, topology] = ["secret", "secret.toml"].map(|name| dir.path().join(name).display().to_string());
    fs::write(&file, SECRET).unwrap();
    fs::write(&topology, format!("[subsystem]\nmodel = '{SECRET}'\n[[namespace]]\nid = 1\ngroup = 1\nsize = '1M'"))
        .unwrap();
    let script = format!("grep -q '{SECRET}' secret; cp secret /etc; cp secret /dev/kmsg");
    assert_eq!(run(&mut cache.vm(&[&topology, "--add", &file], &script)).1, [SAVING, LOADED]);

    let script = "ls /work; find / -xdev -name 'secret*'; dmesg | grep -c 'earlier run' || true";
    assert_eq!(run(&mut cache.vm(&[], script)), ("guest-tests\n0\n".into(), vec![LOADED.into()]));
    let [saved] = &cache.guests()[..] else { panic!() };
    assert_eq!(memchr::memmem::find(&fs::read(saved).unwrap(), SECRET.as_bytes()), None);
    let mode = |path: &Path| path.metadata().unwrap().permissions().mode() & 0o777;
    assert_eq!((mode(saved), mode(&cache.folder())), (0o600, 0o700));

    // A run keeps the guest that it has, even if its file goes.
    let script = r#"[ ! -e /left ]; touch /left; echo $NVREACH_BOOT; rm -f "$(cat folder)"/*; [ $NVREACH_BOOT = 3 ] || ctl power-cut"#;
    let note = dir.path().join("folder");
    fs::write(&note, cache.folder().to_str().unwrap()).unwrap();
    let options = ["--add", note.to_str().unwrap(), "--share", cache.0.path().to_str().unwrap()];
    assert_eq!(run(&mut cache.vm(&options, script)), ("1\n2\n3\n".into(), vec![LOADED.into(); 3]));
    assert!(cache.guests().is_empty());
}

/// Each of the other flags is in a test of its own that insists on a loaded guest.
#[test]
fn it_serves_with_the_hosts_root() {
    loaded(shell(&["--host-root"], &format!("[ -f '{ROOT}/Cargo.toml' ]; copy 30 10; refused 0x4188 copy 10 11")));
}

const LOOK: &str = r#"
    cat /proc/cmdline /proc/devices /proc/mounts | sed 's/size=[^ ]*//'; ls / /dev /tmp /run /.nvreach /sys/bus/pci/devices
    cat /sys/devices/system/cpu/vulnerabilities/*
    grep . /sys/module/nvme*/parameters/* /sys/block/nvme0n1/queue/scheduler; env | sort; umask; ulimit -a | grep -v '[(]-[iu][)]'
    lspci -nvvv | grep -vE 'Region|Address:|Interrupt:|Control:|Latency:|DevCtl:'; nvreach show /dev/nvme0
    find added ! -type l ! -name links | sort | xargs stat -c '%n %F %a %u %Y'; readlink added/link; readlink added/links/out; md5sum added/inner/large
    copy 30 10; refused 0x4188 copy 10 11"#;

#[test]
fn a_job_and_a_driver_see_the_same_as_after_a_boot() {
    let dir = awkward_folder();
    let [added, results] = ["added", "results"].map(|name| dir.path().join(name).display().to_string());
    let fill = "mkdir -p inner empty links; mkfifo pipe; ln -s inner link; ln -s /etc/passwd links/out; chmod 750 inner; touch -d @1000000000 . *";
    fs::create_dir_all(format!("{added}/inner")).unwrap();
    fs::write(format!("{added}/inner/large"), common::pattern(1, 3 << 20)).unwrap();
    passes(Command::new("sh").current_dir(&added).args(["-ec", fill]));
    let look = |more: &[&str]| shell(&[&["--add", &added, "--results", &results], more].concat(), LOOK);
    let admin_commands = || -> BTreeSet<String> {
        let trace = fs::read_to_string(format!("{results}/trace.jsonl")).unwrap();
        let commands = trace.lines().map(|line| line.parse::<Value>().unwrap()).filter(|line| line["sq"] == 0);
        commands.map(|line| format!("{} {} {}", line["name"], line["nsid"], line["fields"]["cns"])).collect()
    };
    let booted = (passes(&mut look(&["--cold"])), admin_commands());
    assert_eq!(result(&results)["start"], json!({"how": "booted", "why": "--cold asks for that"}));
    assert!(booted.0.contains("Mitigation") && booted.1.len() > 20, "{booted:?}");
    assert_eq!((loaded(look(&[])), admin_commands()), booted);

    let console = fs::read_to_string(format!("{results}/console.txt")).unwrap();
    assert!(console.matches("] Linux version ").count() == 1 && console.contains("nvme nvme0: 1/0/0"), "{console}");
    assert!(result(&results)["start"]["how"] != "booted" && result(&results)["kernel"]["version"].is_string());
}

#[test]
fn where_it_cannot_serve_the_log_says_why() {
    let (cache, dir) = (Cache::new(), tempfile::tempdir().unwrap());
    let [large, socket] = ["large", "gdb"].map(|name| dir.path().join(name).display().to_string());
    fs::File::create(&large).unwrap().set_len(300 << 20).unwrap();
    for (options, why) in [
        (&["--cold"][..], "--cold"),
        (&["--qemu-arg=-S"], "--qemu-arg"),
        (&["--add", &large, "--memory", "4G"], "up to 256 MiB of added files"),
        (&["--memory", "416M"], "--memory"),
        (&["--append", "quiet pci=nomsi,noacpi"], "with pci=nomsi,noacpi,"),
        (&["--append", "mem=520M"], "with mem=520M,"),
    ] {
        let [line] = begins(cache.vm(options, "true").env("RUST_LOG", "nvreach::vm::start=info"));
        assert!(line.starts_with("the guest boots: ") && line.contains(why), "{line}");
    }
    assert!(begins::<2>(&mut cache.vm(&["--gdb", &socket], "true"))[1].contains("gdb is to see it"));
}

/// The job's files fit beside the guest's own, but not beside the inbox too.
#[test]
fn a_loaded_guest_that_cannot_take_its_job_gives_way_to_a_boot() {
    fetched("x86_64", "backports");
    let (cache, file) = (Cache::new(), tempfile::NamedTempFile::new().unwrap());
    file.as_file().set_len(100 << 20).unwrap();
    let (path, small) = (file.path().to_str().unwrap(), "initramfs_options=size=300M");
    let options = ["--kernel", "backports", "--memory", "2G", "--add", path, "--append", small];
    assert_eq!(begins(&mut cache.vm(&options, "true")), [NEW]);
    let (_, log) = run(&mut cache.vm(&options, "present 30"));
    assert!(log[..2] == [SAVING, LOADED] && log[2].ends_with("it has no room for the job's files"), "{log:?}");
}

/// The guest finds out, after a boot. The next run is spared that.
#[test]
fn a_guest_that_could_not_renew_its_random_numbers_is_not_saved() {
    passes(nvreach().args(["fetch", "--arch", "aarch64", "qemu", "stable", "busybox", "programs"]));
    let cache = Cache::new();
    let vm = || cache.vm(&["--arch", "aarch64", "--append", "nohibernate"], "present 30");
    assert_eq!(begins(&mut vm()), [NEW]);
    let (_, log) = run(&mut vm());
    assert!(log[0] == SAVING && log[1].contains("takes CONFIG_HIBERNATION") && log.len() == 2, "{log:?}");
    assert!(begins::<1>(&mut vm())[0].contains("within the last hour") && cache.guests().is_empty());
}
