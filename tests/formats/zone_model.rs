//! The zone state machine against a model of ZNS §2.1.1 and §3.4.3.

use crate::support::*;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use std::collections::BTreeSet;

const ZONES: usize = 6;
/// In blocks of 4096 bytes.
const SIZE: u64 = 8;
const CAPACITY: u64 = 6;
const MAX_OPEN: usize = 2;
const MAX_ACTIVE: usize = 3;
const KEYS: &str = "kind = 'zoned'\nblock_size = 4096\nzone_size = '32K'\nzone_capacity = '24K'\n\
                    zone_extension_size = 64\nmax_open_zones = 2\nmax_active_zones = 3";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Way {
    Write,
    Append,
    Zeroes,
    Copy,
}

#[derive(Clone, Debug)]
enum Step {
    /// A zone, how far from its pointer, and how many blocks.
    Write(Way, usize, i64, u32),
    Manage(usize, u32),
    ManageAll(u32),
    Fail(usize, u8),
    /// A shutdown; on an image, `kill -9`.
    PowerCycle,
    /// A controller reset, which changes nothing.
    Reset,
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let ways = select(vec![Way::Write, Way::Append, Way::Zeroes, Way::Copy]);
    let actions = || select(vec![CLOSE, FINISH, OPEN, OPEN, RESET, RESET, TAKE_OFFLINE, SET_EXTENSION]);
    let step = prop_oneof![
        24 => (ways, 0..ZONES, select(vec![0, 0, 0, 0, 0, 0, -1, 1]), 1..5u32).prop_map(|it| Step::Write(it.0, it.1, it.2, it.3)),
        20 => (0..ZONES, actions()).prop_map(|(zone, action)| Step::Manage(zone, action)),
        5 => actions().prop_map(Step::ManageAll),
        1 => (0..ZONES, select(vec![READ_ONLY, OFFLINE])).prop_map(|(zone, state)| Step::Fail(zone, state)),
        1 => Just(Step::PowerCycle),
        1 => Just(Step::Reset),
    ];
    vec(step, 40..60)
}

#[derive(Clone)]
struct Zone {
    state: u8,
    data: Vec<u8>,
    has_extension: bool,
}

const BLANK: Zone = Zone { state: EMPTY, data: Vec::new(), has_extension: false };

struct Model([Zone; ZONES]);

impl Model {
    fn count(&self, states: &[u8]) -> usize {
        self.0.iter().filter(|zone| states.contains(&zone.state)).count()
    }

    fn written(&self, zone: usize) -> u64 {
        self.0[zone].data.len() as u64 / 4096
    }

    /// Moves a zone to an active state, if there are the resources.
    fn activate(&mut self, zone: usize, state: u8) -> Result<(), u16> {
        let was = self.0[zone].state;
        if was == EMPTY && self.count(&[IMPLICIT, EXPLICIT, CLOSED]) == MAX_ACTIVE {
            return Err(0x1bd);
        }
        if state != CLOSED && [EMPTY, CLOSED].contains(&was) && self.count(&[IMPLICIT, EXPLICIT]) == MAX_OPEN {
            self.0.iter_mut().find(|other| other.state == IMPLICIT).ok_or(0x1beu16)?.state = CLOSED;
        }
        self.0[zone].state = state;
        Ok(())
    }

    fn write(&mut self, zone: usize, at: u64, data: &[u8]) -> Result<(), u16> {
        let end = at + data.len() as u64 / 4096;
        match self.0[zone].state {
            FULL => return Err(0x1b9),
            READ_ONLY => return Err(0x1ba),
            OFFLINE => return Err(0x1bb),
            _ if at != self.written(zone) => return Err(0x1bc),
            _ if end > CAPACITY => return Err(0x1b8),
            EXPLICIT => {}
            _ => self.activate(zone, IMPLICIT)?,
        }
        self.0[zone].data.extend(data);
        if end == CAPACITY {
            self.0[zone].state = FULL;
        }
        Ok(())
    }

    fn manage(&mut self, zone: usize, action: u32) -> Result<(), u16> {
        match (action, self.0[zone].state) {
            (TAKE_OFFLINE, READ_ONLY | OFFLINE) => self.0[zone].state = OFFLINE,
            (_, READ_ONLY | OFFLINE) | (TAKE_OFFLINE, _) | (CLOSE, EMPTY | FULL) | (OPEN, FULL) => return Err(0x1bf),
            (CLOSE, _) => self.0[zone].state = CLOSED,
            (FINISH, _) => self.0[zone].state = FULL,
            (OPEN, _) => self.activate(zone, EXPLICIT)?,
            (RESET, _) => self.0[zone] = BLANK,
            (_, EMPTY) => {
                self.activate(zone, CLOSED)?;
                self.0[zone].has_extension = true;
            }
            _ => return Err(0x1bf),
        }
        Ok(())
    }

    fn manage_all(&mut self, action: u32) -> Result<(), u16> {
        let states: &[u8] = match action {
            CLOSE => &[IMPLICIT, EXPLICIT],
            FINISH => &[IMPLICIT, EXPLICIT, CLOSED],
            OPEN if self.count(&[IMPLICIT, EXPLICIT, CLOSED]) > MAX_OPEN => return Err(0x1be),
            OPEN => &[CLOSED],
            RESET => &[IMPLICIT, EXPLICIT, CLOSED, FULL],
            TAKE_OFFLINE => &[READ_ONLY],
            _ => return Err(0x002),
        };
        let chosen: Vec<_> = (0..ZONES).filter(|zone| states.contains(&self.0[*zone].state)).collect();
        chosen.into_iter().try_for_each(|zone| self.manage(zone, action))
    }

