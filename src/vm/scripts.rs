//! The scripts, carried in the binary so that an installed copy needs no checkout.
//!
//! May use: `arch`, `child`.

use super::arch::Arch;
use super::child::{Child, Interrupt};
use anyhow::{Context, Result, anyhow, ensure};
use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use tempfile::TempDir;

macro_rules! scripts {
    ($($name:literal),*) => { &[$(($name, include_str!(concat!("../../qemu-scripts/", $name)))),*] };
}

const SCRIPTS: &[(&str, &str)] = scripts![
    "build-image.sh",
    "debian.sh",
    "fetch-guest.sh",
    "fetch-kernel.sh",
    "fetch-perl.sh",
    "fetch-qemu.sh",
    "fetch-tools.sh",
    "fetch-virtiofsd.sh",
    "flatten-kernel.sh",
    "host-root.sh",
    "init.sh",
    "launch.sh",
    "mctp-link.pl",
    "nvme-node.sh"
];

/// A private folder with the scripts, and with everything else that one run makes.
pub struct Scripts {
    dir: TempDir,
    arch: Arch,
    pub interrupt: Interrupt,
}

impl Scripts {
    pub fn unpack(arch: Arch, interrupt: Interrupt) -> Result<Self> {
        let private = std::os::unix::fs::PermissionsExt::from_mode(0o700);
        let dir = tempfile::Builder::new()
            .prefix("nvreach-")
            .permissions(private)
            .tempdir()
            .context("cannot make a temporary folder")?;
        for (name, text) in SCRIPTS {
            fs::write(dir.path().join(name), text)?;
        }
        Ok(Self { dir, arch, interrupt })
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// Through `bash`, as the temporary folder may forbid execution.
    pub(super) fn command(&self, script: &str) -> Command {
        let mut command = Command::new("bash");
        command.arg(self.path(script)).env("NVREACH_GUEST_ARCH", self.arch.to_string());
        command
    }

    /// Runs a script, whose progress and errors go to standard error. Gives the line that it prints.
    pub(super) fn run(&self, script: &str, arguments: &[impl AsRef<OsStr>]) -> Result<OsString> {
        self.run_program(script, self.command(script).args(arguments))
    }

    /// The same for any program, which errors call `name`.
    pub(super) fn run_program(&self, name: &str, command: &mut Command) -> Result<OsString> {
        let answer = self.path("answer");
        command.stdin(Stdio::null()).stdout(File::create(&answer)?);
        let mut child = Child::spawn(command, true).with_context(|| format!("cannot run {name}"))?;
        let _guard = child.guard_group()?;
        let status = child.wait(|| self.interrupt.status())?.map_err(|_| anyhow!("interrupted"))?;
        ensure!(status.success(), "{name} failed");
        Ok(OsString::from_vec(fs::read(answer)?.trim_ascii_end().into()))
    }
}
