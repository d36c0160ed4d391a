//! What can be told of a host only from several commands: two host checks about something that it
//! has *not* done, and a walk over every NSID.

use crate::device::diagnostics::Check;
use crate::device::subsystem::ControllerState;
use crate::spec::admin::Event;
use crate::util::threads::lock;
use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// How long a host has to clear a notice, or to read the header of a torn log again, unless it resets, shuts down or hangs up first.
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
pub struct SequenceChecks {
    /// By log page identifier.
    readings: BTreeMap<u8, Reading>,
    /// The inactive NSID that was identified last, and how many were in ascending order up to it.
    walk: (u32, u32),
}

impl SequenceChecks {
    /// Firmware such as OVMF identifies every NSID up to NN, several times over, which can take
    /// half a minute. The log says how to shorten that, once for each controller.
    pub fn identified_inactive(&mut self, controller: &ControllerState, nsid: u32, max_nsid: u32) {
        let (last, count) = self.walk;
        // OVMF asks about each twice in a row.
        if nsid == last {
            return;
        }
        self.walk = (nsid, if nsid > last { count + 1 } else { 1 });
        if self.walk.1 == LONG_WALK && !controller.walk_noticed.swap(true, Relaxed) {
            controller.reporter.log(
                log::Level::Warn,
                format_args!(
                    "the host is identifying every NSID up to {max_nsid}, as some firmware does; \
                     a lower max_nsid under [subsystem] makes that quicker"
                ),
            );
        }
    }

    /// A piece of a log with a change count was read. Reading the header starts afresh.
    pub fn log_read(&mut self, log: u8, with_header: bool, count: u64) {
        if with_header {
            self.readings.insert(log, Reading { count, torn: None });
        } else if let Some(reading) = self.readings.get_mut(&log).filter(|reading| reading.count != count) {
            reading.torn = Some(Instant::now());
        }
    }

    /// Lets the host off what it has yet to do.
    pub fn excuse(&mut self, controller: &ControllerState) {
        self.readings.clear();
        for posted in &mut lock(&controller.events).posted {
            posted.since = None;
        }
    }

    /// When the next check will be overdue.
    pub fn deadline(&self, controller: &ControllerState) -> Option<Instant> {
        let events = lock(&controller.events);
        let notices = events
            .posted
            .iter()
            .filter(|posted| posted.event.kind() == Event::NOTICE)
            .filter_map(|posted| posted.since);
        notices.chain(self.readings.values().filter_map(|reading| reading.torn)).min().map(|since| since + GRACE)
    }

    /// Raises the checks that are overdue at `now`. With no time given the host's time is up, and all are.
    pub fn raise_overdue(&mut self, controller: &ControllerState, now: Option<Instant>) {
        let overdue = |since: &mut Instant| now.is_none_or(|now| now >= *since + GRACE);
        self.readings.retain(|log, reading| {
            let torn = reading.torn.take_if(overdue).is_some();
            if torn {
                controller.reporter.mistake(
                    Check::TornLogRead,
                    &format!("log {log:02X}h changed while it was read in pieces, and its header was not read again"),
                );
            }
            !torn
        });
        for posted in lock(&controller.events).posted.iter_mut().filter(|posted| posted.event.kind() == Event::NOTICE) {
            if posted.since.take_if(overdue).is_some() {
                let (name, log) = (posted.event.name(), posted.event.log());
                controller.reporter.mistake(
                    Check::NoticeNotCleared,
                    &format!("notice {name} was not cleared by reading log {log:02X}h with RAE = 0"),
                );
            }
        }
    }
}
