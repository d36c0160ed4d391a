//! Namespace Management, Namespace Attachment and Format NVM (Base §5.2.10, §5.2.20, §5.2.21).

use crate::support::*;

const ATTACH: u32 = 0;
const DETACH: u32 = 1;

/// NSZE and NCAP, and single bytes such as FLBAS (26), DPS (29) and NMIC (30).
fn creation(size: u64, capacity: u64, bytes: &[(usize, u8)]) -> Vec<u8> {
    let mut data = padded(&qwords(&[size, capacity]), 4096);
    bytes.iter().for_each(|&(at, value)| data[at] = value);
    data
}

fn create(host: &mut Host, blocks: u64, bytes: &[(usize, u8)]) -> Result<u32, u16> {
    host.admin_with(cmd(0x0d, 0), &creation(blocks, blocks, bytes))
}

fn delete(host: &mut Host, nsid: u32) -> Result<u32, u16> {
    host.admin(cmd(0x0d, nsid).dw(10, 1))
}

fn attachment(host: &mut Host, select: u32, nsid: u32, controllers: &[u16]) -> Result<u32, u16> {
    host.admin_with(cmd(0x15, nsid).dw(10, select), &controller_list(controllers))
}

fn format(host: &mut Host, nsid: u32, dword10: u32) -> Result<u32, u16> {
    host.admin(cmd(0x80, nsid).dw(10, dword10))
}

fn unallocated(host: &mut Host) -> u64 {
    u64_at(&host.identify(0x01, 0, 0).unwrap(), 296)
}

/// omniosorg/illumos-omnios#1718.
#[test]
fn a_host_that_sees_oacs_bit_3_can_create_and_use_a_namespace() {
    let (_server, mut host) = start("");
    assert_eq!(host.identify(0x01, 0, 0).unwrap()[256] >> 3 & 1, 1);
    let common = host.identify(0x00, ALL, 0).unwrap();
    assert_eq!((u64_at(&common, 0), common[25], common[130], common[134]), (0, 1, 9, 12), "NSZE, NLBAF and LBADS");
    assert_eq!(create(&mut host, 16, &[(26, 1)]), Ok(1));
    assert_eq!([0x02, 0x10].map(|cns| host.identify(cns, 0, 0).unwrap()), [nsid_list(&[]), nsid_list(&[1])]);
    assert_eq!(attachment(&mut host, ATTACH, 1, &[1]), Ok(0));
    let data = pattern(1, 4096);
    assert_eq!(host.send(1, cmd(0x01, 1).blocks(15, 1), &data).status, 0);
    assert_eq!(host.fetch(1, cmd(0x02, 1).blocks(15, 1), 4096), Ok(data));
    assert_eq!(host.fetch(1, cmd(0x02, 1).blocks(16, 1), 4096), Err(0x080));
}

#[test]
fn creation_stays_within_the_capacity_and_the_nsids() {
    let (_server, mut host) = start("subsystem = {capacity = 8192, max_nsid = 2}");
    assert_eq!([17, u64::MAX].map(|blocks| create(&mut host, blocks, &[])), [Err(0x115); 2]);
    assert_eq!([4, 4, 4].map(|blocks| create(&mut host, blocks, &[])), [Ok(1), Ok(2), Err(0x116)]);
    assert_eq!(unallocated(&mut host), 4096);
    assert_eq!(delete(&mut host, 1), Ok(0));
    assert_eq!([13, 12].map(|blocks| create(&mut host, blocks, &[])), [Err(0x115), Ok(1)]);
    assert_eq!(unallocated(&mut host), 0);
    assert_eq!([ALL, ALL].map(|nsid| delete(&mut host, nsid)), [Ok(0); 2]);
    assert_eq!((unallocated(&mut host), host.identify(0x10, 0, 0).unwrap()), (8192, nsid_list(&[])));
}

#[test]
fn a_new_namespace_joins_the_stated_group_or_else_one_of_its_own() {
    for (keys, groups, status) in [("new_namespace_group = 2", [2, 2], 0), ("", [6, 7], 0x188)] {
        let (_server, mut host) = start(&with_keys(BASIC, keys));
        for group in groups {
            let nsid = create(&mut host, 8, &[]).unwrap();
            attachment(&mut host, ATTACH, nsid, &[1]).unwrap();
            assert_eq!((host.group_of(nsid), host.copy_block(30, nsid, false)), (group, status));
        }
    }
}

