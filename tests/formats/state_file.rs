//! The file beside an image: its format, and what is refused.

use crate::support::*;
use std::fs;
use std::os::unix::fs::FileExt;
use tempfile::TempDir;

const FORMAT: Format = format(512, 8, 1, 16, 0);
const STATE: &str = "disk.img.nvreach";

fn image(keys: &str) -> String {
    topology("", &[namespace(1, "1M", &format!("file = 'disk.img'\n{keys}"))])
}

fn zoned() -> String {
    image(&format!("{}\nkind = 'zoned'\nzone_size = '64K'\nzone_extension_size = 64", FORMAT.keys()))
}

/// A server that has written these blocks to its second zone, and has then been killed.
fn written(seed: u64) -> (Server, Vec<Block>) {
    let (mut server, mut host) = start(&zoned(), &[]);
    let blocks = FORMAT.blocks(seed, 3, Tags { reference: 128, ..Tags::default() });
    assert_eq!(
        [host.zone(1, 128, SET_EXTENSION), host.put(cmd(WRITE, 1).blocks(128, 3), FORMAT, &blocks).status],
        [0, 0]
    );
    server.kill();
    (server, blocks)
}

/// Serves a copy of a server's files.
fn serve_copy(server: &Server, names: &[&str], topology: &str) -> (Server, Host) {
    let dir = TempDir::new().unwrap();
    for name in names {
        fs::copy(server.path(name), dir.path().join(name)).unwrap();
    }
    let server = Server::start_in(dir, topology, &[]);
    let host = Host::ready(&server, "c0");
    (server, host)
}

/// The topology is refused with that cause and the file's name, and every file stays as it was.
#[track_caller]
fn assert_refused(server: &Server, topology: &str, cause: &str) {
    let files = || ["disk.img", STATE].map(|name| fs::read(server.path(name)).ok());
    let (before, message) = (files(), refused(&server.dir, topology));
    assert!(message.contains(cause) && message.contains(STATE), "{message}");
    assert!(files() == before, "{cause}: a file has changed");
}

/// The bytes are those of docs/state-file.md, so a later release must open this too.
#[test]
fn a_file_of_version_1_is_laid_out_as_documented_and_opens() {
    let (server, blocks) = written(1);
    let (state, raw) = (fs::read(server.path(STATE)).unwrap(), fs::read(server.path("disk.img")).unwrap());
    let (data, metadata): (Vec<_>, Vec<_>) = blocks.iter().cloned().unzip();
    assert!(
        raw == [vec![0; 65_536], data.concat(), vec![0; (1 << 20) - 65_536 - 1536]].concat(),
        "the image is plain raw"
    );

    let (zones, extensions, records) = (3 << 20, (3 << 20) + 4096, (3 << 20) + 8192);
    let mut by_hand = vec![0; records + 2048 * 9];
    let mut put = |at: usize, bytes: &[u8]| by_hand[at..][..bytes.len()].copy_from_slice(bytes);
    let fields = qwords(&[
        1 << 20,
        0x0102_0000_0102,
        65_536,
        65_536,
        64,
        u64_at(&state, 64),
        u64_at(&state, 72),
        state.len() as u64,
        0,
    ]);
    put(0, &[b"nvreach state\n\0\0".to_vec(), dwords(&[1, crc(32, &fields) as u32]), fields].concat());
    put(4096 + 44, &[dwords(&[crc(32, &data[0]) as u32]), qwords(&[65_536])].concat());
    put(zones + 16, &qwords(&[3, 1 << 8 | u64::from(IMPLICIT)]));
    put(extensions + 64, &pattern(128, 4096)[..64]);
    put(records + 128 * 9, &metadata.iter().flat_map(|it| [it.as_slice(), &[1]].concat()).collect::<Vec<_>>());
    assert!(state[..8192] == by_hand[..8192] && state[zones..] == by_hand[zones..]);

    fs::write(server.path(STATE), by_hand).unwrap();
    let (_copy, mut host) = serve_copy(&server, &["disk.img", STATE], &zoned());
    assert!(host.stored(1, FORMAT, 128, 3) == blocks && host.zone_at(1, 128) == (CLOSED, 131));
    assert!(host.report(1, 128, 1, 192).unwrap()[128..] == pattern(128, 4096)[..64]);
}

