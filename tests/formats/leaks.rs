//! What a guest has erased is in neither file, and nobody can open a state file who cannot open its image.

use crate::state_file::{STATE, zoned};
use crate::support::*;
use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use tempfile::TempDir;

const SECRET: &[u8] = b"a secret";

#[test]
fn what_is_erased_is_gone_from_both_files() {
    type Erasure = fn(&Server, &mut Host) -> u16;
    let erasures: [(&str, &str, Erasure); 7] = [
        ("kind = 'zoned'\nzone_size = '64K'\nzone_extension_size = 64", "reset", |_, host| host.zone(1, 0, RESET)),
        ("", "deallocate", |_, host| host.deallocate(1, &[(0, 64)])),
        ("", "write zeroes", |_, host| host.status(cmd(WRITE_ZEROES, 1).blocks(0, 64))),
        ("", "overwrite", |_, host| {
            (0..64)
                .map(|block| {
                    host.put(cmd(WRITE, 1).qw(10, block), format(512, 8, 0, 16, 0), &[(vec![1; 512], vec![1; 8])])
                        .status
                })
                .sum()
        }),
        ("", "format", |_, host| host.run(0, cmd(0x80, 1).dw(10, 2)).status),
        ("", "sanitize", |_, host| {
            let status = host.run(0, cmd(0x84, 0).dw(10, 2)).status;
            eventually("the end", || (host.log(0x81, 4).unwrap()[2] & 7 == 1).then_some(status))
        }),
        ("write_cache = 'volatile'", "power cut", |server, _| {
            (server.ask(json!({"verb": "power-cut", "keep": "none"}))["ok"] != true).into()
        }),
    ];
    for (keys, name, erase) in erasures {
        let (server, mut host) = start_one("sanitize = true", &format!("file = 'disk.img'\nmetadata_size = 8\n{keys}"));
        if name == "reset" {
            assert_eq!(host.send(1, cmd(0x79, 1).dw(13, SET_EXTENSION), &SECRET.repeat(8)).status, 0);
        }
        let blocks = vec![(SECRET.repeat(64), SECRET.to_vec()); 64];
        assert_eq!(host.put(cmd(WRITE, 1).blocks(0, 64), format(512, 8, 0, 16, 0), &blocks).status, 0);
        let have_it = || {
            ["disk.img", STATE]
                .map(|file| memchr::memmem::find(&fs::read(server.path(file)).unwrap(), SECRET).is_some())
        };
        assert_eq!((have_it(), erase(&server, &mut host), have_it()), ([true; 2], 0, [false; 2]), "{name}");
    }
}

/// A group of ours other than the one that new files get. Root may give any.
fn other_group() -> Option<u32> {
    let groups = rustix::process::getgroups().unwrap().into_iter().map(|group| group.as_raw());
    groups
        .chain(rustix::process::geteuid().is_root().then_some(4242))
        .find(|group| *group != rustix::process::getegid().as_raw())
}

#[test]
fn a_state_file_has_the_group_and_the_mode_of_its_image_and_follows_them_down() {
    for mode in [0o600, 0o640, 0o664] {
        let dir = TempDir::new().unwrap();
        let image = dir.path().join("disk.img");
        fs::write(&image, "").and_then(|()| fs::set_permissions(&image, PermissionsExt::from_mode(mode))).unwrap();
        chown(&image, None, other_group()).unwrap();
        let mut server = Server::start_in(dir, &zoned(), &[]);
        let rights =
            |path: &std::path::Path| fs::metadata(path).map(|found| (found.gid(), found.mode() & 0o777)).unwrap();
        assert_eq!(rights(&server.path(STATE)), rights(&image));
        fs::set_permissions(&image, PermissionsExt::from_mode(0o600)).unwrap();
        server.restart();
        assert_eq!(rights(&server.path(STATE)), rights(&image));
    }
}

#[test]
fn one_in_another_folder_is_its_owners_alone() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("state");
    let _server = Server::start(&zoned().replace("file =", &format!("state_file = '{}'\nfile =", path.display())));
    assert_eq!(fs::metadata(path).unwrap().mode() & 0o777, 0o600);
}

#[test]
fn a_folders_default_list_lets_nobody_in_whom_the_image_keeps_out() {
    let dir = TempDir::new().unwrap();
    let image = dir.path().join("disk.img");
    fs::write(&image, "").and_then(|()| fs::set_permissions(&image, PermissionsExt::from_mode(0o640))).unwrap();
    // Version 2, and then the owner, our own user by name, the group, the mask and the rest: each a tag, rights and an ID.
    let user = rustix::process::geteuid().as_raw();
    let list = dwords(&[2, 7 << 16 | 1, !0, 7 << 16 | 2, user, 4, !0, 7 << 16 | 0x10, !0, 0x20, !0]);
    rustix::fs::setxattr(dir.path(), "system.posix_acl_default", &list, rustix::fs::XattrFlags::empty()).unwrap();
    let server = Server::start_in(dir, &zoned(), &[]);
    let inherited = rustix::fs::getxattr(server.path(STATE), "system.posix_acl_access", &mut [0; 256]);
    assert_eq!(inherited, Err(rustix::io::Errno::NODATA));
}
