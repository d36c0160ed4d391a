//! `read`, `write`, `copy` and `program`.

use crate::support::*;

const FORMATS: &str = include_str!("../../topologies/formats.toml");

fn write(server: &Server, place: &str, bytes: &[u8]) -> i32 {
    fs::write(server.path("input"), bytes).unwrap();
    let input = fs::File::open(server.path("input")).unwrap();
    output(nvreach().current_dir(&server.dir).args(["write", C0, place]).stdin(input)).0
}

fn read(server: &Server, place: &str, length: usize) -> Vec<u8> {
    let mut command = nvreach();
    let output = command.current_dir(&server.dir).args(["read", C0, place, "--length", &length.to_string()]).output();
    output.unwrap().stdout
}

#[test]
fn bytes_come_back_and_the_rest_of_a_block_stays() {
    let (server, mut data) = (Server::start(COMPUTATIONAL), pattern(1, (1 << 20) + 1001));
    for place in ["30:4K", "10:12"] {
        assert_eq!([write(&server, place, &data), write(&server, place, b"short")], [0, 0]);
    }
    data[..5].copy_from_slice(b"short");
    assert!(read(&server, "30:4K", data.len()) == data && read(&server, "10:12", data.len()) == data);
    assert_eq!(Host::ready(&server, "c0").read(30, 8, 1024), data[..1024]);
    assert_eq!(ok(&server.dir, &format!("read {C0} 31:65535K")), "\0".repeat(1024));
    assert_eq!([write(&server, "30:64M", b"x"), write(&server, "30:1", b"x")], [2, 2]);
}

#[test]
fn copies_cross_kinds_of_namespace() {
    let (server, data) = (Server::start(&COMPUTATIONAL.replace("\"always\"", "\"host\"")), pattern(2, 3 << 20));
    assert_eq!(write(&server, "30", &data), 0);
    for ends in ["30 10:4 --fast-only", "10:4 10:8M", "10:8M 31:512", "31:512 30:32M"] {
        ok(&server.dir, &format!("copy {C0} {ends} --length 3M"));
    }
    assert!(read(&server, "30:32M", data.len()) == data);
}

#[test]
fn refusals_name_their_cause() {
    let server = Server::start(COMPUTATIONAL);
    for (tool, words, status, cause) in [
        ("copy", "10 11 --length 4", 1, "1/88h"),
        ("copy", "30 11 --length 512 --fast-only", 1, "1/86h"),
        ("copy", "30 31 --length 100", 2, "multiple of 512"),
        ("copy", "30 30:512 --length 1K", 2, "overlap"),
        ("copy", "30 31:64M --length 512", 2, "do not fit"),
        ("read", "30:100", 2, "multiple of 512"),
        ("read", "30:65M", 2, "do not fit"),
        ("read", "20", 1, "namespace 20"),
        ("read", "99", 1, "99"),
        ("program", "22 run 0 10:0:4", 1, "range set"),
        ("program", "20 run 0 10:0", 2, "NSID:OFFSET:LENGTH"),
        ("program", "20 load 2 missing", 2, "missing"),
        ("program", "20 load 2 topology.toml", 1, "loading"),
    ] {
        refused(&server.dir, &format!("{tool} {C0} {words}"), status, cause);
    }
}

#[test]
fn programs_run_on_the_memory_that_they_reach() {
    let server = Server::start(COMPUTATIONAL);
    let program = |words: &str| ok(&server.dir, &format!("program {C0} 20 {words}"));
    assert_eq!([write(&server, "10", &[0xff; 32]), write(&server, "11", b"abcabcab")], [0, 0]);
    // The CRC-32C of 32 bytes of ones, from RFC 3720.
    assert_eq!(program("run 0 10:0:32"), format!("{}\n", 0x62a8_ab43));
    assert_eq!(program("run 1 11:0:8 --param1 0x6261 --param2 2"), "3\n");

    // r0 = 42; exit
    fs::write(server.path("code"), [0xb7, 0, 0, 0, 42, 0, 0, 0, 0x95, 0, 0, 0, 0, 0, 0, 0]).unwrap();
    program("load 2 code");
    assert!(has_row(&program("list"), "2 downloaded C1h true"), "{}", program("list"));
    assert_eq!(program("run 2"), "42\n");
    program("unload 2");
    assert!(!program("list").contains("downloaded"));

    ok(&server.dir, "ctl --run-dir run dissociate 4");
    refused(&server.dir, &format!("program {C0} 20 run 0 10:0:32"), 1, "range set");
}

