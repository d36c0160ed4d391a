//! Threads for work that may block. They start on demand and end when idle, so an idle server has none.

use super::{Gate, lock};
use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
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
    /// Those whose gates are closed, by a number of their own. One thread stays for as long as there are any.
    gated: BTreeMap<u64, Task>,
    last_gated: u64,
    threads: usize,
    busy: usize,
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

    /// As [`Self::try_run`], once the gate opens. No thread is taken up meanwhile.
    #[must_use]
    pub fn try_run_after(
        self: &Arc<Self>,
        gate: Gate,
        cancel: Arc<AtomicBool>,
        run: impl FnOnce() + Send + 'static,
    ) -> bool {
        let mut state = lock(&self.state);
        if state.threads == 0 && !self.add_thread(&mut state) {
            return false;
        }
        state.last_gated += 1;
        let (number, pool) = (state.last_gated, self.clone());
        state.gated.insert(number, Task { cancel: Some(cancel), run: Box::new(run) });
        drop(state);
        gate.when_open(move || {
            let mut state = lock(&pool.state);
            if let Some(task) = state.gated.remove(&number) {
                pool.enqueue(state, task);
            }
        });
        true
    }

    fn add_thread(self: &Arc<Self>, state: &mut State) -> bool {
        let pool = self.clone();
        let is_started = super::spawn(self.name.into(), move || pool.work()).is_ok();
        state.threads += usize::from(is_started);
        is_started
    }

    fn push(self: &Arc<Self>, task: Task) -> Result<(), Task> {
        let mut state = lock(&self.state);
        if state.threads == 0 && !self.add_thread(&mut state) {
            return Err(task);
        }
        self.enqueue(state, task);
        Ok(())
    }

    fn enqueue(self: &Arc<Self>, mut state: MutexGuard<State>, task: Task) {
        if state.tasks.len() >= state.threads - state.busy && state.threads < self.most {
            self.add_thread(&mut state);
        }
        state.tasks.push_back(task);
        drop(state);
        self.ready.notify_one();
    }

    /// Ends the cancelled tasks that have not started, so that they wait behind no others.
    pub fn purge(&self) {
        let mut state = lock(&self.state);
        let is_cancelled = |task: &Task| task.cancel.as_ref().is_some_and(|cancel| cancel.load(Relaxed));
        let (mut cancelled, kept): (VecDeque<_>, _) =
            std::mem::take(&mut state.tasks).into_iter().partition(is_cancelled);
        state.tasks = kept;
        cancelled.extend(state.gated.extract_if(.., |_, task| is_cancelled(task)).map(|(_, task)| task));
        drop(state);
        for task in cancelled {
            (task.run)();
        }
    }

    fn work(&self) {
        super::lower_priority(self.nice);
        let mut state = lock(&self.state);
        loop {
            state = self
                .ready
                .wait_timeout_while(state, LINGER, |state| state.tasks.is_empty())
                .unwrap_or_else(PoisonError::into_inner)
                .0;
            let task = match state.tasks.pop_front() {
                Some(task) => task,
                None if state.threads == 1 && !state.gated.is_empty() => continue,
                None => break,
            };
            state.busy += 1;
            drop(state);
            (task.run)();
            state = lock(&self.state);
            state.busy -= 1;
        }
        state.threads -= 1;
    }
}
