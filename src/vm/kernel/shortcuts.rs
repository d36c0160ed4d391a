//! What shortens the boot of Debian's kernels, and of no other. None of it touches PCI, the block layer or the driver.
//! docs/guests.md has the same list.

use crate::vm::command_line;
use std::ffi::OsString;

/// Work at boot that no job needs: two self-tests of ciphers, a source of entropy that tests itself at length, keys
/// that need a module which cannot be loaded yet, and two passes that only tidy the tracers' lists.
const UNCALLED: &str = "initcall_blacklist=crypto_kdf108_init,blake2s_mod_init,jent_mod_init,init_encrypted,\
                        ftrace_check_for_weak_functions,trace_eval_init";

/// The kernel would ignore a request for any one of these beside `mitigations=off`.
const MITIGATIONS: &str = "mitigations pti kpti spectre_v2 spectre_v2_user spectre_bhi spec_store_bypass_disable ssbd \
                           spec_rstack_overflow retbleed l1tf mds tsx_async_abort mmio_stale_data srbds tsa vmscape \
                           gather_data_sampling reg_file_data_sampling indirect_target_selection";

/// Each argument, and the names of the user's own that undo it.
const ARGUMENTS: [(&str, &str); 4] = [
    ("cryptomgr.notests", "cryptomgr.notests"),
    ("mitigations=off", MITIGATIONS),
    ("noreplace-smp", "replace-smp"),
    (UNCALLED, "initcall_blacklist"),
];

/// Those that the user's arguments do not undo. They are left out, as the kernel would add some up and not replace them.
pub fn arguments(append: &[String]) -> impl Iterator<Item = &'static str> {
    let is_undone = |undoers: &str| undoers.split(' ').any(|undoer| names(append, undoer));
    ARGUMENTS.into_iter().filter(move |(_, undoers)| !is_undone(undoers)).map(|(argument, _)| argument)
}

/// Whether the kernel may be booted as the cache has it unpacked. Only its unpacker picks a random address,
/// and has the entry point that UEFI firmware calls.
pub fn may_skip_unpacking(append: &[String], qemu_arguments: &[OsString]) -> bool {
    let picks_firmware = |argument: &OsString| {
        ["bios", "pflash", "firmware", "readconfig"].iter().any(|word| argument.to_string_lossy().contains(word))
    };
    !names(append, "kaslr") && !qemu_arguments.iter().any(picks_firmware)
}

/// The kernel takes a dash and an underscore alike.
fn names(append: &[String], name: &str) -> bool {
    command_line::words(append)
        .iter()
        .filter_map(|word| word.split('=').next())
        .any(|word| word.replace('_', "-") == name.replace('_', "-"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_argument_undoes_only_its_own_setting() {
        let left = |append: &str| arguments(&["quiet".into(), append.into()]).collect::<Vec<_>>();
        assert_eq!(left("a=mitigations x.mitigations=1").len(), 4);
        assert!(!left("spectre_v2=on").contains(&"mitigations=off"));
        assert_eq!(left("a  mitigations=auto,nosmt initcall-blacklist=f"), ["cryptomgr.notests", "noreplace-smp"]);
    }

    #[test]
    fn other_firmware_gets_the_kernel_as_debian_ships_it() {
        let may = |qemu: &str| may_skip_unpacking(&["nokaslr".into()], &["-S".into(), qemu.into()]);
        assert_eq!(["-qmp", "-bios", "if=pflash,file=code", "firmware=code"].map(may), [true, false, false, false]);
    }
}
