//! The registers, and what writing them starts: enable, shutdown and reset (Base §3.1.4, §3.5 to §3.7).

use super::Controller;
use crate::device::connection::{Connection, Doorbell, Halt};
use crate::device::diagnostics::Check;
use crate::device::dma::{Access, Ring};
use crate::device::options::DoorbellMode;
use crate::device::queue::{CompletionQueueSpec, MAX_ENTRIES, SubmissionQueueSpec};
use crate::spec::PAGE;
use crate::spec::admin::Event;
use crate::spec::mi::controller_status as status;
use crate::spec::registers::*;
use crate::topology::Capability;
use crate::util::threads::lock;
use crate::util::when;
use serde_json::json;
use std::sync::atomic::Ordering::*;

/// CAP.TO and CRTO, in units of 500 ms. A reset may have to wait for a slow disk.
const TIMEOUT: u8 = 20;

#[derive(Default)]
pub struct Registers {
    pub cc: Cc,
    ready: bool,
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

/// A register of 64 bits, after a write to the half at that offset.
fn with_half(register: u64, offset: u64, value: u32) -> u64 {
    let shift = offset % 8 * 8;
    register & !(0xffff_ffff << shift) | u64::from(value) << shift
}

impl Controller {
    fn cap(&self) -> Cap {
        let (io, settings) = (self.connection.controller.is_io(), &self.connection.subsystem.settings);
        Cap::new()
            .with_mqes(MAX_ENTRIES as u16 - 1)
            .with_cqr(!settings.has(Capability::NoncontiguousQueues))
            .with_timeout(TIMEOUT)
            .with_nssrs(settings.has(Capability::SubsystemReset))
            .with_css_nvm(io)
            .with_css_io_sets(io)
            .with_css_admin_only(!io)
            .with_mpsmax((settings.hardware.max_page / PAGE as u64).ilog2() as u8)
            .with_cmbs(self.buffer.is_some())
            .with_crwms(true)
    }

    pub fn read_register(&self, offset: u64) -> u32 {
        let registers = &self.registers;
        let half = |value: u64| (value >> (offset % 8 * 8)) as u32;
        match offset {
            CAP | CAP_HIGH => half(self.cap().into()),
            VS => self.connection.subsystem.settings.hardware.version,
            INTMS | INTMC => self.connection.interrupts.mask.load(SeqCst),
            CC => registers.cc.into(),
            CSTS => Csts::new()
                .with_ready(registers.ready)
                .with_fatal(self.connection.run_state.is_fatal())
                .with_shst(self.shutdown.status())
                .with_nssro(self.connection.controller.reports_subsystem_reset.load(SeqCst))
                .with_paused(registers.ready && self.connection.subsystem.is_paused())
                .into(),
            AQA => registers.aqa.into(),
            ASQ | ASQ_HIGH => half(registers.asq),
            ACQ | ACQ_HIGH => half(registers.acq),
            CRTO => TIMEOUT.into(),
            _ => self.buffer.as_ref().map_or(0, |buffer| buffer.read_register(offset)),
        }
    }

    /// Tells a management endpoint, after a change to CC or CSTS.
    pub(super) fn report_registers(&self) {
        let bits = when(self.registers.ready, status::READY)
            | when(self.registers.cc.enable(), status::ENABLED)
            | u16::from(self.shutdown.status()) << status::SHUTDOWN.trailing_zeros();
        // Held first, as a polling thread may be about to report a failure.
        let mut health_status = lock(&self.connection.controller.health_status);
        health_status.set_registers(bits | when(self.connection.run_state.is_fatal(), status::FATAL));
    }

    fn trace_write(&self, offset: u64, value: u32) {
        self.connection
            .reporter()
            .trace("register", || json!({"name": name(offset), "offset": offset, "value": value}));
    }

