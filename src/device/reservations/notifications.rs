//! One controller's log 80h, and feature 82h, which masks what goes into it. A reset empties both.

use crate::spec::reservation::{Notice, Notification};
use std::collections::{BTreeMap, VecDeque};

const QUEUE: usize = 256;

#[derive(Clone, Default)]
pub struct Notifications {
    /// Oldest first.
    pages: VecDeque<Notification>,
    count: u64,
    /// By NSID: the UUID of the namespace that it was set for, and the mask.
    masks: BTreeMap<u32, ([u8; 16], u32)>,
}

impl Notifications {
    pub fn mask(&self, nsid: u32, uuid: [u8; 16]) -> u32 {
        self.masks.get(&nsid).filter(|(owner, _)| *owner == uuid).map_or(0, |(_, mask)| *mask)
    }

    pub fn set_mask(&mut self, nsid: u32, uuid: [u8; 16], mask: u32) {
        self.masks.insert(nsid, (uuid, mask));
    }

    /// Says whether the notice is one that is not masked. A full queue loses it, and its last page takes its count.
    pub fn add(&mut self, nsid: u32, uuid: [u8; 16], notice: Notice) -> bool {
        if self.mask(nsid, uuid) >> notice as u8 & 1 != 0 {
            return false;
        }
        self.count += 1;
        if self.pages.len() < QUEUE {
            self.pages.push_back(Notification { kind: notice as u8, nsid, ..Notification::default() });
        }
        if let Some(last) = self.pages.back_mut() {
            last.count = self.count;
        }
        true
    }

    pub fn oldest(&self) -> Notification {
        let page = |page: &Notification| Notification { more: (self.pages.len() - 1) as u8, ..*page };
        self.pages.front().map(page).unwrap_or_default()
    }

    pub fn drop_oldest(&mut self) {
        self.pages.pop_front();
    }
}
