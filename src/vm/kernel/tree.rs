//! A built kernel tree, or the folder that `make O=` filled. Nothing in it is changed.

use super::config::Config;
use super::{Build, Modules, Tools};
use crate::vm::arch::Arch;
use crate::vm::child::programs;
use crate::vm::parts::Part;
use anyhow::{Context, Result, bail, ensure};
use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Component, Path, PathBuf};
use std::process::Command;

const RELEASE: &str = "include/config/kernel.release";

/// The tree at whose top this `vmlinux` lies, if it is one and does.
pub fn around_vmlinux(file: &Path) -> Option<&Path> {
    let folder = file.parent().map(|folder| if folder.as_os_str().is_empty() { Path::new(".") } else { folder })?;
    (file.ends_with("vmlinux") && folder.join(RELEASE).is_file()).then_some(folder)
}

/// The file to boot.
pub fn image(tree: &Path, arch: Arch) -> Result<PathBuf> {
    ensure!(
        tree.join(".config").is_file(),
        "it has no .config; name a built kernel tree, or the folder of its `make O=`"
    );
    let config = Config::read(&tree.join(".config"))?;
    let options = [("CONFIG_X86_64", Arch::X86_64), ("CONFIG_ARM64", Arch::Aarch64)];
    let found = options.into_iter().find(|(option, _)| config.value(option) == Some("y")).map(|(_, arch)| arch);
    ensure!(found == Some(arch), super::image::for_another(found, arch));
    let image = tree.join(match arch {
        Arch::X86_64 => "arch/x86/boot/bzImage",
        Arch::Aarch64 => "arch/arm64/boot/Image",
    });
    let vmlinux = tree.join("vmlinux");
    let changed = |file: &Path| file.metadata().and_then(|metadata| metadata.modified()).ok();
    match (changed(&image), changed(&vmlinux)) {
        (None, None) => bail!("the tree is not built, as it has no {}; run `make` in it", image.display()),
        (None, Some(_)) => return Ok(vmlinux),
        (Some(packed), Some(linked)) if packed < linked => {
            log::warn!("{} is older than vmlinux, and is booted all the same; run `make`", image.display());
        }
        _ => {}
    }
    Ok(image)
}

pub fn build(tree: &Path, tools: &Tools) -> Result<Build> {
    let tree = tree.canonicalize()?;
    let config = Config::read(&tree.join(".config"))?;
    let release = fs::read_to_string(tree.join(RELEASE))
        .with_context(|| format!("the tree is not built, as it has no {RELEASE}; run `make` in it"))?;
    let release = release.trim().to_owned();
    ensure!(stays_inside(&release) && !release.contains('/'), "{RELEASE} holds no kernel release");
    let has_modules = config.value("CONFIG_MODULES") == Some("y");
    let modules = has_modules.then(|| install_modules(&tree, &release, tools)).transpose()?.unwrap_or_default();
    Ok(Build { release: Some(release), config: Some(config), modules, tree: Some(tree) })
}

fn stays_inside(path: &str) -> bool {
    !path.is_empty() && Path::new(path).components().all(|part| matches!(part, Component::Normal(_)))
}

/// Does what `make modules_install` would, in our own folder and with links in place of copies.
fn install_modules(tree: &Path, release: &str, tools: &Tools) -> Result<Modules> {
    let base = tools.scratch.path("modules");
    let folder = base.join("lib/modules").join(release);
    fs::create_dir_all(&folder)?;
    let mut order = String::new();
    let mut unbuilt = 0;
    // `make bzImage` alone leaves no list. Over the years it has held kernel/x.ko, x.ko and x.o.
    for line in fs::read_to_string(tree.join("modules.order")).unwrap_or_default().lines() {
        ensure!(stays_inside(line), "modules.order names {line}, which is not in the tree");
        let module = Path::new(line).with_extension("ko");
        let names = [Some(module.as_path()), module.strip_prefix("kernel").ok()];
        let Some(module) = names.into_iter().flatten().find(|module| tree.join(module).is_file()) else {
            unbuilt += 1;
            continue;
        };
        let link = folder.join("kernel").join(module);
        if !link.exists() {
            fs::create_dir_all(link.parent().unwrap_or(&folder))?;
            symlink(tree.join(module), link)?;
            order += &format!("kernel/{}\n", module.display());
        }
    }
    if unbuilt > 0 {
        log::warn!("{unbuilt} of the modules in {} are not built; run `make modules`", tree.display());
    }
    fs::write(folder.join("modules.order"), order)?;
    for name in ["modules.builtin", "modules.builtin.modinfo"] {
        fs::write(folder.join(name), fs::read(tree.join(name)).unwrap_or_default())?;
    }
    let own = programs("depmod".as_ref(), &["/usr/sbin", "/sbin"]).into_iter();
    // busybox has one too, which writes no index that the host's modprobe can read.
    let is_kmod = |program: &PathBuf| program.canonicalize().is_ok_and(|file| file.ends_with("kmod"));
    let own = own.filter(|_| !tools.parts.is_locked(&Part::Depmod, Arch::X86_64)).find(is_kmod);
    let mut depmod = Command::new(own.map_or_else(|| tools.parts.get(Part::Depmod, Arch::X86_64), Ok)?);
    depmod.args(["-C", "/dev/null", "-b"]).arg(base).arg(release);
    tools.interrupt.output(depmod)?;
    Modules::open(folder)
}
