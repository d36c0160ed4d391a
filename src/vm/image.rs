//! Makes the guest's initramfs, and sees to it that the guest's RAM can hold it.

use super::arch::Arch;
use super::archive::{Archive, Files};
use super::child::programs;
use super::command_line;
use super::elf::Ourselves;
use super::guest::Guest;
use super::job::Settings;
use super::kernel::{Kernel, iommu_option};
use super::parts::{PROGRAMS, Part, Parts};
use super::saved::{Sum, inbox};
use crate::util::value::show_size;
use anyhow::{Context, Result, ensure};
use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Component, Path, PathBuf};

const MIB: u64 = 1 << 20;
/// QEMU loads an image below 2 GiB, beside the kernel.
const LARGEST: u64 = 1800 * MIB;

/// What a guest boots from.
pub(super) struct Image {
    files: Files,
    /// Of the system's files, as they were before any guest ran.
    pub sum: u128,
    /// The archive of the job's files likewise, if a loaded guest can take them.
    pub parcel: Option<Vec<u8>>,
    /// What to say if the guest turns out to be too small all the same.
    pub too_small: String,
}

impl Image {
    pub fn build(guest: &Guest, kernel: &Kernel, parts: &Parts) -> Result<Self> {
        let (arch, memory, mut files) = (guest.machine.arch, guest.machine.memory, gather(guest, kernel, parts)?);
        let others = kernel.add_modules(&mut files, guest.files.root)?;
        // The kernel unpacks an image into half of the memory that it and the image leave.
        let page = if arch == Arch::X86_64 { 4 << 10 } else { 16 << 10 };
        let least = |files: &Files| files.size() + 2 * files.unpacked_size(page);
        // The job needs some of that half too, and the kernel's tables grow with its memory.
        let enough = |least: u64| (least + least / 8 + 192 * MIB).next_multiple_of(64 * MIB);
        let with_all = enough(least(&files) + least(&others));
        if guest.files.root || others.size() == 0 || with_all <= memory && files.size() + others.size() <= LARGEST {
            files.extend(others);
        } else {
            let size = show_size(with_all).replace(' ', "");
            log::warn!(
                "the guest gets only the modules that it boots with: all of them need --memory {size}, or --host-root"
            );
        }
        let (size, would_do) = (files.size().div_ceil(MIB), enough(least(&files)).max(memory + 64 * MIB));
        ensure!(
            files.size() <= LARGEST,
            "the guest's files have {size} MiB, and the limit is {}; --share a folder instead",
            show_size(LARGEST)
        );
        let too_small = format!(
            "the guest's RAM cannot hold its {size} MiB of files; give it --memory {}",
            show_size(would_do).replace(' ', "")
        );
        ensure!(files.size() + 2 * files.unpacked_size(4 << 10) < memory, "{too_small}");

        let has_room = |inbox: u64| {
            least(&files) + 3 * inbox + memory / 32 + 128 * MIB <= memory && files.size() + inbox <= LARGEST
        };
        let pack = |mut bytes: Vec<u8>| files.job.write(&mut bytes).map(|()| bytes);
        let parcel = inbox::size_for(files.job.size()).filter(|size| has_room(*size)).map(|_| pack(Vec::new()));
        Ok(Self { parcel: parcel.transpose()?, sum: sum_of(&files.system)?, files, too_small })
    }

    pub fn system_size(&self) -> u64 {
        self.files.system.size()
    }

    /// For a boot that runs the job.
    pub fn with_job(&self) -> Result<File> {
        self.write(|mut file| match &self.parcel {
            Some(parcel) => Ok(file.write_all(parcel)?),
            None => self.files.job.write(file),
        })
    }

    /// For a boot that is to be saved.
    pub fn with_inbox(&self, size: u64) -> Result<File> {
        let mut archive = Archive::default();
        archive.text(".nvreach/inbox", inbox::empty(size));
        self.write(|file| archive.write(file))
    }

    fn write(&self, add: impl FnOnce(&File) -> Result<()>) -> Result<File> {
        let (file, mut end) = (tempfile::tempfile().context("cannot write the guest's image")?, Archive::default());
        self.files.system.write(&file)?;
        // A guest that shares their folder could have put a link to any file in their place.
        let is_same = sum_of(&self.files.system)? == self.sum;
        ensure!(is_same, "the guest's programs or modules have changed since the run began");
        add(&file)?;
        // A kernel that runs out of room leaves zeros and goes on, so `init.sh` looks for this.
        end.text(".nvreach/end", "whole\n");
        end.write(&file).map(|()| file)
    }
}

fn sum_of(archive: &Archive) -> Result<u128> {
    let mut sum = Sum::default();
    archive.describe(&mut sum, Sum::add_file).map(|()| sum.value())
}

/// All but the kernel's own files.
fn gather(guest: &Guest, kernel: &Kernel, parts: &Parts) -> Result<Files> {
    let (arch, ourselves, mut files) = (guest.machine.arch, Ourselves::find(), Files::default());
    let Files { system, job } = &mut files;
    // What can say that the rest is missing comes first.
    start_up(system, guest, kernel, parts)?;
    if needs_programs(guest, kernel, parts) {
        system.include(&parts.get(Part::Programs, arch)?)?;
    }
    if arch == Arch::X86_64 && cfg!(target_arch = "x86_64") {
        nvreach(system, &ourselves)?;
    }
    if guest.management.is_some() && kernel.may_have_mctp() {
        system.copy(".nvreach/perl", &parts.get(Part::Perl, arch)?)?;
        system.text(".nvreach/perl/mctp-link.pl", include_str!("../../qemu-scripts/mctp-link.pl"));
    }
    job_settings(job, guest, kernel)?;
    added(job, guest.job.added, &ourselves)?;
    Ok(files)
}

