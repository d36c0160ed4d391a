//! The registers, and what writing them starts: enable, shutdown and reset (Base §3.1.4, §3.5 to §3.7).

use super::Controller;
use crate::device::connection::{Connection, Doorbell, Halt};
use crate::device::diagnostics::Check;
use crate::device::dma::Access;
use crate::device::options::DoorbellMode;
use crate::device::queue::{CompletionQueueSpec, MAX_ENTRIES, SubmissionQueueSpec};
use crate::spec::admin::Event;
use crate::spec::registers::*;
use crate::util::threads::lock;
use serde_json::json;
use std::sync::atomic::Ordering::*;

/// CAP.TO and CRTO, in units of 500 ms. A reset may have to wait for a slow disk.
const TIMEOUT: u8 = 20;

#[derive(Default)]
pub struct Registers {
    pub cc: Cc,
    ready: bool,
    interrupt_mask: u32,
    aqa: Aqa,
    asq: u64,
    acq: u64,
}

impl Registers {
    /// A controller reset keeps AQA, ASQ and ACQ.
    pub(super) fn reset(&mut self) {
        *self = Self { aqa: self.aqa, asq: self.asq, acq: self.acq, ..Self::default() };
    }
}

/// Writes one half of a queue's base address, whose low 12 bits are reserved.
fn set_half(register: &mut u64, offset: u64, value: u32) {
    let shift = offset % 8 * 8;
    *register = (*register & !(0xffff_ffff << shift) | u64::from(value) << shift) & !0xfff;
}

impl Controller {
    fn cap(&self) -> u64 {
        let io = self.connection.controller.is_io();
        let cap = Cap::new().with_mqes(MAX_ENTRIES as u16 - 1).with_cqr(true).with_timeout(TIMEOUT).with_crwms(true);
        cap.with_css_nvm(io).with_css_io_sets(io).with_css_admin_only(!io).into()
    }

    pub fn read_register(&self, offset: u64) -> u32 {
        let registers = &self.registers;
        let half = |value: u64| (value >> (offset % 8 * 8)) as u32;
        match offset {
            CAP | CAP_HIGH => half(self.cap()),
            VS => VERSION,
            INTMS | INTMC => registers.interrupt_mask,
            CC => registers.cc.into(),
            CSTS => Csts::new()
                .with_ready(registers.ready)
                .with_fatal(self.connection.run_state.is_fatal())
                .with_shst(self.shutdown.status())
                .into(),
            AQA => registers.aqa.into(),
            ASQ | ASQ_HIGH => half(registers.asq),
            ACQ | ACQ_HIGH => half(registers.acq),
            CRTO => TIMEOUT.into(),
            _ => 0,
        }
    }

    pub fn write_register(&mut self, offset: u64, value: u32) {
        self.connection
            .reporter()
            .trace("register", || json!({"name": name(offset), "offset": offset, "value": value}));
        let registers = &mut self.registers;
        let ignore = |why: &str| {
            self.connection.reporter().mistake(
                Check::BadRegisterAccess,
                &format!("a write to {} ({offset:#x}) was ignored: {why}", name(offset)),
            )
        };
        match offset {
            INTMS | INTMC => {
                registers.interrupt_mask =
                    if offset == INTMS { registers.interrupt_mask | value } else { registers.interrupt_mask & !value };
                self.connection.interrupts.pin_masked.store(registers.interrupt_mask & 1 != 0, SeqCst);
                self.connection.interrupts.withdraw_closed_pin();
                self.wake_queues();
            }
            CC => self.write_cc(Cc::from(value & Cc::WRITABLE)),
            // Its one writable bit, NSSRO, is never set.
            CSTS => {}
            NSSR if value != NSSR_MAGIC => {}
            NSSR => ignore("CAP.NSSRS is 0"),
            AQA..=ACQ_HIGH if registers.cc.enable() => ignore("the controller is enabled"),
            AQA => registers.aqa = Aqa::from(value & Aqa::WRITABLE),
            ASQ | ASQ_HIGH => set_half(&mut registers.asq, offset, value),
            ACQ | ACQ_HIGH => set_half(&mut registers.acq, offset, value),
            _ => ignore("it cannot be written"),
        }
    }

