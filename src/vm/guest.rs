//! A guest as the user describes it, and the steps from there to a QEMU that is ready to run.

use super::boot::{Boot, Input};
use super::child::{Interrupt, inherit};
use super::host_files::Daemons;
use super::kernel::{Kernel, Needs, Tools, is_stock, shortcuts};
use super::machine::escape_commas;
use super::{Debugger, HostFiles, Job, Machine, Parts, Scratch, command_line, image, qemu};
use crate::util::files::sha256;
use anyhow::{Context, Result};
use rustix::fs::{Mode, OFlags};
use serde_json::{Value, json};
use std::fs::File;
use std::io::{self, Seek};
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::process::Command;

pub struct Guest<'a> {
    /// A file, a tree, or the name of one of Debian's.
    pub kernel: &'a Path,
    /// Built outside the tree.
    pub modules: &'a [PathBuf],
    pub append: &'a [String],
    pub qemu: Option<&'a Path>,
    pub machine: &'a Machine,
    pub debugger: Option<&'a Debugger>,
    pub controllers: &'a [PathBuf],
    /// The socket of a management endpoint.
    pub management: Option<&'a Path>,
    pub files: HostFiles,
    pub job: Job<'a>,
}

impl Guest<'_> {
    /// A debugger finds the kernel where its symbols say.
    fn kernel_arguments(&self) -> Vec<&'static str> {
        let mut ours = self.machine.kernel_arguments(self.management.is_some());
        ours.push(command_line::ALWAYS);
        ours.extend(shortcuts::arguments(self.append).filter(|_| is_stock(self.kernel)));
        ours.extend(self.debugger.map(|_| "nokaslr"));
        ours
    }

    pub fn check_command_line(&self) -> Result<()> {
        command_line::check(&self.kernel_arguments(), self.append)
    }

    /// Fetches what is missing, and builds the image.
    pub fn prepare(&self, parts: &Parts, scratch: &Scratch, interrupt: &Interrupt) -> Result<Prepared<'_>> {
        let Self { machine, files, job, .. } = self;
        let needs = Needs {
            arch: machine.arch,
            iommu: machine.iommu,
            hotplug: machine.hotplug,
            host_files: files.any(),
            host_root: files.root,
            driver: job.awaits_driver && self.modules.is_empty(),
            management: self.management.is_some(),
            // A QEMU that is named may be a script that brings firmware of its own.
            unpacker: self.qemu.is_some() || !shortcuts::may_skip_unpacking(self.append, &machine.qemu_arg),
        };
        let kernel = Kernel::find(self.kernel, self.modules, &needs, &Tools { parts, scratch, interrupt })?;
        let qemu = qemu::find(self.qemu, machine.arch, parts, interrupt)?;
        let daemons = Daemons::choose(files, parts, scratch, interrupt)?;
        let path = scratch.path("initramfs");
        let image = File::create_new(&path).context("cannot write the guest's image")?;
        let too_small = image::build(self, &kernel, parts, &image)?;
        let hold = |path| rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty());
        Ok(Prepared {
            guest: self,
            qemu,
            may_use_kvm: qemu::may_use_kvm(machine.arch),
            daemons,
            held: [File::open(&kernel.image)?, image],
            paths: [kernel.image.clone(), path],
            kernel,
            management: self
                .management
                .map(hold)
                .transpose()
                .context("cannot open the management endpoint's socket")?,
            script: job.is_piped().then(tempfile::tempfile).transpose()?,
            too_small,
        })
    }
}

/// A guest that can be booted, and booted again.
pub struct Prepared<'a> {
    guest: &'a Guest<'a>,
    kernel: Kernel,
    qemu: PathBuf,
    may_use_kvm: bool,
    daemons: Option<Daemons>,
    /// Its kernel and its image.
    paths: [PathBuf; 2],
    /// The same, whatever a guest that shares their folders has since put in their place.
    held: [File; 2],
    /// The endpoint's socket likewise, or the guest could have any of the host's on its serial port.
    management: Option<OwnedFd>,
    /// What has been read of standard input, if that is the job.
    script: Option<File>,
    /// What to say if its RAM cannot hold its image.
    too_small: String,
}

