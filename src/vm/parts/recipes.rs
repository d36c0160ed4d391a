//! The parts: which packages each takes, and what is made of them.

use super::flatten::flatten;
use crate::debian::{BACKPORTS, Follow, STABLE, Wanted};
use crate::util::text::hex;
use crate::vm::arch::Arch;
use crate::vm::archive::Archive;
use crate::vm::child::output;
use crate::vm::elf;
use anyhow::{Context, Result, ensure};
use sha2::{Digest, Sha256};
use std::collections::BTreeSet;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

/// What the small guest has beside busybox.
pub const PROGRAMS: [&str; 4] = ["nvme", "fio", "lspci", "setpci"];

/// One of Debian's kernels.
#[derive(Clone, Copy, PartialEq)]
pub struct Flavour {
    pub name: &'static str,
    suite: &'static str,
    /// The packages for x86-64 and for Arm.
    packages: [Option<&'static str>; 2],
}

const CLOUD: [Option<&str>; 2] = [Some("linux-image-cloud-amd64"), Some("linux-image-cloud-arm64")];
const LARGE_PAGES: [Option<&str>; 2] = [None, Some("linux-image-arm64-16k")];

impl Flavour {
    pub const ALL: [Self; 5] = [
        Self { name: "stable", suite: STABLE, packages: CLOUD },
        Self { name: "backports", suite: BACKPORTS, packages: CLOUD },
        Self { name: "bullseye", suite: "bullseye", packages: [CLOUD[0], None] },
        Self { name: "stable-16k", suite: STABLE, packages: LARGE_PAGES },
        Self { name: "backports-16k", suite: BACKPORTS, packages: LARGE_PAGES },
    ];

    fn package(&self, arch: Arch) -> Option<&'static str> {
        self.packages[arch as usize]
    }
}

#[derive(Clone, PartialEq)]
pub enum Part {
    Qemu,
    /// `vmlinuz`, its `config`, its modules in `lib/modules/RELEASE`, and perhaps `flat`.
    Kernel(Flavour),
    /// With the names of its commands in `applets`.
    Busybox,
    /// An archive of the small guest's other programs.
    Programs,
    /// With the one library that it adds to the guest's. It runs `mctp-link.pl`, as busybox cannot.
    Perl,
    Virtiofsd,
    Depmod,
    /// Any packages of one suite, as they are.
    Packages {
        suite: String,
        names: Vec<String>,
        follow: Follow,
    },
}

impl Part {
    /// Those that have names.
    pub fn named() -> impl Iterator<Item = Self> {
        let others = [Self::Busybox, Self::Programs, Self::Perl, Self::Virtiofsd, Self::Depmod];
        [Self::Qemu].into_iter().chain(Flavour::ALL.map(Self::Kernel)).chain(others)
    }

    /// The same, for each guest that can have them. Those that run on the host come once.
    pub fn all() -> impl Iterator<Item = (Self, Arch)> {
        let pairs =
            [Arch::X86_64, Arch::Aarch64].into_iter().flat_map(|arch| Self::named().map(move |part| (part, arch)));
        pairs.filter(|(part, arch)| part.check(*arch).is_ok() && (*arch == Arch::X86_64 || !part.is_the_hosts()))
    }