/// busybox, the scripts and their settings. All that is nvreach's own is in one folder, which the guest can take along
/// to another root.
fn start_up(image: &mut Archive, guest: &Guest, kernel: &Kernel, parts: &Parts) -> Result<()> {
    let machine = guest.machine;
    for folder in ["dev", "proc", "run", "sys", "tmp", "work", "usr/lib", "usr/lib64"] {
        image.folder(folder);
    }
    for (link, folder) in
        [("bin", "usr/bin"), ("sbin", "usr/bin"), ("usr/sbin", "bin"), ("lib", "usr/lib"), ("lib64", "usr/lib64")]
    {
        image.link(link, folder);
    }
    let busybox = parts.get(Part::Busybox, machine.arch)?;
    image.copy("usr/bin/busybox", &busybox)?;
    for applet in fs::read_to_string(busybox.with_file_name("applets"))?.lines().filter(|name| *name != "busybox") {
        // A kernel calls modprobe as it starts, when it has no modules yet. A call that finds no program is much the quickest.
        image.link(format!("usr/bin/{applet}"), if applet == "modprobe" { "/.nvreach/modprobe" } else { "busybox" });
    }
    image.script("init", include_str!("../../qemu-scripts/init.sh"));
    image.text(".nvreach/host-root.sh", include_str!("../../qemu-scripts/host-root.sh"));
    image.text(".nvreach/saving.sh", include_str!("../../qemu-scripts/saving.sh"));
    image.script(".nvreach/bin/nvme-node", include_str!("../../qemu-scripts/nvme-node.sh"));
    image.link("usr/bin/nvme-node", "/.nvreach/bin/nvme-node");
    image.text("etc/passwd", "root:x:0:0::/work:/bin/sh\n");
    image.text("etc/modprobe.conf", command_line::module_options(guest.append));

    let mut settings = Settings::default();
    settings.set("modules", kernel.machine_modules.join(" "));
    settings.set("hotplug", if machine.hotplug { "yes" } else { "" });
    settings.set("iommu", if machine.iommu { iommu_option(machine.arch) } else { "" });
    settings.set("management", guest.management.map_or("", |_| machine.management_port()));
    image.text(".nvreach/machine", settings.0);
    Ok(())
}

fn job_settings(image: &mut Archive, guest: &Guest, kernel: &Kernel) -> Result<()> {
    let Guest { files, job, .. } = guest;
    image.text(".nvreach/controllers", job.controllers.iter().map(|name| format!("{name}\n")).collect::<String>());

    let mut shares = Settings::default();
    for (tag, place) in files.mounts() {
        shares.call("mount_virtiofs", &[tag.as_ref(), place]);
    }
    image.text(".nvreach/shares", shares.0);
    let mut settings = job.settings(files.root)?;
    settings.set("drivers", kernel.driver_modules.join(" "));
    image.text(".nvreach/job", settings.0);
    Ok(())
}

/// With the host's root they are only spares. Whoever brings a kernel too has them fetched only for a command that
/// names one which the host lacks.
fn needs_programs(guest: &Guest, kernel: &Kernel, parts: &Parts) -> bool {
    let command = guest.job.command.join(" ".as_ref());
    let names = |program: &str| {
        command
            .to_string_lossy()
            .split(|letter: char| !letter.is_alphanumeric() && !"-_./".contains(letter))
            .any(|word| word == program)
    };
    let is_missed = |program: &&str| names(program) && programs(program.as_ref(), &["/usr/sbin", "/sbin"]).is_empty();
    !guest.files.root
        || kernel.is_stock
        || parts.is_at_hand(&Part::Programs, Arch::X86_64)
        || PROGRAMS.iter().any(is_missed)
}

/// It brings the host's loader and libraries, which may be newer than the guest's.
fn nvreach(image: &mut Archive, ourselves: &Ourselves) -> Result<()> {
    let inside = |file: &Path| Path::new(".nvreach/lib").join(file.file_name().unwrap_or_default());
    image.copy(".nvreach/lib/nvreach", &ourselves.program)?;
    for library in &ourselves.libraries {
        image.copy(inside(library), library)?;
    }
    let loader = ourselves.loader().map(|loader| format!("/{} --library-path /.nvreach/lib", inside(loader).display()));
    image.script(
        ".nvreach/bin/nvreach",
        format!("#!/bin/sh\nexec {} /.nvreach/lib/nvreach \"$@\"\n", loader.unwrap_or_default()),
    );
    image.link("usr/bin/nvreach", "/.nvreach/bin/nvreach");
    Ok(())
}

/// A program's libraries go where the guest's loader looks last, so they fill gaps only.
fn added(image: &mut Archive, paths: &[PathBuf], ourselves: &Ourselves) -> Result<()> {
    let (mut names, mut libraries) = (BTreeSet::new(), BTreeSet::new());
    for path in paths {
        let name = last_name(path).with_context(|| format!("--add {}: it has no name", path.display()))?;
        ensure!(names.insert(name.clone()), "two added paths are named {}", name.display());
        image.copy(Path::new("work").join(name), path).with_context(|| format!("--add {}", path.display()))?;
        if path.metadata().is_ok_and(|found| found.is_file() && found.permissions().mode() & 0o111 != 0) {
            libraries.extend(ourselves.libraries_of(path));
        }
    }
    libraries
        .iter()
        .try_for_each(|library| image.copy(Path::new("usr/lib").join(library.file_name().unwrap_or_default()), library))
}

/// Also of `.` and `..`.
fn last_name(path: &Path) -> Option<PathBuf> {
    let is_plain = matches!(path.components().next_back(), Some(Component::Normal(_)));
    let path = if is_plain { path.into() } else { path.canonicalize().ok()? };
    path.file_name().map(PathBuf::from)
}
