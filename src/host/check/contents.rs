//! What the two logs hold.

use super::Verdict::{self, Note, Pass};
use super::advertising::LOGS;
use super::{Case, Probe, skip};
use crate::host::driver::log_command;
use crate::host::driver::pages::{Page, Pages};
use crate::host::driver::reach::Reach;
use crate::spec::command::NSID;
use crate::spec::identify::{Independent, cns};
use crate::spec::reachability::Characteristics::{self, FastCopy, NoFastCopy};
use crate::spec::{BROADCAST, prefix};
use anyhow::{Result, bail, ensure};
use std::collections::BTreeSet;

pub const CASES: &[Case] = &[
    Case {
        name: "logs-readable",
        requirement: "Both logs can be read, and hold the descriptors that they claim",
        run: |it| it.pages().map(|_| Pass),
    },
    Case { name: "logs-any-nsid", requirement: "The logs are the same with NSID 0 and FFFFFFFFh", run: any_nsid },
    Case { name: "reserved-bytes", requirement: "Reserved bytes are 0", run: reserved },
    Case { name: "group-ids", requirement: "Group IDs are unique and never 0", run: group_ids },
    Case {
        name: "association-ids",
        requirement: "Association IDs are unique",
        run: |it| unique(&it.pages()?.associations),
    },
    Case { name: "nsids-ascend", requirement: "A group's NSIDs ascend", run: |it| ascending(&it.pages()?.groups) },
    Case {
        name: "groups-ascend",
        requirement: "An association's groups ascend",
        run: |it| ascending(&it.pages()?.associations),
    },
    Case {
        name: "one-group-each",
        requirement: "Every attached namespace is in exactly one group",
        run: one_group_each,
    },
    Case {
        name: "attached-only",
        requirement: "Log 1Ah lists only attached namespaces, and only groups that have one",
        run: attached_only,
    },
    Case { name: "rgrpid", requirement: "RGRPID in CNS 08h is the namespace's group", run: rgrpid },
    Case {
        name: "associations-available",
        requirement: "Every listed association has an available group",
        run: available,
    },
    Case {
        name: "characteristics",
        requirement: "An association's characteristic is 01h, 02h or 03h",
        run: characteristics,
    },
    Case {
        name: "characteristics-agree",
        requirement: "No two groups are both fast and not fast to copy between",
        run: agree,
    },
    Case {
        name: "characteristics-differ",
        requirement: "A group's associations differ in characteristic, on one reading",
        run: differ,
    },
    Case {
        name: "short-form",
        requirement: "With RGO or RAO, the same descriptors come without their lists",
        run: short_form,
    },
    Case { name: "counts-steady", requirement: "A page whose change count stands still has not changed", run: steady },
    Case {
        name: "counts-after-reset",
        requirement: "After a reset, pages count from 0 and descriptors from 1",
        run: after_reset,
    },
];

impl Pages {
    pub(super) fn both(&self) -> impl Iterator<Item = (u8, &Page)> {
        LOGS.into_iter().zip([&self.groups, &self.associations])
    }
}

fn any_nsid(probe: &mut Probe) -> Result<Verdict> {
    for log in LOGS {
        let mut read = |nsid| probe.device.require(log_command(log, 16).with(NSID, nsid), 16);
        ensure!(read(0)? == read(BROADCAST)?, "the headers of log {log:02X}h differ");
    }
    Ok(Pass)
}

fn reserved(probe: &mut Probe) -> Result<Verdict> {
    for (log, page) in probe.pages()?.both() {
        ensure!(page.header.reserved == [0; 6], "in the header of log {log:02X}h");
        for head in page.entries.iter().map(|it| it.head) {
            ensure!(
                head.reserved == [0; 15] && (log == LOGS[1] || head.characteristics == 0),
                "in descriptor {} of log {log:02X}h",
                head.id
            );
        }
    }
    Ok(Pass)
}

fn unique(page: &Page) -> Result<Verdict> {
    let mut seen = BTreeSet::new();
    page.entries
        .iter()
        .find(|it| !seen.insert(it.head.id))
        .map_or(Ok(Pass), |it| bail!("ID {} is listed twice", it.head.id))
}

fn group_ids(probe: &mut Probe) -> Result<Verdict> {
    let pages = probe.pages()?;
    ensure!(pages.groups.entries.iter().all(|it| it.head.id != 0), "there is a group 0");
    ensure!(pages.associations.entries.iter().all(|it| !it.list.contains(&0)), "an association holds group 0");
    unique(&pages.groups)
}

fn ascending(page: &Page) -> Result<Verdict> {
    page.entries
        .iter()
        .find(|it| !it.list.is_sorted_by(|a, b| a < b))
        .map_or(Ok(Pass), |it| bail!("the list of descriptor {} does not", it.head.id))
}

