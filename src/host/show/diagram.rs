//! What all controllers see, merged for drawing.

use super::ControllerReport;
use crate::topology::ControllerKind;
use std::collections::{BTreeMap, BTreeSet};

#[derive(Default)]
pub struct Diagram {
    /// Each label, with the attached NSIDs.
    pub controllers: Vec<(String, BTreeSet<u32>)>,
    /// Each group's NSIDs and their kinds. Without reachability there is one, with no ID.
    pub groups: BTreeMap<Option<u32>, BTreeMap<u32, &'static str>>,
    /// Each association's characteristics and groups.
    pub associations: BTreeMap<u32, (u8, BTreeSet<u32>)>,
}

impl Diagram {
    pub fn new(reports: &[ControllerReport]) -> Self {
        let mut diagram = Self::default();
        for report in reports {
            let role = if report.kind == ControllerKind::Admin { " (admin)" } else { "" };
            diagram.controllers.push((report.label() + role, report.kinds.keys().copied().collect()));
            let Some(pages) = &report.pages else {
                for (&nsid, &kind) in &report.kinds {
                    diagram.groups.entry(None).or_default().insert(nsid, kind);
                }
                continue;
            };
            for group in &pages.groups.entries {
                diagram
                    .groups
                    .entry(Some(group.head.id))
                    .or_default()
                    .extend(group.list.iter().map(|nsid| (*nsid, report.kind_of(*nsid))));
            }
            for association in &pages.associations.entries {
                let (_, groups) = diagram
                    .associations
                    .entry(association.head.id)
                    .or_insert((association.head.characteristics, BTreeSet::new()));
                groups.extend(&association.list);
                // A group with no attached namespace is in no log 1Ah, and still needs its place in the drawing.
                for &group in &association.list {
                    diagram.groups.entry(Some(group)).or_default();
                }
            }
        }
        diagram
    }
}

pub fn group_label(id: Option<u32>) -> String {
    id.map_or("no group".into(), |id| format!("group {id}"))
}