    fn write_cc(&mut self, mut new: Cc) {
        let old = self.registers.cc;
        if !self.connection.controller.is_io() {
            // With no I/O queues, their entry sizes are read-only.
            new = new.with_iosqes(0).with_iocqes(0);
        }
        if old.enable() && !new.enable() {
            self.reset();
            // The reset ends a shutdown too. Hosts often write back the SHN that they set earlier.
            new.set_shn(if old.shn() == 0 { new.shn() } else { 0 });
        }
        if old.enable() && new.enable() && (old.css(), old.mps(), old.ams()) != (new.css(), new.mps(), new.ams()) {
            self.connection.reporter().mistake(
                Check::BadRegisterAccess,
                "CC.CSS, CC.MPS and CC.AMS cannot change while the controller is enabled",
            );
            new = new.with_css(old.css()).with_mps(old.mps()).with_ams(old.ams());
        }
        self.registers.cc = new;
        if new.enable() && !old.enable() {
            self.forget_shutdown();
            if let Err((check, cause)) = self.enable() {
                self.connection.reporter().count(check, &cause);
                self.connection.run_state.fail(format_args!("{cause} [{check}]"));
            }
        }
        if new.shn() != 0 && self.shutdown.status() == 0 {
            self.start_shutdown();
        }
    }

    fn enable(&mut self) -> Result<(), (Check, String)> {
        let Registers { cc, aqa, asq, acq, .. } = self.registers;
        // Linux never picks "admin only", so an administrative controller takes 000b as well.
        let sets = [Cc::CSS_NVM, if self.connection.controller.is_io() { Cc::CSS_ALL } else { Cc::CSS_ADMIN_ONLY }];
        let conditions = [
            (sets.contains(&cc.css()), "CC.CSS selects what CAP.CSS does not offer"),
            (cc.mps() == 0, "CC.MPS is not 0, and only 4 KiB pages are supported"),
            (cc.ams() == 0, "CC.AMS is not 0, and only round robin is supported"),
            (aqa.asqs() > 0 && aqa.acqs() > 0, "AQA gives an admin queue fewer than two entries"),
        ];
        if let Some((_, cause)) = conditions.iter().find(|(holds, _)| !holds) {
            return Err((Check::BadEnable, (*cause).into()));
        }
        let (sq_entries, cq_entries) = (u32::from(aqa.asqs()) + 1, u32::from(aqa.acqs()) + 1);
        for (name, base, bytes, access) in
            [("ASQ", asq, sq_entries * 64, Access::Read), ("ACQ", acq, cq_entries * 16, Access::Write)]
        {
            if let Err(why) = self.admin_queue.bus.table.probe(base, bytes as usize, access) {
                let cause = format!("the queue at {name} cannot be reached: {}", why.cause);
                return Err((why.check.unwrap_or(Check::BadEnable), cause));
            }
        }
        if !self.bus_master {
            self.connection.run_state.set_halt_reported(Halt::NoBusMaster, self.halt().is_some());
            self.connection.reporter().mistake(
                Check::BusMasterOff,
                "the controller was enabled without Bus Master Enable, and hardware would stay silent",
            );
        }

        let connection = &self.connection;
        // Doorbells rung while disabled are ignored, and the host starts from clean logs.
        connection.doorbells.reset();
        lock(&connection.controller.events).reset();
        connection.doorbells.set_live(Doorbell::tail(0), true);
        connection.doorbells.set_live(Doorbell::head(0), true);
        self.admin_queue.add_cq(CompletionQueueSpec { id: 0, base: acq, entries: cq_entries, vector: Some(0) });
        self.admin_queue.add_sq(SubmissionQueueSpec { id: 0, base: asq, entries: sq_entries, cq: 0 });
        connection.features.all_sets.store(cc.css() == Cc::CSS_ALL, Relaxed);
        self.admin_state.features.publish(&connection.features, &connection.controller);
        connection.controller.is_up.store(true, SeqCst);
        connection.run_state.set_running(true);
        if connection.options.doorbells == DoorbellMode::Mapped {
            self.io_queues.watch_admin_doorbells(true);
        }
        self.registers.ready = true;
        Ok(())
    }

    /// A doorbell write that came as a message.
    pub fn ring(&mut self, doorbell: Doorbell, value: u32) {
        let Connection { doorbells, interrupts, .. } = &*self.connection;
        if !self.registers.ready {
            return;
        }
        if !doorbells.is_live(doorbell) {
            return self.stray_doorbell(doorbell);
        }
        doorbells.write(doorbell, value);
        if !doorbell.is_tail() && interrupts.uses_pin() && interrupts.withdraw_pin() {
            self.wake_queues();
        }
        self.io_queues.wake_for(doorbell);
    }

    pub(super) fn stray_doorbell(&self, doorbell: Doorbell) {
        self.connection.doorbells.write(doorbell, 0);
        if !self.io_queues.lingers(doorbell) {
            let cause = format!("the doorbell of {doorbell} was rung, and there is no such queue");
            self.connection.controller.bad_doorbell(Event::INVALID_DOORBELL_REGISTER, &cause);
        }
    }
}
