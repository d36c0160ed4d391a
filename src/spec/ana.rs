//! Asymmetric Namespace Access (Base §8.1.1). Its log is laid out as the reachability logs are, with a group's state
//! where those have an association's characteristics.

use super::Status;
use super::status::{ASYMMETRIC_ACCESS_INACCESSIBLE, ASYMMETRIC_ACCESS_PERSISTENT_LOSS, ASYMMETRIC_ACCESS_TRANSITION};

/// Of a group, as one controller sees it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum State {
    #[default]
    Optimized = 0x1,
    NonOptimized = 0x2,
    Inaccessible = 0x3,
    PersistentLoss = 0x4,
    Change = 0xf,
}

impl State {
    pub const ALL: [Self; 5] =
        [Self::Optimized, Self::NonOptimized, Self::Inaccessible, Self::PersistentLoss, Self::Change];

    pub fn name(self) -> &'static str {
        match self {
            Self::Optimized => "optimized",
            Self::NonOptimized => "non-optimized",
            Self::Inaccessible => "inaccessible",
            Self::PersistentLoss => "persistent-loss",
            Self::Change => "change",
        }
    }

    /// What a command gets in this state, unless it may run.
    pub fn status(self) -> Option<Status> {
        match self {
            Self::Optimized | Self::NonOptimized => None,
            Self::Inaccessible => Some(ASYMMETRIC_ACCESS_INACCESSIBLE),
            Self::PersistentLoss => Some(ASYMMETRIC_ACCESS_PERSISTENT_LOSS),
            Self::Change => Some(ASYMMETRIC_ACCESS_TRANSITION),
        }
    }

    /// Whether NUSE and NVMCAP read as 0.
    pub fn hides_capacity(self) -> bool {
        matches!(self, Self::Inaccessible | Self::PersistentLoss)
    }
}
