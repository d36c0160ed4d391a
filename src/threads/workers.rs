//! Each controller's own worker threads, so that none waits in line behind another's work.

use super::Pool;
use std::sync::{Arc, LazyLock};

/// Each kind has its own threads, so that what is short never waits behind what is long.
#[derive(Clone, Copy)]
pub enum Work {
    /// No longer than one data transfer.
    Short,
    /// Waits for the disk, and cannot be cut short.
    Sync,
    /// Copies, clears or verifies a range of any length.
    Long,
    Program,
}

impl Work {
    /// For going over so many bytes of a namespace.
    pub fn for_bytes(bytes: u64) -> Self {
        if bytes <= 256 << 10 { Self::Short } else { Self::Long }
    }
}

pub struct Workers([Arc<Pool>; 4]);

impl Default for Workers {
    /// What can keep a processor busy for long has few threads and a low priority, as it competes
    /// with the polling threads and the guests.
    fn default() -> Self {
        Self([
            Pool::new("transfer", 32, 0),
            Pool::new("sync", 16, 0),
            Pool::new("long", 2, 10),
            Pool::new("program", 2, 10),
        ])
    }
}

impl Workers {
    pub fn pool(&self, work: Work) -> &Arc<Pool> {
        &self.0[work as usize]
    }

    pub fn purge(&self) {
        for pool in &self.0 {
            pool.purge();
        }
    }
}

/// Clears up after something that is gone. No command waits for this.
pub fn in_background(run: impl FnOnce() + Send + 'static) {
    static POOL: LazyLock<Arc<Pool>> = LazyLock::new(|| Pool::new("clearing-up", 64, 0));
    POOL.run(run);
}
