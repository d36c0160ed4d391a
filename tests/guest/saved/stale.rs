//! Each way in which a saved guest could be stale.

use super::*;

/// Changes the case of the letter before a text in a file, which keeps its size, its inode and its date.
fn alter(path: &Path, text: &str) {
    let (mut bytes, date) = (fs::read(path).unwrap(), path.metadata().unwrap().modified().unwrap());
    let place = memchr::memmem::find(&bytes, text.as_bytes()).unwrap();
    bytes[place - 1] ^= 0x20;
    fs::write(path, bytes).unwrap();
    fs::File::open(path).unwrap().set_modified(date).unwrap();
}

#[test]
fn a_changed_kernel_module_argument_or_host_gets_no_old_guest_and_a_rebuilt_driver_needs_no_new_one() {
    let (cache, tree) = (Cache::new(), kernels::tree("x86_64", "stable", "null_blk|nvme-fabrics"));
    let [kernel, config, module, driver] =
        ["arch/x86/boot/bzImage", ".config", "drivers/block/null_blk/null_blk.ko", "drivers/nvme/host/nvme-fabrics.ko"]
            .map(|name| tree.path().join(name));
    let vm = |more: &[&str], script| cache.vm(&[&["--kernel", tree.path().to_str().unwrap()], more].concat(), script);

    // A kernel that is used once costs no saving.
    assert_eq!((run(&mut vm(&[], "true")).1, cache.guests()), (vec![NEW.into()], vec![]));
    assert_eq!(run(&mut vm(&[], "true")).1, [SAVING, LOADED]);
    for (file, text) in [(&kernel, "MP PREEMPT"), (&config, "utomatically"), (&module, "uthor=")] {
        alter(file, text);
        assert_eq!(begins(&mut vm(&[], "true")), [NEW], "{file:?}");
        alter(file, text);
        assert_eq!(begins(&mut vm(&[], "true")), [LOADED], "{file:?}");
    }
    let machines = [&["--cpus", "2"][..], &["--memory", "2G"], &["--hotplug"], &["--iommu"]];
    for options in machines.into_iter().chain([&["--append", "nvme.poll_queues=1"][..], &["--append", "nordrand"]]) {
        assert_eq!(begins(&mut vm(options, "true")), [NEW], "{options:?}");
    }
    for (file, edit) in [("/proc/cpuinfo", "s/^flags.*/& more/"), ("/proc/sys/kernel/random/boot_id", "s/^/0/")] {
        // Another boot's first run removes the notes of this one, but no guest.
        let script =
            format!(r#"sed '{edit}' {file} >"$NVREACH_CACHE/fake"; mount --bind "$NVREACH_CACHE/fake" {file}"#);
        assert_eq!(begins(&mut after(&script, &vm(&[], "true"))), [NEW], "{file}");
    }
    let other = cache.0.path().join("nvreach");
    passes(Command::new("sh").args(["-ec", r#"cp "$0" "$1"; echo >>"$1""#, env!("CARGO_BIN_EXE_nvreach")]).arg(&other));
    let ours = vm(&[], "true");
    let mut theirs = Command::new(other);
    theirs.current_dir(ROOT).args(ours.get_args()).envs(ours.get_envs().map(|(name, value)| (name, value.unwrap())));
    assert_eq!(begins(&mut theirs), [NEW]);

    alter(&driver, "escription=");
    let (out, log) = run(&mut vm(&[], "md5sum <$(find /lib/modules/ -name nvme-fabrics.ko)"));
    assert_eq!(
        (out, log),
        (passes(Command::new("md5sum").stdin(fs::File::open(driver).unwrap())), vec![LOADED.into()])
    );
}

/// What is named as QEMU is a script, which stays the same.
#[test]
fn a_changed_qemu_gets_no_old_guest() {
    let (cache, debians) = (Cache::new(), fetched("x86_64", "qemu"));
    let [named, inner, copy] = ["named", "inner", "copy"].map(|name| cache.0.path().join(name));
    // All links but for the program, which the loader is given by its path.
    let script = r#"cp -rs "${0%/*}" "$1"; cp --remove-destination "${0%/*}/$2" "$1/$2""#;
    let program = "usr/bin/qemu-system-x86_64";
    passes(Command::new("sh").args(["-ec", script]).args([&debians, &copy]).arg(program));
    write_program(&named, "#!/bin/sh\n\"${0%/*}/inner\" \"$@\"");
    let start = |serial: &str| {
        let line = format!("exec \"${{0%/*}}/copy/qemu-system-x86_64\" -smbios type=1,serial={serial} \"$@\"");
        write_program(&inner, &format!("#!/bin/sh\n{line}"));
        cache.vm(&["--qemu", named.to_str().unwrap()], "cat /sys/class/dmi/id/product_serial")
    };
    let refusal = "the saved guest will not do: QEMU has changed since it was saved";
    assert_eq!(run(&mut start("old")), ("old\n".into(), vec![SAVING.into(), LOADED.into()]));
    let (saved, spare) = (cache.guests().remove(0), cache.0.path().join("spare"));
    fs::hard_link(&saved, &spare).unwrap();
    assert_eq!(begins(&mut start("new")), [LOADED, refusal, SAVING]);

    fs::hard_link(&spare, &saved).unwrap();
    assert_eq!(run(&mut start("old")).1, [LOADED]);
    alter(&copy.join(program), "abrice Bellard");
    assert_eq!(begins(&mut start("old")), [LOADED, refusal, SAVING]);
}

/// The cache's files are not read for that, so this shows that a change to one is seen all the same.
#[test]
fn a_changed_file_of_the_cache_gets_no_old_guest() {
    let (cache, ours) = (Cache::new(), fetched("x86_64", "busybox"));
    let folder = cache.parts().join(ours.parent().unwrap().file_name().unwrap());
    fs::remove_file(&folder).unwrap();
    passes(Command::new("cp").arg("-r").args([ours.parent().unwrap(), &folder]));
    // A second use of the same guest would save it.
    let vm = || cache.vm(&["--append", "quiet"], "true");
    assert_eq!(begins(&mut vm()), [NEW]);
    assert_eq!(begins(&mut vm()), [SAVING]);
    alter(&folder.join("busybox"), "usyBox is copyrighted");
    assert_eq!(begins(&mut vm()), [NEW]);
}

/// It may have come by chance. So it fails the run that saw it, and no later one.
#[test]
fn a_guest_whose_kernel_has_reported_a_bug_is_not_kept() {
    let cache = Cache::new();
    // Linux warns of a tree that could not branch.
    let vm = || cache.vm(&["--append", "rcutree.rcu_fanout_leaf=1"], "true");
    assert_eq!(begins(&mut vm()), [NEW]);
    let (status, _, err) = output(&mut vm());
    assert!(status == 123 && err.contains("is not kept: its kernel has reported a bug"), "{err}");
    assert!(cache.guests().is_empty() && !err.contains("more;"), "{err}");
}