fn one_group_each(probe: &mut Probe) -> Result<Verdict> {
    let (pages, mut listed) = (probe.pages()?, BTreeSet::new());
    for nsid in pages.groups.entries.iter().flat_map(|it| &it.list) {
        ensure!(listed.insert(*nsid), "namespace {nsid} is listed twice");
    }
    probe
        .device
        .active(None)?
        .iter()
        .find(|it| !listed.contains(it))
        .map_or(Ok(Pass), |nsid| bail!("namespace {nsid} is in no group"))
}

fn attached_only(probe: &mut Probe) -> Result<Verdict> {
    let active: BTreeSet<u32> = probe.device.active(None)?.into_iter().collect();
    for group in &probe.pages()?.groups.entries {
        ensure!(!group.list.is_empty(), "group {} has no namespace", group.head.id);
        if let Some(nsid) = group.list.iter().find(|it| !active.contains(it)) {
            bail!("group {} lists namespace {nsid}, which is not attached", group.head.id);
        }
    }
    Ok(Pass)
}

fn rgrpid(probe: &mut Probe) -> Result<Verdict> {
    for (&nsid, &group) in &Reach::new(&*probe.pages()?).groups {
        let said = prefix::<Independent>(&probe.device.identify(cns::INDEPENDENT, nsid, 0)?).rgrpid;
        ensure!(said == group, "namespace {nsid} is listed in group {group}, and its RGRPID is {said}");
    }
    Ok(Pass)
}

/// An association may list its unavailable groups, or leave them out.
fn available(probe: &mut Probe) -> Result<Verdict> {
    let pages = probe.pages()?;
    let groups: BTreeSet<u32> = pages.groups.entries.iter().map(|it| it.head.id).collect();
    let idle = pages.associations.entries.iter().find(|it| !it.list.iter().any(|group| groups.contains(group)));
    idle.map_or(Ok(Pass), |it| bail!("association {} has no group of log 1Ah", it.head.id))
}

fn characteristics(probe: &mut Probe) -> Result<Verdict> {
    for head in probe.pages()?.associations.entries.iter().map(|it| it.head) {
        ensure!(
            Characteristics::from_byte(head.characteristics).is_some(),
            "association {} has {:02X}h",
            head.id,
            head.characteristics
        );
    }
    Ok(Pass)
}

fn agree(probe: &mut Probe) -> Result<Verdict> {
    let pages = probe.pages()?;
    let reach = Reach::new(&pages);
    for own in pages.groups.entries.iter().map(|it| it.head.id) {
        let partners = |how: Characteristics| -> BTreeSet<u32> {
            let associations = reach.holding(own).iter().filter(|it| it.head.characteristics == how as u8);
            associations
                .flat_map(|it| it.list.iter().copied().filter(|group| *group != own || it.list.len() == 1))
                .collect()
        };
        if let Some(other) = partners(FastCopy).intersection(&partners(NoFastCopy)).next() {
            return Ok(Note(format!("groups {own} and {other} are in associations of both kinds")));
        }
    }
    Ok(Pass)
}

fn differ(probe: &mut Probe) -> Result<Verdict> {
    let (pages, mut seen) = (probe.pages()?, BTreeSet::new());
    let mut memberships =
        pages.associations.entries.iter().flat_map(|it| it.list.iter().map(|group| (*group, it.head.characteristics)));
    Ok(memberships
        .find(|it| !seen.insert(*it))
        .map_or(Pass, |(group, how)| Note(format!("group {group} is in several with {how:02X}h"))))
}

fn short_form(probe: &mut Probe) -> Result<Verdict> {
    for (log, full) in probe.pages()?.both() {
        let short = probe.device.page(log, true)?;
        ensure!(short.entries.iter().all(|it| it.list.is_empty()), "log {log:02X}h still has lists");
        let heads =
            |page: &Page| page.entries.iter().map(|it| (it.head.id, it.head.characteristics)).collect::<BTreeSet<_>>();
        ensure!(heads(&short) == heads(full), "log {log:02X}h has other descriptors");
    }
    Ok(Pass)
}

fn steady(probe: &mut Probe) -> Result<Verdict> {
    for (log, first) in probe.pages()?.both() {
        let again = probe.device.page(log, false)?;
        if again.header.change_count != first.header.change_count {
            return Ok(Note(format!("log {log:02X}h changed during the check, which may have upset other cases")));
        }
        ensure!(again.bytes == first.bytes, "log {log:02X}h differs between two reads");
    }
    Ok(Pass)
}

/// Changes may have come since the reset, so only an unchanged page can be held to the rule.
fn after_reset(probe: &mut Probe) -> Result<Verdict> {
    if !probe.device.transport.is_ours() {
        return skip("needs a socket: we do not reset Linux's controller");
    }
    for (log, page) in probe.pages()?.both() {
        if page.header.change_count != 0 {
            return Ok(Note(format!(
                "log {log:02X}h counts {} already, which is right only if it has changed since",
                page.header.change_count
            )));
        }
        if let Some(head) = page.entries.iter().map(|it| it.head).find(|it| it.change_count > 1) {
            bail!("log {log:02X}h counts 0, and its descriptor {} counts {}", head.id, head.change_count);
        }
    }
    Ok(Pass)
}
