//! Any commands and any cuts, against a model of what NVM §2.1.4.3 allows a drive to lose.

use crate::support::*;
use proptest::prelude::*;
use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;

/// The blocks that the commands use, in each of two namespaces. The first may have zones.
const BLOCKS: u64 = 128;
const ZONE: u64 = 32;
const ATOMIC: u64 = 4;
const BOUNDARY: u64 = 16;
const SMALL_CACHE: u64 = 48;
const FORMATS: [Format; 4] =
    [format(512, 0, 0, 16, 0), format(4096, 0, 0, 16, 0), format(512, 8, 1, 16, 0), format(4096, 16, 1, 64, 0)];

#[derive(Clone, Copy, Debug)]
struct Setup {
    format: Format,
    on_images: bool,
    is_zoned: bool,
    is_atomic: bool,
    has_marks: bool,
    is_small: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Verb {
    Write,
    Append,
    WriteZeroes,
    WriteUncorrectable,
    Deallocate,
    /// From that block of the other namespace.
    Copy(u64),
    Read,
    Flush,
    FlushAll,
    SetCache(bool),
    ControllerReset,
    Shutdown,
    Zone(u32),
    Cut(&'static str, u64),
}

#[derive(Clone, Copy, Debug)]
struct Step {
    verb: Verb,
    nsid: u32,
    first: u64,
    count: u64,
    fua: bool,
}

/// None for a block that is marked uncorrectable.
type Content = Option<Block>;

#[derive(Clone, Copy, Default)]
struct Zone {
    written: u64,
    /// How far the durable writes go.
    floor: u64,
    is_full: bool,
}

#[derive(Default)]
struct Disk {
    /// For each block, what is durable and then each later content, with the number of the step that wrote it.
    history: Vec<Vec<(usize, Content)>>,
    /// The steps that have written since the last flush, and whether each was a deallocation.
    cached: VecDeque<(usize, Range<u64>, bool)>,
    /// Empty if it has none.
    zones: Vec<Zone>,
    /// Whether the device may have made more durable than it had to.
    is_vague: bool,
}

impl Disk {
    fn newest(&self, block: u64) -> Content {
        self.history[block as usize].last().unwrap().1.clone()
    }

    /// Nothing from before that step may come back in these blocks.
    fn settle(&mut self, step: usize, blocks: Range<u64>) {
        for history in &mut self.history[blocks.start as usize..blocks.end as usize] {
            let last = history.iter().rposition(|(number, _)| *number <= step).unwrap_or(0);
            history.drain(..last);
        }
    }

    fn settle_write(&mut self, step: usize, blocks: Range<u64>) {
        if let Some(zone) = self.zones.get_mut((blocks.start / ZONE) as usize) {
            zone.floor = zone.floor.max((blocks.end - 1) % ZONE + 1);
        }
        self.settle(step, blocks);
    }

    fn flush(&mut self) {
        self.settle(usize::MAX, 0..BLOCKS);
        self.zones.iter_mut().for_each(|zone| zone.floor = zone.written);
        self.cached.clear();
        self.is_vague = false;
    }
}

struct Run {
    setup: Setup,
    server: Server,
    host: Host,
    disks: [Disk; 2],
    cache_is_on: bool,
    /// What was read after each cut.
    found: Vec<Vec<Content>>,
    /// What the random cuts were seen to do.
    seen: BTreeSet<&'static str>,
}

impl Run {
    fn start(setup: Setup, flags: &[&str]) -> Self {
        let (block, when) = (setup.format.block as u64, |is: bool, keys: String| if is { keys } else { String::new() });
        let table = |nsid| {
            let keys = [
                setup.format.keys(),
                VOLATILE.into(),
                when(setup.on_images, format!("file = '{nsid}.img'")),
                when(setup.is_zoned && nsid == 1, format!("kind = 'zoned'\nzone_size = {}", ZONE * block)),
                when(setup.is_atomic, format!("atomic_write = {}", ATOMIC * block)),
                when(setup.is_atomic, format!("atomic_boundary = {}", BOUNDARY * block)),
                when(setup.is_small, format!("write_cache_size = {}", SMALL_CACHE * block)),
            ];
            namespace(nsid, "8M", &keys.join("\n"))
        };
        let (server, host) =
            start_wide(&topology(&format!("block_status = {}", setup.has_marks), &[table(1), table(2)]), flags);
        let disk = |is_zoned| Disk {
            history: vec![vec![(0, Some(setup.format.unwritten()))]; BLOCKS as usize],
            zones: vec![Zone::default(); if is_zoned { (BLOCKS / ZONE) as usize } else { 0 }],
            ..Disk::default()
        };
        let (found, seen) = Default::default();
        Self { setup, server, host, disks: [disk(setup.is_zoned), disk(false)], cache_is_on: true, found, seen }
    }

    fn take(&mut self, number: usize, step @ Step { verb, nsid, first, count, fua }: Step) {
        let (host, disk, format) = (&mut self.host, &mut self.disks[nsid as usize - 1], self.setup.format);
        let blocks = first..(first + count).min((first / ZONE + 1) * ZONE);
        match verb {
            Verb::Read => {
                let command = cmd(READ, nsid).blocks(first, (blocks.end - first) as u32);
                let expected: Option<Vec<Block>> = blocks.clone().map(|block| disk.newest(block)).collect();
                assert!(host.get(command.flags(if fua { FUA } else { 0 }), format) == expected.ok_or(0x281));
                if fua {
                    disk.settle(number, blocks);
                    disk.is_vague |= self.setup.is_atomic || !disk.zones.is_empty();
                }
            }
            Verb::Flush => {
                host.flush(nsid);
                disk.flush();
            }
            Verb::FlushAll => {
                host.flush(u32::MAX);
                self.disks.iter_mut().for_each(Disk::flush);
            }
            Verb::SetCache(is_on) => {
                assert_eq!(host.set_feature(0x06, is_on.into()).status, 0);
                self.cache_is_on = is_on;
            }
            Verb::ControllerReset | Verb::Shutdown => {
                if verb == Verb::Shutdown {
                    assert_eq!(host.shut_down(), 9);
                    self.disks.iter_mut().for_each(Disk::flush);
                }
                host.disable();
                host.recover();
                self.cache_is_on = true;
            }
            Verb::Zone(action) => self.manage(number, first / ZONE, action),
            Verb::Cut(keep, seed) => self.cut(keep, seed),
            _ => self.write(number, step),
        }
        if !self.cache_is_on {
            self.disks.iter_mut().for_each(Disk::flush);
        }
    }

    fn manage(&mut self, number: usize, index: u64, action: u32) {
        let (disk, blocks) = (&mut self.disks[0], index * ZONE..(index + 1) * ZONE);
        let Some(zone) = disk.zones.get_mut(index as usize) else { return };
        assert_eq!(self.host.zone(1, blocks.start, action), 0);
        zone.is_full = true;
        if action == RESET {
            *zone = Zone::default();
            disk.cached.retain(|(_, written, _)| !blocks.contains(&written.start));
            for block in blocks {
                disk.history[block as usize] = vec![(number, Some(self.setup.format.unwritten()))];
            }
        }
    }

    fn write(&mut self, number: usize, Step { mut verb, nsid, mut first, count, mut fua }: Step) {
        let (format, index) = (self.setup.format, nsid as usize - 1);
        let (zone_start, zone) = (first / ZONE * ZONE, self.disks[index].zones.get((first / ZONE) as usize).copied());
        match zone {
            Some(_) if verb == Verb::Deallocate => {}
            Some(zone) if zone.is_full => return,
            Some(zone) => first = zone_start + zone.written,
            None if verb == Verb::Append => verb = Verb::Write,
            None => {}
        }
        let mut count = count.min(if zone.is_some() { zone_start + ZONE } else { BLOCKS } - first);
        if let Verb::Copy(from) = verb {
            count = count.min(ZONE - from % ZONE);
        }
        fua &= !matches!(verb, Verb::Deallocate | Verb::WriteUncorrectable);
        let command = |opcode, first| cmd(opcode, nsid).blocks(first, count as u32).flags(if fua { FUA } else { 0 });
        let (host, same) = (&mut self.host, |content: Content| vec![content; count as usize]);
        let (status, contents) = match verb {
            Verb::Write | Verb::Append => {
                // Remapping the reference tag from the zone's start is what type 1 demands of an append.
                let tags = |block| Tags { reference: block, ..Tags::default() };
                let (command, from) = match verb {
                    Verb::Append => (format.tagged(command(APPEND, zone_start), tags(zone_start)), zone_start),
                    _ => (command(WRITE, first), first),
                };
                let command = command.flags(if verb == Verb::Append && format.kind == 1 { PIREMAP } else { 0 });
                let blocks = |first| format.blocks(number as u64, count as usize, tags(first));
                (host.put(command, format, &blocks(from)).status, blocks(first).into_iter().map(Some).collect())
            }
            Verb::WriteZeroes => {
                let zeros = (vec![0; format.block], vec![0; format.metadata]);
                (host.status(command(WRITE_ZEROES, first)), same(Some(zeros)))
            }
            Verb::WriteUncorrectable if self.setup.has_marks => {
                (host.status(command(WRITE_UNCORRECTABLE, first)), same(None))
            }
            Verb::Deallocate => (host.deallocate(nsid, &[(first, count as u32)]), same(Some(format.unwritten()))),
            Verb::Copy(from) => {
                let contents: Vec<_> = (from..from + count).map(|block| self.disks[1 - index].newest(block)).collect();
                if contents.contains(&None) {
                    return;
                }
                let (descriptor, padding) = if format.guard == 16 { (2, 0) } else { (3, 8) };
                let list = [blocks(3 - nsid, from, count as u32), vec![0; padding]].concat();
                let copy = cmd(0x19, nsid).qw(10, first).dw(12, descriptor << 8 | if fua { FUA } else { 0 });
                (host.send(1, copy, &list).status, contents)
            }
            _ => return,
        };
        assert_eq!(status, 0, "step {number}");
        self.note(number, (index, first), contents, verb == Verb::Deallocate, fua);
    }

    fn note(&mut self, number: usize, (index, first): (usize, u64), contents: Vec<Content>, erases: bool, fua: bool) {
        let (disk, blocks) = (&mut self.disks[index], first..first + contents.len() as u64);
        for (block, content) in blocks.clone().zip(contents) {
            disk.history[block as usize].push((number, content));
        }
        if let Some(zone) = disk.zones.get_mut((first / ZONE) as usize).filter(|_| !erases) {
            zone.written += blocks.end - first;
            zone.is_full = zone.written == ZONE;
        }
        if fua {
            disk.settle_write(number, blocks.clone());
            disk.is_vague |= !disk.zones.is_empty();
        }
        disk.cached.push_back((number, blocks, erases));
        // A deallocation takes room only if its blocks held something, so the device may be further.
        let used = |disk: &Disk| disk.cached.iter().filter(|it| !it.2).map(|it| it.1.end - it.1.start).sum::<u64>();
        disk.is_vague |= self.setup.is_small;
        while self.setup.is_small && used(disk) > SMALL_CACHE {
            match disk.cached.pop_front().unwrap() {
                (step, blocks, true) => disk.settle(step, blocks),
                (step, blocks, false) => disk.settle_write(step, blocks),
            }
        }
    }

    fn read_all(&mut self, nsid: u32) -> Vec<Content> {
        let (host, format) = (&mut self.host, self.setup.format);
        let mut read = |first, count| host.get(cmd(READ, nsid).blocks(first, count), format);
        let mut sixteen = |first| match read(first, 16) {
            Ok(blocks) => blocks.into_iter().map(Some).collect(),
            Err(status) => {
                assert_eq!(status, 0x281);
                (first..first + 16).map(|block| Some(read(block, 1).ok()?.remove(0))).collect::<Vec<_>>()
            }
        };
        (0..BLOCKS).step_by(16).flat_map(&mut sixteen).collect()
    }

    fn cut(&mut self, keep: &str, seed: u64) {
        cut(&self.server, &mut self.host, keep, seed);
        self.cache_is_on = true;
        for index in 0..2 {
            let found = self.read_all(index as u32 + 1);
            self.judge_blocks(index, keep, &found);
            self.judge_zones(index, keep, &found);
            let disk = &mut self.disks[index];
            disk.history = found.iter().map(|content| vec![(0, content.clone())]).collect();
            disk.flush();
            self.found.push(found);
        }
    }

    fn judge_blocks(&mut self, index: usize, keep: &str, found: &[Content]) {
        let disk = &self.disks[index];
        // For each block, the steps that may have left it as it is.
        let authors: Vec<Vec<usize>> = (disk.history.iter().zip(found))
            .map(|(history, found)| history.iter().filter(|it| it.1 == *found).map(|it| it.0).collect())
            .collect();
        for (block, (history, authors)) in disk.history.iter().zip(&authors).enumerate() {
            assert!(!authors.is_empty(), "block {block} holds what is neither durable nor was written later");
            assert!(keep != "all" || authors.contains(&history.last().unwrap().0), "block {block} was lost");
            assert!(keep != "none" || disk.is_vague || authors.contains(&history[0].0), "block {block} was kept");
        }
        let (unit, mut has_lost) = (if self.setup.is_atomic { ATOMIC } else { 1 }, false);
        for (step, blocks, _) in &disk.cached {
            let is_from_it = |block: &u64| authors[*block as usize] == [*step];
            let is_older = |block: &u64| authors[*block as usize].iter().all(|author| author < step);
            let is_whole = blocks.end - blocks.start <= unit && blocks.start / BOUNDARY == (blocks.end - 1) / BOUNDARY;
            for kept in blocks.clone().filter(is_from_it) {
                let mut together = blocks.clone().filter(|block| is_whole || block / unit == kept / unit);
                assert!(!together.any(|block| is_older(&block)), "step {step} is torn inside an atomic unit");
            }
            let (kept, lost) = (blocks.clone().any(|it| is_from_it(&it)), blocks.clone().any(|it| is_older(&it)));
            let sights = [("kept", kept), ("lost", lost), ("torn", kept && lost), ("reordered", kept && has_lost)];
            self.seen.extend(sights.into_iter().filter(|it| it.1 && keep == "random").map(|it| it.0));
            has_lost |= lost;
        }
    }

    fn judge_zones(&mut self, index: usize, keep: &str, found: &[Content]) {
        let disk = &mut self.disks[index];
        for (start, zone) in (0..).step_by(ZONE as usize).zip(&mut disk.zones) {
            let (state, pointer) = self.host.zone_at(1, start);
            if zone.is_full {
                assert_eq!(state, FULL);
                continue;
            }
            let written = pointer - start;
            assert_eq!(state, if written == 0 { EMPTY } else { CLOSED });
            assert!((zone.floor..=zone.written).contains(&written), "zone at {start} is at {written}");
            assert!(keep != "all" || written == zone.written);
            assert!(keep != "none" || disk.is_vague || written == zone.floor);
            for block in pointer..start + ZONE {
                assert!(found[block as usize] == Some(self.setup.format.unwritten()), "block {block} is past it");
            }
            for (step, blocks, _) in disk.cached.iter().filter(|it| !it.2 && it.1.start / ZONE == start / ZONE) {
                for block in (blocks.start..blocks.end.min(pointer)).map(|block| block as usize) {
                    let mut since = disk.history[block].iter().filter(|it| it.0 >= *step);
                    assert!(since.any(|it| it.1 == found[block]), "block {block} is a hole below the pointer");
                }
            }
            self.seen.extend((keep == "random" && zone.floor < written && written < zone.written).then_some("rewound"));
            zone.written = written;
        }
    }
}

fn setups() -> impl Strategy<Value = Setup> {
    let setup = |(format, [on_images, is_zoned, is_atomic, has_marks, is_small]): (usize, [bool; 5])| Setup {
        format: FORMATS[format % FORMATS.len()],
        on_images,
        is_zoned,
        is_atomic,
        has_marks,
        is_small,
    };
    (0..FORMATS.len() + 2, proptest::array::uniform5(proptest::bool::weighted(0.35))).prop_map(setup)
}

fn steps() -> impl Strategy<Value = Step> {
    let keep = prop_oneof![1 => Just("none"), 1 => Just("all"), 3 => Just("random")];
    let verb = prop_oneof![
        30 => Just(Verb::Write),
        6 => Just(Verb::Append),
        5 => Just(Verb::WriteZeroes),
        3 => Just(Verb::WriteUncorrectable),
        6 => Just(Verb::Deallocate),
        8 => (0..BLOCKS).prop_map(Verb::Copy),
        8 => Just(Verb::Read),
        3 => prop_oneof![Just(Verb::Flush), Just(Verb::FlushAll), Just(Verb::ControllerReset), Just(Verb::Shutdown)],
        2 => proptest::bool::weighted(0.6).prop_map(Verb::SetCache),
        3 => prop_oneof![3 => Just(RESET), 1 => Just(FINISH)].prop_map(Verb::Zone),
        4 => (keep, any::<u64>()).prop_map(|(keep, seed)| Verb::Cut(keep, seed)),
    ];
    // Whole pages of memory go another way than other writes.
    let blocks = prop_oneof![(0..BLOCKS, 1..=12u64), (0..BLOCKS / 8, 1..=2u64).prop_map(|(at, n)| (8 * at, 8 * n))];
    (verb, 1..=2u32, blocks, proptest::bool::weighted(0.15)).prop_map(|(verb, nsid, (first, count), fua)| Step {
        verb,
        nsid,
        first,
        count,
        fua,
    })
}

#[test]
fn a_cut_loses_only_what_a_drive_may_lose_and_the_same_seed_gives_the_same_disk() {
    let mut seen = BTreeSet::new();
    check(120, (setups(), proptest::collection::vec(steps(), 1..70), any::<u64>()), |(setup, steps, seed)| {
        let [first, second] = [&[][..], &["--threads", "2", "--image-io", "threads"]].map(|flags| {
            let mut run = Run::start(setup, flags);
            (1..).zip(&steps).for_each(|(number, step)| run.take(number, *step));
            run.cut("random", seed);
            seen.append(&mut run.seen);
            run.found
        });
        assert!(first == second, "two runs with the same seeds differ");
    });
    assert_eq!(seen, ["kept", "lost", "reordered", "rewound", "torn"].into());
}
