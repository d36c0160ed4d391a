//! A completion queue. Completions are staged, and then published together.

use super::moderation::Moderator;
use super::submission::distance;
use crate::diagnostics::Refusal;
use crate::dma::{Access, Table};
use crate::storage::cache;
use crate::wire::Completion;
use std::collections::VecDeque;
use std::sync::atomic::{Ordering, fence};
use vm_memory::Bytes;
use zerocopy::IntoBytes;

#[derive(Clone, Copy)]
pub struct CqSpec {
    pub id: u16,
    pub base: u64,
    pub entries: u32,
    /// None if the host polls.
    pub vector: Option<u16>,
}

pub struct Staged {
    pub entry: Completion,
    /// False for the answer to a command whose ID another holds.
    pub owns_id: bool,
}

pub struct Cq {
    pub spec: CqSpec,
    pub head: u32,
    tail: u32,
    phase: bool,
    /// The last doorbell value seen, so that an invalid one is reported once.
    pub rung: u32,
    /// Whether the log has said that the queue's memory is gone.
    pub stalled: bool,
    pub staged: VecDeque<Staged>,
    pub moderator: Moderator,
    /// Submission queues that have found no room, in the order in which they get it.
    pub line: VecDeque<u16>,
}

impl Cq {
    pub fn new(spec: CqSpec) -> Self {
        Self {
            spec,
            head: 0,
            tail: 0,
            phase: true,
            rung: 0,
            stalled: false,
            staged: VecDeque::with_capacity(64),
            moderator: Moderator::new(),
            line: VecDeque::with_capacity(super::QUEUES),
        }
    }

    /// Entries that the host has yet to consume.
    #[inline]
    pub fn unconsumed(&self) -> u32 {
        distance(self.head, self.tail, self.spec.entries)
    }

    /// Slots that are neither full nor promised.
    #[inline]
    pub fn room(&self) -> usize {
        ((self.spec.entries - 1 - self.unconsumed()) as usize).saturating_sub(self.staged.len())
    }

    /// The room that a submission queue may use now. Queues take turns when it is scarce, or the
    /// lowest ID would get every slot that the host frees.
    #[inline]
    pub fn room_for(&mut self, sq: u16) -> usize {
        let room = self.room();
        if room > 0 && self.line.front().is_none_or(|first| *first == sq) {
            self.line.pop_front();
            return room;
        }
        if !self.line.contains(&sq) {
            self.line.push_back(sq);
        }
        0
    }

    /// The phase tag that the next staged completion will have.
    pub fn next_phase(&self) -> bool {
        self.phase ^ ((self.tail as usize + self.staged.len()) / self.spec.entries as usize % 2 == 1)
    }

    /// Takes a new head, or says what is wrong with it.
    #[inline]
    pub fn ring(&mut self, head: u32) -> Result<(), String> {
        if std::mem::replace(&mut self.rung, head) == head {
            return Ok(());
        }
        let CqSpec { id, entries, .. } = self.spec;
        if head >= entries {
            return Err(format!(
                "completion queue {id} has {entries} entries, and its head doorbell was set to {head:#x}"
            ));
        }
        if distance(self.head, head, entries) > self.unconsumed() {
            return Err(format!(
                "the head of completion queue {id} went from {} to {head}, past its tail at {}",
                self.head, self.tail
            ));
        }
        self.head = head;
        Ok(())
    }

    /// Writes the staged completions that fit, and shows each to `published`.
    #[inline]
    pub fn publish(&mut self, table: &Table, mut published: impl FnMut(&Staged)) -> Result<(), Refusal> {
        cache::fence();
        while self.unconsumed() + 1 < self.spec.entries
            && let Some(staged) = self.staged.front()
        {
            let entry = Completion { status: staged.entry.status | u16::from(self.phase), ..staged.entry };
            write(table, self.spec.base + 16 * u64::from(self.tail), &entry)?;
            published(staged);
            self.staged.pop_front();
            self.tail += 1;
            if self.tail == self.spec.entries {
                (self.tail, self.phase) = (0, !self.phase);
            }
        }
        Ok(())
    }
}

/// The half with the phase tag goes last, and in one store.
#[inline]
fn write(table: &Table, address: u64, entry: &Completion) -> Result<(), Refusal> {
    let [result, rest]: [u64; 2] = zerocopy::transmute!(*entry);
    let slot = table.slice(address, 16, Access::Write)?;
    if slot.store(result, 0, Ordering::Relaxed).is_err() || slot.store(rest, 8, Ordering::Release).is_err() {
        // The client mapped this memory at an odd offset, or split it in the middle of an entry.
        table.write(address, &entry.as_bytes()[..14])?;
        fence(Ordering::Release);
        table.write(address + 15, &entry.as_bytes()[15..])?;
        table.write(address + 14, &entry.as_bytes()[14..15])?;
    }
    Ok(())
}
