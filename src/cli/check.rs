//! `nvreach check`, which tests anybody's device.

use super::Exit;
use super::failure::{DONE, FAILED};
use crate::host::check::{self, Format, Stimulus};
use crate::host::driver::Purpose;
use anyhow::ensure;
use std::ffi::{OsStr, OsString};
use std::io::Write;
use std::path::PathBuf;
use std::process::Command;

#[derive(clap::Args)]
pub struct Check {
    /// A /dev/nvmeN, a controller's vfio-user socket, or with --controller a management endpoint's
    #[arg(value_name = "DEVICE|SOCKET")]
    device: PathBuf,
    /// Ask the controller with this ID out of band; nvreach's count from 1
    #[arg(long, value_name = "ID", conflicts_with = "destructive")]
    controller: Option<u16>,
    #[arg(long, value_enum, default_value_t)]
    format: Format,
    /// Also copy between every pair of namespaces. This overwrites the first 8 KiB of each, and puts them back;
    /// where there are zones, it writes to an empty one and resets it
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
        let purpose = if self.destructive { Purpose::Change } else { Purpose::Look };
        let mut device = super::open_controller(&self.device, self.controller, purpose)?;
        let mut change = self.change.as_ref().map(|command| move |step| run_change(command, step));
        let report = check::run(&mut device, self.destructive, change.as_mut().map(|change| change as Stimulus));
        report.write(self.format, &self.device.to_string_lossy(), out)?;
        device.transport.finish()?;
        Ok(if report.failures() > 0 || (self.require && !report.supported) { FAILED } else { DONE })
    }
}

/// Runs the command of `--change`. What it prints goes to standard error, so that it stays out of the report.
fn run_change(command: &OsStr, step: u32) -> anyhow::Result<()> {
    let status =
        Command::new("sh").arg("-c").arg(command).env("STEP", step.to_string()).stdout(std::io::stderr()).status()?;
    ensure!(status.success(), "the command failed ({status})");
    Ok(())
}