#[test]
fn a_missing_foreign_shortened_or_newer_file_is_refused_by_name_and_nothing_changes() {
    let ((server, _), (other, _)) = (written(1), written(2));
    let (good, path) = (fs::read(server.path(STATE)).unwrap(), server.path(STATE));
    let spoilt = |at: usize, byte: u8| [&good[..at], &[byte], &good[at + 1..]].concat();
    let cases = [
        (good[..good.len() - 1].to_vec(), "it has been shortened"),
        (good[..40].to_vec(), "it has been shortened"),
        (Vec::new(), "it has been shortened"),
        (spoilt(16, 2), "it has version 2, from a newer nvreach"),
        (spoilt(24, 1), "its header is damaged"),
        (spoilt((3 << 20) + 24, 9), "its entry for zone 1 is damaged"),
        (b"Dear diary".to_vec(), "it is not a state file"),
        (fs::read(other.path(STATE)).unwrap(), "it belongs to another image"),
    ];
    for (bytes, cause) in cases {
        fs::write(&path, bytes).unwrap();
        assert_refused(&server, &zoned(), cause);
    }
    fs::remove_file(&path).unwrap();
    assert_refused(&server, &zoned(), "it is missing");
    fs::write(&path, good).unwrap();
    for topology in [image(""), image(&FORMAT.keys()), zoned().replace("protection = 1", "protection = 2")] {
        assert_refused(&server, &topology, "it is for 1 MiB in format 512+8 type1 guard 16, in zones of 64 KiB");
    }
    fs::write(server.path("disk.img"), "").unwrap();
    assert_refused(&server, &zoned(), "left over from an image that is gone");
    fs::remove_file(server.path("disk.img")).unwrap();
    assert_refused(&server, &zoned(), "left over from an image that is gone");
}

#[test]
fn an_image_that_was_replaced_in_place_is_refused_unless_the_host_may_have_crashed() {
    let ((mut server, _), (other, blocks)) = (written(1), written(2));
    fs::copy(other.path("disk.img"), server.path("disk.img")).unwrap();
    for name in [STATE, "disk.img"] {
        assert_refused(&server, &zoned(), "it belongs to another image");
        let file = fs::File::options().write(true).open(server.path(name)).unwrap();
        file.set_modified(std::time::UNIX_EPOCH).unwrap();
    }
    fs::write(server.path("topology.toml"), zoned()).unwrap();
    // The second time, both have been changed since the host started.
    for _ in 0..2 {
        let mut host = restart(&mut server);
        assert!(host.stored(1, FORMAT, 128, 1)[0].0 == blocks[0].0 && host.zone(1, 256, FINISH) == 0);
    }
}

#[test]
fn a_foreign_file_is_refused_though_its_witness_is_zeros_or_is_being_written() {
    let (other, _) = written(2);
    for is_cut_short in [false, true] {
        let (mut server, _) = written(1);
        let (held, ()) = seccomp::holding(libc::SYS_pwritev, || server.restart());
        let mut host = connect(&server);
        // This leaves the witness in the zone that the other image has data in, or else in one that has none.
        assert_eq!(host.zone(1, 128, RESET), 0);
        let write = host.with_data(cmd(WRITE, 1).qw(10, if is_cut_short { 128 } else { 0 }).flags(PRACT), &[7; 512]);
        let cid = host.submit(1, write);
        let call = held.next().unwrap();
        if !is_cut_short {
            held.answer(call, None);
            assert_eq!([host.wait(1, cid).status, host.zone(1, 0, RESET)], [0, 0]);
        }
        server.kill();
        fs::copy(server.path(STATE), other.path(STATE)).unwrap();
        assert_refused(&other, &zoned(), "it belongs to another image");
    }
}

#[test]
fn a_copy_that_is_refused_is_not_bound_to_its_image_first() {
    let ((server, _), (other, _)) = (written(1), written(1));
    let mut state = fs::read(server.path(STATE)).unwrap();
    state[(3 << 20) + 8] = 9;
    fs::write(other.path(STATE), state).unwrap();
    assert_refused(&other, &zoned(), "its entry for zone 0 is damaged");
}

#[test]
fn nobody_can_read_it_who_cannot_read_the_image() {
    use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
    let dir = TempDir::new().unwrap();
    fs::File::options().write(true).create_new(true).mode(0o600).open(dir.path().join("disk.img")).unwrap();
    let server = Server::start_in(dir, &zoned(), &[]);
    assert_eq!(fs::metadata(server.path(STATE)).unwrap().mode() & 0o777, 0o600);
}

