//! Change counts and notices. They can be seen only if the user has a way to change the device.
//!
//! Six changes are made: with notices off; with them on; with a notice posted and not cleared;
//! with everything cleared; with only group notices on; and with only association notices on.

use super::Verdict::{self, Note, Pass};
use super::{Case, Probe, skip, verdict};
use crate::host::driver::Device;
use crate::host::driver::pages::{Page, Pages};
use crate::host::driver::reach::Reach;
use crate::spec::admin::{Event, enable, fid};
use crate::spec::identify::{Controller, cns};
use anyhow::{Context, Result, ensure};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

/// How long to listen for a notice that should come, and for one that should not.
const PATIENCE: Duration = Duration::from_secs(2);
const SILENCE: Duration = Duration::from_millis(200);
/// In the order of [`Pages::both`].
const NOTICES: [Event; 2] = [Event::GROUP_CHANGE, Event::ASSOCIATION_CHANGE];

pub const CASES: &[Case] = &[
    Case {
        name: "page-counts-move",
        requirement: "A page's change count moves when the page changes",
        run: |it| judge(it, false, page_counts),
    },
    Case {
        name: "descriptor-counts-move",
        requirement: "A descriptor's change count moves when it changes, unless it is 0",
        run: |it| judge(it, false, descriptor_counts),
    },
    Case {
        name: "fixed-group-ids",
        requirement: "With RGIDC, an attached namespace stays in its group",
        run: |it| judge(it, false, fixed_ids),
    },
    Case {
        name: "notice-needs-enabling",
        requirement: "No notice is sent unless it is enabled",
        run: |it| judge(it, true, needs_enabling),
    },
    Case {
        name: "notice-sent",
        requirement: "A change sends the notice of its log, and RAE = 0 unmasks the next",
        run: |it| judge(it, true, sent),
    },
    Case {
        name: "notice-masks",
        requirement: "A posted notice masks the next, and RAE = 1 does not clear it",
        run: |it| judge(it, true, masks),
    },
    Case {
        name: "notice-waits",
        requirement: "A masked notice is sent once the posted one is cleared",
        run: |it| judge(it, true, waits),
    },
    Case {
        name: "notice-bits",
        requirement: "Bit 18 alone gives group notices and bit 17 association notices, for attachments too",
        run: |it| judge(it, true, bits),
    },
    Case {
        name: "notice-kind",
        requirement: "Attaching and detaching send Namespace Attribute Changed alone; a move does not send it",
        run: |it| judge(it, true, kind),
    },
];

pub struct Observed {
    id: Controller,
    /// Before the first change, and after each.
    pages: Vec<Pages>,
    /// After each change; none where Linux is the driver.
    notices: Vec<Vec<Event>>,
    /// What came when the notice of the second change was cleared.
    unmasked: Vec<Event>,
}

fn judge(probe: &mut Probe, of_notices: bool, case: fn(&Observed) -> Result<Verdict>) -> Result<Verdict> {
    let observed =
        probe.changes.take().unwrap_or_else(|| observe(probe).unwrap_or_else(|error| Err(verdict(Err(error)))));
    match probe.changes.insert(observed) {
        Ok(observed) if of_notices && observed.notices.is_empty() => skip("needs a socket: Linux passes no notice on"),
        Ok(observed) => case(observed),
        Err(verdict) => Ok(verdict.clone()),
    }
}

fn notice(device: &mut Device, wait: Duration) -> Result<Option<Event>> {
    let mut event = device.transport.event(wait)?;
    if event.is_none() {
        // A device that was merely kept from running has caught up once it has answered something else.
        // Twice, as the event may follow the first answer.
        (0..2).try_for_each(|_| device.identify(cns::CONTROLLER, 0, 0).map(drop))?;
        event = device.transport.event(Duration::ZERO)?;
    }
    Ok(event.filter(|it| it.kind() == Event::NOTICE))
}

/// Clears notices until no more come.
fn drain(device: &mut Device, mut wait: Duration) -> Result<Vec<Event>> {
    let mut notices = Vec::new();
    while notices.len() < 16
        && let Some(event) = notice(device, std::mem::replace(&mut wait, SILENCE))?
    {
        device.clear_event(event)?;
        notices.push(event);
    }
    Ok(notices)
}

