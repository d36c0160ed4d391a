//! Keeps every lane's copy of the DMA table in step with the client.

use super::Controller;
use crate::dma::Mapping;
use crate::queue::Stake;

impl Controller {
    pub fn map(&mut self, mapping: Mapping) {
        self.lane.bus.table.insert(mapping.clone());
        self.pollers.on_all(self.link.index, move |lane, _| lane.bus.table.insert(mapping.clone()));
    }

    /// Returns only when nothing can touch the range any more.
    pub fn unmap(&mut self, first: u64, last: u64) {
        // These outlast the lanes' copies, so that it is this thread that waits for `munmap`.
        let removed = self.lane.bus.table.remove(first, last);
        if !removed.is_empty() {
            self.pollers.on_all(self.link.index, move |lane, ack| {
                lane.bus.table.remove(first, last);
                lane.wait_for_running(Stake::GuestMemory, ack);
            });
        }
    }
}
