//! What is said to QEMU, to stop a guest for saving and to have a saved one go on.

use super::file::{Saved, Stopped};
use super::{identity, waking};
use crate::util::threads::joined;
use crate::vm::monitor::{Dialogue, Monitor};
use crate::vm::ports::{KEPT, in_memory, path_of};
use crate::vm::scratch::Scratch;
use anyhow::{Context, Result, bail, ensure};
use serde_json::json;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::process::Command;
use std::thread;
use std::time::Duration;

/// One that is about to be started.
pub struct Qemu<'a> {
    monitor: &'a Monitor,
    arguments: Vec<OsString>,
    /// Has its ports, by the names in `launch.sh`.
    scratch: &'a Scratch,
}

impl<'a> Qemu<'a> {
    pub fn new(monitor: &'a Monitor, launch: &Command, scratch: &'a Scratch) -> Self {
        Self { monitor, arguments: launch.get_args().map(OsString::from).collect(), scratch }
    }

    /// Also gives what tells this QEMU from others.
    fn open(&self) -> Result<(Dialogue<'a>, String)> {
        let mut dialogue = self.monitor.open()?;
        let capabilities = json!({"capabilities": [{"capability": "x-ignore-shared", "state": true}]});
        dialogue.ask("migrate-set-capabilities", capabilities)?;
        let sum = identity::of_qemu(dialogue.process, &self.arguments, &self.scratch.path(""));
        let sum = sum.context("cannot tell which QEMU it is")?;
        let has_kvm = dialogue.ask("query-kvm", json!({}))?["enabled"] == true;
        Ok((dialogue, format!("{sum:032x}{}", if has_kvm { " on KVM" } else { "" })))
    }

    fn send(&self, port: &str, bytes: &[u8]) -> Result<()> {
        Ok(File::options().append(true).open(self.scratch.path(port))?.write_all(bytes)?)
    }
}

/// Has QEMU write or read the state of its processors and devices.
fn migrate(dialogue: &mut Dialogue, command: &str, file: &File) -> Result<()> {
    dialogue.ask(command, json!({"uri": format!("file:{}", path_of(file)?.display())}))?;
    loop {
        let progress = dialogue.ask("query-migrate", json!({}))?;
        match progress["status"].as_str() {
            Some("completed") => return Ok(()),
            Some("failed") => bail!("QEMU's {command} has failed: {}", progress["error-desc"]),
            _ => thread::sleep(Duration::from_millis(1)),
        }
    }
}

/// Waits until the guest asks to be saved, and ends QEMU.
pub fn stop(qemu: &Qemu) -> Result<Stopped> {
    let (mut dialogue, identity) = qemu.open()?;
    let request = format!("{}\r\n", waking::REQUEST);
    while !fs::read(qemu.scratch.path("report"))?.ends_with(request.as_bytes()) {
        dialogue.ask("query-status", json!({}))?;
        thread::sleep(Duration::from_millis(20));
    }
    dialogue.ask("stop", json!({}))?;
    let (mut file, mut state, mut console) = (in_memory()?, Vec::new(), Vec::new());
    migrate(&mut dialogue, "migrate", &file)?;
    file.read_to_end(&mut state)?;
    File::open(qemu.scratch.path("console"))?.take(KEPT).read_to_end(&mut console)?;
    ensure!((console.len() as u64) < KEPT, "its kernel's log is too long to keep");
    // It may be gone before it answers.
    let _ = dialogue.ask("quit", json!({}));
    Ok(Stopped { qemu: identity, state, console })
}

/// Fills the RAM while QEMU starts, and lets the guest go on with `parcel` in its inbox. `boot` counts from 1.
pub fn load(saved: &Saved, qemu: &Qemu, ram: &File, parcel: &[u8], boot: u64) -> Result<()> {
    let (opened, stopped) = thread::scope(|scope| {
        let opened = scope.spawn(|| qemu.open());
        let stopped = saved.read(ram, parcel);
        (joined(opened), stopped)
    });
    let ((mut dialogue, identity), stopped, mut state) = (opened?, stopped?, in_memory()?);
    ensure!(identity == stopped.qemu, "QEMU has changed since it was saved");
    state.write_all(&stopped.state)?;
    migrate(&mut dialogue, "migrate-incoming", &state)?;

    qemu.send("console", &stopped.console)?;
    qemu.send("sizes", waking::message(boot)?.as_bytes())?;
    dialogue.ask("cont", json!({})).map(drop)
}