#[test]
fn an_image_that_has_data_is_adopted_only_when_the_topology_says_so() {
    let (server, blocks) = written(1);
    let (_copy, mut host) =
        serve_copy(&server, &["disk.img"], &zoned().replace("file =", "adopt_image = true\nfile ="));
    let read = FORMAT.tagged(cmd(READ, 1).qw(10, 128).flags(CHECKS), Tags { reference: 128, ..Tags::default() });
    assert!(host.get(read, FORMAT) == Ok(vec![(blocks[0].0.clone(), vec![0xff; 8])]));
    assert_eq!(host.zone_at(1, 128).0, FULL);
    // Marks and a journal hold nothing of the past, and so need no permission.
    let (_copy, mut host) =
        serve_copy(&server, &["disk.img"], &image("").replace("[subsystem]", "[subsystem]\nblock_status = true"));
    assert_eq!(host.run(0, cmd(0x09, 1).dw(10, 5).dw(11, 1 << 16)).status, 0);
    assert!(host.read(1, 128, 512) == blocks[0].0);
}

#[test]
fn a_read_only_namespace_reads_both_files_and_has_no_active_zone() {
    let (server, blocks) = written(1);
    let (copy, mut host) =
        serve_copy(&server, &["disk.img", STATE], &zoned().replace("file =", "read_only = true\nfile ="));
    assert!(host.stored(1, FORMAT, 128, 3) == blocks);
    assert_eq!((host.zone_at(1, 128).0, host.zone(1, 128, RESET)), (FULL, 0x020));
    assert_eq!(copy.ask(json!({"verb": "zone", "nsid": 1, "zone": 0, "state": "offline"}))["ok"], false);
    assert!(fs::read(copy.path(STATE)).unwrap() == fs::read(server.path(STATE)).unwrap());
}

#[test]
fn format_nvm_makes_the_file_when_it_is_needed_and_its_format_then_lasts() {
    let (mut server, mut host) = start_one("metadata_formats = true", "file = 'disk.img'\nstate_file = 'elsewhere'");
    assert_eq!((host.run(0, cmd(0x80, 1).dw(10, 1)).status, server.path("elsewhere").exists()), (0, false));
    for (dword10, format) in [
        (1 << 5 | 1 << 4 | 4, Format { extended: true, ..format(512, 64, 1, 16, 0) }),
        (2 << 5 | 8, format(4096, 16, 2, 64, 0)),
    ] {
        let blocks = format.blocks(1, 4, Tags::default());
        assert_eq!(host.run(0, cmd(0x80, 1).dw(10, dword10)).status, 0);
        assert_eq!(host.put(cmd(WRITE, 1).blocks(1, 4), format, &blocks).status, 0);
        host = restart(&mut server);
        assert!(host.stored(1, format, 0, 6) == [&[format.unwritten()], &blocks[..], &[format.unwritten()]].concat());
    }
    server.kill();
    let message = refused(&server.dir, &image("state_file = 'elsewhere'"));
    assert!(message.contains("left it as 4096+16 type2 guard 64, which needs metadata_formats = true"), "{message}");
}

#[test]
fn a_format_that_cannot_make_the_file_replaces_nothing_and_leaves_a_working_namespace() {
    let (server, mut host) = start_one("metadata_formats = true", "file = 'disk.img'");
    fs::write(server.path(STATE), "mine").unwrap();
    assert_eq!(host.run(0, cmd(0x80, 1).dw(10, 2)).status, 0x280);
    host.write(1, 0, &[1; 512]);
    assert_eq!((host.identify(0x00, 1, 0).unwrap()[26], fs::read(server.path(STATE)).unwrap()), (0, b"mine".to_vec()));
}

#[test]
fn the_file_is_locked_until_its_namespace_is_deleted_and_goes_with_a_change_that_fails() {
    let (server, mut host) = start(&zoned(), &[]);
    assert_eq!(host.zone(1, 0, FINISH), 0);
    let file = fs::File::open(server.path(STATE)).unwrap();
    assert!(file.try_lock_shared().is_err());
    server.ctl(json!({"verb": "delete", "nsid": 1}));
    let apply =
        |topology: String| server.ask(json!({"verb": "apply", "topology": topology, "directory": server.dir.path()}));
    assert_eq!((apply(zoned())["ok"].clone(), host.zone_at(1, 0).0), (json!(true), FULL));
    let more = namespace(2, "1M", "file = 'new.img'\nprotection = 1") + &namespace(3, "1M", "file = 'no/such/folder'");
    assert_eq!(apply(zoned() + &more)["ok"], false);
    assert!(!server.path("new.img").exists() && !server.path("new.img.nvreach").exists());

    fs::File::options().write(true).open(server.path(STATE)).unwrap().set_len(4096).unwrap();
    assert_eq!(host.get(cmd(READ, 1), FORMAT), Err(0x281));
    server.wait_for_log("its state file has become too short");
    assert_eq!(file.read_at(&mut [0; 8], 0).unwrap(), 8);
}
