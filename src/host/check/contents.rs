//! What the two logs hold.
//!
//! Each log is a header and descriptors. A descriptor of log 1Ah is a group, and lists NSIDs; one of log 1Bh is an
//! association, and lists groups. A case that says nothing of what it sends judges [`Probe::pages`] alone.

use super::Verdict::{self, Note, Pass};
use super::{Case, LOGS, Probe, skip};
use crate::host::driver::log_command;
use crate::host::driver::pages::Page;
use crate::host::driver::reach::Reach;
use crate::spec::command::NSID;
use crate::spec::identify::{Independent, cns};
use crate::spec::logs::lid;
use crate::spec::reachability::Characteristics::{self, FastCopy, NoFastCopy};
use crate::spec::{BROADCAST, prefix};
use anyhow::{Result, bail, ensure};
use std::collections::BTreeSet;

pub const CASES: &[Case] = &[
    Case {
        name: "logs-readable",
        requirement: "Both logs can be read, and hold the descriptors that they claim",
        run: readable,
    },
    Case { name: "logs-any-nsid", requirement: "The logs are the same with NSID 0 and FFFFFFFFh", run: any_nsid },
    Case { name: "reserved-bytes", requirement: "Reserved bytes are 0", run: reserved },
    Case { name: "group-ids", requirement: "Group IDs are unique and never 0", run: group_ids },
    Case {
        name: "association-ids",
        requirement: "Association IDs are unique",
        run: |probe| unique(&probe.pages()?.associations),
    },
    Case {
        name: "nsids-ascend",
        requirement: "A group's NSIDs ascend",
        run: |probe| ascending(&probe.pages()?.groups),
    },
    Case {
        name: "groups-ascend",
        requirement: "An association's groups ascend",
        run: |probe| ascending(&probe.pages()?.associations),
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

/// Reading the logs decodes them, which fails if a read is refused or the descriptors claim an absurd length.
fn readable(probe: &mut Probe) -> Result<Verdict> {
    probe.pages()?;
    Ok(Pass)
}

/// Reads each log's header with both NSIDs, and passes if the bytes are equal.
fn any_nsid(probe: &mut Probe) -> Result<Verdict> {
    for log in LOGS {
        let mut read = |nsid| probe.device.require(log_command(log, 16).with(NSID, nsid), 16);
        ensure!(read(0)? == read(BROADCAST)?, "the headers of log {log:02X}h differ");
    }
    Ok(Pass)
}

/// The byte that holds an association's characteristics is reserved in a group's descriptor.
fn reserved(probe: &mut Probe) -> Result<Verdict> {
    for (log, page) in probe.pages()?.both() {
        ensure!(page.header.reserved == [0; 6], "in the header of log {log:02X}h");
        for head in page.entries.iter().map(|entry| entry.head) {
            ensure!(
                head.reserved == [0; 15] && (log == lid::ASSOCIATIONS || head.characteristics == 0),
                "in descriptor {} of log {log:02X}h",
                head.id
            );
        }
    }
    Ok(Pass)
}

fn unique(page: &Page) -> Result<Verdict> {
    let mut seen = BTreeSet::new();
    for entry in &page.entries {
        ensure!(seen.insert(entry.head.id), "ID {} is listed twice", entry.head.id);
    }
    Ok(Pass)
}

fn group_ids(probe: &mut Probe) -> Result<Verdict> {
    let pages = probe.pages()?;
    ensure!(pages.groups.entries.iter().all(|group| group.head.id != 0), "there is a group 0");
    ensure!(
        pages.associations.entries.iter().all(|association| !association.list.contains(&0)),
        "an association holds group 0"
    );
    unique(&pages.groups)
}

/// Each list must ascend strictly, so a repeated ID fails too.
fn ascending(page: &Page) -> Result<Verdict> {
    for entry in &page.entries {
        ensure!(entry.list.is_sorted_by(|a, b| a < b), "the list of descriptor {} does not", entry.head.id);
    }
    Ok(Pass)
}

/// Reads the active namespace list, and passes if log 1Ah has each of its NSIDs, and has no NSID twice.
fn one_group_each(probe: &mut Probe) -> Result<Verdict> {
    let pages = probe.pages()?;
    let mut listed = BTreeSet::new();
    for nsid in pages.groups.entries.iter().flat_map(|group| &group.list) {
        ensure!(listed.insert(*nsid), "namespace {nsid} is listed twice");
    }
    for nsid in probe.device.active(None)? {
        ensure!(listed.contains(&nsid), "namespace {nsid} is in no group");
    }
    Ok(Pass)
}

/// Reads the active namespace list, and passes if each group has members and all of them are on it.
fn attached_only(probe: &mut Probe) -> Result<Verdict> {
    let active: BTreeSet<u32> = probe.device.active(None)?.into_iter().collect();
    for group in &probe.pages()?.groups.entries {
        ensure!(!group.list.is_empty(), "group {} has no namespace", group.head.id);
        for nsid in &group.list {
            ensure!(active.contains(nsid), "group {} lists namespace {nsid}, which is not attached", group.head.id);
        }
    }
    Ok(Pass)
}

/// Sends Identify CNS 08h for each namespace of log 1Ah, and passes if its Reachability Group Identifier agrees.
fn rgrpid(probe: &mut Probe) -> Result<Verdict> {
    for (&nsid, &group) in &Reach::new(&*probe.pages()?).groups {
        let said = prefix::<Independent>(&probe.device.identify(cns::INDEPENDENT, nsid, 0)?).rgrpid;
        ensure!(said == group, "namespace {nsid} is listed in group {group}, and its RGRPID is {said}");
    }
    Ok(Pass)
}

/// A group is available if a namespace of it is attached to this controller, which puts it in log 1Ah.
/// An association may list its other groups, or leave them out.
fn available(probe: &mut Probe) -> Result<Verdict> {
    let pages = probe.pages()?;
    let groups: BTreeSet<u32> = pages.groups.entries.iter().map(|group| group.head.id).collect();
    for association in &pages.associations.entries {
        let has_available = association.list.iter().any(|group| groups.contains(group));
        ensure!(has_available, "association {} has no group of log 1Ah", association.head.id);
    }
    Ok(Pass)
}

fn characteristics(probe: &mut Probe) -> Result<Verdict> {
    for head in probe.pages()?.associations.entries.iter().map(|association| association.head) {
        ensure!(
            Characteristics::from_byte(head.characteristics).is_some(),
            "association {} has {:02X}h",
            head.id,
            head.characteristics
        );
    }
    Ok(Pass)
}

/// Gives a note, never a failure, for two groups that share both a fast-copy and a no-fast-copy association.
fn agree(probe: &mut Probe) -> Result<Verdict> {
    let pages = probe.pages()?;
    let reach = Reach::new(&pages);
    for own in pages.groups.entries.iter().map(|group| group.head.id) {
        let fast = partners(&reach, own, FastCopy);
        let slow = partners(&reach, own, NoFastCopy);
        if let Some(other) = fast.intersection(&slow).next() {
            return Ok(Note(format!("groups {own} and {other} are in associations of both kinds")));
        }
    }
    Ok(Pass)
}

/// The groups that associations of one kind join to `own`. A group is joined to itself only where it stands alone.
fn partners(reach: &Reach, own: u32, how: Characteristics) -> BTreeSet<u32> {
    let mut partners = BTreeSet::new();
    for association in reach.holding(own) {
        if association.head.characteristics == how as u8 {
            let alone = association.list.len() == 1;
            partners.extend(association.list.iter().filter(|group| alone || **group != own));
        }
    }
    partners
}

/// Gives a note, never a failure, for a group in two associations with the same characteristic, since only one
/// reading of the specification forbids that.
fn differ(probe: &mut Probe) -> Result<Verdict> {
    let mut seen = BTreeSet::new();
    for association in &probe.pages()?.associations.entries {
        let how = association.head.characteristics;
        for &group in &association.list {
            if !seen.insert((group, how)) {
                return Ok(Note(format!("group {group} is in several with {how:02X}h")));
            }
        }
    }
    Ok(Pass)
}

/// Reads each log in its short form, with Return Groups Only or Return Associations Only set. Passes if every list
/// is empty, and the IDs and characteristics are those of the full form, in any order.
fn short_form(probe: &mut Probe) -> Result<Verdict> {
    for (log, full) in probe.pages()?.both() {
        let short = probe.device.page(log, true)?;
        ensure!(short.entries.iter().all(|entry| entry.list.is_empty()), "log {log:02X}h still has lists");
        let heads = |page: &Page| {
            page.entries.iter().map(|entry| (entry.head.id, entry.head.characteristics)).collect::<BTreeSet<_>>()
        };
        ensure!(heads(&short) == heads(full), "log {log:02X}h has other descriptors");
    }
    Ok(Pass)
}

/// Reads each log again, and passes if no byte differs. If the change count has moved, that is a note.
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

/// Relies on our last reset of the controller. Changes may have come since, so a page that does not count 0
/// is a note. In one that does, a descriptor must count 1, or 0 if it keeps no count.
fn after_reset(probe: &mut Probe) -> Result<Verdict> {
    if !probe.device.transport.is_ours() {
        return skip(probe.excuse("needs a socket: we do not reset Linux's controller"));
    }
    for (log, page) in probe.pages()?.both() {
        if page.header.change_count != 0 {
            return Ok(Note(format!(
                "log {log:02X}h counts {} already, which is right only if it has changed since",
                page.header.change_count
            )));
        }
        if let Some(head) = page.entries.iter().map(|entry| entry.head).find(|head| head.change_count > 1) {
            bail!("log {log:02X}h counts 0, and its descriptor {} counts {}", head.id, head.change_count);
        }
    }
    Ok(Pass)
}
