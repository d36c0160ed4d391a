//! Whatever one controller is asked, another goes on. `cargo bench -- neighbour` says how fast.

use crate::support::*;
use bully::{Bully, ENDINGS, NEIGHBOURS, REACH};
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

/// Random commands on c1, each checked against what its blocks must hold.
struct Neighbour {
    host: Host,
    rng: fastrand::Rng,
    /// By NSID and block, the seed of its pattern.
    written: BTreeMap<(u32, u64), u64>,
}

impl Neighbour {
    fn place(&mut self) -> (u32, u64) {
        (self.rng.u32(1..=3), u64::from(REACH) + self.rng.u64(..16))
    }

    fn step(&mut self) {
        let (place @ (nsid, block), source) = (self.place(), self.place());
        let (done, holds) = match self.rng.u8(..20) {
            0 => (self.host.run(1, cmd(WRITE_ZEROES, nsid).qw(10, block)), None),
            1 => (self.host.run(1, verify(nsid, 0, 100)), self.written.get(&place).copied()),
            2..6 if source != place => {
                (self.host.copy(nsid, block, 2, &[blocks(source.0, source.1, 1)]), self.written.get(&source).copied())
            }
            _ => {
                let seed = self.rng.u64(..);
                (self.host.send(1, cmd(WRITE, nsid).qw(10, block), &pattern(seed, 4096)), Some(seed))
            }
        };
        assert_eq!(done.status, 0);
        match holds {
            Some(seed) => self.written.insert(place, seed),
            None => self.written.remove(&place),
        };
        let other = self.place();
        for place @ (nsid, block) in [place, other] {
            let expected = self.written.get(&place).map_or(vec![0; 4096], |seed| pattern(*seed, 4096));
            assert!(self.host.fetch(1, cmd(READ, nsid).qw(10, block), 4096) == Ok(expected), "{place:?}");
        }
    }
}

#[test]
fn verified_io_goes_on_beside_long_commands_resets_deletions_and_hang_ups() {
    for (seed, flags) in [(1, &[][..]), (2, &["--image-io", "threads", "--threads", "2", "--doorbells", "trapped"])] {
        let server = Server::with(NEIGHBOURS, flags);
        let (host, rng) = (Host::ready(&server, "c1"), fastrand::Rng::with_seed(seed));
        let (mut neighbour, mut bully) = (Neighbour { host, rng, written: BTreeMap::new() }, Bully::new(&server, seed));
        let mut endings = BTreeSet::new();
        for round in 0..40 {
            std::thread::scope(|scope| {
                let bullying = scope.spawn(|| bully.round(Duration::from_millis(40)));
                neighbour.step();
                while !bullying.is_finished() {
                    neighbour.step();
                }
                endings.insert(bullying.join().unwrap().0);
            });
            if round % 10 == 9 {
                assert_eq!(neighbour.host.status(cmd(FLUSH, u32::MAX)), 0);
                neighbour.host.reset();
            }
        }
        assert!(endings.into_iter().eq(ENDINGS));
        assert_eq!(neighbour.host.shut_down(), 9);
        let checks = server.ctl(json!({"verb": "status"}))["controllers"][1]["checks"].take();
        assert!(checks.as_object().unwrap().values().all(|count| count == 0), "{checks}");
    }
}
