//! Our terminal, while a guest's shell has it. QEMU makes it raw and passes the keys on.

use rustix::termios::{LocalModes, OptionalActions, Termios, tcgetattr, tcgetwinsize, tcsetattr};
use std::fs::File;
use std::io::{self, Write, stdin};

/// Its rows and columns; zeros if it has no size.
pub fn size() -> (u16, u16) {
    tcgetwinsize(stdin()).map_or((0, 0), |size| (size.ws_row, size.ws_col))
}

/// Puts the terminal's modes back when it is dropped, which a QEMU that aborts does not.
pub struct Terminal {
    modes: Termios,
    /// Carries each new size to the guest, which a serial line cannot do by itself.
    sizes: File,
    sent: Option<(u16, u16)>,
}

impl Terminal {
    pub fn new(sizes: File) -> io::Result<Self> {
        Ok(Self { modes: tcgetattr(stdin())?, sizes, sent: None })
    }

    /// Until the shell runs, Ctrl-C is ours, so that a boot that hangs or waits for gdb can be ended.
    pub fn update(&mut self, shell_runs: bool) {
        if let Ok(mut modes) = tcgetattr(stdin())
            && !modes.local_modes.contains(LocalModes::ICANON)
            && modes.local_modes.contains(LocalModes::ISIG) == shell_runs
        {
            modes.local_modes.toggle(LocalModes::ISIG);
            let _ = tcsetattr(stdin(), OptionalActions::Now, &modes);
        }
        let size @ (rows, columns) = size();
        if shell_runs
            && self.sent != Some(size)
            && self.sizes.write_all(format!("{rows} {columns}\n").as_bytes()).is_ok()
        {
            self.sent = Some(size);
        }
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = tcsetattr(stdin(), OptionalActions::Now, &self.modes);
    }
}
