//! Chooses the QEMU, and how it is to run the guest's processor.
//!
//! May use: `arch`, `child`, `parts`.

use super::arch::Arch;
use super::child::{Interrupt, programs};
use super::parts::{Part, Parts};
use anyhow::{Result, bail};
use rustix::fs::{Access, access};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

pub const LAUNCH: &str = include_str!("../../qemu-scripts/launch.sh");

/// The one that is named; or the one on the PATH if it has vfio-user-pci; or Debian's.
pub fn find(named: Option<&Path>, arch: Arch, parts: &Parts, interrupt: &Interrupt) -> Result<PathBuf> {
    if named.is_some() || !parts.is_locked(&Part::Qemu, arch) {
        let own = programs(named.unwrap_or(arch.qemu().as_ref()), &[]).into_iter().next();
        let devices = own.as_ref().map(|own| {
            let mut command = Command::new(own);
            command.args(["-machine", if arch == Arch::X86_64 { "q35" } else { "virt" }, "-device", "help"]);
            interrupt.output(command)
        });
        match (own, devices, named.map(Path::display)) {
            (Some(own), Some(Ok(devices)), _) if devices.contains(r#""vfio-user-pci""#) => return Ok(own),
            (None, _, Some(name)) => bail!("--qemu {name}: there is no such program"),
            (_, Some(Err(cause)), Some(name)) => bail!("--qemu {name}: it is not a working QEMU for {arch}: {cause:#}"),
            (.., Some(name)) => bail!("{name} is not a QEMU for {arch} with vfio-user-pci, which came in version 10.1"),
            _ => {}
        }
    }
    parts.get(Part::Qemu, arch)
}

/// The first line that a program prints of its version.
pub fn version(program: &Path, interrupt: &Interrupt) -> Option<String> {
    let mut command = Command::new(program);
    command.arg("--version");
    Some(interrupt.output(command).ok()?.lines().next()?.into())
}

/// A nested machine may offer a /dev/kvm that opens and then hangs, so the processor is asked as well.
pub fn may_use_kvm(arch: Arch) -> bool {
    let has_flag = |text: String| text.split_whitespace().any(|flag| flag == "vmx" || flag == "svm");
    arch == Arch::X86_64
        && env::var_os("NVREACH_NO_KVM").is_none_or(|value| value.is_empty())
        && access("/dev/kvm", Access::READ_OK | Access::WRITE_OK).is_ok()
        && fs::read_to_string("/proc/cpuinfo").is_ok_and(has_flag)
}
