//! What a client does with its own descriptors and files costs only that client.

use crate::support::*;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::os::fd::AsFd;
use std::process::Stdio;

const TWO: &str = "\n[[controller]]\n[[controller]]";
/// Where the tests map memory of their own.
const FRAIL: u64 = 0x7000_0000_0000;

fn memory_file(size: u64) -> File {
    let file = File::from(rustix::fs::memfd_create("frail", rustix::fs::MemfdFlags::CLOEXEC).unwrap());
    file.set_len(size).unwrap();
    file
}

#[test]
fn a_full_eventfd_that_blocks_stops_nobody() {
    for forbidden in [&[][..], &[(libc::SYS_io_setup, libc::ENOSYS)]] {
        for pin in [false, true] {
            let (server, mut host) = seccomp::forbidding(forbidden, || start(&format!("{RAM}{TWO}"), &[]));
            let mut irq =
                if pin { Irq::attach(&mut host.client, Irq::INTX, 0) } else { Irq::msix(&mut host.client, 1) };
            rustix::io::ioctl_fionbio(&irq.fd, false).unwrap();
            rustix::io::write(&irq.fd, &(u64::MAX - 1).to_ne_bytes()).unwrap();
            assert_works(&mut host);
            assert_works(&mut Host::ready(&server, "c1"));
            host.reset();

            rustix::io::ioctl_fionbio(&irq.fd, true).unwrap();
            let _ = rustix::io::read(&irq.fd, &mut [0; 8]);
            assert_eq!(host.client.set_irqs(0x11, Irq::INTX, 0, 1, &[]), 0);
            host.submit(1, flush());
            eventually("an interrupt", || (irq.count() > 0).then_some(()));
        }
    }
}

#[test]
fn only_an_eventfd_is_taken_for_an_interrupt() {
    let (_server, mut host) = start(RAM, &[]);
    let other = rustix::event::epoll::create(rustix::event::epoll::CreateFlags::CLOEXEC).unwrap();
    assert_eq!(host.client.set_irqs(0x24, Irq::MSIX, 0, 1, &[other.as_fd()]), EINVAL);
}

#[test]
fn memory_that_shrinks_is_fatal_to_its_own_controller_until_a_reset() {
    let (server, mut host) = start(&format!("{RAM}{TWO}"), &[]);
    let (mut other, file, data) = (Host::ready(&server, "c1"), memory_file(1 << 20), pattern(1, 4096));
    assert_eq!(host.client.map(FRAIL, 1 << 20, 3, Some((&file, 0))), 0);
    let (buffer, identify) = (host.memory.alloc(4096), cmd(0x06, 0).dw(10, 1).qw(6, FRAIL));
    // Were the zeros believed, the last two would write to address 0, and copy block 0.
    assert_eq!(host.client.map(0, 4096, 3, Some((&host.memory.file, buffer - Memory::BASE))), 0);
    host.write(1, 0, &data);
    let uses = [
        (0, identify),
        (1, read(0, 8).qw(6, FRAIL)),
        (1, write(100, 8).qw(6, FRAIL)),
        (1, cmd(0x05, 1).qw(6, FRAIL)),
        (1, read(0, 24).qw(6, Memory::BASE).qw(8, FRAIL)),
        (1, cmd(0x19, 1).qw(10, 200).qw(6, FRAIL)),
    ];
    for (queue, command) in uses {
        file.set_len(0).unwrap();
        host.submit(queue, command);
        eventually("CSTS.CFS", || (host.csts() == 3).then_some(()));
        assert_works(&mut other);
        assert_eq!(host.poll(queue), None, "{command:x?}");
        assert!(host.memory.read(buffer, 4096) == [0; 4096] && other.read(1, 200, 512) == [0; 512]);

        file.set_len(1 << 20).unwrap();
        host.reset();
        assert_eq!(host.run(1, read(0, 8).qw(6, FRAIL)).status, 0);
        let mut found = vec![0; 4096];
        std::os::unix::fs::FileExt::read_exact_at(&file, &mut found, 0).unwrap();
        assert!(found == data, "the file is mapped again");
    }
    server.wait_for_log("has shrunk");
}

