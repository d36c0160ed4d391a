//! `show`.

use crate::support::*;
use rustix::process::{Pid, Signal, kill_process};

const FORMATS: &str = include_str!("../../topologies/formats.toml");

/// The specification's example: each namespace, and whom it reaches fast, not fast, and with nothing said.
fn outcomes() -> Value {
    json!([
        [10, [30, 31], [], [20]],
        [11, [], [30, 31], [20, 22, 23]],
        [20, [], [], [10, 11]],
        [22, [], [], [11]],
        [23, [], [], [11]],
        [30, [10, 31], [11], []],
        [31, [10, 30], [11], []],
    ])
}

fn reaches(controller: &Value) -> Value {
    let row = |it: &Value| {
        json!([it["id"], it["reaches"]["fast-copy"], it["reaches"]["no-fast-copy"], it["reaches"]["reachable"]])
    };
    controller["namespaces"].as_array().unwrap().iter().map(row).collect()
}

fn first_controller(server: &Server, source: &str) -> Value {
    parsed(&server.dir, &format!("show {source} --format json"))["controllers"][0].take()
}

#[test]
fn gives_the_specifications_outcomes_from_every_source() {
    for topology in [BASIC, COMPUTATIONAL, include_str!("../../topologies/awkward.toml")] {
        let server = Server::start(topology);
        for source in ["", "topology.toml", C0] {
            let shown = first_controller(&server, source);
            assert_eq!(reaches(&shown), outcomes());
            let groups = json!([[1, [30, 31]], [2, [10]], [3, [20]], [4, [11]], [5, [22, 23]]]);
            assert_eq!(columns(&shown["groups"], &["id", "namespaces"]), groups);
        }
    }
}

#[test]
fn prints_tables_and_pictures() {
    let server = Server::start(COMPUTATIONAL);
    for source in ["topology.toml", C0] {
        let show = |format| ok(&server.dir, &format!("show {source} --format {format}"));
        let (table, dot, svg) = (show("table"), show("dot"), show("svg"));
        for row in ["5 22, 23", "3 1, 4 no-fast-copy", "30 block 1 10, 31 11 -", "10 memory 2 30, 31 - 20"] {
            assert!(has_row(&table, row), "{row} in\n{table}");
        }
        assert!(dot.starts_with("graph ") && dot.contains("22 (compute)"), "{dot}");
        assert_eq!(dot.matches(" -- association").count(), 11);
        assert!(dot.contains("\"group 4\" -- association3;"));
        assert!(svg.contains("<svg ") && svg.trim_end().ends_with("</svg>") && svg.contains("group 5"), "{svg}");
    }
}

#[test]
fn each_controller_shows_only_what_is_attached_to_it() {
    let server = Server::start(MULTIPATH);
    let file = parsed(&server.dir, "show topology.toml --format json");
    let expected =
        [json!([[1, [2], [], []], [2, [1], [], []]]), json!([[1, [], [3], []], [3, [], [1], []]]), json!([])];
    for (index, name) in ["c0", "c1", "manager"].into_iter().enumerate() {
        for shown in [&file["controllers"][index], &first_controller(&server, &format!("run/{name}/cntrl"))] {
            assert_eq!(reaches(shown), expected[index]);
            assert_eq!(shown["reachability"], name != "manager");
        }
    }
}

#[test]
fn says_what_it_cannot_show() {
    let server = Server::start(&basic_with("reachability = false"));
    assert!(ok(&server.dir, &format!("show {C0}")).contains("does not support reachability"));
    refused(&server.dir, &format!("show {C0} --watch"), 1, "does not support reachability");
    refused(&server.dir, "show topology.toml --watch", 2, "--watch");
    refused(&server.dir, "show missing.toml", 2, "missing.toml");
    let _guest = Host::ready(&server, "c0");
    refused(&server.dir, &format!("show {C0}"), 1, "one client at a time");
}

#[test]
fn reads_logs_larger_than_one_transfer() {
    let shown = first_controller(&Server::start(&ring(4000, 10_000)), C0);
    assert_eq!(
        columns(&shown["groups"], &["id", "namespaces"]),
        (1..=4000).map(|n| json!([n, [n]])).collect::<Value>()
    );
    let association = |n: u32| {
        let (a, b) = (n % 4000 + 1, (n + 1) % 4000 + 1);
        json!([n, [a.min(b), a.max(b)]])
    };
    assert_eq!(columns(&shown["associations"], &["id", "groups"]), (1..=10_000).map(association).collect::<Value>());
    assert_eq!(reaches(&shown)[3999], json!([4000, [], [], [1, 3999]]));
    assert_eq!(shown["namespaces"][3999]["kind"], "block");
}

#[test]
fn starts_over_when_a_page_changes_under_it() {
    // Log 1Ah takes three transfers. The move takes a descriptor from its start, and shifts all the rest.
    for after in 1..=4 {
        let fault = format!("[[fault]]\nlog = 0x1a\nafter = {after}\ncount = 1\nchange = 'move 1 600'\n");
        let server = Server::start(&format!("[subsystem]\nmax_transfer = '8K'\n{}{fault}", ring(600, 1)));
        let expected: Value = (2..600).map(|n| json!([n, [n]])).chain([json!([600, [1, 600]])]).collect();
        assert_eq!(columns(&first_controller(&server, C0)["groups"], &["id", "namespaces"]), expected, "{after}");
    }
}

