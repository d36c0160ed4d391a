//! The shell that `nvreach vm` gives a terminal.

use super::*;
use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, unlockpt};
use rustix::termios::{LocalModes, Winsize, tcgetattr, tcsetwinsize};
use std::fs::File;
use std::io::{Read, Write};

/// The user's end of a pseudo-terminal.
pub struct Terminal(File);

impl Terminal {
    const FLAGS: OpenptFlags = OpenptFlags::RDWR.union(OpenptFlags::NOCTTY).union(OpenptFlags::CLOEXEC);

    pub fn new(rows: u16, columns: u16) -> Self {
        let terminal = Self(openpt(Self::FLAGS).unwrap().into());
        unlockpt(&terminal.0).unwrap();
        terminal.resize(rows, columns);
        terminal
    }

    fn resize(&self, ws_row: u16, ws_col: u16) {
        tcsetwinsize(&self.0, Winsize { ws_row, ws_col, ws_xpixel: 0, ws_ypixel: 0 }).unwrap();
    }

    /// The child alone has the other end, so reading fails once it has gone.
    pub fn spawn(&self, mut command: Command) -> Child {
        let end = || ioctl_tiocgptpeer(&self.0, Self::FLAGS).unwrap();
        command.stdin(end()).stdout(end()).stderr(end()).spawn().unwrap()
    }

    /// Gives what is shown, up to the end of that text.
    #[track_caller]
    pub fn until(&mut self, wanted: &str) -> String {
        let (mut shown, mut byte) = (Vec::new(), [0]);
        while !shown.ends_with(wanted.as_bytes()) {
            assert!(self.0.read_exact(&mut byte).is_ok(), "no {wanted:?} in {}", String::from_utf8_lossy(&shown));
            shown.push(byte[0]);
        }
        String::from_utf8_lossy(&shown).into()
    }

    pub fn type_in(&mut self, keys: &str) {
        self.0.write_all(keys.as_bytes()).unwrap();
    }
}

/// Gives what the shell says that `$BASH` is.
fn use_the_shell(options: &[&str]) -> String {
    let (mut terminal, mut command) = (Terminal::new(37, 151), bare_vm(options));
    command.env("TERM", "vt220").env("SHELL", "/bin/bash").env("HOME", "/nonexistent");
    let mut guest = terminal.spawn(with_our_cache(command));
    terminal.until("# ");
    terminal.type_in("echo $(stty size) $TERM $BASH \"o\"k\r");
    let answer = terminal.until(" ok\r");
    let (_, bash) = answer.split_once("37 151 vt220").unwrap_or_else(|| panic!("{answer}"));

    terminal.resize(50, 90);
    terminal.type_in("until [ \"$(stty size)\" = '50 90' ]; do sleep 0.1; done; echo re\"s\"ized\r");
    terminal.until("resized\r");
    // Ctrl-C ends the guest's command, and not the guest.
    terminal.type_in("sh -c 'echo a\"s\"leep; exec sleep 1000'\r");
    terminal.until("asleep\r");
    terminal.type_in("\x03");
    terminal.until("# ");
    terminal.type_in("exit 5\r");
    assert_eq!(guest.wait().unwrap().code(), Some(5));
    assert!(tcgetattr(&terminal.0).unwrap().local_modes.contains(LocalModes::ICANON | LocalModes::ECHO));
    bash.trim().into()
}

#[test]
fn ctrl_c_ends_a_run_whose_shell_has_not_begun() {
    let (mut terminal, vm, mut command) = (Terminal::new(24, 80), bare_vm(&["--gdb"]), Command::new("setsid"));
    command.args(["--ctty", "--wait"]).arg(vm.get_program()).args(vm.get_args());
    let mut guest = terminal.spawn(command);
    terminal.until("waiting for gdb");
    let modes =
        |terminal: &Terminal| tcgetattr(&terminal.0).unwrap().local_modes & (LocalModes::ICANON | LocalModes::ISIG);
    common::eventually("a raw terminal that takes Ctrl-C", || (modes(&terminal) == LocalModes::ISIG).then_some(()));
    terminal.type_in("\x03");
    assert_eq!((guest.wait().unwrap().code(), modes(&terminal)), (Some(130), LocalModes::ICANON | LocalModes::ISIG));
}

#[test]
fn the_shell_has_the_size_of_the_terminal_and_follows_it() {
    assert_eq!(use_the_shell(&[]), "ok");
}

#[test]
fn with_the_hosts_root_it_is_the_users_own_shell() {
    assert_eq!(use_the_shell(&["--host-root"]), "/bin/bash ok");
}