#[test]
fn queues_and_shadow_doorbells_may_be_lost_too() {
    let server = Server::with(&format!("{RAM}{TWO}"), TRAPPED);
    let creations = [
        cmd(0x05, 0).dw(10, 7 << 16 | 2).dw(11, 1),
        cmd(0x01, 0).dw(10, 7 << 16 | 2).dw(11, 2 << 16 | 1),
        cmd(0x7c, 0).qw(8, FRAIL + 4096),
    ];
    for lost in 0..3 {
        let (mut host, file) = (Host::ready(&server, "c0"), memory_file(8192));
        assert_eq!(host.client.map(FRAIL, 8192, 3, Some((&file, 0))), 0);
        for (nth, creation) in creations.iter().enumerate().take(2.max(lost + 1)) {
            let page = if nth == lost { FRAIL } else { host.memory.alloc(4096) };
            assert_eq!(host.run(0, creation.qw(6, page)).status, 0);
        }
        file.set_len(0).unwrap();
        host.doorbell(4, 1);
        eventually("CSTS.CFS", || (host.csts() == 3).then_some(()));
        assert_works(&mut Host::ready(&server, "c1"));
    }
    assert_eq!(server.check_count("bad-doorbell"), 0);
}

/// The kernel moves that data, and tells us without a signal.
#[test]
fn a_read_of_an_image_into_lost_memory_fails_alone() {
    for engine in ["uring", "threads"] {
        let ((_server, mut host), file) = (start(IMAGE, &["--image-io", engine]), memory_file(4096));
        assert_eq!(host.client.map(FRAIL, 4096, 3, Some((&file, 0))), 0);
        file.set_len(0).unwrap();
        assert_eq!(host.run(1, read(0, 8).qw(6, FRAIL)).status, 0x004);
        assert_works(&mut host);
    }
}

#[test]
fn a_write_from_memory_that_is_partly_lost_leaves_its_block_as_it_was() {
    for (topology, engine) in [(RAM, "uring"), (IMAGE, "uring"), (IMAGE, "threads")] {
        let ((_server, mut host), file) = (start(topology, &["--image-io", engine]), memory_file(4096));
        assert_eq!(host.client.map(FRAIL, 4096, 3, Some((&file, 0))), 0);
        host.write(1, 0, &[7; 512]);
        file.set_len(0).unwrap();
        let half = host.memory.alloc(4096) + 4096 - 256;
        host.submit(1, write(0, 1).qw(6, half).qw(8, FRAIL));
        eventually("CSTS.CFS", || (host.csts() == 3).then_some(()));
        host.reset();
        assert_eq!(host.read(1, 0, 512), [7; 512]);
    }
}

/// Maps a page of one new file after another, and says how many were taken.
fn map_files(client: &mut Client, size: u64) -> u64 {
    (0..).take_while(|nth| client.map(FRAIL + 4096 * nth, 4096, 3, Some((&memory_file(size), 0))) == 0).count() as u64
}

#[test]
fn a_client_that_takes_every_file_leaves_the_others_their_own() {
    let descriptors = rustix::process::getrlimit(rustix::process::Resource::Nofile).maximum.unwrap_or(u64::MAX);
    for (size, own, common, cause) in
        [(4096, 128, 8192.min(descriptors / 2), "128 separate files"), (256 << 30, 2, 128, "512 GiB of files")]
    {
        let server = Server::start(&format!("{RAM}{TWO}"));
        let mut greedy = Client::connect(&server.socket("c0"));
        assert_eq!(map_files(&mut greedy, size), own + common);
        server.wait_for_log(cause);
        assert_eq!(map_files(&mut Client::connect(&server.socket("c1")), size), own);
        assert_works(&mut Host::ready(&server, "c1"));
        drop(greedy);
        assert_eq!(map_files(&mut Client::connect(&server.socket("c0")), size), own + common);
    }
}

#[test]
fn a_log_that_nobody_reads_stops_nobody() {
    let mut server = Server::start(&format!("{IMAGE}{TWO}"));
    server.kill();
    let mut command = nvreach();
    command.current_dir(&server.dir).args(["serve", "topology.toml", "--run-dir", "run"]).env("RUST_LOG", "info");
    command.stdout(Stdio::piped()).stderr(Stdio::piped());
    server.child = seccomp::forbidding(&[(libc::SYS_fdatasync, libc::EIO)], || command.spawn().unwrap());
    rustix::pipe::fcntl_setpipe_size(server.child.stderr.as_ref().unwrap(), 4096).unwrap();
    BufReader::new(server.child.stdout.take().unwrap()).lines().next();
    let mut host = Host::ready(&server, "c0");
    let pipe = File::options().write(true).open(format!("/proc/{}/fd/2", server.child.id())).unwrap();
    rustix::io::ioctl_fionbio(&pipe, true).unwrap();
    while rustix::io::write(&pipe, b".").is_ok() {}
    assert_eq!([cmd(0xff, 1), flush()].map(|command| host.run(1, command).status), [0x001, 0x280]);
    assert_works(&mut Host::ready(&server, "c1"));
}
