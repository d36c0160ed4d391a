//! Shows a guest the host's files: checks what the user asked for, and runs a virtiofsd for each folder.

use super::Scripts;
use super::arch::Arch;
use super::child::{Child, inherit};
use super::ports::Output;
use anyhow::{Context, Result, bail, ensure};
use rustix::process::{getegid, geteuid};
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::fs;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

pub(super) const MOST_SHARES: usize = 32;

/// The host's files that a guest is to see.
pub struct HostFiles {
    pub(super) root: bool,
    /// The real paths of the shared folders. A folder's index gives its device's tag.
    folders: Vec<PathBuf>,
    /// Where the guest mounts which of them, outer folders first.
    mounts: BTreeMap<PathBuf, usize>,
}

impl HostFiles {
    pub fn new(root: bool, shares: &[PathBuf], arch: Arch, has_added_files: bool) -> Result<Self> {
        ensure!(
            !root || arch == Arch::X86_64,
            "--host-root: an {arch} guest cannot run the host's programs; use --share"
        );
        let mut files = Self { root, folders: Vec::new(), mounts: BTreeMap::new() };
        let mut needed = vec!["/dev", "/.nvreach"];
        needed.extend(if root {
            &["/run/udev"][..]
        } else {
            &["/usr/bin", "/usr/lib/modules", "/bin", "/sbin", "/lib", "/lib64"]
        });
        needed.extend(has_added_files.then_some("/work"));
        for share in shares {
            files.share(share, &needed).with_context(|| format!("--share {}", share.display()))?;
        }
        // A link inside a shared folder is there already, and leads to the real path.
        let places: Vec<PathBuf> = files.mounts.keys().cloned().collect();
        let is_inside = |place: &PathBuf| places.iter().any(|outer| outer != place && place.starts_with(outer));
        files.mounts.retain(|place, index| *place == files.folders[*index] || !is_inside(place));
        ensure!(files.folders.len() <= MOST_SHARES, "--share: a guest can have {MOST_SHARES} folders at most");
        Ok(files)
    }

    fn share(&mut self, share: &Path, needed: &[&str]) -> Result<()> {
        let real = share.canonicalize()?;
        fs::read_dir(&real)?;
        let index = self.folders.iter().position(|folder| *folder == real).unwrap_or_else(|| {
            self.folders.push(real.clone());
            self.folders.len() - 1
        });
        // A path through a symbolic link needs a mount of its own, unless the guest has that link too.
        let typed = std::path::absolute(share)?;
        let is_plain = !typed.components().any(|part| part == std::path::Component::ParentDir);
        for place in BTreeSet::from_iter([real].into_iter().chain((is_plain && !self.root).then_some(typed))) {
            let covered = needed.iter().find(|folder| Path::new(folder).starts_with(&place));
            if let Some(folder) = covered.or(["/proc", "/sys"].iter().find(|folder| place.starts_with(folder))) {
                bail!("it would hide the guest's own {folder}; share another folder");
            }
            self.mounts.insert(place, index);
        }
        Ok(())
    }

    pub(super) fn any(&self) -> bool {
        self.root || !self.folders.is_empty()
    }

    /// Each shared folder's tag, with a place where the guest mounts it.
    pub(super) fn mounts(&self) -> impl Iterator<Item = (String, &Path)> {
        self.mounts.iter().map(|(place, index)| (tag(*index), place.as_path()))
    }

    /// Starts the daemons, and fetches their program if it is missing.
    pub(super) fn export(&self, scripts: &Scripts) -> Result<Vec<Export>> {
        if !self.any() {
            return Ok(Vec::new());
        }
        let program = scripts.run("fetch-virtiofsd.sh", &[""; 0])?;
        let mut exports = Vec::new();
        if self.root {
            // There is nothing outside the root to keep a guest from, and an overlay cannot cross mount points.
            let options = ["--sandbox=none", "--readonly", "--no-announce-submounts", "--cache=always"];
            exports.push(Export::start(scripts, &program, "root", Path::new("/"), &options)?);
        }
        if let Some(first) = self.folders.first() {
            let sandbox = best_sandbox(scripts, &program, first)?;
            for (index, folder) in self.folders.iter().enumerate() {
                exports.push(Export::start(scripts, &program, &tag(index), folder, &[sandbox])?);
            }
        }
        Ok(exports)
    }
}

/// The name by which QEMU and the guest know a shared folder's device.
fn tag(index: usize) -> String {
    format!("share{index}")
}

/// Containers and some distributions forbid the namespaces in which virtiofsd confines itself, and only trying tells.
fn best_sandbox(scripts: &Scripts, program: &OsStr, folder: &Path) -> Result<&'static str> {
    for (tag, sandbox) in [("trial0", "--sandbox=namespace"), ("trial1", "--sandbox=chroot")] {
        let mut trial = Export::start(scripts, program, tag, folder, &[sandbox])?;
        // A daemon that got as far as serving ends well when its client hangs up.
        drop(UnixStream::connect(&trial.socket));
        let deadline = Instant::now() + Duration::from_secs(20);
        let ended =
            trial.daemon.wait(|| (scripts.interrupt.status().is_some() || Instant::now() > deadline).then_some(()));
        if ended?.is_ok_and(|status| status.success()) {
            return Ok(sandbox);
        }
        ensure!(scripts.interrupt.status().is_none(), "interrupted");
    }
    log::warn!(
        "virtiofsd cannot make its sandbox here, so a hostile guest could reach files outside what --share names"
    );
    Ok("--sandbox=none")
}

/// A running virtiofsd, which is ended when this is dropped.
pub(super) struct Export {
    pub tag: String,
    pub socket: PathBuf,
    folder: PathBuf,
    log: Output,
    daemon: Child,
}

impl Export {
    fn start(scripts: &Scripts, program: &OsStr, tag: &str, folder: &Path, options: &[&str]) -> Result<Self> {
        let (socket, log) = (scripts.path(tag), Output::create(&scripts.path(&format!("{tag}.log")))?);
        // With a socket that listens already, nobody has to wait for the daemon to come up.
        let listener = UnixListener::bind(&socket).with_context(|| format!("cannot listen at {}", socket.display()))?;
        let mut command = Command::new(program);
        command.arg("--shared-dir").arg(folder).arg(format!("--fd={}", listener.as_raw_fd())).args(options);
        command.args(["--log-level=error", "--modcaps=-mknod:-setfcap"]);
        // Whatever any user of the guest makes is ours, and what is ours is root's in the guest.
        for (kind, id) in [("uid", geteuid().as_raw()), ("gid", getegid().as_raw())] {
            command.arg(format!("--translate-{kind}=squash-guest:0:{id}:{}", u32::MAX));
            command.arg(format!("--translate-{kind}=host:{id}:0:1"));
        }
        command.env_remove("RUST_LOG").stdin(Stdio::null()).stdout(Stdio::null()).stderr(log.writer()?);
        inherit(&mut command, listener.as_fd());
        let daemon = Child::spawn(&mut command, true).context("cannot run virtiofsd")?;
        Ok(Self { tag: tag.into(), socket, folder: folder.into(), log, daemon })
    }

    /// What went wrong, if the daemon has failed. It ends well by itself when QEMU does.
    pub fn failure(&mut self) -> Option<String> {
        let status = self.daemon.exited().filter(|status| !status.success())?;
        let log = self.log.text();
        let last_words = log.lines().last().map(|line| format!(": {line}")).unwrap_or_default();
        Some(format!("the virtiofsd for {} has died ({status}){last_words}", self.folder.display()))
    }
}
