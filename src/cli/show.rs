//! `nvreach show`.

use super::failure::DONE;
use super::{Exit, Failure, source};
use crate::host::driver::{self, Device, Purpose};
use crate::host::show::{self, ControllerReport, Format};
use crate::spec::logs::lid;
use crate::vm::Interrupt;
use std::io::Write;
use std::path::PathBuf;
use std::slice;
use std::time::Duration;

const TICK: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
pub struct Show {
    /// A topology file, a /dev/nvmeN, a controller's socket, or with --controller a management endpoint's
    /// [default: the built-in example]
    #[arg(value_name = "TOPOLOGY|DEVICE|SOCKET")]
    source: Option<PathBuf>,
    /// Ask the controller with this ID out of band; nvreach's count from 1
    #[arg(long, value_name = "ID", requires = "source")]
    controller: Option<u16>,
    #[arg(long, value_enum, default_value_t)]
    format: Format,
    /// Print again after each change: by the notices on a controller's socket, and otherwise by the change counts
    #[arg(long)]
    watch: bool,
}

impl Show {
    pub fn run(self, out: &mut impl Write) -> Exit {
        let Some(path) = self.source.as_deref().filter(|path| driver::is_device(path) || self.controller.is_some())
        else {
            let topology = source::load(self.source.as_deref())?;
            if self.watch {
                return Err(Failure::input("--watch needs a device node or a socket"));
            }
            show::write(&ControllerReport::of_topology(&topology)?, self.format, out)?;
            return Ok(DONE);
        };
        let mut device = super::open_controller(path, self.controller, Purpose::Look)?;
        if self.watch {
            return self.watch(&mut device, out);
        }
        let report = ControllerReport::of_device(&mut device)?;
        show::write(slice::from_ref(&report), self.format, out)?;
        report.check_whole()?;
        Ok(DONE)
    }

    fn watch(&self, device: &mut Device, out: &mut impl Write) -> Exit {
        if !device.has_reachability() {
            return Err(
                anyhow::anyhow!("the controller does not support reachability, so there is nothing to watch").into()
            );
        }
        let interrupt = Interrupt::register()?;
        let by_notices = device.transport.is_ours();
        // The two change counts of what was last printed.
        let mut shown = None;
        if by_notices {
            device.enable_notices()?;
        }
        while interrupt.status().is_none() {
            if shown.is_some() && by_notices {
                let Some(event) = device.transport.event(TICK)? else { continue };
                // Cleared first, so that a change during the reading sends a new notice.
                device.clear_event(event)?;
                if self.format == Format::Table {
                    writeln!(out, "\nNotice: {} ({:08X}h)", event.name(), event.0)?;
                }
            } else if shown.is_some() {
                std::thread::sleep(TICK);
            }
            if shown != Some((device.change_count(lid::GROUPS)?, device.change_count(lid::ASSOCIATIONS)?)) {
                if shown.is_some() && self.format == Format::Table {
                    writeln!(out)?;
                }
                let report = ControllerReport::of_device(device)?;
                shown = report
                    .pages
                    .as_ref()
                    .map(|pages| (pages.groups.header.change_count, pages.associations.header.change_count));
                show::write(slice::from_ref(&report), self.format, out)?;
                if let Err(error) = report.check_whole() {
                    log::warn!("{error}");
                }
            }
            out.flush()?;
        }
        Ok(DONE)
    }
}
