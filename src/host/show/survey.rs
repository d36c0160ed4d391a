//! Asks a controller about its namespaces, and keeps account of what it would not say.

use super::traits::Traits;
use crate::host::driver::{Device, Refused, if_supported};
use crate::spec::Kind;
use crate::topology::ControllerKind;
use anyhow::{Error, Result};
use std::collections::BTreeMap;

#[derive(Default)]
pub struct Survey {
    pub kinds: BTreeMap<u32, &'static str>,
    pub traits: BTreeMap<u32, Traits>,
    pub gaps: Vec<Error>,
}

impl Survey {
    pub fn of(device: &mut Device, controller: ControllerKind) -> Self {
        let mut survey = Self::default();
        if let Err(error) = survey.take(device, controller) {
            survey.gaps.push(error);
        }
        survey
    }

    /// It goes on after a namespace is refused, and ends when a list is, or when the controller cannot be reached.
    fn take(&mut self, device: &mut Device, controller: ControllerKind) -> Result<()> {
        // An administrative controller need not have the list.
        let active = match controller {
            ControllerKind::Admin => if_supported(device.active(None))?.unwrap_or_default(),
            ControllerKind::Io => device.active(None)?,
        };
        let mut listed = BTreeMap::new();
        for kind in Kind::ALL {
            let nsids = if_supported(device.active(Some(kind.csi())))?.unwrap_or_default();
            listed.extend(nsids.into_iter().map(|nsid| (nsid, kind)));
        }
        let mut refused = Vec::new();
        for nsid in active {
            match self.describe(device, nsid, listed.get(&nsid).copied()) {
                Err(error) if error.is::<Refused>() => refused.push((nsid, error)),
                outcome => outcome?,
            }
        }
        if !refused.is_empty() {
            // One that has been detached meanwhile is rightly refused.
            let active = device.active(None)?;
            self.gaps.extend(refused.into_iter().filter(|(nsid, _)| active.contains(nsid)).map(|(_, error)| error));
        }
        Ok(())
    }

    /// `listed` is the command set in whose list it is. A controller from before command sets has no such lists, and
    /// perhaps no descriptors either, and only block namespaces.
    fn describe(&mut self, device: &mut Device, nsid: u32, listed: Option<Kind>) -> Result<()> {
        let csi = match listed {
            Some(kind) => kind.csi(),
            None => if_supported(device.csi(nsid))?.unwrap_or(Kind::Block.csi()),
        };
        let kind = Kind::ALL.into_iter().find(|kind| kind.csi() == csi);
        self.kinds.insert(nsid, kind.map_or("other", Kind::name));
        if let Some(kind) = kind {
            self.traits.insert(nsid, Traits::of_device(device, nsid, kind)?);
        }
        Ok(())
    }
}
