//! The signals that ask a process to stop.
#![allow(unsafe_code)]

use libc::{SIGHUP, SIGINT, SIGTERM, c_int};

/// Leaves out those that whoever started us has turned off, as `nohup` does.
pub fn stopping() -> Vec<c_int> {
    [SIGINT, SIGTERM, SIGHUP].into_iter().filter(|signal| !is_ignored(*signal)).collect()
}

fn is_ignored(signal: c_int) -> bool {
    // SAFETY: zeros are a valid `sigaction`, and with no new action the call only fills it in.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &mut action) == 0 && action.sa_sigaction == libc::SIG_IGN
    }
}
