//! Finds a virtiofsd and a way to confine it, and runs one for each folder.

use super::confinement::Confinement;
use super::{HostFiles, tag};
use crate::vm::arch::Arch;
use crate::vm::child::{Child, Interrupt, inherit, programs};
use crate::vm::parts::{Part, Parts, cache_folder};
use crate::vm::ports::Output;
use crate::vm::scratch::Scratch;
use anyhow::{Context, Result, bail, ensure};
use rustix::process::{getegid, geteuid};
use serde::Serialize;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

/// How the host's files are served, at each boot.
#[derive(Serialize)]
pub struct Daemons {
    #[serde(skip)]
    pub program: PathBuf,
    root: Option<Confinement>,
    shares: Option<Confinement>,
}

impl Daemons {
    /// None if the guest sees no file of the host's.
    pub fn choose(files: &HostFiles, parts: &Parts, scratch: &Scratch, interrupt: &Interrupt) -> Result<Option<Self>> {
        if !files.any() {
            return Ok(None);
        }
        let suits = |program: &PathBuf| {
            let mut command = Command::new(program);
            command.arg("--help");
            interrupt.output(command).is_ok_and(|help| help.contains("--readonly") && help.contains("--translate-uid"))
        };
        let own = programs("virtiofsd".as_ref(), &["/usr/libexec", "/usr/lib"]).into_iter();
        let own = own.filter(|_| !parts.is_locked(&Part::Virtiofsd, Arch::X86_64)).find(suits);
        let program = own.map_or_else(|| parts.get(Part::Virtiofsd, Arch::X86_64), Ok)?;
        let best = |folder| best_confinement(&program, folder, files.may_be_unconfined, scratch, interrupt);
        let root = files.root.then(|| best(None)).transpose()?;
        let shares = files.folders.first().map(|folder| best(Some(folder))).transpose()?;
        Ok(Some(Self { program, root, shares }))
    }

    pub fn start(&self, files: &HostFiles, scratch: &Scratch) -> Result<Vec<Export>> {
        let root = self.root.map(|way| ("root".into(), None, way));
        let folders = files.folders.iter().enumerate();
        let shares = folders.filter_map(|(index, folder)| Some((tag(index), Some(folder.as_path()), self.shares?)));
        let start = |(tag, folder, way): (String, _, _)| Export::start(scratch, &self.program, &tag, folder, way);
        root.into_iter().chain(shares).map(start).collect()
    }
}

fn best_confinement(
    program: &Path,
    folder: Option<&Path>,
    may_be_none: bool,
    scratch: &Scratch,
    interrupt: &Interrupt,
) -> Result<Confinement> {
    let try_out = |way: Confinement| -> Result<()> {
        let tag = format!("trial-{}-{}", u8::from(folder.is_some()), way as u8);
        let mut trial = Export::start(scratch, program, &tag, folder, way)?;
        // A daemon that got as far as serving ends well when its client hangs up.
        drop(UnixStream::connect(&trial.socket));
        let deadline = Instant::now() + Duration::from_secs(20);
        let ended = trial.daemon.wait(|| (interrupt.status().is_some() || Instant::now() > deadline).then_some(()))?;
        ensure!(ended.is_ok(), "virtiofsd does not answer");
        trial.failure().map_or(Ok(()), |cause| Err(anyhow::Error::msg(cause)))
    };
    let mut causes = String::new();
    for way in Confinement::choices(folder.is_none()) {
        match try_out(way) {
            Ok(()) => return Ok(way),
            Err(error) => causes += &format!("\n{}: {}", way.needs(), error.root_cause()),
        }
    }
    // If it does not run unconfined either, the fault is another.
    try_out(Confinement::None)?;
    if !may_be_none {
        bail!(
            "{}: nothing here can confine virtiofsd, so a hostile guest could reach any file of yours; \
             if you trust the guest, add --unconfined{causes}",
            if folder.is_some() { "--share" } else { "--host-root" }
        );
    }
    Ok(Confinement::None)
}

/// A running virtiofsd, which is ended when this is dropped.
pub struct Export {
    pub tag: String,
    pub socket: PathBuf,
    folder: PathBuf,
    log: Output,
    daemon: Child,
}

impl Export {
    /// With no `share`, it serves the host's root.
    fn start(scratch: &Scratch, program: &Path, tag: &str, share: Option<&Path>, way: Confinement) -> Result<Self> {
        let (socket, log) = (scratch.path(tag), Output::create(&scratch.path(&format!("{tag}.log")))?);
        // With a socket that listens already, nobody has to wait for the daemon to come up.
        let listener = UnixListener::bind(&socket).with_context(|| format!("cannot listen at {}", socket.display()))?;
        let (mut command, folder) = (Command::new(program), share.unwrap_or(Path::new("/")));
        command.arg("--shared-dir").arg(folder).arg(format!("--fd={}", listener.as_raw_fd()));
        // Only a daemon that makes files has to change its IDs.
        let unused = if share.is_some() { "" } else { ":-setuid:-setgid" };
        command.arg("--log-level=error").arg(format!("--modcaps=-mknod:-setfcap{unused}"));
        if share.is_none() {
            // An overlay cannot cross mount points.
            command.args(["--readonly", "--no-announce-submounts", "--cache=always"]);
        }
        // Whatever any user of the guest makes is ours, and what is ours is root's in the guest.
        for (kind, id) in [("uid", geteuid().as_raw()), ("gid", getegid().as_raw())] {
            command.arg(format!("--translate-{kind}=squash-guest:0:{id}:{}", u32::MAX));
            command.arg(format!("--translate-{kind}=host:{id}:0:1"));
        }
        let cache = cache_folder().unwrap_or_default();
        way.apply(&mut command, share, &[program, &cache])?;
        command.env_remove("RUST_LOG").stdin(Stdio::null()).stdout(Stdio::null()).stderr(log.writer()?);
        inherit(&mut command, listener.as_fd());
        let daemon = Child::spawn(&mut command, true).context("cannot run virtiofsd")?;
        Ok(Self { tag: tag.into(), socket, folder: folder.into(), log, daemon })
    }

    /// What went wrong, if the daemon has failed. It ends well by itself when QEMU does.
    pub fn failure(&mut self) -> Option<String> {
        let status = self.daemon.exited().filter(|status| !status.success())?;
        let log = self.log.tail();
        let last_words = log.lines().last().map(|line| format!(": {line}")).unwrap_or_default();
        Some(format!("the virtiofsd for {} has died ({status}){last_words}", self.folder.display()))
    }
}
