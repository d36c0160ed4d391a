//! What the guest is booted to do, as options of `build-image.sh`.

use super::kernel::Kernel;
use super::{HostFiles, Machine, Scripts, terminal};
use anyhow::{Context, Result};
use std::ffi::{OsStr, OsString};
use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::{env, fs};

pub struct Job<'a> {
    /// Empty for a shell.
    pub command: &'a [OsString],
    /// What to copy into `/work`.
    pub added: &'a [PathBuf],
    /// Whether the guest waits for its controllers at all.
    pub awaits_driver: bool,
    /// The namespace nodes to wait for, if that is known.
    pub nodes: Option<usize>,
    /// The controllers' names, in order of ID.
    pub controllers: Vec<&'a str>,
}

impl Job<'_> {
    /// Whether the guest's shell gets our terminal.
    pub(super) fn is_interactive(&self) -> bool {
        self.command.is_empty() && io::stdin().is_terminal()
    }

    /// Writes the initramfs, which holds this program, the added files and the command to run.
    pub(super) fn build_image(
        &self,
        machine: &Machine,
        files: &HostFiles,
        kernel: &Kernel,
        has_management: bool,
        scripts: &Scripts,
    ) -> Result<PathBuf> {
        let mut options = ImageOptions::default();
        if machine.arch.to_string() == env::consts::ARCH {
            options.push("--nvreach", env::current_exe()?);
        }
        match self.nodes {
            _ if !self.awaits_driver => options.push("--nodes", "none"),
            Some(count) => options.push("--nodes", count.to_string()),
            None => {}
        }
        for name in &self.controllers {
            options.push("--controller", name);
        }
        for path in self.added {
            options.push("--add", path);
        }
        for (tag, place) in files.mounts() {
            options.pair("--share", &tag, place);
        }
        options.set("modules", kernel.first_modules.join(" "));
        if machine.hotplug {
            options.set("hotplug", "yes");
        }
        if machine.iommu {
            options.set("iommu", super::kernel::iommu_option(machine.arch));
        }
        if has_management {
            options.set("management", machine.management_port());
            options.0.extend(kernel.may_have_mctp().then(|| "--mctp".into()));
        }
        if files.root {
            options.set("host_root", "yes");
            options.set("home", env::home_dir().unwrap_or("/root".into()));
            options.set("path", env::var_os("PATH").unwrap_or("/usr/bin".into()));
            options.set("shell", env::var_os("SHELL").filter(|shell| !shell.is_empty()).unwrap_or("sh".into()));
            if self.added.is_empty() {
                options.set("start", env::current_dir().context("cannot find the current folder")?);
            }
        }

        let mut command = self.command.to_vec();
        if self.is_interactive() {
            let (rows, columns) = terminal::size();
            options.set("rows", rows.to_string());
            options.set("columns", columns.to_string());
            options.set("TERM", env::var_os("TERM").unwrap_or("vt100".into()));
        } else if command.is_empty() {
            // A serial line has no end of file, so a shell's piped input goes in as a script.
            io::copy(&mut io::stdin(), &mut fs::File::create(scripts.path("script"))?)?;
            options.push("--script", scripts.path("script"));
            command = vec!["sh".into(), "/.nvreach/script".into()];
        }
        let image = scripts.path("initramfs");
        scripts.run("build-image.sh", &[vec![image.clone().into()], options.0, vec!["--".into()], command].concat())?;
        Ok(image)
    }
}

#[derive(Default)]
struct ImageOptions(Vec<OsString>);

impl ImageOptions {
    fn push(&mut self, option: &str, value: impl AsRef<OsStr>) {
        self.0.extend([option.into(), value.as_ref().into()]);
    }

    fn pair(&mut self, option: &str, name: &str, value: impl AsRef<OsStr>) {
        self.push(option, [name.as_ref(), value.as_ref()].join(OsStr::new("=")));
    }

    /// One of the variables at the head of `init.sh`.
    fn set(&mut self, name: &str, value: impl AsRef<OsStr>) {
        self.pair("--set", name, value);
    }
}
