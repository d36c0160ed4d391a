//! Threads for work that may block. They start on demand and end when idle, so an idle server has none.

use super::lock;
use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Duration;

const LINGER: Duration = Duration::from_secs(2);

pub struct Pool {
    name: &'static str,
    most: usize,
    nice: i32,
    state: Mutex<State>,
    ready: Condvar,
}

#[derive(Default)]
struct State {
    tasks: VecDeque<Task>,
    threads: usize,
    idle: usize,
}

struct Task {
    cancel: Option<Arc<AtomicBool>>,
    run: Box<dyn FnOnce() + Send>,
}

impl Pool {
    pub fn new(name: &'static str, most: usize, nice: i32) -> Arc<Self> {
        Arc::new(Self { name, most, nice, state: Mutex::default(), ready: Condvar::new() })
    }

    /// With no thread to be had, the caller's own runs it: late is better than never.
    pub fn run(self: &Arc<Self>, run: impl FnOnce() + Send + 'static) {
        if let Err(task) = self.push(Task { cancel: None, run: Box::new(run) }) {
            (task.run)();
        }
    }

    /// Says whether there was a thread for it. Once `cancel` is set, `run` must return without waiting
    /// for anything, as [`Self::purge`] may call it.
    #[must_use]
    pub fn try_run(self: &Arc<Self>, cancel: Arc<AtomicBool>, run: impl FnOnce() + Send + 'static) -> bool {
        self.push(Task { cancel: Some(cancel), run: Box::new(run) }).is_ok()
    }

    fn push(self: &Arc<Self>, task: Task) -> Result<(), Task> {
        let mut state = lock(&self.state);
        if state.tasks.len() >= state.idle && state.threads < self.most {
            let pool = self.clone();
            state.threads += usize::from(super::spawn(self.name.into(), move || pool.work()).is_ok());
        }
        if state.threads == 0 {
            return Err(task);
        }
        state.tasks.push_back(task);
        drop(state);
        self.ready.notify_one();
        Ok(())
    }

    /// Ends the cancelled tasks that have not started, so that they wait behind no others.
    pub fn purge(&self) {
        let mut state = lock(&self.state);
        let is_cancelled = |task: &Task| task.cancel.as_ref().is_some_and(|cancel| cancel.load(Relaxed));
        let (cancelled, kept): (VecDeque<_>, _) = std::mem::take(&mut state.tasks).into_iter().partition(is_cancelled);
        state.tasks = kept;
        drop(state);
        for task in cancelled {
            (task.run)();
        }
    }

    fn work(&self) {
        super::lower_priority(self.nice);
        let mut state = lock(&self.state);
        loop {
            state.idle += 1;
            state = self
                .ready
                .wait_timeout_while(state, LINGER, |state| state.tasks.is_empty())
                .unwrap_or_else(PoisonError::into_inner)
                .0;
            state.idle -= 1;
            let Some(task) = state.tasks.pop_front() else { break };
            drop(state);
            (task.run)();
            state = lock(&self.state);
        }
        state.threads -= 1;
    }
}
