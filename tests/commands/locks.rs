//! Who may have an image at the same time. `tests/guest` pairs us with QEMU itself.

use crate::images::{folder_with, image};
use crate::support::*;
use std::fs::File;

#[test]
fn an_image_has_one_writer_or_any_number_of_readers() {
    let (writing, reading) = (image(""), image("read_only = true"));
    let mut server = Server::start_in(folder_with(&[7; 4096]), &writing, &[]);
    for topology in [&writing, &reading] {
        assert!(refused(&server.dir, topology).contains("locked"));
    }
    server.kill();
    let twice = format!("{writing}[[namespace]]\nid = 3\ngroup = 1\nfile = './disk.img'");
    assert!(refused(&server.dir, &twice).contains("same file"));

    let shared = reading.replace("disk.img", server.path("disk.img").to_str().unwrap());
    for (_reader, mut host) in [start(&shared, &[]), start(&shared, &[])] {
        assert_eq!(host.read(1, 0, 512), [7; 512]);
        assert!(refused(&server.dir, &writing).contains("locked"));
    }
}

/// `flock` does not see those.
#[test]
fn an_image_is_locked_against_fcntl_too() {
    let dir = folder_with(&[7; 4096]);
    let lock = |file: &File| rustix::fs::fcntl_lock(file, rustix::fs::FlockOperation::NonBlockingLockShared);
    let file = File::open(dir.path().join("disk.img")).unwrap();
    lock(&file).unwrap();
    assert!(refused(&dir, &image("")).contains("locked"));
    drop(file);
    let server = Server::start_in(dir, &image(""), &[]);
    assert!(lock(&File::open(server.path("disk.img")).unwrap()).is_err());
}

#[test]
fn a_reader_shares_with_a_program_that_only_reads() {
    let dir = folder_with(&[7; 4096]);
    let file = File::open(dir.path().join("disk.img")).unwrap();
    file.try_lock_shared().unwrap();
    rustix::fs::fcntl_lock(&file, rustix::fs::FlockOperation::NonBlockingLockShared).unwrap();
    let server = Server::start_in(dir, &image("read_only = true"), &[]);
    assert_eq!(Host::ready(&server, "c0").read(1, 0, 512), [7; 512]);
}
