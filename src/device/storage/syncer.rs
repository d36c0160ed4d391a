//! The one way in which an image is synced.
//!
//! Linux reports a failed write-back once to each open file and then forgets the data, so a later
//! sync would succeed and vouch for what is gone. Syncs therefore take turns, on a descriptor that
//! is used for nothing else: no other call can swallow the report, and no sync can overtake it.

use super::StoreError;
use crate::device::diagnostics::Limiter;
use crate::util::threads::lock;
use std::fs::File;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::*};
use std::sync::{Arc, Mutex};

type Prelude = Arc<dyn Fn() -> Result<(), StoreError> + Send + Sync>;

pub struct Syncer {
    log: Limiter,
    /// How many syncs have begun.
    begun: AtomicU64,
    state: Mutex<State>,
    /// A bit for each controller that has written to the image.
    writers: AtomicU64,
    finished: AtomicBool,
    prelude: Mutex<Option<Prelude>>,
}

struct State {
    /// The image, and the file that goes with it. Empty once it is no longer served, and has had its last sync.
    files: Vec<File>,
    /// The number of the last sync that ended.
    ended: u64,
    failure: Option<String>,
}

impl Syncer {
    pub(super) fn new(file: File, path: &Path) -> Self {
        Self {
            log: Limiter::new(&path.display().to_string()),
            begun: 0.into(),
            state: Mutex::new(State { files: vec![file], ended: 0, failure: None }),
            writers: 0.into(),
            finished: false.into(),
            prelude: Mutex::default(),
        }
    }

    /// From now on, every sync is of this file too.
    pub(super) fn add(&self, file: File) {
        lock(&self.state).files.push(file);
    }

    /// From now on every sync starts with this, which writes out what is still only in our memory.
    pub fn begin_with(&self, prelude: impl Fn() -> Result<(), StoreError> + Send + Sync + 'static) {
        *lock(&self.prelude) = Some(Arc::new(prelude));
    }

    /// Succeeds only if every write that has returned is on the disk. Those who wait together share one sync.
    pub fn sync(&self) -> Result<(), StoreError> {
        let prelude = lock(&self.prelude).clone();
        let prepared = prelude.map_or(Ok(()), |prelude| prelude());
        self.sync_files().and(prepared)
    }

    fn sync_files(&self) -> Result<(), StoreError> {
        let too_early = self.begun.load(SeqCst);
        let mut state = lock(&self.state);
        if let Some(failure) = &state.failure {
            return Err(StoreError::Lost(failure.clone()));
        }
        if state.ended > too_early {
            return Ok(());
        }
        let number = self.begun.fetch_add(1, SeqCst) + 1;
        let outcome = state.files.iter().try_for_each(File::sync_data);
        state.ended = number;
        outcome.map_err(|error| {
            let consequence = "so written data may be lost, and every later sync will fail too";
            self.log.log(log::Level::Error, format_args!("a sync failed, {consequence}: {error}"));
            state.failure = Some(error.to_string());
            StoreError::Writing(error)
        })
    }

    /// Syncs an image that nothing can write to any more, and lets go of it.
    pub(super) fn finish(&self) {
        let synced = self.writers.load(SeqCst) == 0 || self.sync().is_ok();
        lock(&self.state).files.clear();
        self.finished.store(synced, Release);
    }

    /// Whether the image is no longer served, and all that was written to it is on the disk.
    pub fn is_finished(&self) -> bool {
        self.finished.load(Acquire)
    }

    /// Says whether this is the controller's first write.
    #[inline]
    pub fn add_writer(&self, controller: usize) -> bool {
        let bit = 1 << controller;
        self.writers.load(Acquire) & bit == 0 && self.writers.fetch_or(bit, SeqCst) & bit == 0
    }
}