    pub fn name(&self) -> &'static str {
        match self {
            Self::Qemu => "qemu",
            Self::Kernel(flavour) => flavour.name,
            Self::Busybox => "busybox",
            Self::Programs => "programs",
            Self::Perl => "perl",
            Self::Virtiofsd => "virtiofsd",
            Self::Depmod => "depmod",
            Self::Packages { .. } => "packages",
        }
    }

    fn is_the_hosts(&self) -> bool {
        matches!(self, Self::Virtiofsd | Self::Depmod)
    }

    /// Its name in the cache and in a lock file.
    pub(super) fn key(&self, arch: Arch) -> String {
        match self {
            Self::Packages { suite, names, follow } => {
                let sum = Sha256::digest(format!("{suite} {} {}", names.join(" "), *follow as u8));
                format!("packages-{arch}-{}", hex(&sum[..8]))
            }
            _ if self.is_the_hosts() => self.name().into(),
            _ => format!("{}-{arch}", self.name()),
        }
    }

    pub(super) fn describe(&self) -> String {
        match self {
            Self::Qemu => "QEMU".into(),
            Self::Kernel(flavour) => format!("Debian's {} kernel", flavour.name),
            Self::Programs => "the guest's programs".into(),
            Self::Packages { names, .. } => names.join(", "),
            _ => self.name().into(),
        }
    }

    /// How to do without it.
    pub(super) fn advice(&self) -> &'static str {
        match self {
            Self::Qemu => " (you can install QEMU 10.1 or later instead, or name one with --qemu)",
            Self::Virtiofsd => " (you can install version 1.13 or later instead)",
            Self::Depmod => " (you can install kmod instead)",
            _ => "",
        }
    }

    pub fn check(&self, arch: Arch) -> Result<()> {
        let is_missing = matches!(self, Self::Kernel(flavour) if flavour.package(arch).is_none());
        ensure!(!is_missing, "Debian has no kernel {} for {arch}", self.name());
        Ok(())
    }

    /// What is used of its folder, if not all.
    pub(super) fn file(&self, arch: Arch) -> Option<String> {
        match self {
            Self::Qemu => Some(arch.qemu()),
            Self::Kernel(_) => Some("vmlinuz".into()),
            Self::Programs => Some("programs.cpio".into()),
            Self::Busybox | Self::Virtiofsd | Self::Depmod => Some(self.name().into()),
            Self::Perl | Self::Packages { .. } => None,
        }
    }

    pub(super) fn wanted(&self, arch: Arch) -> Vec<Wanted<'_>> {
        let [host, guest] = [Arch::X86_64, arch].map(Arch::debian);
        let from = |suite, architecture, names: &[&'static str], follow| Wanted {
            suite,
            architecture,
            names: names.into(),
            follow,
        };
        let depmod = from(STABLE, host, &["kmod"], Follow::Libraries);
        match self {
            Self::Qemu => {
                let system = if arch == Arch::X86_64 { "qemu-system-x86" } else { "qemu-system-arm" };
                let names = [system, "qemu-system-common", "qemu-system-data", "seabios", "ipxe-qemu"];
                vec![from(BACKPORTS, host, &names, Follow::Libraries)]
            }
            Self::Kernel(flavour) => {
                vec![from(flavour.suite, guest, flavour.package(arch).as_slice(), Follow::Kernel), depmod]
            }
            // Only the host's can be asked for its commands.
            Self::Busybox => BTreeSet::from([host, guest])
                .into_iter()
                .map(|arch| from(STABLE, arch, &["busybox-static"], Follow::Nothing))
                .collect(),
            Self::Programs => vec![from(STABLE, guest, &["nvme-cli", "fio", "pciutils", "pci.ids"], Follow::Libraries)],
            Self::Perl => vec![from(STABLE, guest, &["perl-base", "libcrypt1"], Follow::Nothing)],
            Self::Virtiofsd => vec![from(STABLE, host, &["virtiofsd"], Follow::Libraries)],
            Self::Depmod => vec![depmod],
            Self::Packages { suite, names, follow } => {
                vec![Wanted {
                    suite,
                    architecture: guest,
                    names: names.iter().map(String::as_str).collect(),
                    follow: *follow,
                }]
            }
        }
    }

    /// Gives the folder to keep. `work` has the unpacked packages, in a folder for each architecture.
    pub(super) fn make(&self, arch: Arch, work: &Path) -> Result<PathBuf> {
        let [host, guest] = [Arch::X86_64, arch].map(|arch| work.join(arch.debian()));
        let made = work.join("made");
        fs::create_dir_all(&made)?;
        let keep = |file: &str| {
            let name = file.rsplit('/').next().unwrap_or(file);
            fs::copy(guest.join(file), made.join(name)).map(drop).with_context(|| format!("cannot keep {file}"))
        };
        match self {
            Self::Qemu => {
                let arguments = r#"-L "$tree/usr/share/qemu" -L "$tree/usr/share/seabios""#;
                let setting = r#"export QEMU_MODULE_DIR="$lib/qemu""#;
                return wrap(&host, &format!("usr/bin/{}", arch.qemu()), setting, arguments).map(|_| host);
            }
            Self::Virtiofsd => return wrap(&host, "usr/libexec/virtiofsd", "", "").map(|_| host),
            Self::Depmod => return depmod(&host).map(|_| host),
            Self::Packages { .. } => return Ok(guest),
            Self::Kernel(_) => kernel(&guest, &depmod(&host)?, &made)?,
            Self::Busybox => {
                fs::write(made.join("applets"), output(Command::new(host.join("usr/bin/busybox")).arg("--list"))?)?;
                keep("usr/bin/busybox")?;
            }
            Self::Programs => programs(&guest, arch, &made.join("programs.cpio"))?,
            Self::Perl => keep("usr/bin/perl").and(keep(&format!("usr/lib/{arch}-linux-gnu/libcrypt.so.1")))?,
        }
        Ok(made)
    }
}

