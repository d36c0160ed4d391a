//! The file beside an image: its format, and what is refused.

use crate::support::*;
use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};
use tempfile::TempDir;
use twox_hash::XxHash3_64;

pub const FORMAT: Format = format(512, 8, 1, 16, 0);
pub const STATE: &str = "disk.img.nvreach";

pub fn image(keys: &str) -> String {
    topology("", &[namespace(1, "1M", &format!("file = 'disk.img'\n{keys}"))])
}

pub fn zoned() -> String {
    image(&format!("{}\nkind = 'zoned'\nzone_size = '64K'\nzone_extension_size = 64", FORMAT.keys()))
}

/// A server that has written these blocks to its second zone, and has then been killed.
pub fn written(seed: u64) -> (Server, Vec<Block>) {
    let (mut server, mut host) = start(&zoned(), &[]);
    let blocks = FORMAT.blocks(seed, 3, Tags { reference: 128, ..Tags::default() });
    assert_eq!(
        [host.zone(1, 128, SET_EXTENSION), host.put(cmd(WRITE, 1).blocks(128, 3), FORMAT, &blocks).status],
        [0, 0]
    );
    server.kill();
    (server, blocks)
}

pub fn sh(server: &Server, script: &str) {
    let (status, _, errors) = output(std::process::Command::new("sh").current_dir(&server.dir).args(["-ec", script]));
    assert_eq!(status, 0, "{errors}");
}

/// Serves a copy of a server's files.
pub fn serve_copy(server: &Server, names: &[&str], topology: &str) -> (Server, Host) {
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
pub fn assert_refused(server: &Server, topology: &str, cause: &str) {
    let files = || ["disk.img", STATE].map(|name| fs::read(server.path(name)).ok());
    let (before, message) = (files(), refused(&server.dir, topology));
    assert!(message.contains(cause) && message.contains(STATE), "{message}");
    assert!(files() == before, "{cause}: a file has changed");
}

/// Where the parts of the file for [`zoned`] start.
pub const ZONES: usize = 3 << 20;
pub const RECORDS: usize = ZONES + 8192;
pub const SUMS: usize = RECORDS + 20_480;

/// The file that [`written`] leaves, from the bytes of docs/state-file.md. `tail` is the header from byte 88 on.
pub fn by_hand(version: u32, blocks: &[Block], identity: [u64; 2], tail: &[u8]) -> Vec<u8> {
    let mut bytes = vec![0; if version == 1 { RECORDS + 2048 * 9 } else { SUMS + 2048 * 8 }];
    let fields = qwords(&[1 << 20, 0x0102_0000_0102, 65_536, 65_536, 64, identity[0], identity[1], bytes.len() as u64]);
    let fields = [&fields, tail].concat();
    let mut put = |at: usize, part: &[u8]| bytes[at..][..part.len()].copy_from_slice(part);
    put(0, &[b"nvreach state\n\0\0".to_vec(), dwords(&[version, crc(32, &fields) as u32]), fields].concat());
    put(ZONES + 16, &qwords(&[3, 1 << 8 | u64::from(IMPLICIT)]));
    put(ZONES + 4096 + 64, &pattern(128, 4096)[..64]);
    for (block, (data, metadata)) in (128..).zip(blocks) {
        let record = [metadata.as_slice(), &[1]].concat();
        put(RECORDS + block * 9, &record);
        if version > 1 {
            put(SUMS + block * 8, &qwords(&[XxHash3_64::oneshot(data).wrapping_add(XxHash3_64::oneshot(&record))]));
        }
    }
    if version == 1 {
        put(4096 + 44, &[dwords(&[crc(32, &blocks[0].0) as u32]), qwords(&[65_536])].concat());
    }
    bytes
}

/// It has all that [`written`] stored.
#[track_caller]
pub fn assert_whole(host: &mut Host, blocks: &[Block]) {
    assert!(host.stored(1, FORMAT, 128, 3) == blocks && host.zone_at(1, 128) == (CLOSED, 131));
    assert!(host.report(1, 128, 1, 192).unwrap()[128..] == pattern(128, 4096)[..64]);
}

/// A later release must open this too.
#[test]
fn a_file_of_version_2_is_laid_out_as_documented_and_opens() {
    let (server, blocks) = written(1);
    let (state, raw) = (fs::read(server.path(STATE)).unwrap(), fs::read(server.path("disk.img")).unwrap());
    let data: Vec<u8> = blocks.iter().flat_map(|block| block.0.clone()).collect();
    assert!(raw == [vec![0; 65_536], data, vec![0; (1 << 20) - 65_536 - 1536]].concat(), "the image is plain raw");
    let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap().trim().replace('-', "");
    let tail =
        [&[0; 8], &u128::from_str_radix(&boot, 16).unwrap().to_be_bytes()[..], &[0; 8], &state[120..128]].concat();
    assert!(u64_at(&state, 120) > 0);
    let inode = fs::metadata(server.path("disk.img")).unwrap().ino();
    assert!(state == by_hand(2, &blocks, [inode, u64_at(&state, 72)], &tail));

    fs::write(server.path(STATE), by_hand(2, &blocks, [0, 0], &[0; 40])).unwrap();
    assert_whole(&mut serve_copy(&server, &["disk.img", STATE], &zoned()).1, &blocks);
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
        (spoilt(16, 3), "it has version 3, from a newer nvreach"),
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
fn a_copy_that_is_refused_is_not_bound_to_its_image_first() {
    let ((server, _), (other, _)) = (written(1), written(1));
    let mut state = fs::read(server.path(STATE)).unwrap();
    state[(3 << 20) + 8] = 9;
    fs::write(other.path(STATE), state).unwrap();
    assert_refused(&other, &zoned(), "its entry for zone 0 is damaged");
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
    assert_eq!((host.run(0, cmd(0x80, 1)).status, server.path("elsewhere").exists()), (0, false));
    for (dword10, format) in [
        (1, format(4096, 0, 0, 16, 0)),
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
    host.write(1, 1, &[7; 512]);
    assert_eq!((host.run(0, cmd(0x80, 1).dw(10, 2)).status, host.read(1, 1, 512)), (0x280, vec![7; 512]));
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
