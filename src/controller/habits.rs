//! What can be told only from several commands: two host checks about something *not* done, and a
//! walk over every NSID.

use super::Link;
use crate::diagnostics::Check;
use crate::threads::lock;
use crate::wire::admin::Event;
use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// How long a host has to do it, unless it resets, shuts down or hangs up first.
const GRACE: Duration = Duration::from_secs(5);
/// So many inactive NSIDs, identified in ascending order, are taken for a walk over all of them.
const LONG_WALK: u32 = 128;

/// A reachability log that is being read in pieces.
struct Reading {
    /// The change count when its header was last read.
    count: u64,
    /// When a piece of a newer page was last read.
    torn: Option<Instant>,
}

#[derive(Default)]
pub struct Habits {
    /// By log page identifier.
    readings: BTreeMap<u8, Reading>,
    /// The inactive NSID that was identified last, and how many were in ascending order up to it.
    walk: (u32, u32),
}

impl Habits {
    /// Firmware such as OVMF identifies every NSID up to NN, several times over, which can take
    /// half a minute. The log says how to shorten that, once for each controller.
    pub fn identified_inactive(&mut self, link: &Link, nsid: u32) {
        let (last, count) = self.walk;
        // OVMF asks about each twice in a row.
        if nsid == last {
            return;
        }
        self.walk = (nsid, if nsid > last { count + 1 } else { 1 });
        if self.walk.1 == LONG_WALK && !link.port().walk_noticed.swap(true, Relaxed) {
            let most = link.subsystem.settings.max_nsid;
            link.port().log.log(
                log::Level::Warn,
                format_args!(
                    "the host is identifying every NSID up to {most}, as some firmware does; \
                     a lower max_nsid under [subsystem] makes that quicker"
                ),
            );
        }
    }

    pub fn log_read(&mut self, log: u8, with_header: bool, count: u64) {
        if with_header {
            self.readings.insert(log, Reading { count, torn: None });
        } else if let Some(reading) = self.readings.get_mut(&log).filter(|it| it.count != count) {
            reading.torn = Some(Instant::now());
        }
    }

    pub(super) fn deadline(&self, link: &Link) -> Option<Instant> {
        let events = lock(&link.port().events);
        let notices = events.posted.iter().filter(|it| it.event.kind() == Event::NOTICE).filter_map(|it| it.since);
        notices.chain(self.readings.values().filter_map(|it| it.torn)).min().map(|it| it + GRACE)
    }

    /// Raises what is overdue at `now`; with none, the host's time is up.
    pub(super) fn settle(&mut self, link: &Link, now: Option<Instant>) {
        let overdue = |since: &mut Instant| now.is_none_or(|now| now >= *since + GRACE);
        self.readings.retain(|log, reading| {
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
