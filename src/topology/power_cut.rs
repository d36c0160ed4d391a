//! What a power cut is asked to be: by `ctl`, the control protocol or a fault rule.

use super::keywords;
use crate::util::value::number;
use serde::{Deserialize, Serialize};
use std::fmt;

#[derive(Clone, Copy, Debug, Default, PartialEq, clap::Args, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct PowerCut {
    /// Which of the writes that are not durable survive: none, all or random
    #[arg(long, value_parser = keywords::keep, default_value = "random")]
    pub keep: Keep,
    /// Seeds --keep random; the same seed keeps the same of the same writes [default: a new one, which is printed]
    #[arg(long, value_name = "N", value_parser = number::<u64>)]
    pub seed: Option<u64>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Keep {
    None,
    All,
    #[default]
    Random,
}

/// As the flags that would make it again.
impl fmt::Display for PowerCut {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "--keep {}", format!("{:?}", self.keep).to_lowercase())?;
        self.seed.map_or(Ok(()), |seed| write!(f, " --seed {seed}"))
    }
}
