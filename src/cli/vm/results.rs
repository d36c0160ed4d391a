//! The folder of `--results`. docs/results.md describes its files.

use super::Vm;
use super::record::Record;
use crate::cli::failure::Failure;
use crate::cli::outputs::Inputs;
use crate::device::storage::Output;
use crate::util::files::{is_same, replace, sha256};
use crate::util::text::xml;
use crate::vm::{Ourselves, Patience, Sink, Sinks};
use anyhow::{Context, Result};
use rustix::fs::{FallocateFlags, fallocate};
use serde_json::{Value, json};
use std::collections::BTreeSet;
use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

const VERSION: u32 = 1;
/// These grow during the run.
const STREAMS: [&str; 3] = ["stdout.txt", "stderr.txt", CONSOLE];
pub const CONSOLE: &str = "console.txt";
pub const TRACE: &str = "trace.jsonl";
/// These are replaced whole.
const RESULT: &str = "result.json";
const JUNIT: &str = "junit.xml";
const LOCK: &str = "result.lock";
const CONFIG: &str = "kernel-config.txt";
const RESERVE: u64 = 512 << 10;

pub struct Results {
    path: PathBuf,
    /// A guest that shares it may put links in the place of its files, or of the folder itself.
    folder: File,
    streams: Vec<File>,
    /// A file with no name, which keeps room for the verdict of a run that fills the disk.
    reserve: Option<File>,
    /// The file of `--trace`, if the server writes there and not here.
    other_trace: OnceLock<File>,
    /// Whether its lock file is the one that this run is held to, and must stay.
    holds_lock: bool,
    nvreach: Value,
    job: Vec<String>,
}

impl Results {
    /// From now on, nothing of an earlier run can pass for this one's.
    pub fn begin(path: &Path, vm: &Vm, inputs: &mut Inputs, record: &mut Record) -> Result<Self, Failure> {
        let wrong = |error: io::Error| Failure::input(format_args!("--results {}: {error}", path.display()));
        let mut results = Self::open(path, vm).map_err(wrong)?;
        let names: Vec<&str> =
            STREAMS.into_iter().chain([TRACE, CONFIG]).chain((!results.holds_lock).then_some(LOCK)).collect();
        let verdicts = results.claim(&[RESULT, JUNIT], inputs)?;
        let others = results.claim(&names, inputs).inspect_err(|failure| {
            record.fail(failure.clone());
            let _ = results.save_verdict(record);
        })?;
        inputs.add("the file of --results", names.iter().chain(&[RESULT, JUNIT]).map(|name| path.join(name)));

        let emptied: io::Result<Vec<File>> = others.into_iter().chain(verdicts).map(Output::empty).collect();
        results.streams = emptied.map_err(wrong)?;
        results.streams.truncate(STREAMS.len());
        results.save(record).map_err(Failure::input)?;
        let reserve = tempfile::tempfile_in(path).ok();
        results.reserve = reserve.filter(|file| fallocate(file, FallocateFlags::empty(), 0, RESERVE).is_ok());
        Ok(results)
    }

    /// Takes the folder, and touches none of its files.
    fn open(path: &Path, vm: &Vm) -> io::Result<Self> {
        fs::create_dir_all(path)?;
        let folder = File::open(path)?;
        if let Err(TryLockError::WouldBlock) = folder.try_lock() {
            return Err(io::Error::other("another run is using it"));
        }
        let words = |words: &mut dyn Iterator<Item = std::ffi::OsString>| {
            words.map(|word| word.to_string_lossy().into()).collect()
        };
        let arguments: Vec<String> = words(&mut std::env::args_os());
        let nvreach = json!({
            "version": env!("CARGO_PKG_VERSION"),
            "sha256": sha256(&Ourselves::find().program),
            "arguments": arguments,
            "folder": std::env::current_dir().ok().as_deref().map(Path::to_string_lossy),
        });
        Ok(Self {
            path: path.into(),
            folder,
            streams: Vec::new(),
            reserve: None,
            other_trace: OnceLock::new(),
            holds_lock: vm.lock.as_ref().is_some_and(|lock| is_same(lock, &path.join(LOCK))),
            nvreach,
            job: words(&mut vm.command.iter().cloned()),
        })
    }

    /// Locks those files, unless the run reads one of them. A link in the place of one is removed.
    fn claim(&self, names: &[&str], inputs: &Inputs) -> Result<Vec<Output>, Failure> {
        let claim = |name: &&str| {
            let file = self.path.join(name);
            let wrong = |error: io::Error| Failure::input(format_args!("{}: {error}", self.name(name)));
            inputs.check("--results", &file)?;
            if file.symlink_metadata().is_ok_and(|found| !found.is_file()) {
                fs::remove_file(&file).map_err(wrong)?;
            }
            Output::open(&file).map_err(wrong)
        };
        names.iter().map(claim).collect()
    }

    pub fn trace(&self) -> PathBuf {
        self.path.join(TRACE)
    }

    /// Whether `--trace` or `--console` names the file that is written here anyway.
    pub fn has(&self, name: &str, path: &Path) -> bool {
        is_same(path, &self.path.join(name))
    }

    /// At the end. What went into a pipe cannot be read again.
    pub fn copy_trace_from(&self, path: &Path) {
        if let Some(Ok(file)) = path.is_file().then(|| File::open(path)) {
            self.other_trace.get_or_init(|| file);
        }
    }

