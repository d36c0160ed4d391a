//! What is promised about image files.

use crate::support::*;
use rustix::process::{Pid, Resource, Rlimit, prlimit};
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use tempfile::TempDir;

/// Namespace 1 on `disk.img` with these keys, and namespace 2 in memory.
pub fn image(keys: &str) -> String {
    format!(
        "subsystem.copy_formats = 'always'
        association = [{{ id = 1, groups = [1], characteristics = 'reachable' }}]
        [[namespace]]\nid = 2\ngroup = 1\nsize = '1M'
        [[namespace]]\nid = 1\ngroup = 1\nfile = 'disk.img'\n{keys}\n"
    )
}

pub fn folder_with(contents: &[u8]) -> TempDir {
    let dir = TempDir::new().unwrap();
    fs::write(dir.path().join("disk.img"), contents).unwrap();
    dir
}

#[test]
fn acknowledged_data_outlives_a_killed_server() {
    for flags in ENGINES {
        let (mut server, mut host) = start(&image("size = '1M'"), &flags);
        let data = pattern(1, 4 * 4096);
        host.write(1, 0, &data[..4096]);
        assert_eq!(host.status(cmd(FLUSH, 1)), 0);
        assert_eq!(host.send(1, cmd(WRITE, 1).qw(10, 8).dw(12, FUA | 7), &data[4096..8192]).status, 0);
        host.write(2, 0, &data[8192..12288]);
        assert_eq!(host.send(1, cmd(0x19, 1).qw(10, 16).dw(12, FUA | 2 << 8), &blocks(2, 0, 8)).status, 0);
        host.write(1, 24, &data[12288..]);
        server.restart();
        assert!(fs::read(server.path("disk.img")).unwrap()[..data.len()] == data);
        assert!(Host::ready(&server, "c0").read(1, 0, data.len()) == data);
    }
}

#[test]
fn a_new_image_is_sparse_and_deallocation_punches_holes() {
    let (server, mut host) = start(&image("size = '1G'"), &[]);
    let kibibytes = |host: &mut Host| {
        assert_eq!(host.status(cmd(FLUSH, 1)), 0);
        let metadata = fs::metadata(server.path("disk.img")).unwrap();
        assert_eq!(metadata.len(), 1 << 30);
        metadata.blocks() / 2
    };
    assert!(kibibytes(&mut host) < 64);
    (0..8).for_each(|piece| host.write(1, 256 * piece, &pattern(piece, 128 << 10)));
    assert!(kibibytes(&mut host) >= 1024);
    assert_eq!(host.deallocate(1, &[(0, 1024)]), 0);
    assert!((512..600).contains(&kibibytes(&mut host)));
    assert_eq!(host.status(cmd(WRITE_ZEROES, 1).qw(10, 1024).dw(12, 1 << 25 | 1023)), 0);
    assert!(kibibytes(&mut host) < 64);
}

#[test]
fn a_full_disk_gives_capacity_exceeded_and_the_server_goes_on() {
    for flags in ENGINES {
        let (server, mut host) = start(&image("size = '4M'"), &flags);
        let (pid, data) = (Some(Pid::from_child(&server.child)), pattern(1, 8192));
        let maximum = rustix::process::getrlimit(Resource::Fsize).maximum;
        let before = prlimit(pid, Resource::Fsize, Rlimit { current: Some(1 << 20), maximum }).unwrap();
        host.write(1, 0, &data);
        // The second is cut short half-way.
        for first in [4096, 2040] {
            assert_eq!(host.send(1, cmd(WRITE, 1).blocks(first, 16), &data).status, 0x081, "{flags:?} at {first}");
        }
        for source in [1, 2] {
            let done = host.copy(1, 2040, 2, &[blocks(source, 0, 8), blocks(source, 8, 8)]);
            assert_eq!((done.status, done.result), (0x081, 1));
        }
        server.wait_for_log("writing the image failed");
        assert!(host.read(1, 0, 8192) == data);
        prlimit(pid, Resource::Fsize, before).unwrap();
        host.write(1, 4096, &data);
        assert_eq!(host.status(cmd(FLUSH, 1)), 0);
        assert!(host.read(1, 4096, 8192) == data);
    }
}

