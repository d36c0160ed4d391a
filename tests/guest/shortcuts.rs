//! What shortens the boot of Debian's kernels, that it can be undone, and that a driver's world is the same without it.

use super::*;
use serde_json::Value;
use std::collections::BTreeSet;

/// What docs/guests.md lists, each with what undoes it.
const SETTINGS: [(&str, &str); 4] = [
    ("cryptomgr.notests", "cryptomgr.notests=0"),
    ("mitigations=off", "mitigations=auto"),
    ("noreplace-smp", "replace-smp"),
    (
        "initcall_blacklist=crypto_kdf108_init,blake2s_mod_init,jent_mod_init,init_encrypted,ftrace_check_for_weak_functions,trace_eval_init",
        "initcall_blacklist=",
    ),
];

const LOOK: &str = r#"
    cat /proc/cmdline /sys/devices/system/cpu/vulnerabilities/spectre_v1
    echo $(($(od -A n -t u1 -j 529 -N 1 /sys/kernel/boot_params/data) & 2)); grep -c jitterentropy /proc/crypto || true
    grep -cw rdrand /proc/cpuinfo || true
    echo same; mount -t tracefs none /sys/kernel/tracing
    cat /sys/kernel/tracing/events/nvme/*/format /sys/kernel/tracing/events/block/*/format | md5sum
    ls /sys/bus/pci/drivers /sys/bus/pci_express/drivers; cat /proc/devices /sys/block/nvme0n1/queue/scheduler
    grep . /sys/module/nvme*/parameters/*; lspci -nvvv; dmesg | cut -d ] -f 2- | grep -E '^ (nvme|pci) ' | sort"#;

/// The lines that should differ, the text that should not, and the admin commands that the driver sent.
fn boot(append: &str) -> (Vec<String>, String, BTreeSet<String>) {
    let trace = tempfile::NamedTempFile::new().unwrap();
    let out = passes(&mut shell(&["--append", append, "--trace", trace.path().to_str().unwrap()], LOOK));
    let (different, same) = out.split_once("same\n").unwrap();
    let trace = std::fs::read_to_string(trace).unwrap();
    let commands = trace.lines().map(|line| line.parse::<Value>().unwrap()).filter(|line| line["sq"] == 0);
    let commands = commands.map(|line| format!("{} {} {}", line["name"], line["nsid"], line["fields"]["cns"]));
    (different.lines().map(String::from).collect(), same.into(), commands.collect())
}

#[test]
fn each_can_be_undone_and_the_driver_sees_no_difference() {
    let undoing = format!("kaslr nordrand {}", SETTINGS.map(|(_, undoer)| undoer).join(" "));
    let ((quick, quick_world, quick_commands), (full, world, commands)) = (boot(""), boot(&undoing));
    for (setting, undoer) in SETTINGS {
        let has = |lines: &[String]| lines[0].split(' ').any(|word| word == setting);
        assert!(has(&quick) && !has(&full), "{setting}: {quick:?} {full:?}");
        let docs = include_str!("../../docs/guests.md");
        assert!(setting.split(['=', ',']).chain([undoer]).all(|word| docs.contains(word)), "{setting}");
    }
    assert!(quick[1].starts_with("Vulnerable") && full[1].starts_with("Mitigation"), "{quick:?} {full:?}");
    assert!(quick[3] == "0" && full[3] != "0", "{quick:?} {full:?}");
    assert_eq!([&quick[4], &full[4]], ["1", "0"]);
    // Even a random address may be the usual one, so the unpacker is known by its flag: KASLR_FLAG in `loadflags`.
    assert_eq!([&quick[2], &full[2]], ["0", "2"]);
    assert!(world.contains("nvme nvme0: 1/0/0") && commands.len() > 20, "{world}{commands:?}");
    assert_eq!((quick_world, quick_commands), (world, commands));
}
