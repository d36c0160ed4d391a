//! Prints a subsystem's groups and associations, and which namespaces reach which, as tables, JSON or a diagram.
//! The facts come from a device's logs and Identify data, or from a topology by way of the logs that it would give.
//!
//! May use: `driver`, `topology`, `reach`, `spec`, `util`.

mod diagram;
mod dot;
mod features;
mod listing;
mod survey;
mod svg;
mod traits;

use crate::host::driver::Device;
use crate::host::driver::pages::{Page, Pages};
use crate::reach::{self, View};
use crate::spec::identify::Controller;
use crate::topology::{ControllerKind, Topology};
use anyhow::{Error, Result, anyhow, bail};
use std::collections::BTreeMap;
use std::io::{self, Write};
use survey::Survey;
use traits::Traits;

#[derive(Clone, Copy, Default, PartialEq, clap::ValueEnum)]
pub enum Format {
    #[default]
    Table,
    Json,
    Dot,
    Svg,
}

/// What one controller reports.
pub struct ControllerReport {
    /// Only a topology knows it.
    pub name: Option<String>,
    pub id: u16,
    pub kind: ControllerKind,
    /// None without reachability.
    pub pages: Option<Pages>,
    /// The kind of each attached namespace.
    pub kinds: BTreeMap<u32, &'static str>,
    /// Their formats and other features.
    traits: BTreeMap<u32, Traits>,
    /// Why some of those are missing.
    gaps: Vec<Error>,
}

impl ControllerReport {
    fn label(&self) -> String {
        self.name.clone().unwrap_or(self.id.to_string())
    }

    fn kind_of(&self, nsid: u32) -> &'static str {
        self.kinds.get(&nsid).copied().unwrap_or(if self.gaps.is_empty() { "other" } else { "unknown" })
    }

    /// What each controller would report after a reset, by way of the same bytes.
    pub fn of_topology(topology: &Topology) -> Result<Vec<Self>> {
        let rule = topology.validate().map_err(|mistake| anyhow!(mistake.cause))?.rule;
        let page =
            |entries| Page::decode(&reach::Page::new(entries, topology.settings.style).encoded(false).bytes).ok();
        let pages = |view: View| Some(Pages { groups: page(view.groups)?, associations: page(view.associations)? });
        let mut reports = Vec::new();
        for (index, controller) in topology.controllers.iter().enumerate() {
            let has_logs = controller.kind == ControllerKind::Io && topology.settings.reachability;
            let kinds = controller.namespaces.iter().map(|nsid| (*nsid, topology.namespaces[nsid].kind.name()));
            let traits = |nsid: &u32| (*nsid, Traits::of_spec(&topology.namespaces[nsid], &topology.settings));
            reports.push(Self {
                name: Some(controller.name.clone()),
                id: index as u16 + 1,
                kind: controller.kind,
                pages: if has_logs { pages(View::new(&rule, topology.attached(index))) } else { None },
                kinds: kinds.collect(),
                traits: controller.namespaces.iter().map(traits).collect(),
                gaps: Vec::new(),
            });
        }
        Ok(reports)
    }

    pub fn of_device(device: &mut Device) -> Result<Self> {
        let pages = if device.has_reachability() { Some(device.pages()?) } else { None };
        let kind =
            if device.id.cntrltype == Controller::TYPE_ADMIN { ControllerKind::Admin } else { ControllerKind::Io };
        let Survey { kinds, traits, gaps } = Survey::of(device, kind);
        Ok(Self { name: None, id: device.id.cntlid, kind, pages, kinds, traits, gaps })
    }

    /// An error if the device has not answered all that it was asked.
    pub fn check_whole(&self) -> Result<()> {
        match &self.gaps[..] {
            [] => Ok(()),
            [only] => bail!("the answer is incomplete: {only:#}"),
            [first, others @ ..] => bail!("the answer is incomplete: {first:#}; {} more failed", others.len()),
        }
    }
}

pub fn write(reports: &[ControllerReport], format: Format, out: &mut impl Write) -> io::Result<()> {
    match format {
        Format::Table => listing::tables(reports, out),
        Format::Json => listing::json(reports, out),
        Format::Dot => dot::write(&diagram::Diagram::new(reports), out),
        Format::Svg => svg::write(&diagram::Diagram::new(reports), out),
    }
}