    fn power_cycle(&mut self) {
        for zone in self.0.iter_mut().filter(|zone| [IMPLICIT, EXPLICIT, CLOSED].contains(&zone.state)) {
            zone.state = if zone.data.is_empty() && !zone.has_extension { EMPTY } else { CLOSED };
        }
    }

    /// The Extended Report Zones structure.
    fn report(&self) -> Vec<u8> {
        let mut bytes = [qwords(&[ZONES as u64]), vec![0; 56]].concat();
        for (start, zone) in (0..).step_by(SIZE as usize).zip(&self.0) {
            let pointer = if zone.state <= CLOSED { start + zone.data.len() as u64 / 4096 } else { u64::MAX };
            bytes.extend([2, zone.state << 4, u8::from(zone.has_extension) << 7, 0, 0, 0, 0, 0]);
            bytes.extend(qwords(&[CAPACITY, start, pointer, 0, 0, 0, 0]));
            bytes.extend(if zone.has_extension { pattern(start, 4096)[..64].to_vec() } else { vec![0; 64] });
        }
        bytes
    }
}

/// Does the step to both, and gives the status.
fn take(step: &Step, server: &mut Server, host: &mut Host, model: &mut Model, on_image: bool) -> u16 {
    let start = |zone: usize| zone as u64 * SIZE;
    let (status, wanted) = match *step {
        Step::Write(way, zone, distance, count) => {
            let at = model.written(zone).saturating_add_signed(if way == Way::Append { 0 } else { distance });
            let (first, length) = (start(zone) + at, 4096 * count as usize);
            let data = if way == Way::Zeroes { vec![0; length] } else { pattern(first, length) };
            if first + u64::from(count) > start(ZONES) {
                return 0;
            }
            let done = match way {
                Way::Write => host.send(1, cmd(WRITE, 1).blocks(first, count), &data),
                Way::Append => host.send(1, cmd(APPEND, 1).blocks(start(zone), count), &data),
                Way::Zeroes => host.run(1, cmd(WRITE_ZEROES, 1).blocks(first, count)),
                Way::Copy => {
                    assert_eq!(host.send(1, cmd(WRITE, 2).blocks(0, count), &data).status, 0);
                    host.copy(1, first, 2, &[blocks(2, 0, count)])
                }
            };
            assert_eq!(done.result, if way == Way::Append && done.status == 0 { first } else { 0 });
            (done.status, model.write(zone, at, &data))
        }
        Step::Manage(zone, action) => (host.zone(1, start(zone), action), model.manage(zone, action)),
        Step::ManageAll(action) => (host.zone(1, 3, action | SELECT_ALL), model.manage_all(action)),
        Step::Fail(zone, state) => {
            let name = if state == OFFLINE { "offline" } else { "read-only" };
            let is_allowed = state == OFFLINE || model.0[zone].state != OFFLINE;
            assert_eq!(server.ask(json!({"verb": "zone", "nsid": 1, "zone": zone, "state": name}))["ok"], is_allowed);
            model.0[zone].state = if is_allowed { state } else { OFFLINE };
            (0, Ok(()))
        }
        Step::PowerCycle if on_image => {
            *host = restart(server);
            model.power_cycle();
            (0, Ok(()))
        }
        Step::PowerCycle | Step::Reset => {
            if matches!(step, Step::PowerCycle) {
                assert_eq!(host.shut_down(), 9);
                model.power_cycle();
            }
            host.reset();
            (0, Ok(()))
        }
    };
    assert_eq!(status, wanted.err().unwrap_or(0), "{step:?}");
    status
}

fn run(medium: &str, cases: u32) -> BTreeSet<u16> {
    let tables = [namespace(1, "192K", &format!("{KEYS}\n{medium}")), namespace(2, "1M", "block_size = 4096")];
    let ((mut server, mut host), mut statuses) = (start(&topology("", &tables), &[]), BTreeSet::new());
    check(cases, steps(), |steps| {
        assert_eq!(host.run(0, cmd(0x80, 1).dw(10, 1)).status, 0);
        let mut model = Model([BLANK; ZONES]);
        for step in &steps {
            statuses.insert(take(step, &mut server, &mut host, &mut model, !medium.is_empty()));
            for zone in &mut model.0 {
                zone.has_extension &= zone.state != OFFLINE;
            }
            assert!(host.report(1, 0, 1, 64 + 128 * ZONES) == Ok(model.report()), "after {step:?}");
        }
        for (first, zone) in (0..).step_by(SIZE as usize).zip(&model.0) {
            let wanted = [zone.data.clone(), vec![0; 4096 * SIZE as usize - zone.data.len()]].concat();
            let found = host.fetch(1, cmd(READ, 1).blocks(first, SIZE as u32), wanted.len());
            assert!(found == if zone.state == OFFLINE { Err(0x1bb) } else { Ok(wanted) }, "the zone at {first}");
        }
    });
    statuses
}

#[test]
fn zones_in_memory_follow_the_model() {
    assert_eq!(Vec::from_iter(run(MEDIA[0], 150)), [0, 2, 0x1b8, 0x1b9, 0x1ba, 0x1bb, 0x1bc, 0x1bd, 0x1be, 0x1bf]);
}

#[test]
fn zones_on_an_image_follow_the_model_across_kills() {
    assert!(run(MEDIA[1], 40).len() > 7);
}
