//! The benchmarks that need no guest, against another build of the server. The client is this build's for both.

use super::common::*;
use super::*;
use serde_json::json;

/// Differences of a few percent are what is looked for.
const MANY_ROUNDS: usize = 150;

pub fn run() {
    let Some(program) = earlier_build() else { return };
    let both = |name: &str, unit: &str, topology: &str, runs: usize, measure: &dyn Fn(&Server) -> f64| {
        // Where a server's pages happen to lie moves its rate by some percent, so it is replaced after so many runs.
        let side = |program: PathBuf| {
            let (mut server, mut done) = (None, 0);
            move || {
                if done % runs == 0 {
                    server = None;
                }
                done += 1;
                measure(server.get_or_insert_with(|| Server::of(&program, tempfile::tempdir().unwrap(), topology, &[])))
            }
        };
        compare_for(
            MANY_ROUNDS,
            &format!("{name}, against the earlier build"),
            unit,
            side(nvreach().get_program().into()),
            side(program.clone()),
        );
    };
    let image = format!("{ONE_NAMESPACE}file = 'disk.img'");
    for (topology, what, flags) in [
        (ONE_NAMESPACE, "memory", "--depth 32"),
        (ONE_NAMESPACE, "memory", "--depth 32 --workload write"),
        (ONE_NAMESPACE, "memory", "--depth 1"),
        (ONE_NAMESPACE, "memory", "--depth 1 --workload write"),
        (ONE_NAMESPACE, "memory", "--depth 8 --size 128K"),
        (ONE_NAMESPACE, "memory", "--depth 32 --idle-queues 63"),
        (&image, "an image", "--depth 32"),
        (BASIC, "memory", "--workload copy --nsid 30 --to 10 --depth 1"),
        (BASIC, "memory", "--workload copy --nsid 30 --to 10 --depth 32"),
        (BASIC, "memory", "--workload copy --nsid 30 --to 10 --depth 8 --size 128K"),
    ] {
        both(&format!("{what}, {flags}"), "k/s", topology, 3, &|server| {
            bench(&server.socket("c0"), &format!("--runs 1 --write --time 50ms {flags}"))[0]["rate"].as_f64().unwrap()
                / 1e3
        });
    }
    both("move among 4,000 namespaces", "a second", &scale::topology(4000, 0), 1, &|server| {
        1.0 / seconds(|| drop(server.ctl(json!({"verb": "move", "nsid": 9, "group": 10}))))
    });
    both("copy in, checksum, copy out", "MiB/s", COMPUTATIONAL, 1, &|server| {
        let mut host = Host::ready(server, "c0");
        (0..32).for_each(|piece| host.write(30, 256 * piece, &pattern(piece, 128 << 10)));
        let steps = [
            (cmd(0x01, 10).qw(2, 4 << 20).dw(12, 2 << 8), source_range(30, 0, 8191, true)),
            (cmd(0x01, 20).dw(3, 1).dw(4, 32), dwords(&[10, 4 << 20, 0, 0, 0, 0, 0, 0])),
            (cmd(0x19, 31).dw(12, 4 << 8), source_range(10, 0, 4 << 20, true)),
        ];
        let mut pipeline =
            || steps.iter().for_each(|(command, data)| assert_eq!(host.send(1, *command, data).status, 0));
        median((0..50).map(|_| 4.0 / seconds(&mut pipeline)))
    });
}

/// Here each build is its own client, as the time is that of the whole command.
pub fn apply() {
    let Some(earlier) = earlier_build() else { return };
    let side = |program: PathBuf| {
        let server = Server::of(&program, tempfile::tempdir().unwrap(), &scale::topology(4000, 0), &[]);
        std::fs::write(server.path("other.toml"), scale::topology(4000, 1)).unwrap();
        let mut files = ["other.toml", "topology.toml"].into_iter().cycle();
        move || {
            let mut command = Command::new(&program);
            command.current_dir(&server.dir).args(["ctl", "--run-dir", "run", "apply"]).args(files.next());
            seconds(|| drop(stdout(&mut command))) * 1e3
        }
    };
    let name = "the time of ctl apply of 4,000 namespaces, against the earlier build";
    compare(name, "ms", side(nvreach().get_program().into()), side(earlier));
}
