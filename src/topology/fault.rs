//! A fault rule as it is written: in `[[fault]]`, on the command line and in the control protocol.

use super::{Keep, keywords};
use crate::util::value::{json_text, number};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, clap::Args, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct FaultSpec {
    /// Only commands on this controller
    #[arg(long, value_name = "NAME", help_heading = "Match")]
    pub controller: Option<String>,
    /// Admin commands rather than I/O commands; an opcode's name, --log, --cns or --feature implies it
    #[arg(long, help_heading = "Match")]
    pub admin: bool,
    /// Only this command, by name (read, copy, identify...) or by number
    #[arg(long, help_heading = "Match")]
    #[serde(deserialize_with = "json_text")]
    pub opcode: Option<String>,
    /// Only commands with this NSID
    #[arg(long, value_parser = number::<u32>, help_heading = "Match")]
    pub nsid: Option<u32>,
    /// Only commands that touch a block from A to B, both included
    #[arg(long, value_name = "A..B", help_heading = "Match")]
    #[serde(deserialize_with = "json_text")]
    pub lba: Option<String>,
    /// Only reads of this log page
    #[arg(long, value_name = "LID", value_parser = number::<u8>, help_heading = "Match")]
    pub log: Option<u8>,
    /// Only Identify commands for this data structure
    #[arg(long, value_parser = number::<u8>, help_heading = "Match")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cns: Option<u8>,
    /// Only Get Features and Set Features for this feature
    #[arg(long, value_name = "FID", value_parser = number::<u8>, help_heading = "Match")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub feature: Option<u8>,

    /// Let N matching commands pass first
    #[arg(long, value_name = "N", value_parser = number::<u64>, help_heading = "Fire")]
    pub after: Option<u64>,
    /// Fire at most N times
    #[arg(long, value_name = "N", value_parser = number::<u64>, help_heading = "Fire")]
    pub count: Option<u64>,
    /// Fire on this share of the matching commands, from 0 to 1
    #[arg(long, value_name = "P", help_heading = "Fire")]
    pub probability: Option<f64>,
    /// Seeds --probability and --power-cut; the same seed picks the same commands, and keeps the same writes
    #[arg(long, value_parser = number::<u64>, help_heading = "Fire")]
    pub seed: Option<u64>,

    /// Fail with this status, as nvme-cli prints it: 0x281, or 0x4281 with Do Not Retry
    #[arg(long, value_parser = number::<u16>, help_heading = "Do one of")]
    pub status: Option<u16>,
    /// With --status, ask the host to wait for the first, second or third of the topology's retry_delays
    #[arg(long, value_name = "1|2|3", value_parser = number::<u8>, help_heading = "Do one of")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retry_delay: Option<u8>,
    /// With --status, let a copy finish the source ranges before this one (counted from 0)
    #[arg(long, value_name = "N", value_parser = number::<u8>, help_heading = "Do one of")]
    pub at_range: Option<u8>,
    /// Hold the command for this long, such as 800ms
    #[arg(long, value_name = "TIME", help_heading = "Do one of")]
    #[serde(deserialize_with = "json_text")]
    pub delay: Option<String>,
    /// Never complete the command; only Abort, queue deletion or a reset ends it
    #[arg(long, help_heading = "Do one of")]
    pub drop: bool,
    /// Stop the controller, with CSTS.CFS set
    #[arg(long, help_heading = "Do one of")]
    pub fatal: bool,
    /// Change the topology just before the command runs, such as "move 30 2"
    #[arg(long, value_name = "WORDS", help_heading = "Do one of")]
    pub change: Option<String>,
    /// Flip a bit of the guard, application-tag, reference-tag or storage-tag, as it is stored or given to the host
    #[arg(long, value_name = "FIELD", help_heading = "Do one of")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub corrupt: Option<String>,
    /// Replace bytes of the structure that the command returns, as buggy firmware would, such as "78=0100,516=00"
    #[arg(long, value_name = "OFFSET=HEX,...", help_heading = "Do one of")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub patch: Option<String>,
    /// Cut the power just before the command would run; once, unless --count or --probability says otherwise
    #[arg(long, help_heading = "Do one of")]
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub power_cut: bool,
    /// With --power-cut, which of the writes that are not durable survive: none, all or random (the default)
    #[arg(long, value_parser = keywords::keep, help_heading = "Do one of")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keep: Option<Keep>,
}
