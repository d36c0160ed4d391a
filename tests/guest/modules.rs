//! `--module`, and the recipe that builds one. Debian 11's headers will do with any later compiler and C library.

use super::recipes::with_nvreach;
use super::*;
use std::fs;

/// It takes the name of one of the kernel's, calls another, and can write past its memory.
const SOURCE: &str = r#"
#include <linux/configfs.h>
#include <linux/module.h>
#include <linux/slab.h>
static int spoil;
module_param(spoil, int, 0444);
static int start(void) {
    volatile char *bytes = kmalloc(32, GFP_KERNEL);
    bytes[spoil] = 1;
    kfree((void *)bytes);
    config_item_put(NULL);
    pr_info("ours, edit EDIT\n");
    return 0;
}
static void stop(void) {}
module_init(start);
module_exit(stop);
MODULE_LICENSE("GPL");
"#;

/// A folder that `make -C` takes for Debian 11's kernel, whose own Makefile expects to be in /usr/src.
fn headers(place: &Path) {
    let release = fs::read_dir(fetched("x86_64", "bullseye").with_file_name("lib/modules")).unwrap().next().unwrap();
    let own = format!("linux-headers-{}", release.unwrap().file_name().display());
    let common = own.replace("cloud-amd64", "common");
    let packages = format!("{own},{common},linux-kbuild-5.10,libelf1");
    let tree = passes(nvreach().args(["fetch", "--suite", "bullseye", "--alone", "--package", &packages]));
    let tree = tree.trim();
    let make = format!(
        "LD_LIBRARY_PATH={tree}/usr/lib/x86_64-linux-gnu $(MAKE) -C {tree}/usr/src/{common} O={tree}/usr/src/{own}"
    );
    fs::create_dir(place).unwrap();
    fs::write(place.join("Makefile"), format!("modules:\n\t{make} CC=gcc modules\n")).unwrap();
}

#[test]
fn each_edit_is_built_and_booted_in_place_of_the_kernels_own_module() {
    let dir = tempfile::tempdir().unwrap();
    headers(&dir.path().join("tree"));
    fs::write(dir.path().join("Makefile"), "obj-m := null_blk.o\n").unwrap();
    let edit = |number: &str, options: &[&str]| {
        fs::write(dir.path().join("null_blk.c"), SOURCE.replace("EDIT", number)).unwrap();
        let script = "[ ! -e /dev/nullb0 ]; rmmod null_blk; modprobe null_blk; dmesg | grep -o 'ours, .*'";
        let mut command = with_nvreach(format!("{ROOT}/recipes/module.sh"));
        command.current_dir(&dir).args(["tree", "--timeout", "900", "--kernel", "bullseye"]).args(options);
        output(
            command
                .env("PATH", path_with(&[Path::new(env!("CARGO_BIN_EXE_nvreach")).parent().unwrap(), &test_tools()]))
                .args(["--", "sh", "-ec", script]),
        )
    };
    let (status, out, err) = edit("1", &[]);
    assert_eq!((status, out.as_str()), (0, "ours, edit 1\nours, edit 1\n"), "{err}");
    // The host's modprobe has another index. The allocator's own checks see the overrun.
    let (status, out, err) = edit("2", &["--host-root", "--append", "null_blk.spoil=32 slub_debug=FZ"]);
    assert_eq!((status, out.as_str()), (123, "ours, edit 2\nours, edit 2\n"), "{err}");
    assert!(err.contains("reported \"BUG kmalloc-32"), "{err}");

    let module = dir.path().join("null_blk.ko");
    refused(&["--module", module.to_str().unwrap()], 125, "the kernel refuses its module null_blk");
    assert_eq!(edit("\"", &[]).0, 125);
}

/// This kernel's NVMe driver is a module. Ours is its own with another word in a message, and packed.
#[test]
fn the_driver_itself_can_be_replaced() {
    let tree = kernels::tree("aarch64", "stable-16k", "nvme");
    let (own, ours) = (tree.path().join("drivers/nvme/host/nvme.ko"), tree.path().join("driver.ko.zst"));
    let mut bytes = fs::read(&own).unwrap();
    let words = bytes.windows(12).position(|window| window == b"pci function").unwrap();
    bytes[words..][..3].copy_from_slice(b"our");
    bytes.truncate(bytes.len() - "~Module signature appended~\n".len());
    fs::write(&ours, zstd::encode_all(&bytes[..], 1).unwrap()).unwrap();
    let options = ["--arch", "aarch64", "--kernel", "stable-16k", "--module", ours.to_str().unwrap()];
    saved::loaded(shell(&options, "logged 'our function'; present 30"));
    bytes[words..][..3].copy_from_slice(b"new");
    fs::write(&ours, zstd::encode_all(&bytes[..], 1).unwrap()).unwrap();
    let (status, _, err) =
        output(shell(&options, "logged 'new function'; present 30").env("RUST_LOG", "nvreach::vm=info"));
    assert!(status == 0 && !err.contains("the guest boots"), "{err}");

    refused(&options[4..], 125, "the kernel has nvme built in");
    refused(&[&options[..], &["--module", own.to_str().unwrap()]].concat(), 125, "is named nvme too");
    refused(&["--module", "Cargo.toml"], 125, "--module Cargo.toml: it is not a kernel's module");
    refused(&["--module", "nowhere.ko"], 2, "--module nowhere.ko: No such file");
}
