//! Turns `--kernel` into something that QEMU can boot, with the modules and the configuration that belong to it.
//!
//! May use: `arch`, `scripts`, `util`.

mod config;
mod image;
mod modules;
pub(super) mod shortcuts;
mod tree;

pub use config::KERNEL_CONFIG;
pub(super) use config::iommu_option;

use super::arch::Arch;
use super::scripts::Scripts;
use anyhow::{Context, Result, bail};
use config::Config;
use modules::Modules;
use std::fs;
use std::path::{Path, PathBuf};

const DEBIANS: [&str; 4] = ["stable", "backports", "stable-16k", "backports-16k"];

/// What the kernel must be able to do for this guest.
pub(super) struct Needs {
    pub arch: Arch,
    /// The guest's RAM, which must hold the modules.
    pub memory: u64,
    pub iommu: bool,
    pub hotplug: bool,
    /// A share, or the host's root.
    pub host_files: bool,
    pub host_root: bool,
    /// The NVMe driver, unless the job brings its own.
    pub driver: bool,
    /// The link to a management endpoint, if it can.
    pub management: bool,
    /// Whether it must unpack itself, as on a real machine.
    pub unpacker: bool,
}

pub(super) struct Kernel {
    pub image: PathBuf,
    /// Whether it is one of Debian's, asked for by name, and not the user's own.
    pub is_stock: bool,
    /// The modules that the guest loads before its job, in order.
    pub first_modules: Vec<&'static str>,
    build: Option<Build>,
}

/// What a tree or a package has beside the kernel's image.
struct Build {
    release: String,
    config: Config,
    modules: Option<Modules>,
    tree: Option<PathBuf>,
}

impl Kernel {
    pub fn find(path: &Path, needs: &Needs, scripts: &Scripts) -> Result<Self> {
        let arch = needs.arch;
        let find = || {
            let stock = path.to_str().filter(|name| DEBIANS.contains(name) && !path.is_file());
            let (image, build) = match stock {
                Some(name) => debians(name, needs, scripts)?,
                None if path.is_file() => {
                    let image = image::bootable(path, arch, scripts)?;
                    let build = match tree::around_vmlinux(path) {
                        Some(folder) => Some(tree::build(folder, scripts)?),
                        None if needs.host_root => installed(path)?,
                        None => None,
                    };
                    (image, build)
                }
                None if path.is_dir() => {
                    (image::bootable(&tree::image(path, arch)?, arch, scripts)?, Some(tree::build(path, scripts)?))
                }
                None => bail!("there is no such file or folder, and Debian's kernels are {}", DEBIANS.join(", ")),
            };
            let first_modules = match &build {
                Some(build) => build.config.modules_to_load(needs, build.modules.as_ref())?,
                None => Vec::new(),
            };
            Ok(Self { image, is_stock: stock.is_some(), first_modules, build })
        };
        find().with_context(|| format!("--kernel {}", path.display()))
    }

    /// Only its configuration can rule that out.
    pub fn may_have_mctp(&self) -> bool {
        self.build.as_ref().is_none_or(|build| build.config.has_mctp())
    }

    /// Appends the configuration and the modules to an initramfs.
    pub fn add_to_image(&self, initramfs: &Path, needs: &Needs) -> Result<()> {
        self.build.as_ref().map_or(Ok(()), |build| modules::append(initramfs, build, &self.first_modules, needs))
    }
}

/// The files that `--kernel` stands for, as far as they are the user's.
pub fn kernel_files(path: &Path, arch: Arch) -> Vec<PathBuf> {
    let in_tree = ["vmlinux", ".config"].map(|name| path.join(name)).into_iter().chain(tree::image(path, arch));
    in_tree.chain([path.into()]).filter(|file| file.is_file()).collect()
}

fn debians(name: &str, needs: &Needs, scripts: &Scripts) -> Result<(PathBuf, Option<Build>)> {
    let image = PathBuf::from(scripts.run("fetch-kernel.sh", &[name])?);
    // An earlier nvreach's cache has the image alone.
    let folder = fs::read_dir(image.with_file_name("lib/modules")).ok().and_then(|mut entries| entries.next());
    let build = folder.map(|folder| Build::packaged(&image.with_file_name("config"), folder?.path())).transpose()?;
    let unpacked = Some(image.with_file_name("flat")).filter(|file| !needs.unpacker && fs::File::open(file).is_ok());
    Ok((unpacked.unwrap_or(image), build))
}

/// What a distribution has installed along with `/boot/vmlinuz-RELEASE`, if the file is such a one.
fn installed(image: &Path) -> Result<Option<Build>> {
    let image = image.canonicalize()?;
    let release = image.file_name().and_then(|name| name.to_str()?.strip_prefix("vmlinuz-"));
    let Some(release) = release else { return Ok(None) };
    let config = image.with_file_name(format!("config-{release}"));
    let folder = image.with_file_name("../lib/modules").join(release);
    (config.is_file() && folder.is_dir()).then(|| Build::packaged(&config, folder)).transpose()
}

impl Build {
    fn packaged(config: &Path, modules: PathBuf) -> Result<Self> {
        let release = modules.file_name().unwrap_or_default().to_string_lossy().into();
        Ok(Self { release, config: Config::read(config)?, modules: Some(Modules::open(modules)?), tree: None })
    }
}
