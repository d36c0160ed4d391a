//! Measures the rate and the latency of reads, writes and copies on any vfio-user NVMe server, from one polling
//! client. Several servers, and a bare memcpy loop if asked for, take turns, so that their figures can be compared.
//!
//! May use: `driver`, `spec`, `util`.

mod memcpy;
mod report;
mod span;
mod target;

pub use report::Report;

use crate::util::value::{duration, number, size};
use anyhow::Result;
use hdrhistogram::Histogram;
use serde::Serialize;
use std::path::PathBuf;
use std::time::Duration;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Workload {
    Read,
    Write,
    /// The Copy command, from --nsid to --to
    Copy,
    /// The same copy, done by reading and writing
    HostCopy,
}

#[derive(clap::Args)]
pub struct Plan {
    /// What is done at each random offset
    #[arg(long, value_enum, default_value = "read")]
    pub workload: Workload,
    /// The size of each command
    #[arg(long, value_parser = size, default_value = "4KiB")]
    size: u64,
    /// How many commands are kept outstanding
    #[arg(long, default_value_t = 32, value_parser = clap::value_parser!(u16).range(1..=1024))]
    depth: u16,
    /// How long each run takes
    #[arg(long, value_parser = duration, default_value = "500ms")]
    time: Duration,
    /// How many runs each subject gets; the median is reported
    #[arg(long, default_value_t = 6, value_parser = clap::value_parser!(u16).range(1..))]
    runs: u16,
    /// The namespace [default: the first that holds data]
    #[arg(long, value_parser = number::<u32>)]
    nsid: Option<u32>,
    /// The destination of a copy
    #[arg(long, value_name = "NSID", value_parser = number::<u32>, required_if_eq_any = [("workload", "copy"), ("workload", "host-copy")])]
    to: Option<u32>,
    /// Use at most this much of the namespace, from its start; of a zoned one, whole zones
    #[arg(long, value_parser = size, default_value = "256MiB")]
    span: u64,
    /// Allow writing, and first fill the span, so that reads find real data. Destroys what is there
    #[arg(long)]
    pub write: bool,
    /// Create this many more queue pairs, and leave them idle
    #[arg(long, value_name = "N", default_value_t = 0)]
    idle_queues: u16,
    /// Send a Flush after every N commands; flushes take a place in the depth, and are not counted
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    flush_every: Option<u32>,
    /// Pause for this long before each command, to measure the wake from idle (use --depth 1)
    #[arg(long, value_name = "TIME", value_parser = duration)]
    pause: Option<Duration>,
    /// Also measure a bare memcpy loop of the same shape: plain, and with huge pages and prefetching
    #[arg(long)]
    memcpy: bool,
}

/// Something that can be measured.
trait Subject {
    /// Runs for the plan's time. Gives operations a second, and records each one's nanoseconds.
    fn run(&mut self, plan: &Plan, latencies: &mut Histogram<u64>) -> Result<f64>;
}

pub fn run(sockets: &[PathBuf], plan: &Plan) -> Result<Report> {
    let mut subjects: Vec<(String, Box<dyn Subject>)> = Vec::new();
    let mut span = plan.span;
    for socket in sockets {
        let target = target::Target::new(socket, plan).map_err(|error| error.context(socket.display().to_string()))?;
        span = span.min(target.span.bytes());
        subjects.push((socket.display().to_string(), Box::new(target)));
    }
    if plan.memcpy {
        subjects.push(("memcpy".into(), Box::new(memcpy::Plain::new(span))));
        subjects.push(("memcpy, tuned".into(), Box::new(memcpy::Tuned::new(span)?)));
    }
    let mut samples = vec![(Vec::new(), Histogram::new(3)?); subjects.len()];
    for round in 0..plan.runs {
        // The order turns round each time, so that drift favours nobody.
        for turn in 0..subjects.len() {
            let index = if round % 2 == 0 { turn } else { subjects.len() - 1 - turn };
            let (rates, latencies) = &mut samples[index];
            let (_, subject) = &mut subjects[index];
            rates.push(subject.run(plan, latencies)?);
        }
    }
    Ok(Report::new(plan, subjects.into_iter().map(|(name, _)| name).zip(samples)))
}