    /// Both halves of CMBMSC at once, so that the buffer is never at a mixture of two addresses.
    pub fn write_buffer_control(&mut self, value: u64) {
        self.trace_write(CMBMSC, value as u32);
        self.trace_write(CMBMSC_HIGH, (value >> 32) as u32);
        self.place_buffer(value);
    }

    pub fn write_register(&mut self, offset: u64, value: u32) {
        self.trace_write(offset, value);
        let (cap, mask) = (self.cap(), self.connection.interrupts.mask.load(SeqCst));
        let registers = &mut self.registers;
        let ignore = |why: &str| {
            self.connection.reporter().mistake(
                Check::BadRegisterAccess,
                &format!("a write to {} ({offset:#x}) was ignored: {why}", name(offset)),
            )
        };
        match offset {
            INTMS => self.mask_interrupts(mask | value),
            INTMC => self.mask_interrupts(mask & !value),
            CC if self.has_lost_its_host => {}
            CC => self.write_cc(Cc::from(value & Cc::WRITABLE)),
            CSTS => {
                _ = self.connection.controller.reports_subsystem_reset.fetch_and(!Csts::from(value).nssro(), SeqCst)
            }
            NSSR if value != NSSR_MAGIC => {}
            NSSR if !cap.nssrs() => ignore("CAP.NSSRS is 0, unless the topology says subsystem_reset = true"),
            NSSR => {
                self.connection.subsystem.reset();
                self.follow_subsystem_reset();
            }
            CMBMSC | CMBMSC_HIGH if let Some(buffer) = &self.buffer => {
                self.place_buffer(with_half(buffer.control, offset, value))
            }
            AQA..=ACQ_HIGH if registers.cc.enable() => ignore("the controller is enabled"),
            AQA => registers.aqa = Aqa::from(value & Aqa::WRITABLE),
            ASQ | ASQ_HIGH => registers.asq = with_half(registers.asq, offset, value) & !0xfff,
            ACQ | ACQ_HIGH => registers.acq = with_half(registers.acq, offset, value) & !0xfff,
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
            self.leave_host_memory();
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
        self.report_registers();
    }

    fn enable(&mut self) -> Result<(), (Check, String)> {
        let Registers { cc, aqa, asq, acq, .. } = self.registers;
        // Linux never picks "admin only", so an administrative controller takes 000b as well.
        let sets = [Cc::CSS_NVM, if self.connection.controller.is_io() { Cc::CSS_ALL } else { Cc::CSS_ADMIN_ONLY }];
        let page = PAGE << cc.mps();
        let conditions = [
            (sets.contains(&cc.css()), "CC.CSS selects what CAP.CSS does not offer"),
            (cc.mps() <= self.cap().mpsmax(), "CC.MPS is above CAP.MPSMAX, which is the topology's max_page_size"),
            ((asq | acq).is_multiple_of(page as u64), "ASQ or ACQ is not the start of a page of the size in CC.MPS"),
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

        self.admin_queue.bus.page = page;
        self.io_queues.on_all(move |queues, _| queues.bus.page = page);
        let connection = &self.connection;
        // Doorbells rung while disabled are ignored.
        connection.doorbells.reset();
        connection.doorbells.set_live(Doorbell::tail(0), true);
        connection.doorbells.set_live(Doorbell::head(0), true);
        let (asq, acq) = (Ring::Contiguous(asq), Ring::Contiguous(acq));
        self.admin_queue.add_cq(CompletionQueueSpec { id: 0, ring: acq, entries: cq_entries, vector: Some(0) });
        self.admin_queue.add_sq(SubmissionQueueSpec { id: 0, ring: asq, entries: sq_entries, cq: 0 });
        connection.features.all_sets.store(cc.css() == Cc::CSS_ALL, Relaxed);
        connection.reset_power();
        self.admin_state.features.saveable = lock(&connection.controller.saved).clone();
        self.admin_state.publish(connection);
        if !self.admin_state.features.saveable.write_cache {
            connection.subsystem.empty_caches(&connection.controller);
        }
        connection.controller.health.is_cycle_unused.store(false, SeqCst);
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
