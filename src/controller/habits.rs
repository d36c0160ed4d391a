//! The two host checks that are about something *not* done, and so can only be judged later.

use super::Link;
use crate::diagnostics::Check;
use crate::threads::lock;
use crate::wire::admin::Event;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

/// How long a host has to do it, unless it resets, shuts down or hangs up first.
const GRACE: Duration = Duration::from_secs(5);

/// A reachability log that is being read in pieces.
struct Reading {
    /// The change count when its header was last read.
    count: u64,
    /// When a piece of a newer page was last read.
    torn: Option<Instant>,
}

/// By log page identifier.
#[derive(Default)]
pub struct Habits(BTreeMap<u8, Reading>);

impl Habits {
    pub fn log_read(&mut self, log: u8, with_header: bool, count: u64) {
        if with_header {
            self.0.insert(log, Reading { count, torn: None });
        } else if let Some(reading) = self.0.get_mut(&log).filter(|it| it.count != count) {
            reading.torn = Some(Instant::now());
        }
    }

    pub(super) fn deadline(&self, link: &Link) -> Option<Instant> {
        let events = lock(&link.port().events);
        let notices = events.posted.iter().filter(|it| it.event.kind() == Event::NOTICE).filter_map(|it| it.since);
        notices.chain(self.0.values().filter_map(|it| it.torn)).min().map(|it| it + GRACE)
    }

    /// Raises what is overdue at `now`; with none, the host's time is up.
    pub(super) fn settle(&mut self, link: &Link, now: Option<Instant>) {
        let overdue = |since: &mut Instant| now.is_none_or(|now| now >= *since + GRACE);
        self.0.retain(|log, reading| {
            let torn = reading.torn.take_if(overdue).is_some();
            if torn {
                link.mistake(
                    Check::TornLogRead,
                    &format!("log {log:02X}h changed while it was read in pieces, and its header was not read again"),
                );
            }
            !torn
        });
        for posted in lock(&link.port().events).posted.iter_mut().filter(|it| it.event.kind() == Event::NOTICE) {
            if posted.since.take_if(overdue).is_some() {
                let (name, log) = (posted.event.name(), posted.event.log());
                link.mistake(
                    Check::NoticeNotCleared,
                    &format!("notice {name} was not cleared by reading log {log:02X}h with RAE = 0"),
                );
            }
        }
    }
}
