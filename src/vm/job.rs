//! What the guest is booted to do, and the settings that tell `init.sh` of it.

use super::terminal;
use anyhow::{Context, Result};
use std::env;
use std::ffi::{OsStr, OsString};
use std::io::{self, IsTerminal};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

pub struct Job<'a> {
    /// Empty for a shell.
    pub command: &'a [OsString],
    /// What to copy into `/work`.
    pub added: &'a [PathBuf],
    /// Whether the guest waits for its controllers at all.
    pub awaits_driver: bool,
    /// What to wait for, if that is known.
    pub nodes: Option<Nodes>,
    /// The controllers' names, in order of ID.
    pub controllers: Vec<&'a str>,
}

/// Counts of namespaces.
#[derive(Clone, Copy)]
pub struct Nodes {
    pub all: usize,
    /// Those that every kernel makes a disk of. Before Linux 5.13, the others may get no node.
    pub plain: usize,
}

impl Job<'_> {
    /// Whether the guest's shell gets our terminal.
    pub(super) fn is_interactive(&self) -> bool {
        self.command.is_empty() && io::stdin().is_terminal()
    }

    /// Whether our standard input is the guest's script.
    pub(super) fn is_piped(&self) -> bool {
        self.command.is_empty() && !self.is_interactive()
    }

    pub(super) fn settings(&self, has_host_root: bool) -> Result<Settings> {
        let mut settings = Settings::default();
        match self.nodes {
            _ if !self.awaits_driver => settings.set("nodes", "none"),
            Some(Nodes { all, plain }) => {
                settings.set("nodes", all.to_string());
                settings.set("disks", plain.to_string());
            }
            None => {}
        }
        if has_host_root {
            settings.set("host_root", "yes");
            settings.set("home", env::home_dir().unwrap_or("/root".into()));
            settings.set("path", env::var_os("PATH").unwrap_or("/usr/bin".into()));
            settings.set("shell", env::var_os("SHELL").filter(|shell| !shell.is_empty()).unwrap_or("sh".into()));
            if self.added.is_empty() {
                settings.set("start", env::current_dir().context("cannot find the current folder")?);
            }
        }
        if self.is_interactive() {
            let (rows, columns) = terminal::size();
            settings.set("rows", rows.to_string());
            settings.set("columns", columns.to_string());
            settings.set("TERM", env::var_os("TERM").unwrap_or("vt100".into()));
        }
        if self.is_piped() {
            settings.set("piped", "yes");
        }
        settings.call("set --", self.command);
        Ok(settings)
    }
}

/// Lines for the guest's shell, in which every value stays one word.
#[derive(Default)]
pub(super) struct Settings(pub Vec<u8>);

impl Settings {
    /// One of the variables at the head of `init.sh`.
    pub fn set(&mut self, name: &str, value: impl AsRef<OsStr>) {
        self.0.extend([name.as_bytes(), b"=", &quoted(value.as_ref()), b"\n"].concat());
    }

    pub fn call(&mut self, command: &str, arguments: &[impl AsRef<OsStr>]) {
        self.0.extend(command.as_bytes());
        self.0.extend(arguments.iter().flat_map(|argument| [b" ".into(), quoted(argument.as_ref())].concat()));
        self.0.push(b'\n');
    }
}

fn quoted(word: &OsStr) -> Vec<u8> {
    let pieces: Vec<&[u8]> = word.as_bytes().split(|byte| *byte == b'\'').collect();
    [b"'", &pieces.join(&br"'\''"[..])[..], b"'"].concat()
}
