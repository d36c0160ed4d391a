//! How a host finds the memory and compute command sets, and their namespaces.

use crate::support::*;

/// Each command set of the example, with its namespaces.
const SETS: [(u8, &[u32]); 3] = [(0, &[30, 31]), (3, &[10, 11]), (4, &[20, 22, 23])];

fn list(host: &mut Host, cns: u8, after: u32, csi: u8) -> Vec<u32> {
    host.identify(cns, after, csi).unwrap().chunks(4).map(|it| u32_at(it, 0)).filter(|it| *it != 0).collect()
}

/// The indexes of the dwords that have this bit set.
fn having(bit: u32, entries: &[u8]) -> Vec<usize> {
    (0..entries.len() / 4).filter(|it| u32_at(entries, 4 * it) >> bit & 1 == 1).collect()
}

#[test]
fn identify_lists_each_set_and_its_namespaces() {
    let (_server, mut host) = start(COMPUTATIONAL, &[]);
    assert_eq!(host.client.read32(BAR0, 4) >> 5 & 0xff, 0x41, "CAP.CSS");
    let combinations = host.fetch(0, cmd(0x06, 0).dw(10, 0xffff << 16 | 0x1c), 4096).unwrap();
    assert_eq!(combinations[..16], qwords(&[0b11001, 0]));
    assert_eq!(list(&mut host, 0x02, 0, 0), [10, 11, 20, 22, 23, 30, 31]);
    for (csi, namespaces) in SETS {
        for cns in [0x07, 0x1a] {
            assert_eq!(list(&mut host, cns, 0, csi), namespaces);
            assert_eq!(list(&mut host, cns, namespaces[0], csi), namespaces[1..]);
        }
        let version = u32_at(&host.identify(0x06, 0, csi).unwrap(), if csi == 0 { 20 } else { 0 });
        assert_eq!(version >> 16, 1, "CSI {csi}");

        let nsid = namespaces[0];
        let descriptors = host.identify(0x03, nsid, 0).unwrap();
        let starts = std::iter::successors(Some(0), |at| Some(at + 4 + usize::from(descriptors[at + 1])));
        let found = starts.take_while(|at| descriptors[*at] != 0).find(|at| descriptors[*at] == 4).unwrap();
        assert_eq!(descriptors[found..found + 5], [4, 1, 0, 0, csi]);
        assert_eq!(host.identify(0x08, nsid, 0).unwrap()[14] & 1, 1, "ready");
        assert_eq!(host.identify(0x00, nsid, 0).err(), (csi != 0).then_some(0x12c));
        for (other, _) in SETS {
            assert_eq!(host.identify(0x05, nsid, other).err(), (other != csi).then_some(0x002));
        }
        assert_eq!(host.identify(0x05, 12, csi).unwrap(), [0; 4096], "an inactive NSID");
    }
    for cns in [0x05, 0x06, 0x07] {
        assert_eq!(host.identify(cns, 30, 2), Err(0x002), "zoned namespaces");
    }
}

#[test]
fn each_set_has_its_own_effects_and_logs() {
    let (_server, mut host) = start(COMPUTATIONAL, &[]);
    for (csi, nsid, supported, writing) in [
        (0, 30, &[0x00, 0x01, 0x02, 0x05, 0x08, 0x09, 0x0c, 0x19][..], &[0x01, 0x08, 0x09, 0x19][..]),
        (3, 10, &[0x00, 0x01, 0x02, 0x04, 0x05], &[0x01, 0x04, 0x05]),
        (4, 20, &[0x00, 0x01], &[]),
    ] {
        let effects = host.log_of_set(0x05, csi, 0, 4096).unwrap();
        assert_eq!(having(0, &effects[1024..2048]), supported);
        assert_eq!(having(1, &effects[1024..2048]), writing);
        let known: Vec<_> = (0..256).filter(|it| host.send(1, cmd(*it as u8, nsid), &[0; 512]).status != 1).collect();
        assert_eq!(known, supported);

        let (admin, logs) = (having(0, &effects[..1024]), having(0, &host.log_of_set(0x00, csi, 0, 1024).unwrap()));
        assert_eq!([0x85, 0x88, 0x89].map(|it| admin.contains(&it)), [csi == 4; 3]);
        for id in [0x82, 0x83, 0x84] {
            assert_eq!(logs.contains(&id.into()), csi == 4);
            assert_eq!(host.log_of_set(id, csi, 20, 64).err(), (csi != 4).then_some(0x109));
        }
    }
}

#[test]
fn compute_commands_and_logs_want_a_compute_namespace() {
    let (_server, mut host) = start(COMPUTATIONAL, &[]);
    for (nsid, status) in [(30, 0x00b), (10, 0x00b), (0, 0x00b), (u32::MAX, 0x002), (21, 0x002)] {
        for opcode in [0x85, 0x88, 0x89] {
            assert_eq!(host.send(0, cmd(opcode, nsid), &[]).status, status, "opcode {opcode:#x}, NSID {nsid}");
        }
        for id in [0x82, 0x83, 0x84] {
            assert_eq!(host.log_of_set(id, 4, nsid, 64), Err(status), "log {id:#x}, NSID {nsid}");
        }
    }
}

#[test]
fn with_only_the_nvm_set_enabled_the_other_namespaces_are_inactive() {
    let server = Server::start(COMPUTATIONAL);
    let mut host = Host::connect(&server, "c0");
    host.enable(Host::CC & !0x70);
    host.create_queues(1, 16);
    assert_eq!(list(&mut host, 0x02, 0, 0), [30, 31]);
    assert_eq!(host.identify(0x00, 10, 0).unwrap(), [0; 4096]);
    assert_eq!([memory(0x04, 10, 0, 4), execute(20, 0, 0), verify(30, 0, 1)].map(|it| host.status(it)), [2, 2, 0]);
    assert_eq!(host.copy(30, 0, 4, &[bytes(10, 0, 512)]).status, 0x002);
    assert_eq!(host.create_set(20, &[range(10, 0, 4)]), Err(0x001));
    host.reset();
    assert_eq!(host.status(memory(0x04, 10, 0, 4)), 0);
}