/// Beside those of the example: 7 has the host's own metadata in extended blocks, 8 and 9 have storage tags,
/// 10 has zones that can be filled, and 11 is memory.
fn more_formats() -> String {
    let keys = [
        "metadata_size = 16\nmetadata = 'extended'\nprotection = 'type1'",
        "protection = 'type1'\nguard = 32",
        "protection = 'type1'\nguard = 64\nstorage_tag_bits = 16",
        "kind = 'zoned'\nblock_size = 4096\nzone_size = '64KiB'\nprotection = 'type1'",
        "kind = 'memory'",
    ];
    let namespace = |(id, keys)| format!("[[namespace]]\nid = {id}\ngroup = 1\nsize = '8MiB'\n{keys}\n");
    FORMATS.to_owned() + &(7..).zip(keys).map(namespace).collect::<String>()
}

#[test]
fn bytes_come_back_from_every_format() {
    let (server, data) = (Server::start(&more_formats()), pattern(3, (1 << 20) + 5001));
    for place in ["2:8K", "3:8K", "4:512", "5:8M", "7:512", "8:4K", "9:4K", "10:64K"] {
        assert_eq!(write(&server, place, &data), 0, "{place}");
        assert!(read(&server, place, data.len()) == data, "{place}");
    }
    // Block 2 of namespace 7 as it is stored: 8 bytes of zeros, a guard, no application tag, and its number.
    let block = Host::ready(&server, "c0").fetch(1, cmd(0x02, 7).blocks(2, 1), 528).unwrap();
    assert_eq!([&block[..512], &block[512..520], &block[522..]], [&data[512..1024], &[0; 8], &[0, 0, 0, 0, 0, 2]]);
}

#[test]
fn copies_leave_protection_that_a_read_accepts() {
    let (server, data) = (Server::start(&more_formats()), pattern(4, 1 << 20));
    assert_eq!(write(&server, "1", &data), 0);
    let places = ["1", "2:4K", "2:2M", "10:2M", "10:4M", "5", "8:4K", "8:2M", "1:2M", "9:8K", "9:2M", "1:4M"];
    for ends in places.windows(2) {
        ok(&server.dir, &format!("copy {C0} {} {} --length 1M", ends[0], ends[1]));
        assert!(read(&server, ends[1], data.len()) == data, "{ends:?}");
    }
}

#[test]
fn refusals_name_the_format_or_the_zone_at_fault() {
    let server = Server::start(&more_formats());
    // A block of zeros, whose guard is 0 and not 1.
    let block = [&[0; 512][..], &[0, 1, 0, 0, 0, 0, 0, 0]].concat();
    assert_eq!(Host::ready(&server, "c0").send(1, cmd(0x01, 4).blocks(0, 1), &block).status, 0);
    assert_eq!([write(&server, "5", b"x"), write(&server, "5", b"x"), write(&server, "10", &[1; 64 << 10])], [0, 2, 0]);
    for (tool, words, status, cause) in [
        ("read", "4 --length 1", 1, "guard-check-error"),
        ("copy", "4 4:1K --length 512", 1, "guard-check-error"),
        ("copy", "1 4 --length 4K", 1, "4096+0 to 512+8 type3 guard 16 extended: their blocks differ in size"),
        ("copy", "1 3 --length 4K", 1, "there is other metadata"),
        ("copy", "8 9 --length 4K", 1, "their protection differs"),
        ("copy", "2 11 --length 4K", 1, "memory has no metadata"),
        ("copy", "2 6 --length 4K", 1, "1/88h"),
        ("copy", "1 5 --length 4K", 2, "write pointer, which is at 4096, not 0"),
        ("copy", "1 5:4K --length 6M", 2, "room for only 6287360 more bytes"),
        ("copy", "1 10 --length 4K", 2, "the zone at offset 0 is full"),
    ] {
        refused(&server.dir, &format!("{tool} {C0} {words}"), status, cause);
    }
}
