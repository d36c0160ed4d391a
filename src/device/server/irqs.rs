//! The vfio-user commands with which a client asks about interrupts, and sets them up.

use super::session::{Answer, Session, invalid, parse};
use crate::device::connection::{Interrupts, MSI_VECTORS, QUEUES, UnmaskEvent};
use crate::spec::vfio::{IrqInfo, SetIrqs};
use crate::topology::Capability;
use libc::ENOTSUP;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::Ordering::SeqCst;
use vfio_bindings::bindings::vfio::*;
use zerocopy::IntoBytes;

/// A signal must never make a polling thread wait, or fill a file. Without /proc, only the file system can be told.
fn is_eventfd(fd: &OwnedFd) -> bool {
    const ANON_INODE_FS_MAGIC: u64 = 0x0904_1934;
    rustix::fs::fstatfs(fd).is_ok_and(|system| system.f_type as u64 == ANON_INODE_FS_MAGIC)
        && std::fs::read_link(format!("/proc/self/fd/{}", fd.as_raw_fd()))
            .ok()
            .is_none_or(|name| name.ends_with("anon_inode:[eventfd]"))
}

impl Session {
    fn irq_count(&self, index: u32) -> Answer<u32> {
        match index {
            VFIO_PCI_MSIX_IRQ_INDEX if self.connection().subsystem.settings.msix => Ok(QUEUES as u32),
            VFIO_PCI_MSI_IRQ_INDEX if self.connection().subsystem.settings.has(Capability::Msi) => {
                Ok(MSI_VECTORS as u32)
            }
            // We never send an error interrupt, but QEMU warns unless there is one.
            VFIO_PCI_INTX_IRQ_INDEX | VFIO_PCI_ERR_IRQ_INDEX => Ok(1),
            ..VFIO_PCI_NUM_IRQS => Ok(0),
            _ => invalid(format!("there is no interrupt type {index}")),
        }
    }

    pub(super) fn irq_info(&self, body: &[u8]) -> Answer {
        let (IrqInfo { index, .. }, _) = parse(body)?;
        let level =
            if index == VFIO_PCI_INTX_IRQ_INDEX { VFIO_IRQ_INFO_MASKABLE | VFIO_IRQ_INFO_AUTOMASKED } else { 0 };
        let (flags, count) = (VFIO_IRQ_INFO_EVENTFD | level, self.irq_count(index)?);
        Ok(IrqInfo { argsz: 16, flags, index, count }.as_bytes().into())
    }

    pub(super) fn set_irqs(&mut self, body: &[u8], fds: Vec<OwnedFd>) -> Answer {
        let (SetIrqs { flags, index, start, count, .. }, chosen) = parse(body)?;
        let total = self.irq_count(index)?;
        if start.checked_add(count).is_none_or(|end| end > total) || ![0, count as usize].contains(&fds.len()) {
            return invalid(format!(
                "{count} interrupts from {start}, with {} descriptors, do not fit the {total} of type {index}",
                fds.len()
            ));
        }
        let (action, data) = (flags & VFIO_IRQ_SET_ACTION_TYPE_MASK, flags & VFIO_IRQ_SET_DATA_TYPE_MASK);
        if !action.is_power_of_two() || !data.is_power_of_two() || action | data != flags {
            return invalid(format!("interrupt flags {flags:#x} are not one action and one kind of data"));
        }
        let turn_off = count == 0 && data == VFIO_IRQ_SET_DATA_NONE;
        if turn_off && action != VFIO_IRQ_SET_ACTION_TRIGGER {
            return invalid("it masks or unmasks no interrupt".into());
        }
        if data == VFIO_IRQ_SET_DATA_BOOL && chosen.len() < count as usize {
            return invalid(format!("{count} interrupts come with {} booleans", chosen.len()));
        }
        if !fds.iter().all(|fd| is_eventfd(fd) && rustix::io::ioctl_fionbio(fd, true).is_ok()) {
            return invalid("an interrupt's descriptor is not an eventfd".into());
        }
        let (pin, msi) = (index == VFIO_PCI_INTX_IRQ_INDEX, index == VFIO_PCI_MSI_IRQ_INDEX);
        let mut fds = fds.into_iter();
        let controller = &mut self.function.controller;
        if pin && count == 1 && (action, data) == (VFIO_IRQ_SET_ACTION_UNMASK, VFIO_IRQ_SET_DATA_EVENTFD) {
            // QEMU closes its own without a word, so a new one may come at any time.
            controller.unmask_event = fds.next().map(UnmaskEvent::new);
            return Ok(Vec::new());
        }
        if pin && turn_off {
            controller.unmask_event = None;
        }
        let mut apply = |interrupts: &Interrupts| {
            for (nth, vector) in
                if turn_off { 0..total as usize } else { start as usize..(start + count) as usize }.enumerate()
            {
                let sets_event = turn_off || data == VFIO_IRQ_SET_DATA_EVENTFD;
                match action {
                    _ if index == VFIO_PCI_ERR_IRQ_INDEX => {}
                    _ if data == VFIO_IRQ_SET_DATA_BOOL && chosen[nth] == 0 => {}
                    VFIO_IRQ_SET_ACTION_TRIGGER if sets_event && pin => interrupts.set_pin_event(fds.next()),
                    VFIO_IRQ_SET_ACTION_TRIGGER if sets_event && msi => interrupts.set_msi_event(vector, fds.next()),
                    VFIO_IRQ_SET_ACTION_TRIGGER if msi => interrupts.loop_back_msi(vector),
                    VFIO_IRQ_SET_ACTION_TRIGGER if sets_event => interrupts.set_vector_event(vector, fds.next()),
                    VFIO_IRQ_SET_ACTION_TRIGGER => interrupts.loop_back((!pin).then_some(vector)),
                    VFIO_IRQ_SET_ACTION_MASK | VFIO_IRQ_SET_ACTION_UNMASK
                        if data != VFIO_IRQ_SET_DATA_EVENTFD && !msi =>
                    {
                        let masked = action == VFIO_IRQ_SET_ACTION_MASK;
                        if pin {
                            interrupts.pin_in_service.store(masked, SeqCst)
                        } else {
                            interrupts.mask_vector(vector, masked)
                        }
                    }
                    _ => return Err((ENOTSUP, format!("interrupt flags {flags:#x} are not supported"))),
                }
            }
            Ok(Vec::new())
        };
        if pin && action == VFIO_IRQ_SET_ACTION_UNMASK {
            // It comes after each interrupt, and the queues' owners judge the level for themselves.
            let answer = apply(&controller.connection.interrupts);
            controller.wake_queues();
            return answer;
        }
        controller.change_interrupts(apply)
    }
}
