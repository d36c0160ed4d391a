//! The registers, and what writing them starts: enable, shutdown and reset (Base §3.1.4, §3.5 to §3.7).

use super::Controller;
use crate::diagnostics::Check;
use crate::dma::Access;
use crate::options::DoorbellMode;
use crate::queue::{CqSpec, Halt, MAX_ENTRIES, SqSpec, cq_slot, sq_slot};
use crate::threads::lock;
use crate::wire::admin::Event;
use crate::wire::registers::*;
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
        let io = self.link.port().is_io();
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
                .with_fatal(self.link.fatal.load(Acquire) || self.link.memory_lost.load(Acquire))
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
        self.link.trace("register", || json!({"name": name(offset), "offset": offset, "value": value}));
        let registers = &mut self.registers;
        let ignore = |why: &str| {
            self.link.mistake(
                Check::BadRegisterAccess,
                &format!("a write to {} ({offset:#x}) was ignored: {why}", name(offset)),
            )
        };
        match offset {
            INTMS | INTMC => {
                registers.interrupt_mask =
                    if offset == INTMS { registers.interrupt_mask | value } else { registers.interrupt_mask & !value };
                self.link.interrupts.pin_masked.store(registers.interrupt_mask & 1 != 0, SeqCst);
                self.link.interrupts.withdraw_closed_pin();
                self.wake_lanes();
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
        if !self.link.port().is_io() {
            // With no I/O queues, their entry sizes are read-only.
            new = new.with_iosqes(0).with_iocqes(0);
        }
        if old.enable() && !new.enable() {
            self.reset();
            // The reset ends a shutdown too. Hosts often write back the SHN that they set earlier.
            new.set_shn(if old.shn() == 0 { new.shn() } else { 0 });
        }
        if old.enable() && new.enable() && (old.css(), old.mps(), old.ams()) != (new.css(), new.mps(), new.ams()) {
            self.link.mistake(
                Check::BadRegisterAccess,
                "CC.CSS, CC.MPS and CC.AMS cannot change while the controller is enabled",
            );
            new = new.with_css(old.css()).with_mps(old.mps()).with_ams(old.ams());
        }
        self.registers.cc = new;
        if new.enable() && !old.enable() {
            self.forget_shutdown();
            if let Err((check, cause)) = self.enable() {
                self.link.count(check, &cause);
                self.link.fail(format_args!("{cause} [{check}]"));
            }
        }
        if new.shn() != 0 && self.shutdown.status() == 0 {
            self.start_shutdown();
        }
    }

    fn enable(&mut self) -> Result<(), (Check, String)> {
        let Registers { cc, aqa, asq, acq, .. } = self.registers;
        // Linux never picks "admin only", so an administrative controller takes 000b as well.
        let sets = [Cc::CSS_NVM, if self.link.port().is_io() { Cc::CSS_ALL } else { Cc::CSS_ADMIN_ONLY }];
        let conditions = [
            (sets.contains(&cc.css()), "CC.CSS selects what CAP.CSS does not offer"),
            (cc.mps() == 0, "CC.MPS is not 0, and only 4 KiB pages are supported"),
            (cc.ams() == 0, "CC.AMS is not 0, and only round robin is supported"),
            (aqa.asqs() > 0 && aqa.acqs() > 0, "AQA gives an admin queue fewer than two entries"),
        ];
        if let Some((_, cause)) = conditions.iter().find(|it| !it.0) {
            return Err((Check::BadEnable, (*cause).into()));
        }
        let (sq_entries, cq_entries) = (u32::from(aqa.asqs()) + 1, u32::from(aqa.acqs()) + 1);
        for (name, base, bytes, access) in
            [("ASQ", asq, sq_entries * 64, Access::Read), ("ACQ", acq, cq_entries * 16, Access::Write)]
        {
            let reached = self.lane.bus.table.probe(base, bytes as usize, access);
            reached.map_err(|it| {
                (it.check.unwrap_or(Check::BadEnable), format!("the queue at {name} cannot be reached: {}", it.cause))
            })?;
        }
        if !self.bus_master {
            self.link.halt_reported[Halt::NoBusMaster as usize].store(self.halt().is_some(), Relaxed);
            self.link.mistake(
                Check::BusMasterOff,
                "the controller was enabled without Bus Master Enable, and hardware would stay silent",
            );
        }

        let link = &self.link;
        // Doorbells rung while disabled are ignored, and the host starts from clean logs.
        link.doorbells.reset();
        lock(&link.port().events).reset();
        [sq_slot(0), cq_slot(0)].into_iter().for_each(|slot| link.doorbells.set_live(slot, true));
        self.lane.add_cq(CqSpec { id: 0, base: acq, entries: cq_entries, vector: Some(0) });
        self.lane.add_sq(SqSpec { id: 0, base: asq, entries: sq_entries, cq: 0 });
        link.all_sets.store(cc.css() == Cc::CSS_ALL, Relaxed);
        self.state.features.publish(link);
        link.running.store(true, Release);
        if link.options.doorbells == DoorbellMode::Mapped {
            self.pollers.watch(link.index, true);
        }
        self.registers.ready = true;
        Ok(())
    }

    /// A doorbell write that came as a message.
    pub fn ring(&mut self, slot: usize, value: u32) {
        if !self.registers.ready {
            return;
        }
        if !self.link.doorbells.is_live(slot) {
            return self.stray_doorbell(slot);
        }
        self.link.doorbells.write(slot, value);
        if !slot.is_multiple_of(2) && self.link.interrupts.uses_pin() && self.link.interrupts.withdraw_pin() {
            self.wake_lanes();
        }
        if let Some(cq) = self.state.queues.cq_of_slot(slot) {
            self.pollers.wake(self.pollers.owner(self.link.index, cq));
        }
    }

    pub(super) fn stray_doorbell(&self, slot: usize) {
        self.link.doorbells.write(slot, 0);
        if self.state.queues.lingering.contains(&slot) {
            return;
        }
        let kind = if slot.is_multiple_of(2) { "submission" } else { "completion" };
        let cause = format!("the doorbell of {kind} queue {} was rung, and there is no such queue", slot / 2);
        self.link.bad_doorbell(Event::INVALID_DOORBELL_REGISTER, &cause);
    }
}
