//! The host memory buffer (Base §8.2.3), and the two host checks on it.

use crate::support::*;

const CHANGED: &str = "host-memory-changed";
const TAKEN: &str = "host-memory-taken";
/// Where the buffer's own mapping is.
const LENT: u64 = 0x80_0000_0000;

struct Lender {
    server: Server,
    host: Host,
    /// The same pages as at [`LENT`]: four that are lent in two runs, around one that is not.
    pages: u64,
    list: u64,
}

impl Lender {
    fn new() -> Self {
        let (server, mut host) = start(&ram_with("host_memory_buffer = '16KiB'"), &[]);
        let (pages, list) = (host.memory.alloc(6 * 4096), host.memory.alloc(4096));
        assert_eq!(host.client.map(LENT, 6 * 4096, 3, Some((&host.memory.file, pages - Memory::BASE))), 0);
        // The second descriptor is empty, and the last has a page more than was asked for.
        host.memory.write(list, &qwords(&[LENT, 1, 5, 0, LENT + 2 * 4096, 4]));
        Self { server, host, pages, list }
    }

    fn command(&self, flags: u32) -> Cmd {
        cmd(0x09, 0).dw(10, 0x0d).dw(11, flags).dw(12, 5).qw(13, self.list).dw(15, 3)
    }

    fn set(&mut self, flags: u32) -> u16 {
        self.host.run(0, self.command(flags)).status
    }

    fn enabled() -> Self {
        let mut lender = Self::new();
        assert_eq!(lender.set(1), 0);
        lender
    }

    /// Dword 0, and the attributes.
    fn get(&mut self) -> (u64, Vec<u8>) {
        let page = self.host.memory.alloc(4096);
        let done = self.host.run(0, cmd(0x0a, 0).dw(10, 0x0d).qw(6, page));
        (done.result, self.host.memory.read(page, 16))
    }

    fn scribble(&self, address: u64) {
        self.host.memory.write(address, &[!self.host.memory.read(address, 1)[0]]);
    }

    fn checks(&self) -> [u64; 2] {
        [CHANGED, TAKEN].map(|name| self.server.check_count(name))
    }
}

#[test]
fn it_is_written_as_far_as_it_was_asked_for_and_reported_back() {
    let mut lender = Lender::new();
    let id = lender.host.identify(1, 0, 0).unwrap();
    assert_eq!([u32_at(&id, 272), u32_at(&id, 276), u32_at(&id, 332), u16_at(&id, 336).into()], [4, 2, 1, 1024]);
    assert_eq!((lender.set(0), lender.get()), (0, (0, vec![0; 16])));
    assert_eq!([lender.set(1), lender.set(1)], [0, 0x00c]);
    let is_written = |page: u64| lender.host.memory.read(lender.pages + page * 4096, 4096) != [0; 4096];
    assert_eq!([0, 1, 2, 3, 4, 5].map(is_written), [true, false, true, true, true, false]);
    assert_eq!(lender.get(), (1, [dwords(&[5]), qwords(&[lender.list]), dwords(&[3])].concat()));
    lender.scribble(lender.pages + 4096);
    assert_works(&mut lender.host);
    assert_eq!((lender.set(0), lender.get().0, lender.checks()), (0, 0, [0, 0]));
}

#[test]
fn a_bad_request_enables_nothing() {
    let mut lender = Lender::new();
    let sound = lender.command(1);
    for command in [sound.dw(15, 0), sound.dw(11, 0b101), sound.qw(13, NOWHERE)] {
        assert_eq!(lender.host.run(0, command).status, 0x002);
    }
    assert_eq!(lender.host.run(0, sound.dw(10, 1 << 31 | 0x0d)).status, 0x10d);
    for address in [LENT + 8, NOWHERE, u64::MAX << 12] {
        lender.host.memory.write(lender.list + 32, &qwords(&[address]));
        assert_eq!(lender.set(1), 0x002);
    }
    assert_eq!((lender.get().0, lender.host.memory.read(lender.pages, 4096)), (0, vec![0; 4096]));

    let (server, mut host) = start(RAM, &[]);
    assert_eq!((host.run(0, sound).status, u32_at(&host.identify(1, 0, 0).unwrap(), 272)), (0x002, 0));
    server.wait_for_log("host_memory_buffer");
}

#[test]
fn a_write_to_it_or_to_its_list_is_found_without_any_command() {
    for is_list in [false, true] {
        let mut lender = Lender::enabled();
        let offset = 5 * 4096 - 1;
        lender.scribble(if is_list { lender.list + 47 } else { lender.pages + offset });
        let address = if is_list { lender.list + 47 } else { LENT + offset };
        lender.server.wait_for_log(&format!("was written to, at {address:#x} [{CHANGED}]"));
        assert_eq!((lender.set(0), lender.checks()), (0, [1, 0]));
    }
}

#[test]
fn it_is_checked_when_it_is_given_back_in_any_way_and_never_after() {
    let ways: [fn(&mut Lender); 3] =
        [|it| assert_eq!(it.set(0), 0), |it| it.host.reset(), |it| assert_eq!(it.host.shut_down(), 9)];
    for give_back in ways {
        let mut lender = Lender::enabled();
        lender.scribble(lender.pages);
        give_back(&mut lender);
        assert_eq!(lender.checks(), [1, 0]);

        let mut lender = Lender::enabled();
        give_back(&mut lender);
        assert_eq!(lender.host.client.unmap(LENT, 6 * 4096), 0);
        lender.host.reset();
        assert_eq!((lender.get().0, lender.checks()), (0, [0, 0]));
    }
}

#[test]
fn unmapping_it_is_named_but_not_if_it_comes_back_at_once() {
    let mut lender = Lender::enabled();
    let Lender { host, pages, .. } = &mut lender;
    assert_eq!(host.client.unmap(LENT, 6 * 4096), 0);
    assert_eq!(host.client.map(LENT, 6 * 4096, 3, Some((&host.memory.file, *pages - Memory::BASE))), 0);
    assert_eq!((lender.set(0), lender.set(3), lender.checks()), (0, 0, [0, 0]));
    assert_eq!(lender.host.client.unmap(LENT, 6 * 4096), 0);
    lender.server.wait_for_log(TAKEN);
    assert_works(&mut lender.host);
    assert_eq!((lender.set(0), lender.checks()), (0, [0, 1]));
}

#[test]
fn memory_that_is_returned_must_be_as_it_was_left() {
    let mut lender = Lender::enabled();
    lender.host.reset();
    assert_eq!((lender.set(3), lender.set(0), lender.checks()), (0, 0, [0, 0]));
    lender.scribble(lender.pages);
    assert_eq!((lender.set(1), lender.set(0), lender.checks()), (0, 0, [0, 0]), "without Memory Return it is new");
    lender.scribble(lender.pages);
    assert_eq!((lender.set(3), lender.set(0), lender.checks()), (0, 0, [1, 0]));
    assert_eq!(lender.host.run(0, lender.command(3).dw(12, 4)).status, 0);
    assert_eq!(lender.checks(), [2, 0]);
}
