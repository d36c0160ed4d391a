//! Brings a kernel's modules and configuration into the guest, as one more archive at the end of its initramfs.

use super::{Build, Needs};
use crate::util::value::show_size;
use anyhow::{Context, Result};
use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// Where a guest with the host's root has the host's files as they are, as `host-root.sh` says.
const HOST_FILES: &str = "/.nvreach/host";

/// A folder such as `/lib/modules/RELEASE`, which depmod has indexed.
pub struct Modules {
    folder: PathBuf,
    /// The text of `modules.dep`: on each line a module's file, a colon, and every file that it needs.
    dependencies: String,
}

impl Modules {
    pub fn open(folder: PathBuf) -> Result<Self> {
        let index = folder.join("modules.dep");
        let dependencies = fs::read_to_string(&index).with_context(|| format!("cannot read {}", index.display()))?;
        Ok(Self { folder, dependencies })
    }

    fn files(&self) -> impl Iterator<Item = &str> {
        self.dependencies.lines().filter_map(|line| Some(line.split_once(':')?.0))
    }

    /// The files that loading it takes; none if there is no such module.
    fn files_for(&self, module: &str) -> Vec<&str> {
        let is_it = |line: &&str| {
            let file = line.split(':').next().and_then(|path| path.rsplit('/').next()).unwrap_or_default();
            file.split('.').next().is_some_and(|name| name.replace('-', "_") == module)
        };
        let line = self.dependencies.lines().find(is_it).unwrap_or_default();
        line.split([':', ' ']).filter(|file| !file.is_empty()).collect()
    }

    pub fn has(&self, module: &str) -> bool {
        !self.files_for(module).is_empty()
    }
}

/// Under `--host-root` only the `first` modules are copied, and the guest reads the rest where they are.
pub fn append(initramfs: &Path, build: &Build, first: &[&str], needs: &Needs) -> Result<()> {
    let out = File::options().append(true).open(initramfs)?;
    let taken = out.metadata()?.len();
    let mut archive = Archive { out: BufWriter::new(out), folders: BTreeSet::new() };
    let home = format!(".nvreach/modules/{}", build.release);
    archive.file(&format!("boot/config-{}", build.release), build.config.0.as_bytes())?;
    if let Some(tree) = build.tree.as_ref().filter(|_| needs.host_root) {
        archive.link(&format!("{home}/build"), tree)?;
    }
    if let Some(modules) = &build.modules {
        for entry in fs::read_dir(&modules.folder)? {
            let entry = entry?;
            if entry.file_type()?.is_file() {
                archive.file(&format!("{home}/{}", entry.file_name().display()), &fs::read(entry.path())?)?;
            }
        }
        let first: BTreeSet<&str> = first.iter().flat_map(|module| modules.files_for(module)).collect();
        let copy_all = !needs.host_root && all_fit(modules, taken, needs.memory)?;
        for file in modules.files() {
            let (name, path) = (format!("{home}/{file}"), modules.folder.join(file));
            if copy_all || first.contains(file) {
                archive.file(&name, &fs::read(path)?)?;
            } else if needs.host_root {
                archive.link(&name, &Path::new(HOST_FILES).join(path.canonicalize()?.strip_prefix("/")?))?;
            }
        }
    }
    Ok(cpio::newc::trailer(archive.out)?.flush()?)
}

/// Warns if they do not.
fn all_fit(modules: &Modules, image: u64, memory: u64) -> io::Result<bool> {
    let sizes = modules.files().map(|file| Ok(modules.folder.join(file).metadata()?.len()));
    let size = sizes.sum::<io::Result<u64>>()?;
    // The kernel unpacks an image into half of the memory that the image leaves, and the job needs some of that half.
    let needed = (4 * (image + size) + (64 << 20)).next_multiple_of(1 << 20);
    if size > 0 && needed > memory {
        log::warn!(
            "the guest gets only the modules that it boots with: all of them need --memory {}, or --host-root",
            show_size(needed).replace(' ', "")
        );
    }
    Ok(needed <= memory)
}

struct Archive {
    out: BufWriter<File>,
    folders: BTreeSet<String>,
}

impl Archive {
    fn file(&mut self, name: &str, bytes: &[u8]) -> io::Result<()> {
        self.entry(name, libc::S_IFREG | 0o644, bytes)
    }

    fn link(&mut self, name: &str, target: &Path) -> io::Result<()> {
        self.entry(name, libc::S_IFLNK | 0o777, target.as_os_str().as_bytes())
    }

    /// The kernel makes no folder that the archive does not list.
    fn entry(&mut self, name: &str, mode: u32, bytes: &[u8]) -> io::Result<()> {
        if let Some((folder, _)) = name.rsplit_once('/')
            && self.folders.insert(folder.into())
        {
            self.entry(folder, libc::S_IFDIR | 0o755, &[])?;
        }
        let size = bytes.len().try_into().map_err(|_| io::Error::other(format!("{name} is over 4 GiB")))?;
        let mut writer = cpio::NewcBuilder::new(name).mode(mode).write(&mut self.out, size);
        writer.write_all(bytes)?;
        writer.finish()?;
        Ok(())
    }
}