impl Prepared<'_> {
    /// Starts the daemons that serve the host's files. `number` counts from 1. Each later boot needs a `scratch` of its
    /// own, which no guest has had the chance to change.
    pub fn boot(&self, scratch: &Scratch, number: u64) -> Result<Boot<'_>> {
        let Guest { machine, files, job, debugger, controllers, .. } = self.guest;
        let management = self.management.as_ref().map(OwnedFd::as_fd);
        let paths =
            if number == 1 { self.paths.clone() } else { self.copy_to(scratch).context("cannot boot again")? };
        let exports =
            self.daemons.as_ref().map(|daemons| daemons.start(files, scratch)).transpose()?.unwrap_or_default();

        let mut command = Command::new("/bin/sh");
        command.args(["-c", qemu::LAUNCH, "launch.sh"]).arg(&self.qemu).arg(machine.arch.to_string());
        command.arg(if self.may_use_kvm { "kvm" } else { "tcg" }).args(paths).arg(self.command_line(number));
        command.arg(escape_commas(scratch.path("").as_os_str()));
        command.args(machine.qemu_arguments(controllers, management, &exports));
        if let Some(socket) = management {
            inherit(&mut command, socket);
        }
        if let Some(debugger) = debugger {
            command.args(debugger.qemu_arguments());
            inherit(&mut command, debugger.as_fd());
        }
        let otherwise = if job.is_interactive() { Input::Terminal } else { Input::Nothing };
        Ok(Boot::new(
            scratch,
            command,
            exports,
            self.script.as_ref().map_or(otherwise, Input::Script),
            &self.too_small,
        )?)
    }

    fn command_line(&self, boot: u64) -> String {
        command_line::join(&self.guest.kernel_arguments(), boot, self.guest.append)
    }

    fn copy_to(&self, scratch: &Scratch) -> io::Result<[PathBuf; 2]> {
        let paths = ["kernel", "initramfs"].map(|name| scratch.path(name));
        for (mut file, path) in self.held.iter().zip(&paths) {
            file.rewind()?;
            io::copy(&mut file, &mut File::create_new(path)?)?;
        }
        Ok(paths)
    }

    /// `qemu_log` is what QEMU has said, which tells whether it could open KVM.
    pub fn accelerator(&self, qemu_log: &str) -> &'static str {
        if self.may_use_kvm && !qemu_log.contains("falling back to tcg") { "kvm" } else { "tcg" }
    }

    pub fn kernel_config(&self) -> Option<&str> {
        self.kernel.config()
    }

    /// What takes part in the run, by the keys of `result.json`.
    pub fn describe(&self, interrupt: &Interrupt) -> Value {
        let text = |path: &Path| path.to_string_lossy().into_owned();
        let file = |path: &PathBuf| json!({"path": text(path), "sha256": sha256(path)});
        let program = |path: &Path| json!({"path": text(path), "version": qemu::version(path, interrupt)});
        let daemons = self.daemons.as_ref().map(|daemons| {
            let mut found = program(&daemons.program);
            found["confinement"] = json!(daemons);
            found
        });
        json!({
            "kernel": {
                "named": text(self.guest.kernel),
                "path": text(&self.kernel.original),
                "sha256": sha256(&self.kernel.original),
                "release": self.kernel.release(),
                "command_line": self.command_line(1),
                "modules": self.guest.modules.iter().map(file).collect::<Vec<_>>(),
            },
            "qemu": program(&self.qemu),
            "accelerator": self.accelerator(""),
            "virtiofsd": daemons,
            "added": self.guest.job.added.iter().map(file).collect::<Vec<_>>(),
        })
    }
}