fn observe(probe: &mut Probe) -> Result<Result<Rc<Observed>, Verdict>> {
    let (device, Some(stimulus)) = (&mut *probe.device, &mut probe.stimulus) else {
        return skip("needs --change").map(Err);
    };
    let mut seen = Observed { id: device.id, pages: vec![device.pages()?], notices: Vec::new(), unmasked: Vec::new() };
    let ours = device.transport.is_ours();
    for step in 1..=6 {
        match step {
            _ if !ours => {}
            1 => drop((device.set_feature(fid::EVENT_CONFIGURATION, 0)?, device.transport.event(Duration::ZERO)?)),
            2 => drop((device.enable_notices()?, drain(device, SILENCE)?)),
            3 => drop(device.transport.event(Duration::ZERO)?),
            4 => {
                seen.notices[1..].concat().into_iter().try_for_each(|it| device.clear_event(it))?;
                seen.unmasked = drain(device, if seen.masked().is_empty() { SILENCE } else { PATIENCE })?;
            }
            5 => drop(device.set_feature(fid::EVENT_CONFIGURATION, enable::GROUPS)?),
            _ => drop(device.set_feature(fid::EVENT_CONFIGURATION, enable::ASSOCIATIONS)?),
        }
        stimulus(step as u32).with_context(|| format!("change number {step}"))?;
        if ours {
            seen.notices.push(match step {
                1 => drain(device, SILENCE)?,
                2 => notice(device, PATIENCE)?.into_iter().collect(),
                3 => notice(device, SILENCE)?.into_iter().collect(),
                4 => drain(device, PATIENCE)?,
                _ => {
                    let owed = changed(&seen.pages[step - 1], &device.pages()?).contains(&NOTICES[step - 5]);
                    drain(device, if owed { PATIENCE } else { SILENCE })?
                }
            });
        }
        seen.pages.push(device.pages()?);
    }
    if let Some(step) = (1..=6).find(|step| seen.changed(*step).is_empty()) {
        return skip(&format!("run {step} of --change left both logs as they were")).map(Err);
    }
    Ok(Ok(Rc::new(seen)))
}

/// A page without its counts and its order.
fn contents(page: &Page) -> BTreeMap<u32, (u8, &[u32])> {
    page.entries.iter().map(|it| (it.head.id, (it.head.characteristics, it.list.as_slice()))).collect()
}

/// The notices of the logs that differ.
fn changed(old: &Pages, new: &Pages) -> Vec<Event> {
    let logs = old.both().zip(new.both()).zip(NOTICES);
    logs.filter(|(((_, old), (_, new)), _)| contents(old) != contents(new)).map(|(_, notice)| notice).collect()
}

impl Observed {
    /// Steps count from 1.
    fn changed(&self, step: usize) -> Vec<Event> {
        changed(&self.pages[step - 1], &self.pages[step])
    }

    /// The reachability notices that a change owes a host with every notice on.
    fn owed(&self, step: usize) -> Vec<Event> {
        if self.is_attachment(step) { Vec::new() } else { self.changed(step) }
    }

    /// What the second and third changes owe, other than the notices that were posted.
    fn masked(&self) -> Vec<Event> {
        let posted = self.notices[1..3].concat();
        [2, 3].into_iter().flat_map(|step| self.owed(step)).filter(|it| !posted.contains(it)).collect()
    }

    fn steps(&self) -> impl Iterator<Item = (&Pages, &Pages)> {
        self.pages.iter().zip(&self.pages[1..])
    }

    /// Each log, before and after each change.
    fn logs(&self) -> impl Iterator<Item = (u8, &Page, &Page)> {
        self.steps().flat_map(|(old, new)| old.both().zip(new.both()).map(|((log, old), (_, new))| (log, old, new)))
    }

