//! `--kernel` and modules. Building Linux takes too long, so the trees here are laid out from Debian's kernels.

use super::*;
use std::fs;
use std::os::unix::fs::symlink;
use tempfile::TempDir;

/// A tree as `make` leaves it, with the modules whose paths match a pattern, and what they need.
pub fn tree(arch: &str, flavour: &str, modules: &str) -> TempDir {
    let (tree, kernel) = (awkward_folder(), fetched(arch, flavour));
    let image = if arch == "x86_64" { "arch/x86/boot/bzImage" } else { "arch/arm64/boot/Image" };
    let script = r#"
        from=${0%/*}; modules=$(echo "$from"/lib/modules/*)
        install -D "$0" "$1"; cp "$from/config" .config; cp "$modules/modules.builtin" .
        mkdir -p include/config; basename "$modules" >include/config/kernel.release
        for file in $(grep -E "/($2)\.ko\.xz:" "$modules/modules.dep" | tr -d : | tr ' ' '\n' | sort -u); do
            module=${file#kernel/}; module=${module%.ko.xz}
            mkdir -p "${module%/*}"; "$3" xzcat "$modules/$file" >"$module.ko"; echo "$module.o" >>modules.order
        done"#;
    let busybox = fetched("x86_64", "busybox");
    passes(Command::new("sh").current_dir(&tree).args(["-ec", script]).arg(kernel).args([image, modules]).arg(busybox));
    tree
}

fn name(tree: &TempDir) -> &str {
    tree.path().to_str().unwrap()
}

fn listing(tree: &TempDir) -> String {
    passes(Command::new("find").arg(tree.path()).args(["-printf", "%p %s %T@\n"]))
}

/// The ELF file inside a bzImage, whose header gives its place.
fn unpack_vmlinux(tree: &TempDir) -> PathBuf {
    let image = fs::read(tree.path().join("arch/x86/boot/bzImage")).unwrap();
    let start = (usize::from(image[0x1f1]) + 1) * 512 + common::u32_at(&image, 0x248) as usize;
    let packed = tree.path().join("vmlinux.zst");
    fs::write(&packed, &image[start..][..common::u32_at(&image, 0x24c) as usize - 4]).unwrap();
    passes(Command::new(test_tools().join("zstd")).args(["-dq", "--rm"]).arg(packed));
    tree.path().join("vmlinux")
}

pub const HAS_MODULES: &str =
    r#"modprobe null_blk; [ -b /dev/nullb0 ]; grep -x CONFIG_MODULES=y "/boot/config-$(uname -r)"; present 30"#;

#[test]
fn a_small_guest_boots_without_the_modules_and_is_told_what_they_take() {
    let (status, _, err) = output(&mut shell(&["--memory", "384M"], "present 30; ! modprobe null_blk"));
    assert_eq!((status, err.contains("all of them need --memory")), (0, true), "{err}");
}

#[test]
fn a_tree_brings_its_modules_and_its_configuration_and_is_left_as_it_was() {
    let tree = tree("x86_64", "stable", "null_blk|overlay");
    let before = listing(&tree);
    let script = format!("cat /proc/cmdline; {HAS_MODULES}; ! modprobe btrfs");
    let out = passes(&mut shell(&["--kernel", name(&tree)], &script));

    assert!(out.contains(" printk.time=1 NVREACH_BOOT=1\n"), "{out}");
    let script = format!("{HAS_MODULES}; [ -f /lib/modules/$(uname -r)/build/.config ]");
    passes(&mut shell(&["--kernel", name(&tree), "--host-root"], &script));
    assert_eq!(listing(&tree), before);
}

#[test]
fn a_vmlinux_boots_with_the_modules_of_the_tree_around_it() {
    let tree = tree("x86_64", "stable", "null_blk");
    unpack_vmlinux(&tree);
    fs::remove_dir_all(tree.path().join("arch")).unwrap();
    let mut command = bare_vm(&["--kernel", "vmlinux", "--", "sh", "-ec", "modprobe null_blk; nvme-node 30"]);
    passes(command.current_dir(&tree));
}

#[test]
fn a_kernel_that_the_host_has_installed_brings_its_modules_with_the_hosts_root() {
    let (root, kernel) = (awkward_folder(), fetched("x86_64", "stable"));
    let release = fs::read_dir(kernel.with_file_name("lib/modules")).unwrap().next().unwrap().unwrap().file_name();
    let boot = |name| root.path().join(format!("boot/{name}-{}", release.display()));
    fs::create_dir(root.path().join("boot")).unwrap();
    fs::copy(&kernel, boot("vmlinuz")).unwrap();
    fs::copy(kernel.with_file_name("config"), boot("config")).unwrap();
    symlink(kernel.with_file_name("lib"), root.path().join("lib")).unwrap();
    passes(&mut shell(&["--kernel", boot("vmlinuz").to_str().unwrap(), "--host-root"], HAS_MODULES));
}

/// As Fedora's, whose image is a link to among its modules; and as Arch's, whose name has no release and which has no
/// configuration. busybox cannot unpack their modules.
#[test]
fn other_distributions_kernels_bring_their_modules_too() {
    let (root, kernel, tree) = (awkward_folder(), fetched("x86_64", "stable"), tree("x86_64", "stable", "overlay"));
    let release = fs::read_to_string(tree.path().join("include/config/kernel.release")).unwrap();
    let (boot, modules) = (root.path().join("boot"), root.path().join("usr/lib/modules").join(release.trim()));
    for folder in [&boot, &modules] {
        fs::create_dir_all(folder).unwrap();
    }
    let module = fs::File::open(tree.path().join("fs/overlayfs/overlay.ko")).unwrap();
    fs::write(modules.join("overlay.ko.zst"), zstd::encode_all(module, 1).unwrap()).unwrap();
    fs::write(modules.join("modules.dep"), "overlay.ko.zst:\n").unwrap();
    let [link, copy] = [release.trim(), "linux"].map(|name| boot.join(format!("vmlinuz-{name}")));
    fs::copy(&kernel, &copy).unwrap();
    passes(&mut shell(&["--kernel", copy.to_str().unwrap()], "modprobe overlay; grep -w overlay /proc/filesystems"));

    fs::rename(copy, modules.join("vmlinuz")).unwrap();
    fs::copy(kernel.with_file_name("config"), modules.join("config")).unwrap();
    symlink(format!("../usr/lib/modules/{}/vmlinuz", release.trim()), &link).unwrap();
    passes(&mut shell(&["--kernel", link.to_str().unwrap(), "--host-root"], "[ -s /boot/config-$(uname -r) ]"));
}

/// It has no generic nodes, so it shows neither a memory nor a compute namespace.
#[test]
fn the_oldest_kernel_boots_and_copies_by_the_rule() {
    let script = r#"
        uname -r | grep '^5[.]10[.]'; ! ls /dev/ng* || exit
        modprobe null_blk; verify 30 --size=1m --offset=1m >/dev/null
        echo kept | nvreach write /dev/nvme0 30; copy 30 10; refused 0x4188 copy 10 11
        [ "$(nvreach read /dev/nvme0 10 --length 65536 | tr -d '\0')" = kept ]
        nvreach check /dev/nvme0 --destructive --require"#;
    passes(&mut shell(&["--kernel", "bullseye"], script));
    let options = ["topologies/computational.toml", "--kernel", "bullseye", "--host-root", "--share", "docs"];
    assert!(passes(&mut shell(&options, "nvme-node 30; nvreach show /dev/nvme0")).contains("compute"));
}

/// An ELF file for a machine, with these segments at their addresses.
fn elf(machine: u16, segments: &[(u64, &[u8])]) -> Vec<u8> {
    let mut file = b"\x7fELF\x02\x01\x01\0\0\0\0\0\0\0\0\0\x02\0".to_vec();
    file.extend(machine.to_le_bytes().into_iter().chain(1u32.to_le_bytes()));
    file.extend([0u64, 64, 0].map(u64::to_le_bytes).concat());
    file.extend([0, 0, 64, 56, segments.len() as u16, 64, 0, 0].map(u16::to_le_bytes).concat());
    let mut offset = 64 + 56 * segments.len() as u64;
    for (address, bytes) in segments {
        let size = bytes.len() as u64;
        file.extend([1 | 7 << 32, offset, *address, *address, size, size, 1].map(u64::to_le_bytes).concat());
        offset += size;
    }
    file.extend(segments.iter().flat_map(|(_, bytes)| *bytes));
    file
}

/// The tree has only a vmlinux, which is made from the Image.
#[test]
fn an_arm_tree_whose_driver_is_a_module_needs_no_install_step() {
    let tree = tree("aarch64", "stable-16k", "nvme|null_blk");
    let image = fs::read(tree.path().join("arch/arm64/boot/Image")).unwrap();
    let (text, data) = image.split_at(1 << 20);
    let start = 0xffff_8000_8000_0000;
    fs::write(tree.path().join("vmlinux"), elf(183, &[(start + (1 << 20), data), (start, text)])).unwrap();
    fs::remove_dir_all(tree.path().join("arch")).unwrap();
    let options = ["--arch", "aarch64", "--kernel", name(&tree)];
    let script =
        format!("{HAS_MODULES}; cat /sys/module/nvme_core/parameters/multipath; grep -c '^nvme ' /proc/modules");
    let out = passes(&mut shell(&[&options[..], &["--append", "nvme-core.multipath=N"]].concat(), &script));
    assert!(out.ends_with("\nN\n1\n"), "{out}");

    // A module that was built for another kernel, and one that was never built.
    let module = tree.path().join("drivers/nvme/host/nvme.ko");
    let mut bytes = fs::read(&module).unwrap();
    let magic = bytes.windows(9).position(|window| window == b"vermagic=").unwrap();
    let flags = magic + bytes[magic..].windows(4).position(|window| window == b" SMP").unwrap();
    bytes[flags + 1] = b'X';
    bytes.truncate(bytes.len() - "~Module signature appended~\n".len());
    fs::write(&module, bytes).unwrap();
    refused(&options, 125, "the kernel refuses its module nvme");
    fs::remove_file(module).unwrap();
    refused(&options, 125, "CONFIG_BLK_DEV_NVME is a module, which is not built");
}

#[test]
fn a_tree_that_will_not_do_is_refused_with_the_reason() {
    let tree = tree("x86_64", "stable", "null_blk");
    let refused = |options: &[&str], cause| refused(&[&["--kernel", name(&tree)], options].concat(), 125, cause);
    let config = tree.path().join(".config");
    let without = |option: &str| {
        let text = fs::read_to_string(&config).unwrap();
        fs::write(&config, text.replace(&format!("\n{option}="), &format!("\n# {option} was "))).unwrap();
    };
    refused(&["--arch", "aarch64"], "it is a kernel for x86_64, and the guest is aarch64");
    refused(&["--host-root"], "CONFIG_OVERLAY_FS is a module, which is not built");
    for option in ["CONFIG_VIRTIO_FS", "CONFIG_INTEL_IOMMU", "CONFIG_HOTPLUG_PCI_PCIE"] {
        without(option);
    }
    refused(&["--share", "docs"], "the kernel lacks CONFIG_VIRTIO_FS=y (for --share);");
    refused(
        &["--iommu", "--hotplug"],
        "CONFIG_INTEL_IOMMU=y (for --iommu), CONFIG_HOTPLUG_PCI_PCIE=y (for --hotplug);",
    );
    without("CONFIG_BLK_DEV_NVME");
    without("CONFIG_DEVTMPFS");
    refused(&[], "the kernel lacks CONFIG_DEVTMPFS=y, CONFIG_BLK_DEV_NVME=y;");
    fs::write(tree.path().join("modules.order"), "../../etc/passwd\n").unwrap();
    refused(&[], "which is not in the tree");
    fs::remove_dir_all(tree.path().join("arch")).unwrap();
    refused(&[], "the tree is not built");
    fs::remove_file(&config).unwrap();
    refused(&[], "it has no .config");
}

#[test]
fn a_file_that_will_not_do_is_refused_with_the_reason() {
    let [x86, arm] = ["x86_64", "aarch64"].map(|arch| fetched(arch, "stable").display().to_string());
    refused(&["--kernel", &arm], 125, "it is a kernel for aarch64, and the guest is x86_64; add --arch aarch64");
    refused(&["--kernel", &x86, "--arch", "aarch64"], 125, "it is a kernel for x86_64");
    refused(&["--kernel", "stable-16k"], 125, "Debian has no kernel stable-16k for x86_64");
    let file = tempfile::NamedTempFile::new().unwrap();
    for (bytes, arch, cause) in [
        (elf(62, &[(0, b"code")]), "x86_64", "lacks CONFIG_PVH"),
        (elf(183, &[(0, b"code")]), "x86_64", "it is a kernel for aarch64"),
        (elf(183, &[(0, b"code")]), "aarch64", "but not Linux"),
        (fs::read("/bin/sh").unwrap(), "x86_64", "but not Linux"),
        (b"\x1f\x8b\x08".to_vec(), "x86_64", "it is a kernel for aarch64"),
        (Vec::new(), "x86_64", "it is empty"),
        (elf(243, &[]), "x86_64", "for another architecture"),
        (b"\x7fELF".to_vec(), "x86_64", "for another architecture"),
        (fs::read(&x86).unwrap()[..1 << 20].to_vec(), "x86_64", "its kernel did not start"),
    ] {
        fs::write(&file, bytes).unwrap();
        refused(&["--kernel", file.path().to_str().unwrap(), "--arch", arch], 125, cause);
    }
}

/// A file has no configuration to read, so the guest must notice. Each kernel here leaves one driver unstarted.
#[test]
fn what_a_file_lacks_is_named_by_the_guest() {
    let kernel = fetched("x86_64", "stable").display().to_string();
    for (append, options, option) in [
        ("initcall_blacklist=nvme_init", &[][..], "CONFIG_BLK_DEV_NVME"),
        ("initcall_blacklist=virtio_fs_init", &["--share", "docs"], "CONFIG_VIRTIO_FS"),
        ("initcall_blacklist=pcie_portdrv_init", &["--hotplug"], "CONFIG_HOTPLUG_PCI_PCIE"),
        ("", &["--host-root"], "CONFIG_OVERLAY_FS"),
        ("acpi=off", &[], "CONFIG_ACPI"),
    ] {
        let options = [&["--kernel", &kernel, "--append", append, "--append", "cryptomgr.notests"], options].concat();
        refused(&options, 125, &format!("nvreach: the kernel lacks {option}"));
    }
}
