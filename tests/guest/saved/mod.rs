//! Saved guests: where they serve, that none is stale, and their folder.

mod fresh;
mod stale;
mod store;

use super::*;
use std::fs;
use std::os::unix::fs::symlink;

const LOADED: &str = "the guest is loaded from a saved one";
const SAVING: &str = "the guest boots without its devices, to be saved";
const BUSY: &str = "the guest boots: another run is saving it";
const NEW: &str = "the guest boots: it is new, and will be saved when it is used again";

/// A cache that has our parts, and saved guests of its own.
struct Cache(tempfile::TempDir);

impl Cache {
    fn new() -> Self {
        bare_vm(&[]);
        let (cache, ours) = (Self(awkward_folder()), fetched("x86_64", "busybox"));
        fs::create_dir(cache.parts()).unwrap();
        for entry in fs::read_dir(ours.ancestors().nth(2).unwrap()).unwrap().map(Result::unwrap) {
            if !entry.file_name().as_encoded_bytes().starts_with(b"saved") {
                symlink(entry.path(), cache.parts().join(entry.file_name())).unwrap();
            }
        }
        cache
    }

    fn parts(&self) -> PathBuf {
        self.0.path().join("nvreach-parts-1")
    }

    fn folder(&self) -> PathBuf {
        self.parts().join(format!("saved-{}", rustix::process::geteuid().as_raw()))
    }

    fn guests(&self) -> Vec<PathBuf> {
        let files = fs::read_dir(self.folder()).unwrap().map(|entry| entry.unwrap().path());
        files.filter(|file| file.extension().is_none_or(|kind| kind != "note")).collect()
    }

    fn vm(&self, options: &[&str], script: &str) -> Command {
        let mut command = shell(options, script);
        command.env("NVREACH_CACHE", self.0.path()).env("RUST_LOG", "nvreach::vm=info");
        command
    }
}

/// The same command, after a script that may mount.
fn after(script: &str, command: &Command) -> Command {
    let mut outer = with_own_mounts(&format!("{script}; exec \"$@\""));
    outer.current_dir(ROOT).arg(command.get_program()).args(command.get_args());
    outer.envs(command.get_envs().filter_map(|(name, value)| Some((name, value?))));
    outer
}

fn message(line: &str) -> Option<&str> {
    Some(line.split_once(" INFO ] ")?.1)
}

/// Runs it to its end. Gives its output, and the log of how it was started.
#[track_caller]
fn run(command: &mut Command) -> (String, Vec<String>) {
    let (status, out, err) = output(command);
    assert_eq!(status, 0, "{out}\n{err}");
    (out, err.lines().filter_map(message).map(String::from).collect())
}

/// The first lines of its log. It is ended there, which saves a boot's time.
#[track_caller]
fn begins<const N: usize>(command: &mut Command) -> [String; N] {
    let mut guest = Running::start(command.stderr(Stdio::piped()));
    let lines = BufReader::new(guest.child.stderr.take().unwrap()).lines().map(Result::unwrap);
    let log: Vec<String> = lines.map(|line| message(&line).unwrap_or(&line).into()).take(N).collect();
    log.try_into().unwrap()
}

/// Runs it to its end on a saved guest of the common cache, and gives its output. A run that would boot instead is ended.
#[track_caller]
pub fn loaded(mut command: Command) -> String {
    command.env("RUST_LOG", "nvreach::vm=info").stderr(Stdio::piped());
    for _ in 0..1000 {
        let mut guest = Running::start(&mut command);
        let mut lines = BufReader::new(guest.child.stderr.take().unwrap()).lines().map(Result::unwrap);
        let first = lines.find_map(|line| message(&line).map(String::from)).expect("it has ended before a start");
        if first == NEW || first == BUSY {
            drop(guest);
            std::thread::sleep(std::time::Duration::from_millis(if first == BUSY { 500 } else { 0 }));
            continue;
        }
        let log = std::thread::spawn(move || lines.fold(first, |log, line| log + "\n" + &line));
        let (out, log) = (std::io::read_to_string(&mut guest.lines).unwrap(), log.join().unwrap());
        assert!(guest.status() == Some(0) && log.contains(LOADED) && !log.contains("the guest boots:"), "{out}\n{log}");
        return out;
    }
    panic!("it was never loaded");
}
