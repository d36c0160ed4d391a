//! Random changes beside a model of ANA (Base §8.1.1, §5.2.12.1.13): the log, the notice and the statuses.

use crate::support::*;
use fastrand::Rng;
use std::collections::{BTreeMap, BTreeSet};

/// Each with its code in the log, and the status of a command.
const STATES: [(&str, u8, u16); 5] = [
    ("optimized", 0x1, 0),
    ("non-optimized", 0x2, 0),
    ("inaccessible", 0x3, INACCESSIBLE),
    ("change", 0xf, TRANSITION),
    ("persistent-loss", 0x4, PERSISTENT_LOSS),
];
const LOST: usize = 4;
const GROUPS: [u32; 4] = [1, 2, 77, 128];
const NAMES: [&str; 2] = ["c0", "c1"];
/// Bits of feature 0Bh.
const NAMESPACE_NOTICES: u32 = 1 << 8;
const ANA_NOTICES: u32 = 1 << 11;

/// By group, its state's code and its NSIDs.
type Descriptors = BTreeMap<u32, (u8, Vec<u32>)>;

#[derive(Clone, Default)]
struct World {
    /// By NSID.
    groups: BTreeMap<u32, u32>,
    attached: [BTreeSet<u32>; 2],
    /// By controller and group, a place in [`STATES`].
    states: BTreeMap<(usize, u32), usize>,
}

impl World {
    fn random(rng: &mut Rng) -> Self {
        let nsids: Vec<u32> = (1..=6).filter(|nsid| *nsid == 1 || rng.u8(..4) > 0).collect();
        Self {
            groups: nsids.iter().map(|nsid| (*nsid, GROUPS[rng.usize(..4)])).collect(),
            attached: [(); 2].map(|()| nsids.iter().copied().filter(|_| rng.u8(..4) > 0).collect()),
            states: BTreeMap::new(),
        }
    }

    fn topology(&self) -> String {
        let mut text = String::from("subsystem = { ana = true, max_nsid = 8 }\n");
        for (nsid, group) in &self.groups {
            text += &format!("[[namespace]]\nid = {nsid}\ngroup = 1\nsize = '1M'\nana_group = {group}\n");
        }
        for (name, nsids) in NAMES.iter().zip(&self.attached) {
            text += &format!("[[controller]]\nname = '{name}'\nnamespaces = {:?}\n", Vec::from_iter(nsids));
        }
        text
    }

    fn state(&self, controller: usize, group: u32) -> usize {
        self.states.get(&(controller, group)).copied().unwrap_or(0)
    }

    fn descriptors(&self, controller: usize, nsids: &BTreeSet<u32>) -> Descriptors {
        let mut descriptors = Descriptors::new();
        for nsid in nsids {
            let group = self.groups[nsid];
            descriptors.entry(group).or_insert((STATES[self.state(controller, group)].1, Vec::new())).1.push(*nsid);
        }
        descriptors
    }
}

/// What one controller has counted and raised since its last reset.
struct Path {
    descriptors: Descriptors,
    count: u64,
    /// By group. One that leaves the log keeps its count.
    counts: BTreeMap<u32, u64>,
    enabled: u32,
    notices: BTreeSet<u32>,
}

impl Path {
    fn new(world: &World, controller: usize) -> Self {
        let descriptors = world.descriptors(controller, &world.attached[controller]);
        let counts = descriptors.keys().map(|group| (*group, 1)).collect();
        Self { descriptors, count: 0, counts, enabled: 0, notices: BTreeSet::new() }
    }

    fn follow(&mut self, controller: usize, old: &World, new: &World) {
        let (before, after) = (&old.attached[controller], &new.attached[controller]);
        let is_told = before != after && self.enabled & NAMESPACE_NOTICES != 0;
        if is_told {
            self.notices.insert(NAMESPACE_NOTICE);
        }
        let descriptors = new.descriptors(controller, after);
        if descriptors == self.descriptors {
            return;
        }
        self.count += 1;
        for (group, descriptor) in &descriptors {
            *self.counts.entry(*group).or_default() += u64::from(self.descriptors.get(group) != Some(descriptor));
        }
        self.descriptors = descriptors;
        // One cause has one notice (Base Figure 154).
        let stayed = before & after;
        let has_own_cause = old.descriptors(controller, &stayed) != new.descriptors(controller, &stayed);
        if self.enabled & ANA_NOTICES != 0 && (!is_told || has_own_cause) {
            self.notices.insert(ANA_NOTICE);
        }
    }

    /// The header, and then each descriptor.
    fn pieces(&self, groups_only: bool) -> Vec<Vec<u8>> {
        let mut pieces = vec![qwords(&[self.count, self.descriptors.len() as u64])];
        for (group, (state, nsids)) in &self.descriptors {
            let nsids = if groups_only { &[][..] } else { nsids };
            let rest = qwords(&[self.counts[group], (*state).into(), 0]);
            pieces.push([dwords(&[*group, nsids.len() as u32]), rest, dwords(nsids)].concat());
        }
        pieces
    }

    fn check_log(&self, host: &mut Host, rng: &mut Rng) {
        let groups_only = rng.bool();
        let (pieces, read) = (self.pieces(groups_only), retaining(get_log(0x0c, 256)));
        let read = read.dw(10, read.0[10] | u32::from(groups_only) << 8);
        let padded = |bytes: &[u8]| [bytes, &vec![0; 256 - bytes.len()]].concat();
        let (whole, index) = (pieces.concat(), rng.usize(..=pieces.len()));
        assert_eq!(host.fetch(0, read, 256), Ok(padded(&whole)));
        let from_index = if index < pieces.len() { Ok(padded(&pieces[index..].concat())) } else { Err(INVALID_FIELD) };
        assert_eq!(host.fetch(0, read.dw(12, index as u32).dw(14, 1 << 23), 256), from_index, "index {index}");
        let offset = 4 * rng.usize(..whole.len() / 4);
        assert_eq!(host.fetch(0, read.dw(12, offset as u32), 256), Ok(padded(&whole[offset..])), "offset {offset}");
    }

