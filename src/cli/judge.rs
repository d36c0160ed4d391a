//! `nvreach check` and `nvreach bench`, which work on anybody's device.

use super::failure::{DONE, FAILED};
use super::{Exit, Failure, Output};
use crate::host::bench::{self, Plan, Workload};
use crate::host::check::{self, Format, Stimulus};
use anyhow::ensure;
use std::ffi::OsString;
use std::io::Write;
use std::os::unix::fs::FileTypeExt;
use std::path::PathBuf;
use std::process::Command;

#[derive(clap::Args)]
pub struct Check {
    /// A /dev/nvmeN, or a controller's vfio-user socket
    #[arg(value_name = "DEVICE|SOCKET")]
    device: PathBuf,
    #[arg(long, value_enum, default_value_t)]
    format: Format,
    /// Also copy between every pair of namespaces. This overwrites the first 8 KiB of each, and puts them back
    #[arg(long)]
    destructive: bool,
    /// Also test change counts and notices. The shell command runs six times, with $STEP from 1 to 6,
    /// and must make one change to the device's reachability each time
    #[arg(long, value_name = "COMMAND")]
    change: Option<OsString>,
    /// Exit with 1, not 0, if the controller does not support reachability
    #[arg(long)]
    require: bool,
}

impl Check {
    pub fn run(self, out: &mut impl Write) -> Exit {
        let mut device = super::open(&self.device)?;
        let mut change = self.change.as_ref().map(|command| {
            move |step: u32| {
                let status = Command::new("sh")
                    .arg("-c")
                    .arg(command)
                    .env("STEP", step.to_string())
                    .stdout(std::io::stderr())
                    .status()?;
                ensure!(status.success(), "the command failed ({status})");
                Ok(())
            }
        });
        let report = check::run(&mut device, self.destructive, change.as_mut().map(|it| it as Stimulus));
        report.write(self.format, &self.device.to_string_lossy(), out)?;
        Ok(if report.failures() > 0 || (self.require && !report.supported) { FAILED } else { DONE })
    }
}

#[derive(clap::Args)]
pub struct Bench {
    /// A controller's vfio-user socket
    socket: PathBuf,
    /// A second server's socket, to measure in alternating runs
    against: Option<PathBuf>,
    #[command(flatten)]
    plan: Plan,
    #[arg(long, value_enum, default_value_t)]
    format: Output,
}

impl Bench {
    pub fn run(self, out: &mut impl Write) -> Exit {
        if self.plan.workload != Workload::Read && !self.plan.write {
            return Err(Failure::input("this workload overwrites the device's data; allow that with --write"));
        }
        let sockets: Vec<PathBuf> = [self.socket].into_iter().chain(self.against).collect();
        if let Some(path) = sockets.iter().find(|it| !it.metadata().is_ok_and(|it| it.file_type().is_socket())) {
            return Err(Failure::input(format_args!("there is no socket at {}", path.display())));
        }
        if !self.plan.write {
            log::warn!("blocks that were never written may read faster than real data; --write fills them first");
        }
        let report = bench::run(&sockets, &self.plan)?;
        if self.format == Output::Json { writeln!(out, "{}", serde_json::json!(report)) } else { report.table(out) }?;
        Ok(DONE)
    }
}
