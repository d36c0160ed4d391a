//! A completion queue. Completions are staged, and then published together.

use super::moderation::Moderator;
use super::submission::distance;
use crate::device::connection::QUEUES;
use crate::device::diagnostics::Refusal;
use crate::device::dma::{Access, Ring, Table};
use crate::spec::Completion;
use crate::util::cache;
use std::collections::VecDeque;
use std::sync::atomic::{Ordering, fence};
use vm_memory::Bytes;
use zerocopy::IntoBytes;

#[derive(Clone)]
pub struct CompletionQueueSpec {
    pub id: u16,
    pub ring: Ring,
    pub entries: u32,
    /// None if the host polls.
    pub vector: Option<u16>,
}

/// A completion that has not been written to guest memory yet.
pub struct Staged {
    pub entry: Completion,
    /// Whether posting it frees its command ID. It does not if the host reused the ID of an outstanding command.
    pub owns_id: bool,
}

pub struct CompletionQueue {
    pub spec: CompletionQueueSpec,
    pub head: u32,
    tail: u32,
    phase: bool,
    /// The last doorbell value seen, so that an invalid one is reported once.
    pub rung: u32,
    /// Whether the log has said that the queue's memory is gone.
    pub stalled: bool,
    pub staged: VecDeque<Staged>,
    pub moderator: Moderator,
    /// The submission queues that had commands when this queue had no room for their completions,
    /// longest waiting first. Only the first may use room that comes free.
    pub waiting_for_room: VecDeque<u16>,
}

impl CompletionQueue {
    pub fn new(spec: CompletionQueueSpec) -> Self {
        Self {
            spec,
            head: 0,
            tail: 0,
            phase: true,
            rung: 0,
            stalled: false,
            staged: VecDeque::with_capacity(64),
            moderator: Moderator::new(),
            waiting_for_room: VecDeque::with_capacity(QUEUES),
        }
    }

    /// Entries that the host has yet to consume.
    #[inline]
    pub fn unconsumed(&self) -> u32 {
        distance(self.head, self.tail, self.spec.entries)
    }

    /// How many more completions fit, beside those that the host has not consumed and those that are staged.
    #[inline]
    pub fn room(&self) -> usize {
        ((self.spec.entries - 1 - self.unconsumed()) as usize).saturating_sub(self.staged.len())
    }

    /// The room that a submission queue may use now. Queues take turns when it is scarce, or the
    /// lowest ID would get every entry that the host frees.
    #[inline]
    pub fn room_for(&mut self, sq: u16) -> usize {
        let room = self.room();
        if room > 0 && self.waiting_for_room.front().is_none_or(|first| *first == sq) {
            self.waiting_for_room.pop_front();
            return room;
        }
        if !self.waiting_for_room.contains(&sq) {
            self.waiting_for_room.push_back(sq);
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
        let CompletionQueueSpec { id, entries, .. } = self.spec;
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
            write(table, self.spec.ring.locate(16 * u64::from(self.tail)).0, &entry)?;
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
    let target = table.slice(address, 16, Access::Write)?;
    if target.store(result, 0, Ordering::Relaxed).is_err() || target.store(rest, 8, Ordering::Release).is_err() {
        // The client mapped this memory at an odd offset, or split it in the middle of an entry.
        table.write(address, &entry.as_bytes()[..14])?;
        fence(Ordering::Release);
        table.write(address + 15, &entry.as_bytes()[15..])?;
        table.write(address + 14, &entry.as_bytes()[14..15])?;
    }
    Ok(())
}
