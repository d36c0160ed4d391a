//! Works out how a guest ended, from its console and from what `init.sh` has reported.

use super::console::Console;
use super::ports::{Lines, Output};
use std::process::ExitStatus;
use std::time::Instant;

/// How a run of a guest ended.
pub enum Ending {
    Exited(u8),
    /// With the status that a shell would report.
    Interrupted(u8),
    TimedOut,
    Crashed,
    NotStarted(String),
    /// The job began, and did not get to its end. With the cause.
    Vanished(String),
    PowerCut,
}

/// What `init.sh` has said on its own port.
#[derive(Default)]
pub struct Progress {
    lines: Lines,
    /// When a guest that is to be saved had booted. What it does after that is ours to answer for.
    pub booted: Option<Instant>,
    /// Whether a loaded guest has got as far as its controllers.
    pub is_awake: bool,
    pub has_started: bool,
    pub wants_input: bool,
    pub taint: u64,
    ending: Option<Ending>,
}

impl Progress {
    /// Says whether there was anything to read.
    pub fn read(&mut self, port: &mut Output) -> bool {
        let bytes = port.next();
        self.lines.add(&bytes, |line| {
            let line = String::from_utf8_lossy(line);
            match line.trim().split_once(' ').unwrap_or((line.trim(), "")) {
                ("booted", _) if !self.has_started => self.booted = Some(Instant::now()),
                ("awake", _) => self.is_awake = true,
                ("started", _) => self.has_started = true,
                ("more", _) => self.wants_input = true,
                ("taint", flags) => self.taint = flags.parse().unwrap_or(0),
                ("exit", status) => self.ending = Some(Ending::Exited(status.parse().unwrap_or(1))),
                ("cut", _) => {
                    let cause = "the job has killed what passes its output on, so some of that is lost";
                    self.ending = Some(Ending::Vanished(cause.into()));
                }
                ("missing", seen) if !self.has_started => {
                    let advice = if self.is_awake { " (it was loaded; --cold boots it)" } else { "" };
                    let cause = format!("the guest's NVMe driver did not come up; it showed {seen} namespaces{advice}");
                    self.ending = Some(Ending::NotStarted(cause));
                }
                _ => {}
            }
        });
        !bytes.is_empty()
    }
}

/// Works out what happened once QEMU has exited.
pub fn ending(qemu: ExitStatus, progress: Progress, console: &Console, too_small: &str) -> Ending {
    let lacks = |options: &str| Ending::NotStarted(format!("{options}; see `nvreach example kernel-config`"));
    let refusal = |words: &[&str]| console.panic().filter(|cause| words.iter().any(|words| cause.starts_with(words)));
    if progress.has_started {
        let vanished = Ending::Vanished("the guest rebooted or stopped before its command ended".into());
        return if console.panic().is_some() { Ending::Crashed } else { progress.ending.unwrap_or(vanished) };
    }
    if let Some(reason) = &console.gave_up {
        Ending::NotStarted(if reason == "the image is not whole" { too_small.into() } else { reason.clone() })
    } else if refusal(&["VFS: Unable to mount root"]).is_some() {
        lacks(&format!("the kernel could not run the initramfs: it lacks CONFIG_BLK_DEV_INITRD, or {too_small}"))
    } else if refusal(&["No working init"]).is_some() {
        lacks("the kernel could not run the initramfs: it lacks CONFIG_BINFMT_SCRIPT or CONFIG_BINFMT_ELF")
    } else if refusal(&["System is deadlocked on memory", "Out of memory"]).is_some() {
        Ending::NotStarted(too_small.into())
    } else if let Some(cause) = refusal(&["Too many boot "]) {
        Ending::NotStarted(format!("--append has too many words that the kernel does not know: {cause}"))
    } else if console.panic().is_some() {
        Ending::Crashed
    } else if let Some(ending) = progress.ending {
        ending
    } else if !qemu.success() {
        Ending::NotStarted(format!("QEMU failed ({qemu})"))
    } else if console.tail.is_empty() {
        lacks(
            "the guest stopped without a word: its kernel did not start, or lacks CONFIG_SERIAL_8250_CONSOLE \
             (on aarch64, CONFIG_SERIAL_AMBA_PL011_CONSOLE)",
        )
    } else {
        Ending::NotStarted("the guest stopped before its job began".into())
    }
}