#[test]
fn a_shortened_image_gives_read_errors_and_the_server_goes_on() {
    for flags in ENGINES {
        let (server, mut host) = start(&image("size = '1M'"), &flags);
        let data = pattern(1, 8192);
        host.write(1, 0, &data);
        File::options().write(true).open(server.path("disk.img")).unwrap().set_len(8192).unwrap();
        for first in [100, 15] {
            for opcode in [READ, VERIFY] {
                assert_eq!(host.send(1, cmd(opcode, 1).blocks(first, 2), &[0; 1024]).status, 0x281);
            }
        }
        assert_eq!(host.send(1, cmd(COMPARE, 1).blocks(100, 1), &[0; 512]).status, 0x281);
        // It is the source that fails, so this is no write fault.
        for (nsid, first) in [(2, 0), (1, 4)] {
            let done = host.copy(nsid, first, 2, &[blocks(1, 0, 1), blocks(1, 100, 1)]);
            assert_eq!((done.status, done.result), (0x281, 1));
        }
        server.wait_for_log("reading the image failed");
        assert_eq!(u64_at(&host.log(0x02, 512).unwrap(), 160), 7, "media errors");
        assert_eq!(host.read(1, 0, 2048), data[..2048]);
    }
}

#[test]
fn only_an_image_has_a_write_cache() {
    let (_server, mut host) = start(&image("size = '1M'"), &[]);
    assert_eq!([1, 2].map(|nsid| host.identify(0x08, nsid, 0).unwrap()[0]), [0, 1 << 5], "NSFEAT.VWCNP");
}

#[test]
fn an_image_is_never_resized() {
    let contents = pattern(1, 16384);
    for (keys, count) in [("", 32), ("size = 4096", 8)] {
        let server = Server::start_in(folder_with(&contents), &image(keys), &[]);
        let mut host = Host::ready(&server, "c0");
        assert_eq!(u64_at(&host.identify(0x00, 1, 0).unwrap(), 0), count);
        assert!(host.read(1, 0, 4096) == contents[..4096]);
        assert_eq!(host.status(cmd(WRITE_ZEROES, 1).blocks(count, 1)), 0x080);
        assert!(fs::read(server.path("disk.img")).unwrap() == contents);
    }
    for (length, keys, cause) in [(16384, "size = '1M'", "less than the size"), (1000, "", "whole number")] {
        let dir = folder_with(&contents[..length]);
        assert!(refused(&dir, &image(keys)).contains(cause));
        assert!(fs::read(dir.path().join("disk.img")).unwrap() == contents[..length]);
    }
}

#[test]
fn a_read_only_image_is_write_protected() {
    let contents = pattern(1, 8192);
    let server = Server::start_in(folder_with(&contents), &image("read_only = true"), &[]);
    let mut host = Host::ready(&server, "c0");
    assert_eq!((host.identify(0x00, 1, 0).unwrap()[99], host.identify(0x08, 1, 0).unwrap()[8]), (1, 1), "NSATTR");
    let statuses = [(WRITE, 0x020), (WRITE_ZEROES, 0x020), (READ, 0), (COMPARE, 0), (VERIFY, 0), (FLUSH, 0)];
    for (opcode, status) in statuses {
        assert_eq!(host.send(1, cmd(opcode, 1).dw(12, FUA), &contents[..512]).status, status, "opcode {opcode}");
    }
    assert_eq!(host.deallocate(1, &[(0, 1)]), 0x020);
    assert_eq!(host.dataset(1, 0b11, &[(0, 1)]), 0, "hints change nothing");
    for nsid in [1, u32::MAX] {
        assert_eq!(host.run(0, cmd(0x0d, nsid).dw(10, 1)).status, 0x020, "Delete");
    }
    assert_eq!(host.copy(1, 0, 2, &[blocks(2, 0, 1)]).status, 0x020);
    assert_eq!(host.run(0, cmd(0x80, 1)).status, 0x020, "Format NVM");
    assert_eq!(host.status(cmd(FLUSH, u32::MAX)), 0);
    assert_eq!(host.copy(2, 0, 2, &[blocks(1, 0, 16)]).status, 0);
    assert!(host.read(2, 0, 8192) == contents && fs::read(server.path("disk.img")).unwrap() == contents);
}