#[test]
fn mistakes_get_their_status_and_change_nothing() {
    let (server, mut host) = start(MULTIPATH);
    let (new, attach, detach) = (cmd(0x0d, 0), |nsid| cmd(0x15, nsid), |nsid| cmd(0x15, nsid).dw(10, 1));
    for (what, command, data, status) in [
        ("a reserved select", new.dw(10, 2), creation(8, 8, &[]), 0x002),
        ("another command set", new.dw(11, 2 << 24), creation(8, 8, &[]), 0x129),
        ("no blocks", new, creation(0, 0, &[]), 0x002),
        ("a capacity above the size", new, creation(8, 9, &[]), 0x002),
        ("thin provisioning", new, creation(8, 7, &[]), 0x11b),
        ("a missing format", new, creation(8, 8, &[(26, 2)]), 0x10a),
        ("protection information", new, creation(8, 8, &[(29, 1)]), 0x10a),
        ("deleting NSID 0", cmd(0x0d, 0).dw(10, 1), vec![], 0x00b),
        ("deleting what is unallocated", cmd(0x0d, 9).dw(10, 1), vec![], 0x002),
        ("a reserved select", attach(1).dw(10, 2), controller_list(&[1]), 0x002),
        ("attaching all", attach(ALL), controller_list(&[1]), 0x002),
        ("attaching what is unallocated", attach(9), controller_list(&[1]), 0x002),
        ("attaching again", attach(1), controller_list(&[2]), 0x118),
        ("sharing what is private", attach(2), controller_list(&[2]), 0x119),
        ("detaching what is not attached", detach(3), controller_list(&[1]), 0x11a),
        ("an administrative controller", attach(1), controller_list(&[3]), 0x11c),
        ("an unknown controller before a good one", detach(1), controller_list(&[9, 1]), 0x11c),
        ("a list longer than its page", detach(1), vec![0xff; 4096], 0x11c),
        ("formatting NSID 0", cmd(0x80, 0), vec![], 0x00b),
        ("formatting what is unallocated", cmd(0x80, 9), vec![], 0x002),
        ("a missing format", cmd(0x80, 1).dw(10, 2), vec![], 0x10a),
        ("protection information", cmd(0x80, 1).dw(10, 1 << 5), vec![], 0x10a),
        ("a cryptographic erase", cmd(0x80, 1).dw(10, 2 << 9), vec![], 0x002),
    ] {
        assert_eq!(host.admin_with(command, &data), Err(status), "{what}");
    }
    assert_eq!(status(&server)["generation"], 0);
}

#[test]
fn an_administrative_controller_manages_the_namespaces_of_the_others() {
    let (server, mut c0) = start(MULTIPATH);
    let (mut c1, mut manager) = (Host::ready(&server, "c1"), enabled(&server, "manager", CC_ADMIN));
    [&mut c0, &mut c1, &mut manager].into_iter().for_each(|host| host.listen(ATTRIBUTE_BIT, 1));
    assert_eq!([1, 0].map(|shared| create(&mut manager, 8, &[(30, shared)])), [Ok(4), Ok(5)]);
    assert_eq!([4, 5].map(|nsid| attachment(&mut manager, ATTACH, nsid, &[1, 2])), [Ok(0), Err(0x119)]);
    assert_eq!([c0.events(), c1.events(), manager.events()], [vec![ATTRIBUTE_NOTICE], vec![ATTRIBUTE_NOTICE], vec![]]);
    c0.write(4, 0, &pattern(1, 512));
    assert_eq!(attachment(&mut manager, DETACH, 4, &[1]), Ok(0));
    assert_eq!(c0.identify(0x02, 0, 0), Ok(nsid_list(&[1, 2, 5])));
    assert_eq!(c1.read(4, 0, 512), pattern(1, 512));
}

/// Base §8.1.16.2.
#[test]
fn the_controller_that_deletes_a_namespace_is_not_told_of_its_attributes() {
    let (server, mut c0) = start(MULTIPATH);
    let mut c1 = Host::ready(&server, "c1");
    [&mut c0, &mut c1].into_iter().for_each(|host| host.listen(ATTRIBUTE_BIT, 1));
    assert_eq!(delete(&mut c0, 1), Ok(0));
    assert_eq!([c0.events(), c1.events()], [vec![], vec![ATTRIBUTE_NOTICE]]);
    assert_eq!(c1.fetch(1, cmd(0x02, 1).blocks(0, 1), 512), Err(0x002));
}

#[test]
fn deleting_a_namespace_leaves_its_image_as_it_was() {
    let topology = "namespace = [{id = 1, group = 1, size = 4096, file = 'disk.img'}]";
    let deletions: [fn(&Server, &mut Host); 4] = [
        |_, host| _ = delete(host, 1).unwrap(),
        |_, host| _ = delete(host, ALL).unwrap(),
        |server, _| _ = server.ctl(json!({"verb": "delete", "nsid": 1})),
        |server, _| apply(server, ""),
    ];
    let (server, mut host) = start(topology);
    for (seed, deletion) in (0..).zip(deletions) {
        let data = pattern(seed, 4096);
        host.write(1, 0, &data);
        deletion(&server, &mut host);
        assert_eq!(host.identify(0x10, 0, 0), Ok(nsid_list(&[])));
        assert_eq!(std::fs::read(server.path("disk.img")).unwrap(), data);
        server.ctl(json!({"verb": "apply", "topology": topology, "directory": server.dir.path()}));
        assert_eq!(host.read(1, 0, 4096), data);
    }
}

