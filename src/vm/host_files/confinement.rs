//! The ways to keep a virtiofsd to its folder, whatever its guest sends it.
#![allow(unsafe_code)]

use anyhow::{Context, Result};
use landlock::{
    ABI, Access, AccessFs, AccessNet, CompatLevel, Compatible, Ruleset, RulesetAttr, RulesetCreatedAttr, Scope,
    path_beneath_rules,
};
use rustix::fs::{Mode, OFlags};
use rustix::process::{getegid, geteuid};
use serde::Serialize;
use std::ffi::{CStr, c_long};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

/// What a program needs to read in order to start.
const SYSTEM: [&str; 9] =
    ["/usr", "/bin", "/sbin", "/lib", "/lib64", "/etc/ld.so.cache", "/nix/store", "/gnu/store", "/proc"];

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Confinement {
    /// For a share, virtiofsd makes the folder its root.
    Namespaces,
    Chroot,
    /// For the host's root, which has no outside, we make every mount read-only. Without a user namespace that takes root.
    ReadOnlyMounts,
    /// The guest then sees every file as root's.
    ReadOnlyUserMounts,
    Landlock,
    None,
}

impl Confinement {
    /// The best first. Containers and some distributions forbid namespaces, and only trying tells.
    pub fn choices(is_root: bool) -> [Self; 3] {
        match is_root {
            true => [Self::ReadOnlyMounts, Self::Landlock, Self::ReadOnlyUserMounts],
            false => [Self::Namespaces, Self::Chroot, Self::Landlock],
        }
    }

    /// For a message that says why it failed.
    pub fn needs(self) -> &'static str {
        match self {
            Self::Namespaces => "namespaces",
            Self::Chroot => "chroot",
            Self::ReadOnlyMounts => "a mount namespace, as root, with Linux 5.12",
            Self::ReadOnlyUserMounts => "a user namespace, with Linux 5.12",
            Self::Landlock => "Landlock",
            Self::None => "nothing",
        }
    }

    /// `writable` is the shared folder, if it is not the host's root. `own` has the daemon's own files.
    pub fn apply(self, command: &mut Command, writable: Option<&Path>, own: &[&Path]) -> Result<()> {
        command.arg(match self {
            Self::Namespaces => "--sandbox=namespace",
            Self::Chroot => "--sandbox=chroot",
            _ => "--sandbox=none",
        });
        match self {
            Self::ReadOnlyMounts => {
                make_read_only(command, false);
                // Root's daemon could still find a writable mount under /proc, in another process's root.
                rules(None, own).into_iter().for_each(|rules| restrict(command, rules));
            }
            Self::ReadOnlyUserMounts => make_read_only(command, true),
            Self::Landlock => restrict(command, rules(writable, own).context("it takes Linux 6.2, with Landlock on")?),
            _ => {}
        }
        Ok(())
    }
}

fn checked(result: c_long) -> io::Result<()> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

fn make_read_only(command: &mut Command, as_user: bool) {
    let ids = [geteuid().as_raw(), getegid().as_raw()];
    if as_user {
        // In there, every other owner has one ID. The guest needs the system's files to be root's, as for `sudo`.
        for (kind, ours) in ["uid", "gid"].into_iter().zip(ids) {
            let text = std::fs::read_to_string(format!("/proc/sys/kernel/overflow{kind}")).unwrap_or_default();
            let others = Some(text.trim().parse().unwrap_or(65_534)).filter(|others| *others != ours);
            command.args(others.map(|others: u32| format!("--translate-{kind}=host:{others}:0:1")));
        }
    }
    let [users, groups] = ids.map(|id| format!("{id} {id} 1"));
    let enter = move || {
        let write = |path: &CStr, text: &str| {
            rustix::io::write(rustix::fs::open(path, OFlags::WRONLY, Mode::empty())?, text.as_bytes())
        };
        let kinds =
            libc::CLONE_NEWNS | libc::CLONE_NEWNET | libc::CLONE_NEWIPC | if as_user { libc::CLONE_NEWUSER } else { 0 };
        // SAFETY: the call touches no memory.
        checked(unsafe { libc::unshare(kinds) }.into())?;
        if as_user {
            write(c"/proc/self/setgroups", "deny")?;
            write(c"/proc/self/uid_map", &users)?;
            write(c"/proc/self/gid_map", &groups)?;
        }
        let attr_set = libc::MOUNT_ATTR_RDONLY | libc::MOUNT_ATTR_NODEV | libc::MOUNT_ATTR_NOSUID;
        let change = libc::mount_attr { attr_set, attr_clr: 0, propagation: libc::MS_PRIVATE, userns_fd: 0 };
        let size = size_of_val(&change);
        // SAFETY: the call only reads the path and `change`.
        checked(unsafe {
            libc::syscall(libc::SYS_mount_setattr, libc::AT_FDCWD, c"/".as_ptr(), libc::AT_RECURSIVE, &change, size)
        })
    };
    // SAFETY: the closure only makes system calls, and neither allocates nor locks.
    unsafe { command.pre_exec(enter) };
}

/// Before its third version, Landlock lets any file be cut short. Later ones also shut off TCP, signals and sockets.
fn rules(writable: Option<&Path>, own: &[&Path]) -> Option<OwnedFd> {
    let (needed, wanted) = (ABI::V3, ABI::V9);
    let ruleset = Ruleset::default().set_compatibility(CompatLevel::HardRequirement);
    let ruleset = ruleset.handle_access(AccessFs::from_all(needed)).ok()?.set_compatibility(CompatLevel::BestEffort);
    let ruleset = ruleset.handle_access(AccessFs::from_all(wanted)).ok()?;
    let ruleset = ruleset.handle_access(AccessNet::from_all(wanted)).ok()?.scope(Scope::from_all(wanted)).ok()?;
    let readable =
        if writable.is_some() { &SYSTEM[..] } else { &["/"] }.iter().map(Path::new).chain(own.iter().copied());
    let reading = path_beneath_rules(readable, AccessFs::from_read(needed));
    let writing =
        path_beneath_rules(writable, AccessFs::from_all(needed) & !(AccessFs::MakeBlock | AccessFs::MakeChar));
    ruleset.create().ok()?.add_rules(reading.chain(writing)).ok()?.into()
}

fn restrict(command: &mut Command, rules: OwnedFd) {
    let enter = move || {
        rustix::thread::set_no_new_privs(true)?;
        // SAFETY: the call touches no memory.
        checked(unsafe { libc::syscall(libc::SYS_landlock_restrict_self, rules.as_raw_fd(), 0) })
    };
    // SAFETY: the closure only makes system calls, and neither allocates nor locks.
    unsafe { command.pre_exec(enter) };
}
