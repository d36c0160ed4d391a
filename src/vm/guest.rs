//! A guest as the user describes it, and the steps from there to a QEMU that is ready to run.

use super::boot::Boot;
use super::child::inherit;
use super::kernel::{Kernel, Needs};
use super::{Debugger, HostFiles, Job, Machine, Scripts};
use anyhow::{Context, Result};
use std::ffi::OsStr;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

pub struct Guest<'a> {
    /// A file, a tree, or the name of one of Debian's.
    pub kernel: &'a Path,
    pub append: &'a [String],
    pub qemu: Option<&'a OsStr>,
    pub machine: &'a Machine,
    pub debugger: Option<&'a Debugger>,
    pub controllers: &'a [PathBuf],
    pub files: HostFiles,
    pub job: Job<'a>,
}

impl Guest<'_> {
    /// Fetches what is missing, builds the image, and starts the daemons that serve the host's files.
    pub fn prepare<'a>(&self, scripts: &'a Scripts) -> Result<Boot<'a>> {
        let Self { machine, files, job, .. } = self;
        let needs = Needs {
            arch: machine.arch,
            memory: machine.memory,
            iommu: machine.iommu,
            hotplug: machine.hotplug,
            host_files: files.any(),
            host_root: files.root,
            driver: job.awaits_driver,
        };
        let kernel = Kernel::find(self.kernel, &needs, scripts)?;
        let qemu = scripts.run("fetch-qemu.sh", self.qemu.as_slice())?;
        let image = job.build_image(machine, files, &kernel, scripts)?;
        kernel.add_to_image(&image, &needs).context("cannot add the kernel's modules to the guest's image")?;
        let exports = files.export(scripts)?;

        // A debugger finds the kernel where its symbols say. The user's arguments come last, and so win.
        let ours = machine.kernel_arguments().into_iter().chain(self.debugger.map(|_| "nokaslr"));
        let append: Vec<&str> = ours.chain(self.append.iter().map(String::as_str)).collect();
        let mut command = scripts.command("launch.sh");
        command.arg(qemu).args([&kernel.image, &image, &scripts.path("")]).arg(append.join(" "));
        command.args(machine.qemu_arguments(self.controllers, &exports));
        if let Some(debugger) = self.debugger {
            command.args(debugger.qemu_arguments());
            inherit(&mut command, debugger.as_fd());
        }
        Ok(Boot::new(scripts, command, exports, job.is_interactive())?)
    }
}