/// Makes a command at the top of the tree that runs the program with the tree's own loader and libraries, as the host's
/// may be older. `setting` and `arguments` are shell text. The loader would split a path to the libraries at a colon.
fn wrap(tree: &Path, program: &str, setting: &str, arguments: &str) -> Result<PathBuf> {
    let path = tree.join(program.rsplit('/').next().unwrap_or(program));
    let text = format!(
        r#"#!/bin/sh
tree=${{0%/*}}
lib=$tree/usr/lib/x86_64-linux-gnu
{setting}
exec "$lib/ld-linux-x86-64.so.2" --library-path '$ORIGIN/../lib/x86_64-linux-gnu' "$tree/{program}" {arguments} "$@"
"#
    );
    fs::write(&path, text)?;
    fs::set_permissions(&path, Permissions::from_mode(0o755))?;
    Ok(path)
}

fn depmod(tree: &Path) -> Result<PathBuf> {
    wrap(tree, "usr/sbin/depmod", "", "")
}

/// Debian's packaging has moved a kernel's files more than once.
fn kernel(tree: &Path, depmod: &Path, made: &Path) -> Result<()> {
    let first = |folder: &str| Some(fs::read_dir(tree.join(folder)).ok()?.next()?.ok()?.path());
    let modules = first("usr/lib/modules").or(first("lib/modules")).context("its packages hold no modules")?;
    let release = modules.file_name().unwrap_or_default();
    for name in ["vmlinuz", "config"] {
        let places = [modules.join(name), tree.join(format!("boot/{name}-{}", release.display()))];
        let found = places.iter().find(|place| place.symlink_metadata().is_ok_and(|found| found.is_file()));
        fs::rename(found.with_context(|| format!("its packages hold no {name}"))?, made.join(name))?;
    }
    let kept = made.join("lib/modules").join(release);
    fs::create_dir_all(&kept)?;
    for entry in fs::read_dir(&modules)? {
        let name = entry?.file_name();
        if name == "kernel" || name.as_encoded_bytes().starts_with(b"modules.") {
            fs::rename(modules.join(&name), kept.join(&name))?;
        }
    }
    output(Command::new(depmod).args(["-C", "/dev/null", "-b"]).arg(made).arg(release))?;
    if let Some(flat) = flatten(&fs::read(made.join("vmlinuz"))?) {
        fs::write(made.join("flat"), flat)?;
    }
    Ok(())
}

/// Takes only the libraries that the programs load, as unpacking the image is a large part of a boot.
fn programs(tree: &Path, arch: Arch, path: &Path) -> Result<()> {
    let (lib, mut archive) = (format!("usr/lib/{arch}-linux-gnu"), Archive::default());
    let mut next = Vec::new();
    let mut add = |name: String, places: &[String], next: &mut Vec<String>| -> Result<()> {
        let file = places.iter().map(|place| tree.join(place)).find(|file| file.is_file());
        let file = file.with_context(|| format!("its packages hold no {name}"))?;
        next.extend(elf::needed(&file));
        archive.copy(name, &file)
    };
    for name in PROGRAMS {
        add(format!("usr/bin/{name}"), &["bin", "sbin"].map(|folder| format!("usr/{folder}/{name}")), &mut next)?;
    }
    let (folder, loader) =
        if arch == Arch::X86_64 { ("lib64", "ld-linux-x86-64.so.2") } else { ("lib", "ld-linux-aarch64.so.1") };
    add(format!("usr/{folder}/{loader}"), &[format!("{lib}/{loader}")], &mut next)?;
    add("usr/share/misc/pci.ids".into(), &["usr/share/misc/pci.ids".into()], &mut next)?;
    // The C library loads the first when a thread is cancelled.
    next.extend(["libgcc_s.so.1".into(), loader.into()]);
    let mut seen = BTreeSet::new();
    while let Some(name) = next.pop() {
        if seen.insert(name.clone()) {
            let places = ["", "ceph/", "samba/"].map(|folder| format!("{lib}/{folder}{name}"));
            add(format!("{lib}/{name}"), &places, &mut next)?;
        }
    }
    archive.write(&fs::File::create(path)?)
}
