//! Many writes are queued on a block namespace and on zones, the disk fills and empties, and the server is killed.
//! The next one must start, and have every write that was acknowledged, and no part of any other.

use crate::support::*;
use fastrand::Rng;
use std::collections::{BTreeMap, BTreeSet};

const FORMAT: Format = format(512, 8, 0, 16, 0);
const ZONE: u64 = 256;
const BLOCKS: u64 = 3 * ZONE;

/// A write, or with no blocks the reset of a zone.
struct Queued {
    nsid: u32,
    /// For an append, the start of its zone.
    first: u64,
    is_append: bool,
    blocks: Vec<Block>,
    done: Option<Done>,
}

struct Model {
    rng: Rng,
    /// What namespace 1 holds, and what each zone of namespace 2 does.
    plain: Vec<Block>,
    zones: [Vec<Block>; 3],
    /// What the writes have ended with. Those that the kill has met have no status.
    statuses: BTreeSet<Option<u16>>,
}

impl Model {
    fn submit(&mut self, host: &mut Host, opcode: u8, nsid: u32, first: u64, count: u64) -> (u16, Queued) {
        let blocks = FORMAT.blocks(self.rng.u64(..1 << 40), count as usize, Tags::default());
        let (data, metadata): (Vec<_>, Vec<_>) = blocks.iter().cloned().unzip();
        let buffers = [data, metadata].map(|bytes| (host.memory.alloc(4096), bytes.concat()));
        buffers.iter().for_each(|(address, bytes)| host.memory.write(*address, bytes));
        let command = match count {
            0 => cmd(0x79, nsid).qw(10, first).dw(13, RESET),
            _ => cmd(opcode, nsid).blocks(first, count as u32).qw(6, buffers[0].0).qw(4, buffers[1].0),
        };
        (host.submit(1, command), Queued { nsid, first, is_append: opcode == APPEND, blocks, done: None })
    }

    /// The writes to namespace 1 do not overlap. A zone gets writes and appends, or else one reset.
    fn queue(&mut self, host: &mut Host) -> BTreeMap<u16, Queued> {
        let mut pointers = self.zones.each_ref().map(|zone| zone.len() as u64);
        let mut queued = BTreeMap::new();
        for (zone, pointer) in (0..3).zip(&mut pointers) {
            if *pointer > ZONE / 2 && self.rng.bool() {
                queued.extend([self.submit(host, 0x79, 2, zone * ZONE, 0)]);
                *pointer = ZONE;
            }
        }
        for nth in 0..96 {
            let (zone, count) = (self.rng.usize(..4), self.rng.u64(1..=8));
            match pointers.get_mut(zone) {
                Some(pointer) if *pointer + count <= ZONE => {
                    let (opcode, offset) = if self.rng.u8(..4) == 0 { (APPEND, 0) } else { (WRITE, *pointer) };
                    *pointer += count;
                    queued.extend([self.submit(host, opcode, 2, zone as u64 * ZONE + offset, count)]);
                }
                _ => queued.extend([self.submit(host, WRITE, 1, nth * 8, count)]),
            }
        }
        queued
    }

