//! `nvreach fetch`: fills the cache with what `vm` takes from Debian.

use super::failure::{DONE, Exit, Failure};
use crate::debian::{BACKPORTS, Follow, STABLE};
use crate::util::files::{replace, resolve};
use crate::vm::{Arch, Interrupt, Lock, Part, Parts};
use anyhow::Context;
use clap::builder::PossibleValuesParser;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

#[derive(clap::Args)]
#[command(
    after_help = "It prints the path of each part. NVREACH_CACHE names the cache, and NVREACH_MIRROR a Debian mirror."
)]
pub struct Fetch {
    /// What to fetch [default: what the lock has; or else all that a guest with the stable kernel can need]
    #[arg(value_name = "PART", value_parser = PossibleValuesParser::new(Part::named().map(|part| part.name())))]
    parts: Vec<String>,
    /// Every part, for both architectures
    #[arg(long, conflicts_with_all = ["parts", "arch"])]
    all: bool,
    /// Take the versions that FILE has, and record there the versions and checksums of the parts that it lacks
    #[arg(long, value_name = "FILE")]
    lock: Option<PathBuf>,
    /// The guest's architecture [default: x86_64]
    #[arg(long, value_enum)]
    arch: Option<Arch>,
    /// Unpack these packages of Debian's into one folder instead, with all that they depend on
    #[arg(long, value_name = "NAME", value_delimiter = ',', conflicts_with_all = ["parts", "all", "lock"])]
    package: Vec<String>,
    /// The suite to take them from
    #[arg(long, requires = "package", default_value = STABLE, value_parser = [STABLE, BACKPORTS, "bookworm", "bullseye"])]
    suite: String,
    /// Leave out what they depend on
    #[arg(long, requires = "package")]
    alone: bool,
}

impl Fetch {
    pub fn run(self, out: &mut impl Write) -> Exit {
        let existing = self.lock.as_deref().filter(|path| path.exists());
        let held = existing.map(Lock::read).transpose().map_err(Failure::input)?;
        let (wanted, interrupt) = (self.wanted(held.as_ref()), Interrupt::register()?);
        wanted.iter().try_for_each(|(part, arch)| part.check(*arch)).map_err(Failure::input)?;
        let parts = Parts::for_filling(self.lock.as_ref().map(|_| held.clone().unwrap_or_default()), interrupt.clone());
        for (part, arch) in wanted {
            let failure =
                |error: anyhow::Error| interrupt.status().map_or(error.into(), |status| Failure::new(status, ""));
            let path = parts.get(part, arch).map_err(failure)?;
            out.write_all(&[path.as_os_str().as_bytes(), b"\n"].concat())?;
        }
        if let Some(path) = &self.lock {
            let mut lock = held.clone().unwrap_or_default();
            lock.parts.append(&mut parts.used().parts);
            if held.is_none_or(|held| held.parts != lock.parts) {
                replace(&resolve(path), lock.text().as_bytes())
                    .with_context(|| format!("--lock {}", path.display()))?;
            }
        }
        Ok(DONE)
    }

    fn wanted(&self, held: Option<&Lock>) -> Vec<(Part, Arch)> {
        let arch = self.arch.unwrap_or(Arch::X86_64);
        if !self.package.is_empty() {
            let follow = if self.alone { Follow::Nothing } else { Follow::Everything };
            vec![(Part::Packages { suite: self.suite.clone(), names: self.package.clone(), follow }, arch)]
        } else if !self.parts.is_empty() {
            let named = self.parts.iter().filter_map(|name| Part::named().find(|part| part.name() == name));
            named.map(|part| (part, arch)).collect()
        } else if self.all {
            Part::all().collect()
        } else if let Some(held) = held.filter(|held| !held.parts.is_empty() && self.arch.is_none()) {
            Part::all().filter(|(part, arch)| held.packages(part, *arch).is_some()).collect()
        } else {
            let usual = Part::named().filter(|part| !matches!(part, Part::Kernel(_)) || part.name() == "stable");
            usual.map(|part| (part, arch)).collect()
        }
    }
}
