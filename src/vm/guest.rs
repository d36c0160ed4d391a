//! A guest as the user describes it, and the steps from there to a QEMU that is ready to run.

use super::boot::Boot;
use super::child::inherit;
use super::kernel::{Kernel, Needs, shortcuts};
use super::{Debugger, HostFiles, Job, Machine, Scripts};
use anyhow::{Context, Result};
use rustix::fs::{Mode, OFlags};
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, Seek};
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};

pub struct Guest<'a> {
    /// A file, a tree, or the name of one of Debian's.
    pub kernel: &'a Path,
    pub append: &'a [String],
    pub qemu: Option<&'a OsStr>,
    pub machine: &'a Machine,
    pub debugger: Option<&'a Debugger>,
    pub controllers: &'a [PathBuf],
    /// The socket of a management endpoint.
    pub management: Option<&'a Path>,
    pub files: HostFiles,
    pub job: Job<'a>,
}

impl Guest<'_> {
    /// Fetches what is missing, and builds the image.
    pub fn prepare(&self, scripts: &Scripts) -> Result<Prepared<'_>> {
        let Self { machine, files, job, .. } = self;
        let needs = Needs {
            arch: machine.arch,
            memory: machine.memory,
            iommu: machine.iommu,
            hotplug: machine.hotplug,
            host_files: files.any(),
            host_root: files.root,
            driver: job.awaits_driver,
            management: self.management.is_some(),
            // A QEMU that is named may be a script that brings firmware of its own.
            unpacker: self.qemu.is_some() || !shortcuts::may_skip_unpacking(self.append, &machine.qemu_arg),
        };
        let kernel = Kernel::find(self.kernel, &needs, scripts)?;
        let qemu = scripts.run("fetch-qemu.sh", self.qemu.as_slice())?;
        let image = job.build_image(machine, files, &kernel, needs.management, scripts)?;
        kernel.add_to_image(&image, &needs).context("cannot add the kernel's modules to the guest's image")?;
        let held = [File::open(&kernel.image)?, File::open(&image)?];
        let hold = |path| rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty());
        let management =
            self.management.map(hold).transpose().context("cannot open the management endpoint's socket")?;
        let shortcuts = shortcuts::arguments(self.append).filter(|_| kernel.is_stock).collect();
        Ok(Prepared { guest: self, qemu, shortcuts, paths: [kernel.image, image], held, management })
    }
}

/// A guest that can be booted, and booted again.
pub struct Prepared<'a> {
    guest: &'a Guest<'a>,
    qemu: OsString,
    /// Kernel arguments that shorten the boot.
    shortcuts: Vec<&'static str>,
    /// Its kernel and its image.
    paths: [PathBuf; 2],
    /// The same, whatever a guest that shares their folders has since put in their place.
    held: [File; 2],
    /// The endpoint's socket likewise, or the guest could have any of the host's on its serial port.
    management: Option<OwnedFd>,
}

impl Prepared<'_> {
    /// Starts the daemons that serve the host's files. `number` counts from 1. Each later boot needs `scripts` of its
    /// own, which no guest has had the chance to change.
    pub fn boot<'a>(&self, scripts: &'a Scripts, number: u64) -> Result<Boot<'a>> {
        let Guest { machine, files, job, debugger, append, controllers, .. } = self.guest;
        let management = self.management.as_ref().map(OwnedFd::as_fd);
        let paths =
            if number == 1 { self.paths.clone() } else { self.copy_to(scripts).context("cannot boot again")? };
        let exports = files.export(scripts)?;

        // The kernel passes a variable that it does not know to the first process. A debugger finds the kernel where
        // its symbols say. The user's arguments come last, and so win.
        let variable = format!("NVREACH_BOOT={number}");
        let ours = [&*variable]
            .into_iter()
            .chain(machine.kernel_arguments(management.is_some()))
            .chain(self.shortcuts.iter().copied())
            .chain(debugger.map(|_| "nokaslr"));
        let append: Vec<&str> = ours.chain(append.iter().map(String::as_str)).collect();
        let mut command = scripts.command("launch.sh");
        command.arg(&self.qemu).args(paths).arg(scripts.path("")).arg(append.join(" "));
        command.args(machine.qemu_arguments(controllers, management, &exports));
        if let Some(socket) = management {
            inherit(&mut command, socket);
        }
        if let Some(debugger) = debugger {
            command.args(debugger.qemu_arguments());
            inherit(&mut command, debugger.as_fd());
        }
        Ok(Boot::new(scripts, command, exports, job.is_interactive())?)
    }

    fn copy_to(&self, scripts: &Scripts) -> io::Result<[PathBuf; 2]> {
        let paths = ["kernel", "initramfs"].map(|name| scripts.path(name));
        for (mut file, path) in self.held.iter().zip(&paths) {
            file.rewind()?;
            io::copy(&mut file, &mut File::create_new(path)?)?;
        }
        Ok(paths)
    }
}
