//! Threads for work that may block. They start on demand and end when idle, so an idle server has none.

use super::lock;
use std::collections::VecDeque;
use std::sync::{Condvar, Mutex, PoisonError};
use std::time::Duration;

const LINGER: Duration = Duration::from_secs(2);

pub struct Pool {
    name: &'static str,
    most: usize,
    nice: i32,
    state: Mutex<State>,
    ready: Condvar,
}

struct State {
    jobs: VecDeque<Box<dyn FnOnce() + Send>>,
    threads: usize,
    idle: usize,
}

impl Pool {
    pub const fn new(name: &'static str, most: usize, nice: i32) -> Self {
        Self {
            name,
            most,
            nice,
            state: Mutex::new(State { jobs: VecDeque::new(), threads: 0, idle: 0 }),
            ready: Condvar::new(),
        }
    }

    pub fn run(&'static self, job: impl FnOnce() + Send + 'static) {
        let mut state = lock(&self.state);
        state.jobs.push_back(Box::new(job));
        if state.jobs.len() > state.idle
            && state.threads < self.most
            && super::spawn(self.name.into(), || self.work()).is_ok()
        {
            state.threads += 1;
        }
        // With no thread to be had, late is better than never.
        let stranded = if state.threads == 0 { state.jobs.pop_back() } else { None };
        drop(state);
        self.ready.notify_one();
        if let Some(job) = stranded {
            job();
        }
    }

    fn work(&self) {
        // On Linux this sets the calling thread's priority alone.
        let _ = rustix::process::nice(self.nice);
        let mut state = lock(&self.state);
        loop {
            state.idle += 1;
            state = self
                .ready
                .wait_timeout_while(state, LINGER, |it| it.jobs.is_empty())
                .unwrap_or_else(PoisonError::into_inner)
                .0;
            state.idle -= 1;
            let Some(job) = state.jobs.pop_front() else { break };
            drop(state);
            job();
            state = lock(&self.state);
        }
        state.threads -= 1;
    }
}