    /// Saves what is known by now, which is all that `kill -9` leaves.
    pub fn before_boot<'a>(
        &'a self,
        record: &Record,
        config: Option<&str>,
        sinks: &mut Sinks<'a>,
        patience: &'a Patience,
    ) -> Result<()> {
        let lists = [&mut sinks.stdout, &mut sinks.stderr, &mut sinks.console];
        for ((list, file), name) in lists.into_iter().zip(&self.streams).zip(STREAMS) {
            list.push(Sink::new(self.name(name), file, patience));
        }
        self.write(CONFIG, config.unwrap_or_default())?;
        self.save(record)
    }

    /// The verdict comes last, so that it has what else could not be written.
    pub fn end(mut self, record: &mut Record) {
        if let Err(cause) = self.copy_trace() {
            record.lose(format!("{cause:#}"));
        }
        drop(self.reserve.take());
        if let Err(cause) = self.save(record) {
            record.lose(format!("{cause:#}"));
        }
    }

    fn copy_trace(&self) -> Result<()> {
        let Some(mut trace) = self.other_trace.get() else { return Ok(()) };
        let _ = fs::remove_file(self.held(TRACE));
        let copied =
            File::create_new(self.held(TRACE)).and_then(|mut copy| io::copy(&mut trace, &mut copy).and(copy.flush()));
        copied.with_context(|| self.name(TRACE))
    }

    fn name(&self, file: &str) -> String {
        format!("--results {}", self.path.join(file).display())
    }

    fn held(&self, file: &str) -> PathBuf {
        format!("/proc/self/fd/{}/{file}", self.folder.as_raw_fd()).into()
    }

    fn write(&self, file: &str, text: &str) -> Result<()> {
        replace(&self.held(file), text.as_bytes()).with_context(|| self.name(file))
    }

    fn save(&self, record: &Record) -> Result<()> {
        if !self.holds_lock {
            self.write(LOCK, &record.packages.text())?;
        }
        self.save_verdict(record)
    }

    fn save_verdict(&self, record: &Record) -> Result<()> {
        self.write(JUNIT, &junit(record))?;
        self.write(RESULT, &format!("{:#}\n", self.json(record)))
    }

    fn json(&self, record: &Record) -> Value {
        let packages: BTreeSet<_> = record.packages.parts.values().flatten().collect();
        let reports = record.reports.iter().map(|(boot, report)| {
            json!({"kind": report.kind, "title": report.title, "boot": boot, "text": report.lines.join("\n")})
        });
        let host = fs::read_to_string("/proc/version").ok();
        let mut all = json!({
            "version": VERSION,
            "status": record.status,
            "outcome": record.outcome,
            "causes": record.causes,
            "command": {"arguments": self.job, "status": record.command_status},
            "started": humantime::format_rfc3339_seconds(record.started).to_string(),
            "seconds": seconds(record),
            "boots": record.status.map(|_| record.boots),
            "start": record.start,
            "nvreach": self.nvreach,
            "host": host.as_deref().map(str::trim),
            "topology": record.topology,
            "packages": packages,
            "reports": reports.collect::<Vec<_>>(),
            "checks": record.checks,
            "outstanding": record.outstanding,
        });
        for key in ["kernel", "qemu", "accelerator", "virtiofsd", "added"] {
            all[key] = record.taking_part[key].clone();
        }
        if all["kernel"].is_object() {
            all["kernel"]["version"] = json!(record.banner);
            all["qemu"]["log"] = json!(record.qemu_log);
        }
        all
    }
}

fn seconds(record: &Record) -> f64 {
    record.started.elapsed().unwrap_or_default().as_millis() as f64 / 1000.0
}

/// It has a failure exactly if the status is not 0.
fn junit(record: &Record) -> String {
    let first = record.failing_reports().next().map(|report| report.title.clone());
    let reports: Vec<&String> = record.failing_reports().flat_map(|report| &report.lines).collect();
    let command = match (record.command_status, record.status) {
        (Some(0), _) if record.outcome == "exited" => record.losses.first().cloned(),
        (Some(status), _) if record.outcome == "exited" => Some(format!("the command exited with {status}")),
        (_, None) => Some("the run has not ended, or was killed".into()),
        _ => Some(record.causes.first().cloned().unwrap_or(record.outcome.into())),
    };
    let cases = [
        ("command", command, record.causes.iter().collect()),
        ("kernel", first, reports),
        ("host-checks", record.denied.first().cloned(), record.denied.iter().collect()),
    ];
    let (tests, failures) = (cases.len(), cases.iter().filter(|(_, failure, _)| failure.is_some()).count());
    let mut text = format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n\
         <testsuite name=\"nvreach vm\" tests=\"{tests}\" failures=\"{failures}\" errors=\"0\" time=\"{}\">\n",
        seconds(record)
    );
    for (name, failure, lines) in cases {
        let lines: Vec<String> = lines.iter().map(|line| xml(line)).collect();
        let body =
            failure.map(|message| format!(r#"<failure message="{}">{}</failure>"#, xml(&message), lines.join("\n")));
        text += &format!("  <testcase classname=\"vm\" name=\"{name}\">{}</testcase>\n", body.unwrap_or_default());
    }
    text + "</testsuite>\n"
}
