//! `nvreach program`.

use super::failure::DONE;
use super::{Exit, Failure, open};
use crate::host::driver::{Device, Purpose, compute};
use crate::spec::compute::{MemoryRange, ProgramEntry};
use crate::util::text::table;
use crate::util::value::{number, size};
use anyhow::Context;
use std::io::Write;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Program {
    #[arg(value_name = "DEVICE|SOCKET")]
    device: PathBuf,
    /// The compute namespace
    #[arg(value_parser = number::<u32>)]
    nsid: u32,
    #[command(subcommand)]
    verb: Verb,
}

#[derive(clap::Subcommand)]
enum Verb {
    /// List the slots that hold a program
    List,
    /// Load an eBPF program (an object file, or bare instructions) into a slot, and activate it
    Load { index: u16, file: PathBuf },
    /// Empty a slot
    Unload { index: u16 },
    /// Run a program, and print its result
    Run {
        index: u16,
        /// The memory that it may use, each as NSID:OFFSET:LENGTH
        #[arg(value_name = "RANGE", value_parser = range)]
        ranges: Vec<MemoryRange>,
        /// Use a stored range set instead
        #[arg(long, value_name = "ID", conflicts_with = "ranges")]
        set: Option<u16>,
        /// The program's first parameter
        #[arg(long, value_parser = number::<u64>, default_value_t = 0)]
        param1: u64,
        /// Its second
        #[arg(long, value_parser = number::<u64>, default_value_t = 0)]
        param2: u64,
    },
    /// Store a range set, and print its ID
    CreateSet {
        /// Each as NSID:OFFSET:LENGTH
        #[arg(value_name = "RANGE", value_parser = range, required = true)]
        ranges: Vec<MemoryRange>,
    },
    /// Remove a stored range set
    DeleteSet { id: u16 },
}

fn range(text: &str) -> Result<MemoryRange, String> {
    let [nsid, start, length] = text.split(':').collect::<Vec<_>>()[..] else {
        return Err("a range is NSID:OFFSET:LENGTH".into());
    };
    let length = size(length)?.try_into().map_err(|_| "a range is shorter than 4 GiB")?;
    Ok(MemoryRange { nsid: number(nsid)?, start: size(start)?, length, ..MemoryRange::default() })
}

impl Program {
    pub fn run(self, out: &mut impl Write) -> Exit {
        let mut device =
            open(&self.device, if matches!(self.verb, Verb::List) { Purpose::Look } else { Purpose::Change })?;
        let nsid = self.nsid;
        let create = |device: &mut Device, ranges: &[_]| {
            device.create_set(nsid, ranges)?.ok().map(|id| id as u16).context("creating the range set")
        };
        match self.verb {
            Verb::List => {
                let programs = device.programs(nsid)?.into_iter().enumerate().filter(|(_, entry)| entry.flags != 0);
                let rows = programs.map(|(index, entry)| {
                    let origin =
                        if entry.flags & ProgramEntry::DEVICE_DEFINED != 0 { "device-defined" } else { "downloaded" };
                    [
                        index.to_string(),
                        origin.into(),
                        format!("{:02X}h", entry.kind),
                        (entry.flags & ProgramEntry::ACTIVE != 0).to_string(),
                    ]
                });
                table(out, ["INDEX", "ORIGIN", "TYPE", "ACTIVE"], rows)?;
            }
            Verb::Load { index, file } => {
                let wrong = |error: anyhow::Error| Failure::input(error.context(file.display().to_string()));
                let bytes = std::fs::read(&file).map_err(|error| wrong(error.into()))?;
                device.load_program(nsid, index, compute::instructions(&bytes).map_err(wrong)?)?;
            }
            Verb::Unload { index } => device.unload_program(nsid, index)?,
            Verb::Run { index, ranges, set, param1, param2 } => {
                // The ranges become a set for this run alone, which is deleted even if the run fails.
                let temporary = if ranges.is_empty() { None } else { Some(create(&mut device, &ranges)?) };
                let result = device.execute(nsid, index, temporary.or(set).unwrap_or(0), [param1, param2]);
                if let Some(id) = temporary {
                    device.delete_set(nsid, id)?;
                }
                writeln!(out, "{}", result?)?;
            }
            Verb::CreateSet { ranges } => writeln!(out, "{}", create(&mut device, &ranges)?)?,
            Verb::DeleteSet { id } => device.delete_set(nsid, id)?,
        }
        Ok(DONE)
    }
}
