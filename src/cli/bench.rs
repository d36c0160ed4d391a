//! `nvreach bench`, which measures anybody's server.

use super::failure::DONE;
use super::{Exit, Failure, Output};
use crate::host::bench::{self, Plan, Workload};
use crate::util::text::printable_json;
use std::io::Write;
use std::os::unix::fs::FileTypeExt;
use std::path::PathBuf;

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
        for path in &sockets {
            if !path.metadata().is_ok_and(|metadata| metadata.file_type().is_socket()) {
                return Err(Failure::input(format_args!("there is no socket at {}", path.display())));
            }
        }
        if !self.plan.write {
            log::warn!("blocks that were never written may read faster than real data; --write fills them first");
        }
        let report = bench::run(&sockets, &self.plan)?;
        match self.format {
            Output::Json => writeln!(out, "{}", printable_json(&serde_json::json!(report).to_string()))?,
            Output::Table => report.table(out)?,
        }
        Ok(DONE)
    }
}
