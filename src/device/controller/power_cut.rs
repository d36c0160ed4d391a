//! A controller's part in a power cut, and what SMART counts of the loss of power.

use super::{Controller, Shutdown};
use crate::device::connection::Connection;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

impl Controller {
    /// Comes before the reset, which forgets a shutdown. Gives the number of the cut, if there has been one.
    pub(super) fn notice_cut(&mut self) -> Option<u32> {
        let Connection { controller: state, subsystem, options, .. } = &*self.connection;
        let cuts = subsystem.supply.cuts();
        if state.cuts.load(SeqCst) == cuts {
            return None;
        }
        // Whoever boots the guest again says so itself.
        if let Some(cut) = subsystem.supply.last().filter(|_| !options.cuts_stop_guests) {
            state.reporter.log(log::Level::Warn, format_args!("the power was cut, with {cut}"));
        }
        state.health.unsafe_shutdowns.fetch_add((!matches!(self.shutdown, Shutdown::Complete)).into(), Relaxed);
        state.health.power_cycles.fetch_add(1, Relaxed);
        state.health.is_cycle_unused.store(true, SeqCst);
        Some(cuts)
    }

    /// After the reset. The cut goes on once every controller has come this far.
    pub(super) fn finish_cut(&mut self, number: u32) {
        if let Some(buffer) = &self.buffer {
            buffer.clear(0..buffer.size());
        }
        self.has_lost_its_host = self.connection.options.cuts_stop_guests;
        self.connection.controller.cuts.store(number, SeqCst);
    }
}