    /// Whether a change attached or detached something, and the controller has a notice for that.
    fn is_attachment(&self, step: usize) -> bool {
        let nsids = |pages| Reach::new(pages).groups.into_keys().collect::<Vec<_>>();
        nsids(&self.pages[step - 1]) != nsids(&self.pages[step])
            && self.id.oaes & Controller::OAES_NAMESPACE_ATTRIBUTE != 0
    }
}

fn page_counts(seen: &Observed) -> Result<Verdict> {
    for (log, old, new) in seen.logs().filter(|(_, old, new)| contents(old) != contents(new)) {
        ensure!(
            old.header.change_count != new.header.change_count,
            "log {log:02X}h changed, and still counts {}",
            new.header.change_count
        );
    }
    Ok(Pass)
}

fn descriptor_counts(seen: &Observed) -> Result<Verdict> {
    for (log, old, new) in seen.logs() {
        let before: BTreeMap<u32, _> = old.entries.iter().map(|it| (it.head.id, it)).collect();
        for (old, new) in new.entries.iter().filter_map(|it| Some((*before.get(&it.head.id)?, it))) {
            let (id, from, to) = (new.head.id, old.head.change_count, new.head.change_count);
            let same = (old.head.characteristics, &old.list) == (new.head.characteristics, &new.list);
            ensure!(
                (from == 0) == (to == 0) && (same || from == 0 || from != to),
                "descriptor {id} of log {log:02X}h went from count {from} to {to}"
            );
        }
    }
    Ok(Pass)
}

fn fixed_ids(seen: &Observed) -> Result<Verdict> {
    if seen.id.crcap & Controller::CRCAP_FIXED_GROUP_IDS == 0 {
        return skip("RGIDC is 0");
    }
    for (old, new) in seen.steps().map(|(old, new)| (Reach::new(old).groups, Reach::new(new).groups)) {
        for (nsid, group) in old {
            ensure!(new.get(&nsid).is_none_or(|it| *it == group), "namespace {nsid} left group {group}");
        }
    }
    Ok(Pass)
}

fn needs_enabling(seen: &Observed) -> Result<Verdict> {
    ensure!(seen.notices[0].is_empty(), "{} came while it was off", seen.notices[0][0].name());
    Ok(Pass)
}

fn sent(seen: &Observed) -> Result<Verdict> {
    ensure!(!seen.notices[1].is_empty(), "no notice came");
    ensure!(!seen.notices[3].is_empty(), "no notice came after the first was cleared");
    require_owed(&seen.owed(4), &seen.notices[3])?;
    Ok(Pass)
}

fn require_owed(owed: &[Event], came: &[Event]) -> Result<()> {
    for notice in owed {
        ensure!(came.contains(notice), "log {:02X}h changed without {}", notice.log(), notice.name());
    }
    Ok(())
}

/// The specification says only that a controller should keep an event that it cannot send yet.
fn waits(seen: &Observed) -> Result<Verdict> {
    if seen.masked().is_empty() {
        return skip("changes 2 and 3 left no second notice waiting");
    }
    Ok(require_owed(&seen.masked(), &seen.unmasked).map_or_else(|lost| Note(lost.to_string()), |()| Pass))
}

/// Namespace Attribute Changed is off here, so it stands in for neither.
fn bits(seen: &Observed) -> Result<Verdict> {
    for (step, enabled) in (5..).zip(NOTICES) {
        for notice in &seen.notices[step - 1] {
            ensure!(*notice == enabled, "{} came with only {} on", notice.name(), enabled.name());
        }
        if seen.changed(step).contains(&enabled) {
            require_owed(&[enabled], &seen.notices[step - 1])?;
        }
    }
    Ok(Pass)
}

fn masks(seen: &Observed) -> Result<Verdict> {
    ensure!(
        seen.notices[1].is_empty() || seen.notices[2].is_empty(),
        "{} came while another was not cleared",
        seen.notices[2][0].name()
    );
    Ok(Pass)
}

fn kind(seen: &Observed) -> Result<Verdict> {
    for notice in &seen.notices[3] {
        ensure!((*notice == Event::NAMESPACE_ATTRIBUTE) == seen.is_attachment(4), "change 4 sent {}", notice.name());
    }
    Ok(Pass)
}