    /// Holds what the next server has to what the last one said, and takes it as the truth from now on.
    fn judge(&mut self, host: &mut Host, queued: &BTreeMap<u16, Queued>) {
        let mut read = |nsid| -> Vec<Block> {
            (0..3).flat_map(|nth| host.stored(nsid, FORMAT, nth * ZONE, ZONE as usize)).collect()
        };
        let (plain, zoned) = (read(1), read(2));
        for write in queued.values() {
            let status = write.done.map(|done| done.status);
            self.statuses.insert(status);
            // A full disk and a lost place have changed nothing. A Write Fault may have.
            let (must, may) = (status == Some(0), matches!(status, None | Some(0 | 0x280)));
            assert!(may || matches!(status, Some(0x081 | 0x1bc)), "{status:x?}");
            let zone = (write.first / ZONE) as usize;
            if write.nsid == 1 {
                let range = write.first as usize..write.first as usize + write.blocks.len();
                if must || (may && plain[range.clone()] == write.blocks) {
                    self.plain[range].clone_from_slice(&write.blocks);
                }
            } else if write.blocks.is_empty() {
                if must || (may && zoned[write.first as usize] == FORMAT.unwritten()) {
                    self.zones[zone].clear();
                }
            } else {
                let pointer = zone * ZONE as usize + self.zones[zone].len();
                if must || (may && zoned[pointer..].starts_with(&write.blocks)) {
                    let told = if write.is_append {
                        write.done.filter(|_| must).map(|done| done.result)
                    } else {
                        Some(write.first)
                    };
                    assert!(told.is_none_or(|block| block == pointer as u64), "a write has left a gap under it");
                    self.zones[zone].extend(write.blocks.clone());
                }
            }
        }
        assert!(plain == self.plain, "a write is torn, lost or unasked for");
        for (start, blocks) in (0..).step_by(ZONE as usize).zip(&self.zones) {
            let (stored, rest) = zoned[start..start + ZONE as usize].split_at(blocks.len());
            assert!(stored == blocks && rest.iter().all(|block| *block == FORMAT.unwritten()), "the zone at {start}");
            let expected = match blocks.len() as u64 {
                0 => (EMPTY, start as u64),
                ZONE => (FULL, u64::MAX),
                written => (CLOSED, start as u64 + written),
            };
            assert_eq!(host.zone_at(2, start as u64), expected);
        }
    }
}

fn walk(seed: u64) -> BTreeSet<Option<u16>> {
    let table = |id, keys| namespace(id, "384K", &format!("{}\nfile = '{id}.img'\n{keys}", FORMAT.keys()));
    let mut server = Server::start(&topology("", &[table(1, ""), table(2, "kind = 'zoned'\nzone_size = '128K'")]));
    let (plain, mut queued) = (vec![FORMAT.unwritten(); BLOCKS as usize], BTreeMap::new());
    let mut model = Model { rng: Rng::with_seed(seed), plain, zones: Default::default(), statuses: BTreeSet::new() };
    for _ in 0..25 {
        // Each is one of the calls by which a full disk shows, with about how many of them a write makes.
        let (call, each) =
            [(libc::SYS_fallocate, 4), (libc::SYS_pwritev, 1), (libc::SYS_pwrite64, 7)][model.rng.usize(..3)];
        let held = seccomp::holding_afterwards(call, || server.restart());
        let mut host = connect(&server);
        model.judge(&mut host, &queued);
        queued = model.queue(&mut host);
        let (fills, last) = (model.rng.u32(..90 * each), model.rng.u32(..110 * each));
        let (full, mut calls) = (fills..fills + [0, 1, 3 * each, u32::MAX / 2][model.rng.usize(..4)], 0);
        eventually("the kill", || {
            let mut collect = || {
                std::iter::from_fn(|| host.poll(1))
                    .for_each(|done| queued.get_mut(&done.cid).unwrap().done = Some(done))
            };
            while let Some(call) = held.waiting() {
                collect();
                if calls == last {
                    return Some(());
                }
                held.answer(call, full.contains(&calls).then_some(libc::ENOSPC));
                calls += 1;
            }
            collect();
            queued.values().all(|write| write.done.is_some()).then_some(())
        });
        server.kill();
        while let Some(done) = host.take(1) {
            queued.get_mut(&done.cid).unwrap().done = Some(done);
        }
    }
    model.judge(&mut restart(&mut server), &queued);
    model.statuses
}

/// The server's threads decide which write a failing call belongs to, so the walks go on until each ending has been met.
#[test]
fn queued_writes_follow_the_model_across_kills_on_a_disk_that_fills() {
    let mut unmet = vec![None, Some(0), Some(0x081), Some(0x1bc), Some(0x280)];
    for seed in 1..=20 {
        let met = walk(seed);
        unmet.retain(|status| !met.contains(status));
        if unmet.is_empty() && seed >= 3 {
            return;
        }
    }
    panic!("no write ended with {unmet:x?}");
}