    fn check_notices(&mut self, host: &mut Host) {
        while let Some(notice) = host.event() {
            assert!(self.notices.remove(&notice), "{notice:#x} was not due");
            host.log((notice >> 16) as u8, 16).unwrap();
        }
        assert!(self.notices.is_empty(), "{:x?} did not come", self.notices);
    }
}

fn check_namespace(world: &World, controller: usize, nsid: u32, host: &mut Host) {
    if !world.attached[controller].contains(&nsid) {
        return assert_eq!(host.io(cmd(READ, nsid)), INVALID_FIELD);
    }
    let group = world.groups[&nsid];
    let (status, id) = (STATES[world.state(controller, group)].2, host.identify(0x00, nsid, 0).unwrap());
    assert_eq!([READ, WRITE].map(|opcode| host.io(cmd(opcode, nsid))), [status; 2], "namespace {nsid}");
    let shown = u64::from(![INACCESSIBLE, PERSISTENT_LOSS].contains(&status));
    assert_eq!([0, 16, 48].map(|at| u64_at(&id, at)), [2048, 2048 * shown, shown << 20], "NSZE, NUSE and NVMCAP");
    assert_eq!([u32_at(&id, 92), u32_at(&host.identify(0x08, nsid, 0).unwrap(), 4)], [group; 2]);
}

/// Changes the world, and gives the request that does the same, and whether that is to succeed.
fn change(world: &mut World, rng: &mut Rng) -> (Value, bool) {
    let (controller, nsid, group) = (rng.usize(..2), rng.u32(2..=6), GROUPS[rng.usize(..4)]);
    match rng.u8(..12) {
        0..6 => {
            let state = if rng.u8(..12) == 0 { LOST } else { rng.usize(..LOST) };
            let is_allowed = world.state(controller, group) != LOST || state == LOST;
            if is_allowed {
                world.states.insert((controller, group), state);
            }
            (ana(NAMES[controller], group, STATES[state].0), is_allowed)
        }
        6 => {
            *world = World { states: world.states.clone(), ..World::random(rng) };
            (json!({"verb": "apply", "topology": world.topology()}), true)
        }
        _ if !world.groups.contains_key(&nsid) => {
            world.groups.insert(nsid, group);
            (json!({"verb": "create", "nsid": nsid, "group": 1, "size": "1M", "ana_group": group}), true)
        }
        7 => {
            world.groups.insert(nsid, group);
            (json!({"verb": "apply", "topology": world.topology()}), true)
        }
        8 => {
            world.groups.remove(&nsid);
            for attached in &mut world.attached {
                attached.remove(&nsid);
            }
            (json!({"verb": "delete", "nsid": nsid}), true)
        }
        _ => {
            let attaches = !world.attached[controller].remove(&nsid) && world.attached[controller].insert(nsid);
            let verb = if attaches { "attach" } else { "detach" };
            (json!({"verb": verb, "nsid": nsid, "controller": NAMES[controller]}), true)
        }
    }
}

fn walk(seed: u64) {
    let (mut rng, mut trail) = (Rng::with_seed(seed), Trail::default());
    let mut world = World::random(&mut rng);
    let server = Server::start(&world.topology());
    let (mut hosts, mut paths) = (Vec::from(hosts(&server)), [0, 1].map(|index| Path::new(&world, index)));
    for _ in 0..150 {
        let index = rng.usize(..2);
        match rng.u8(..40) {
            0 => {
                trail.0.push(format!("c{index} is reset"));
                hosts[index].reset();
                paths[index] = Path::new(&world, index);
            }
            1 => {
                trail.0.push(format!("c{index} hangs up, and its groups are optimized before it comes back"));
                hang_up(&server, index, hosts.remove(index));
                for group in GROUPS {
                    server.ctl(ana(NAMES[index], group, "optimized"));
                    world.states.remove(&(index, group));
                }
                hosts.insert(index, Host::ready(&server, NAMES[index]));
                paths[index] = Path::new(&world, index);
            }
            2..8 => {
                paths[index].check_notices(&mut hosts[index]);
                let both = NAMESPACE_NOTICES | ANA_NOTICES;
                paths[index].enabled = [NAMESPACE_NOTICES, ANA_NOTICES, both, both][rng.usize(..4)];
                trail.0.push(format!("c{index} enables {:#x}", paths[index].enabled));
                assert_eq!(hosts[index].set_feature(0x0b, paths[index].enabled).status, 0);
            }
            _ => {
                let old = world.clone();
                let (request, is_allowed) = change(&mut world, &mut rng);
                trail.0.push(request.to_string());
                let reply = server.ask(request);
                assert_eq!(reply["ok"], is_allowed, "{reply}");
                for (controller, path) in paths.iter_mut().enumerate() {
                    path.follow(controller, &old, &world);
                }
            }
        }
        for (controller, (path, host)) in paths.iter_mut().zip(&mut hosts).enumerate() {
            trail.0.push(format!("  checking c{controller}"));
            path.check_log(host, &mut rng);
            if rng.u8(..4) > 0 {
                path.check_notices(host);
            }
        }
        check_namespace(&world, index, rng.u32(1..=6), &mut hosts[index]);
    }
}

#[test]
fn the_log_the_notices_and_the_statuses_follow_the_model() {
    (1..=4).for_each(walk);
}