#[test]
fn format_erases_one_namespace_and_tells_the_others_that_share_it() {
    let (server, mut c0) = start(MULTIPATH);
    let (mut c1, data) = (Host::ready(&server, "c1"), pattern(1, 4096));
    c1.listen(ALL_NOTICES, 1);
    [1, 2].into_iter().for_each(|nsid| c0.write(nsid, 0, &data));
    assert_eq!(format(&mut c0, 1, 1 << 9 | 1), Ok(0));
    assert_eq!((c1.events(), c1.log(0x04, 4096).unwrap()), (vec![ATTRIBUTE_NOTICE], nsid_list(&[1])));
    assert_eq!(c1.page(0x1a).count, 0);
    // The format outlasts a change of topology.
    apply(&server, MULTIPATH);
    let id = c1.identify(0x00, 1, 0).unwrap();
    assert_eq!((u64_at(&id, 0), id[26]), (16_384, 1));
    assert_eq!(c1.fetch(1, cmd(0x02, 1).blocks(0, 1), 4096), Ok(vec![0; 4096]));
    assert_eq!(c0.read(2, 0, 4096), data);
}

#[test]
fn formatting_all_namespaces_spares_those_of_other_controllers() {
    let (server, mut c0) = start(MULTIPATH);
    let mut c1 = Host::ready(&server, "c1");
    [1, 2].into_iter().for_each(|nsid| c0.write(nsid, 0, &[1; 512]));
    c1.write(3, 0, &[1; 512]);
    assert_eq!(format(&mut c0, ALL, 0), Ok(0));
    assert_eq!([c0.read(1, 0, 512), c0.read(2, 0, 512), c1.read(3, 0, 512)], [[0; 512], [0; 512], [1; 512]]);
}

#[test]
fn a_refused_format_erases_nothing() {
    let (_server, mut host) = start(
        "namespace = [{id = 1, group = 1, size = 512}, {id = 2, group = 1, size = 512, read_only = true},
            {id = 3, group = 1, size = 4096, kind = 'memory'}]",
    );
    host.write(1, 0, &[1; 512]);
    let statuses = [(1, 1), (2, 0), (ALL, 0), (3, 0)].map(|(nsid, index)| format(&mut host, nsid, index));
    assert_eq!(statuses, [Err(0x10a), Err(0x020), Err(0x020), Err(0x12c)]);
    assert_eq!(host.read(1, 0, 512), [1; 512]);
}

/// Base Figure 192.
#[test]
fn format_takes_a_namespace_that_is_not_attached_here() {
    let (server, mut c0) = start(MULTIPATH);
    let mut c1 = Host::ready(&server, "c1");
    c1.write(3, 0, &[1; 512]);
    assert_eq!(format(&mut c0, 3, 0), Ok(0));
    assert_eq!(c1.read(3, 0, 512), [0; 512]);
}

#[test]
fn format_ignores_the_upper_bits_of_its_index_until_the_host_enables_them() {
    let (_server, mut host) = start(BASIC);
    assert_eq!(format(&mut host, 30, 1 << 12), Ok(0));
    host.admin_with(cmd(0x09, 0).dw(10, 0x16), &padded(&[0, 0, 1], 512)).unwrap();
    assert_eq!(format(&mut host, 30, 1 << 12), Err(0x10a));
}

#[test]
fn the_error_log_gives_the_capacity_needed_and_the_list_entry_that_failed() {
    let (_server, mut host) = start(MULTIPATH);
    assert_eq!(create(&mut host, 1 << 22, &[]), Err(0x115));
    assert_eq!(attachment(&mut host, DETACH, 1, &[1, 9]), Err(0x11c));
    let log = host.log(0x01, 128).unwrap();
    assert_eq!([u64_at(&log, 64 + 32), u64_at(&log, 32)], [1 << 31, 4]);
}

/// Base §5.2.20.
#[test]
fn a_controller_list_is_followed_up_to_the_entry_that_fails() {
    let (_server, mut host) = start(MULTIPATH);
    let (attach, detach) = (|nsid| cmd(0x15, nsid).dw(10, ATTACH), |nsid| cmd(0x15, nsid).dw(10, DETACH));
    assert_eq!(host.admin_with(detach(1), &controller_list(&[1, 9, 2])), Err(0x11c));
    assert_eq!(host.identify(0x12, 1, 0), Ok(controller_list(&[2])));
    host.admin_with(detach(2), &controller_list(&[1])).unwrap();
    assert_eq!(host.admin_with(attach(2), &controller_list(&[1, 2])), Err(0x119));
    assert_eq!(host.identify(0x12, 2, 0), Ok(controller_list(&[1])));
}