#[test]
fn watch_follows_each_change_until_it_is_interrupted() {
    let server = Server::start(BASIC);
    let out = fs::File::create(server.path("out")).unwrap();
    let mut watch = nvreach().current_dir(&server.dir).args(["show", C0, "--watch"]).stdout(out).spawn().unwrap();
    let text = || fs::read_to_string(server.path("out")).unwrap();
    let wait_for = |row| eventually(row, || has_row(&text(), row).then_some(()));
    wait_for("31 block 1 10, 30 11 -");
    for (change, row, notice) in [
        ("move 31 5", "31 block 5 - - 11", "001A0702h"),
        ("dissociate 6", "31 block 5 - - -", "001B0802h"),
        ("detach 22 c0", "5 23, 31", "00040002h"),
    ] {
        ok(&server.dir, &format!("ctl --run-dir run {change}"));
        wait_for(row);
        eventually(notice, || text().contains(notice).then_some(()));
    }
    kill_process(Pid::from_child(&watch), Signal::INT).unwrap();
    assert_eq!(watch.wait().unwrap().code(), Some(0));
}

#[test]
fn tells_which_formats_can_be_copied_to_which() {
    let server = Server::start(FORMATS);
    for source in ["topology.toml", C0] {
        let table = ok(&server.dir, &format!("show {source}"));
        for row in [
            "1 4096+0 5 2 - 3, 4",
            "2 4096+8 type1 guard 16 - - 1, 5 3, 4",
            "4 512+8 type3 guard 16 extended - - - 1-3, 5",
            "6 4096+8 type1 guard 16 - - - -",
            "1 placement handles 4",
            "1 atomic write 32 KiB",
            "5 zones 8 MiB each, capacity 6 MiB, at most 12 open, at most 14 active, extensions of 64 bytes",
        ] {
            assert!(has_row(&table, row), "{row} in\n{table}");
        }
        let zoned = &first_controller(&server, source)["namespaces"][4];
        assert_eq!(
            zoned["copies_to"],
            json!({"as-is": [1], "inserting-pi": [2], "stripping-pi": [], "cannot": [3, 4]})
        );
        assert_eq!(json!([zoned["kind"], zoned["zones"]["capacity"]]), json!(["zoned", 6 << 20]));
        assert!(ok(&server.dir, &format!("show {source} --format dot")).contains("5 (zoned)"));
    }
}

#[test]
fn a_topology_and_its_device_tell_the_same() {
    let uuid = "00112233-4455-4677-8899-aabbccddeeff";
    let keys = [
        "guard = 32\nprotection = 'type2'\natomic_write = '8K'\natomic_boundary = '64K'".into(),
        "metadata_size = 16\natomic_write = 512\natomic_boundary = 512".into(),
        "kind = 'zoned'\nprotection = 'type1'\nread_across_zones = true\nmax_active_zones = 3".into(),
        format!("kind = 'memory'\nuuid = '{uuid}'\neui64 = '0102030405060708'"),
        "read_only = true\nblock_size = 4096".into(),
    ];
    let namespace = |(id, keys): (u32, String)| format!("[[namespace]]\nid = {id}\ngroup = 1\nsize = '8M'\n{keys}\n");
    // A value that is derived is known only to the device.
    let topology =
        FORMATS.replace("nguid = \"auto\"\neui64 = \"auto\"", "") + &(7..).zip(keys).map(namespace).collect::<String>();
    for topology in [topology.replace("[subsystem]", "[subsystem]\nreachability = false"), topology] {
        let server = Server::start(&topology);
        let [file, device] = ["topology.toml", C0].map(|it| first_controller(&server, it)["namespaces"].take());
        assert_eq!(file, device);
        assert_eq!(device[6]["atomic_write"], json!({"size": 8192, "boundary": 65536}));
        assert_eq!(device[6]["format"]["protection"]["storage_tag_bits"], 16);
        assert_eq!(device[9]["identifiers"], json!({"eui64": "0102030405060708", "uuid": uuid}));
        let [file, device] = ["topology.toml", C0].map(|it| ok(&server.dir, &format!("show {it}")));
        assert!(file.lines().skip(1).eq(device.lines().skip(1)) && file.contains("512+16"), "{file}{device}");
    }
}

#[test]
fn plain_namespaces_get_no_more_tables_or_keys() {
    let server = Server::start(&COMPUTATIONAL.replace("id = 31", "id = 31\nblock_size = 4096"));
    for source in ["topology.toml", C0] {
        assert!(ok(&server.dir, &format!("show {source}")).lines().last().unwrap().starts_with("31         block"));
        for namespace in first_controller(&server, source)["namespaces"].as_array().unwrap() {
            assert!(namespace.as_object().unwrap().keys().eq(["group", "id", "kind", "reaches"]), "{namespace}");
        }
    }
}