#[test]
fn qcow2_is_refused_by_name_unless_it_is_called_raw() {
    let contents = [&b"QFI\xfb\0\0\0\x03"[..], &[0; 504]].concat();
    let dir = folder_with(&contents);
    for keys in ["", "size = '1M'", "read_only = true"] {
        assert!(refused(&dir, &image(keys)).contains("qcow2"));
    }
    let second =
        format!("{}[[namespace]]\nid = 3\ngroup = 1\nfile = 'disk.img'", image("size = 512").replace("disk", "new"));
    assert!(refused(&dir, &second).contains("refused.toml:15: namespace 3: "));
    let server = Server::start_in(dir, &image("format = 'raw'"), &[]);
    assert_eq!(Host::ready(&server, "c0").read(1, 0, 512), contents);
}

#[test]
fn a_failed_start_leaves_no_new_image() {
    let (dir, new) = (TempDir::new().unwrap(), image("size = '1M'"));
    for (topology, cause) in [
        (format!("{new}[[namespace]]\nid = 3\ngroup = 1\nfile = 'missing.img'"), "missing.img"),
        (format!("{new}[[fault]]\nopcode = 'raed'\ndrop = true"), "raed"),
        (format!("subsystem.capacity = '1M'\n{new}"), "capacity"),
        (image("size = '1M'\nread_only = true"), "disk.img"),
    ] {
        assert!(refused(&dir, &topology).contains(cause), "{cause}");
        assert!(!dir.path().join("disk.img").exists() && !dir.path().join("missing.img").exists(), "{cause}");
    }
}

#[test]
fn what_is_in_memory_ends_with_the_server_and_an_images_format_does_not() {
    let (mut server, mut host) = start(&image("size = '1M'"), &[]);
    host.write(2, 0, &[7; 512]);
    assert_eq!(host.run(0, cmd(0x80, 1).dw(10, 1)).status, 0);
    server.ctl(json!({"verb": "create", "nsid": 3, "group": 1, "size": 4096}));
    let state = |server: &Server| {
        let mut host = Host::ready(server, "c0");
        (
            host.identify(0x00, 1, 0).unwrap()[26],
            u32_at(&host.identify(0x10, 0, 0).unwrap(), 8),
            host.read(2, 0, 512)[0],
        )
    };
    drop(host);
    assert_eq!(state(&server), (1, 3, 7), "they outlast a client");
    server.restart();
    assert_eq!(state(&server), (1, 0, 0));
}

#[test]
fn format_punches_out_whatever_lies_between_an_images_holes() {
    let (server, mut host) = start(&image("size = '1TiB'"), &[]);
    let places = [0, (8 << 11) - 1, 8 << 11, 12_345_678, (1 << 31) - 1];
    for block in places {
        host.write(1, block, &[7; 512]);
    }
    assert_eq!(host.run(0, cmd(0x80, 1)).status, 0);
    assert_eq!(places.map(|block| host.read(1, block, 512)), [[0; 512]; 5]);
    let metadata = fs::metadata(server.path("disk.img")).unwrap();
    assert!(metadata.len() == 1 << 40 && metadata.blocks() <= 16, "{metadata:?}");
}
