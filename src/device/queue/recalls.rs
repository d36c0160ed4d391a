//! A queue set's part in a recall: it ends the commands that are meant, or holds the recall until they have ended.

use super::QueueSet;
use super::pending::Wait;
use crate::device::subsystem::Recall;
use crate::util::cache;
use std::sync::Arc;
use std::time::Instant;

impl QueueSet {
    #[inline]
    pub fn has_recalls(&self) -> bool {
        self.mailbox.has_any() || !self.pending.answered.is_empty()
    }

    /// Takes up the recalls that have come, and lets go of those whose commands have ended. Inquiries come by
    /// the same mailbox.
    #[cold]
    pub fn answer_recalls(&mut self) {
        let (recalls, inquiries) = self.mailbox.take();
        for recall in &recalls {
            self.recall(recall);
        }
        // Whoever waits may count on the completions having been posted, and on the writes being visible.
        self.publish(Instant::now());
        cache::fence();
        self.pending.answered.clear();
        for inquiry in inquiries {
            inquiry.answer(self.outstanding());
        }
    }

    fn recall(&mut self, recall: &Arc<Recall>) {
        let is_meant = |nsid: u32| recall.namespaces.binary_search(&nsid).is_ok();
        let keys: Vec<usize> = self.pending.commands.iter().map(|(key, _)| key).collect();
        for key in keys {
            // The second command of a pair ends with the first.
            let Some((request, wait)) = self.pending.commands.get_mut(key) else { continue };
            let uses_one = is_meant(request.command.nsid())
                || matches!(wait, Wait::Running(running) if running.needs.iter().any(|need| is_meant(need.nsid)));
            if !uses_one || !recall.picks(request.is_admin(), matches!(wait, Wait::Running(_)), &request.command) {
                continue;
            }
            match (wait, recall.refusal()) {
                (Wait::Running(running), refusal) => {
                    running.recalls.retain(|recall| recall.is_awaited());
                    running.recalls.push(recall.clone());
                    if refusal.is_some() {
                        running.stopped = refusal;
                        running.cancel();
                    }
                }
                (Wait::Until(..) | Wait::Reply(..) | Wait::Forever(_), Some(refusal)) => {
                    if let Some((request, _)) = self.unpark(key) {
                        self.complete(&request, Err(refusal));
                    }
                }
                _ => {}
            }
        }
        self.connection.controller.workers.purge();
    }
}
