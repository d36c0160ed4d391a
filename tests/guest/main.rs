//! Tests that boot real guests. The cases that run inside them are in `guest-tests/`.

#[path = "../common/mod.rs"]
mod common;
mod inside;
mod lifetimes;
mod locks;
mod recipes;
mod suites;
mod vm;

use common::{nvreach, output};
use std::io::{BufRead, BufReader};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::Once;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// `nvreach vm`, with the guest's tests in its /work.
fn vm(options: &[&str]) -> Command {
    // Whichever test comes first, no download may add to its guest's time or output.
    static FETCH: Once = Once::new();
    FETCH.call_once(|| {
        for script in ["fetch-kernel.sh", "fetch-qemu.sh", "fetch-guest.sh"] {
            passes(&mut Command::new(format!("{ROOT}/qemu-scripts/{script}")));
        }
    });
    let mut command = nvreach();
    command.current_dir(ROOT).args(["vm", "--timeout", "900", "--add", "guest-tests"]).args(options);
    command
}

fn shell(options: &[&str], script: &str) -> Command {
    let mut command = vm(options);
    command.args(["--", "sh", "-ec", &format!(". guest-tests/lib.sh\n{script}")]);
    command
}

/// Gives standard output.
#[track_caller]
fn passes(command: &mut Command) -> String {
    let (status, out, err) = output(command);
    assert_eq!(status, 0, "{out}\n{err}");
    out
}

/// A guest that the test keeps step with by its output.
struct Running {
    child: Child,
    lines: BufReader<ChildStdout>,
}

impl Running {
    fn start(command: &mut Command) -> Self {
        let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
        Self { lines: BufReader::new(child.stdout.take().unwrap()), child }
    }

    /// Gives the lines before that one.
    #[track_caller]
    fn until(&mut self, wanted: &str) -> Vec<String> {
        let mut seen = Vec::new();
        for line in (&mut self.lines).lines().map(Result::unwrap) {
            if line == wanted {
                return seen;
            }
            seen.push(line);
        }
        panic!("the guest ended without saying {wanted:?}: {seen:#?}");
    }

    fn status(&mut self) -> Option<i32> {
        self.child.wait().unwrap().code()
    }

    /// The process ID of its QEMU.
    fn qemu(&self) -> u32 {
        let children = std::fs::read_to_string(format!("/proc/{0}/task/{0}/children", self.child.id())).unwrap();
        children.trim().parse().unwrap()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if self.child.try_wait().unwrap().is_none() {
            signal(self.child.id(), rustix::process::Signal::TERM);
            self.status();
        }
    }
}

fn signal(pid: u32, signal: rustix::process::Signal) {
    rustix::process::kill_process(rustix::process::Pid::from_raw(pid as i32).unwrap(), signal).unwrap();
}
