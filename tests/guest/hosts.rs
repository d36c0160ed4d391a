//! Hosts that are not Debian, or have next to nothing.

use super::downloads::{Mirror, real_mirror};
use super::*;
use std::fs;

/// The root has nvreach with its libraries, and a shell. Its user has no name and no home.
#[test]
fn a_root_with_no_apt_no_bash_and_no_keyring_needs_only_a_mirror() {
    let root = tempfile::tempdir().unwrap();
    let furnish = r#"
        mkdir -p bin dev etc proc tmp; cp "$0" bin/nvreach; cp "$1" bin/sh
        for file in $(ldd "$0" | grep -o '/[^ ]*') /etc/resolv.conf /etc/hosts /etc/ssl/certs/ca-certificates.crt; do
            [ ! -e "$file" ] || cp -L --parents "$file" .
        done"#;
    let programs = [env!("CARGO_BIN_EXE_nvreach").into(), fetched("x86_64", "busybox")];
    passes(Command::new("sh").current_dir(&root).args(["-ec", furnish]).args(programs));
    let inside = |variables: &[(&str, &str)], arguments: &[&str]| {
        let enter = r#"mount --rbind /dev dev; mount --rbind /proc proc
            exec unshare --map-user=54321 --map-group=54321 --root=. /bin/nvreach "$@""#;
        let mut command = with_own_mounts(enter);
        command.current_dir(&root).args(arguments);
        let kept = std::env::vars().filter(|(name, _)| name == "PATH" || name.to_lowercase().ends_with("_proxy"));
        output(command.env_clear().envs(kept).env("NVREACH_NO_KVM", "1").envs(variables.iter().copied()))
    };
    let first = ["vm", "--timeout", "900", "--", "nvreach", "show", "/dev/nvme0"];
    let (status, _, err) = inside(&[], &first);
    assert!(status == 125 && err.lines().count() == 1 && err.contains("set NVREACH_MIRROR"), "{err}");
    let (status, out, err) = inside(&[("NVREACH_MIRROR", &real_mirror())], &first);
    assert!(status == 0 && out.contains("NO-FAST-COPY") && err.lines().all(|line| line.ends_with(", once")), "{err}");

    // The cache can be moved, and named by a relative path that a loader would split.
    fs::rename(root.path().join("tmp/nvreach-cache-54321"), root.path().join("a:b")).unwrap();
    let (status, _, err) = inside(&[("NVREACH_CACHE", "a:b")], &["vm", "--timeout", "900", "--", "true"]);
    assert_eq!((status, err.as_str()), (0, ""));
    // Programs are never run from a place that others could have filled.
    std::os::unix::fs::symlink("/a:b", root.path().join("tmp/nvreach-cache-54321")).unwrap();
    assert!(inside(&[], &first).2.contains("is not yours alone"));
}

#[test]
fn a_cache_in_which_nothing_can_run_is_named() {
    let (cache, script) =
        (tempfile::tempdir().unwrap(), r#"mount -t tmpfs -o noexec none "$NVREACH_CACHE"; exec "$1" vm -- true"#);
    let mut command = with_own_mounts(script);
    command.arg(env!("CARGO_BIN_EXE_nvreach"));
    let (status, _, err) = output(command.env("NVREACH_CACHE", cache.path()));
    assert!(status == 125 && err.contains("noexec; set NVREACH_CACHE"), "{err}");
}

#[test]
fn whoever_brings_qemu_a_kernel_and_a_root_has_only_busybox_fetched() {
    let (cache, mirror, tree) =
        (tempfile::tempdir().unwrap(), Mirror::honest(), kernels::tree("x86_64", "stable", "overlay"));
    let [qemu, virtiofsd] = ["qemu", "virtiofsd"].map(|part| fetched("x86_64", part));
    // It is kmod's depmod by its link, as on a host.
    let depmod = fetched("x86_64", "depmod");
    write_program(&cache.path().join("kmod"), &format!("#!/bin/sh\nexec '{}' \"$@\"", depmod.display()));
    std::os::unix::fs::symlink("kmod", cache.path().join("depmod")).unwrap();
    let script = "nvreach show /dev/nvme0 >/dev/null && /.nvreach/spare/fio";
    let mut command = bare_vm(&["--host-root", "--kernel", tree.path().to_str().unwrap(), "--", "sh", "-c", script]);
    command.env("PATH", path_with(&[qemu.parent().unwrap(), virtiofsd.parent().unwrap(), cache.path()]));
    let (status, _, err) = output(command.env("NVREACH_CACHE", cache.path()).env("NVREACH_MIRROR", &mirror.url));
    assert!(status == 127 && err.contains("run 'nvreach fetch programs'"), "{err}");
    assert_eq!(mirror.packages(), ["busybox-static"]);
}
