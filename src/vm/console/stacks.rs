//! Asks a guest that is stuck where it is.

use super::Console;
use crate::util::threads::lock;
use std::fs::File;
use std::io::Write;
use std::sync::Mutex;
use std::time::{Duration, Instant};

/// How long a guest has to start printing its stacks, and to finish; and the silence that means that it has.
const STACKS_BEGIN: Duration = Duration::from_secs(3);
const STACKS_END: Duration = Duration::from_secs(10);
const STACKS_PAUSE: Duration = Duration::from_millis(400);

/// Has the kernel print the stacks of its blocked tasks and of its running ones, and says whether it has. A break on
/// the console does that from an interrupt, so it needs no task to run.
pub fn ask_for_stacks(mut keys: &File, console: &Mutex<Console>, mut is_over: impl FnMut() -> bool) -> bool {
    let (start, before) = (Instant::now(), lock(console).answers);
    for (asked, key) in (before..).zip([b"\x01bw", b"\x01bl"]) {
        let has_answered = || lock(console).answers > asked;
        let is_printing = || lock(console).last_line.is_some_and(|time| time.elapsed() < STACKS_PAUSE);
        let (sent, is_awake) = (Instant::now(), lock(console).last_line.is_some() && keys.write_all(key).is_ok());
        let is_coming = || if has_answered() { is_printing() } else { sent.elapsed() < STACKS_BEGIN };
        while is_awake && is_coming() && start.elapsed() < STACKS_END && !is_over() {
            std::thread::sleep(Duration::from_millis(10));
        }
        if !has_answered() {
            break;
        }
    }
    lock(console).answers > before
}
