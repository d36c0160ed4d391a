//! The controller thread's pass over the admin queue and the waiting events.

use super::Controller;
use crate::admin;
use crate::threads::lock;
use serde_json::json;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

/// Admin commands run before the socket is looked at again.
const BURST: usize = 32;

impl Controller {
    /// Says whether anything happened.
    pub fn poll(&mut self) -> bool {
        let (now, mut progress) = (Instant::now(), false);
        self.link.doorbells.admin_seen.store(self.link.doorbells.admin(), Relaxed);
        if self.lane.takes_commands()
            && let Some(slot) = self.link.doorbells.stray()
        {
            self.stray_doorbell(slot);
            progress = true;
        }
        for _ in 0..BURST {
            let Some(request) = self.lane.next_admin(now, &mut progress) else { break };
            if !std::mem::replace(&mut self.state.has_run, true) && request.command.0 == [0; 16] {
                // QEMU sends a descriptor even for private RAM, and we then read a file that nobody writes.
                let cause =
                    "the first admin command is all zeros: guest RAM is probably not shared (QEMU needs share=on)";
                self.link.port().log.log(log::Level::Error, format_args!("{cause}"));
            }
            let step = admin::execute(self, &request.command);
            self.lane.settle(&request, step);
            // An event that the command caused follows its completion.
            self.post_events();
        }
        self.post_events();
        self.habits.settle(&self.link, Some(now));
        progress |= self.lane.publish(now);
        self.lane.look_for_trouble(now);
        self.advance_shutdown();
        progress
    }

    fn post_events(&mut self) {
        let link = self.link.clone();
        let mut events = lock(&link.port().events);
        while self.lane.takes_commands()
            && self.lane.event_requests() > 0
            && let Some(event) = events.post()
        {
            link.trace("event", || json!({"name": event.name(), "result": event.0}));
            self.lane.post_event(event.0);
        }
        while let Some((posted, held)) = events.new_blockage() {
            let (held, log, posted) = (held.name(), posted.log(), posted.name());
            link.port().log.log(
                log::Level::Warn,
                format_args!(
                    "event {held} is held up until the host clears {posted} by reading log {log:02X}h with RAE = 0"
                ),
            );
        }
    }

    /// When [`Self::poll`] is needed although nothing has woken the thread.
    pub fn deadline(&mut self, now: Instant) -> Option<Instant> {
        let shadow_moved = (!self.lane.arm()).then_some(now);
        let shutdown = self.shutdown.patience().map(|patience| now + patience);
        [shadow_moved, shutdown, self.lane.deadline(now), self.habits.deadline(&self.link)].into_iter().flatten().min()
    }
}
