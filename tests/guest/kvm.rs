//! The device under KVM, which delivers interrupts in ways of its own. So that any machine can run this, KVM is that
//! of an emulated guest, whose processor has AMD's SVM. The machine's own is never opened.

use super::*;

/// What the inner QEMU says of having more processors than its host, whatever its devices.
const OF_PROCESSORS: [&str; 2] = ["exceeds the recommended cpus", "ECX.cmp-legacy"];

/// The outer guest has one processor, as with two the inner kernel has crashed while it booted. It has no `-icount`,
/// under which a processor that spins all but stops the clock.
#[track_caller]
fn all_pass(script: &str, cases: usize) {
    let mut outer = with_our_cache(bare_vm(&["--no-device", "--namespaces", "0", "--host-root", "--memory", "3GiB"]));
    let (_, cache) = outer.get_envs().find(|(name, _)| *name == "NVREACH_CACHE").unwrap();
    let cache = format!("NVREACH_CACHE={}", cache.unwrap().display());
    outer.env("NVREACH_NO_KVM", "1").args(["--qemu-arg=-cpu", "--qemu-arg=qemu64,+rdrand,+svm,+npt"]);
    let out = passes(outer.args(["--", "env", &cache, "sh", script]));
    print!("{out}");
    // A line that is neither a remark nor a result is a warning from QEMU or a server.
    let is_remark = |line: &str| line.starts_with("# ") || OF_PROCESSORS.iter().any(|text| line.contains(text));
    let results: Vec<_> = out.lines().filter(|line| !is_remark(line)).collect();
    assert!(results.len() == cases && results.iter().all(|line| line.starts_with("ok ")), "{out}");
}

#[test]
#[ignore = "takes two minutes, and a core of its own"]
fn every_kind_of_interrupt_works_on_kvm_with_both_kinds_of_doorbell() {
    all_pass("guest-tests/kvm-host.sh", 11);
}

#[test]
#[ignore = "takes two minutes, and a core of its own"]
fn a_guest_is_saved_and_loaded_on_kvm() {
    all_pass("guest-tests/kvm-saved.sh", 2);
}
