//! Asks the threads that run commands what they have not completed.
//!
//! Only its own thread may look at a queue, so the question goes by its mailbox. No record is kept meanwhile, and a
//! command pays nothing for it.

use super::{Origin, Subsystem};
use crossbeam_channel::{RecvTimeoutError, Sender, bounded};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

/// How long all threads together have to answer.
const PATIENCE: Duration = Duration::from_secs(1);

/// What one controller owes its host, and what its host has yet to take. Only queues that hold something are listed.
#[derive(Default)]
pub struct Outstanding {
    /// No more than [`Self::MOST_LISTED`].
    pub commands: Vec<OutstandingCommand>,
    /// How many there are, listed or not. Event requests are not among them.
    pub count: usize,
    pub event_requests: usize,
    pub submissions: Vec<Submissions>,
    pub completions: Vec<Completions>,
    /// Whether the thread of the admin queue, or one that polls I/O queues, gave no answer in time.
    pub admin_is_stuck: bool,
    pub io_is_stuck: bool,
}

/// A command that has been fetched, and has not completed.
pub struct OutstandingCommand {
    pub sq: u16,
    pub cid: u16,
    pub opcode: u8,
    pub name: Option<&'static str>,
    pub nsid: u32,
    /// One word for programs, and `cause` for people.
    pub state: &'static str,
    pub cause: String,
    pub fault: Option<u64>,
}

pub struct Submissions {
    pub sq: u16,
    pub unfetched: u32,
    /// None if they are only waiting for their turn.
    pub cause: Option<&'static str>,
}

pub struct Completions {
    pub cq: u16,
    pub unconsumed: u32,
    /// Those that could not be written to the queue yet.
    pub unposted: usize,
}

/// The question to one thread.
pub struct Inquiry {
    answer: Sender<Outstanding>,
    waiter: Weak<()>,
}

impl Inquiry {
    pub fn is_awaited(&self) -> bool {
        self.waiter.strong_count() > 0
    }

    pub fn answer(self, outstanding: Outstanding) {
        // Whoever asked may have given up.
        let _ = self.answer.send(outstanding);
    }
}

impl Outstanding {
    pub const MOST_LISTED: usize = 256;

    fn add(&mut self, part: Self) {
        self.count += part.count;
        self.event_requests += part.event_requests;
        self.commands.extend(part.commands);
        self.commands.sort_by_key(|command| (command.sq, command.cid));
        self.commands.truncate(Self::MOST_LISTED);
        self.submissions.extend(part.submissions);
        self.submissions.sort_by_key(|queue| queue.sq);
        self.completions.extend(part.completions);
        self.completions.sort_by_key(|queue| queue.cq);
    }
}

impl Subsystem {
    /// One for each controller. A guest asks on the thread of an admin queue, which would wait for itself or for
    /// another that is asking too. So it hears only of I/O queues.
    pub fn outstanding(&self, origin: Origin) -> Vec<Outstanding> {
        let (deadline, waiting, mut asked) = (Instant::now() + PATIENCE, Arc::new(()), Vec::new());
        for controller in &self.controllers {
            for mailbox in controller.mailboxes() {
                let is_admin = mailbox.wakes(&controller.waker);
                if !is_admin || origin == Origin::Host {
                    let (answer, answers) = bounded(1);
                    mailbox.inquire(Inquiry { answer, waiter: Arc::downgrade(&waiting) });
                    asked.push((controller.index, is_admin, answers));
                }
            }
        }
        let mut all: Vec<_> = self.controllers.iter().map(|_| Outstanding::default()).collect();
        for (index, is_admin, answers) in asked {
            match answers.recv_deadline(deadline) {
                Ok(part) => all[index].add(part),
                Err(RecvTimeoutError::Timeout) if is_admin => all[index].admin_is_stuck = true,
                Err(RecvTimeoutError::Timeout) => all[index].io_is_stuck = true,
                // The client has gone, and its queues with it.
                Err(RecvTimeoutError::Disconnected) => {}
            }
        }
        all
    }
}
