//! Topologies with two controllers, and commands and statuses written out from the specifications.

pub use crate::commands::*;
pub use seccomp::Held;

pub const ALL: u32 = u32::MAX;

pub const INVALID_OPCODE: u16 = 0x001;
pub const INVALID_FIELD: u16 = 0x002;
pub const ABORTED: u16 = 0x007;
pub const FUSED_FAILED: u16 = 0x009;
pub const INVALID_NAMESPACE: u16 = 0x00b;
pub const SEQUENCE_ERROR: u16 = 0x00c;
pub const INCONSISTENT_FORMAT: u16 = 0x018;
pub const PREEMPTED: u16 = 0x01b;
pub const SANITIZE_FAILED: u16 = 0x01c;
pub const SANITIZING: u16 = 0x01d;
pub const PROTECTED: u16 = 0x020;
pub const CONFLICT: u16 = 0x083;
pub const PERSISTENT_LOSS: u16 = 0x301;
pub const INACCESSIBLE: u16 = 0x302;
pub const TRANSITION: u16 = 0x303;

/// Dword 0 of an event's completion.
pub const NAMESPACE_NOTICE: u32 = 0x04_0002;
pub const ANA_NOTICE: u32 = 0x0c_0302;
pub const RESERVATION_EVENT: u32 = 0x80_0006;
pub const SANITIZE_EVENT: u32 = 0x81_0106;

/// Reservation types.
pub const WRITE_EXCLUSIVE: u32 = 1;
pub const EXCLUSIVE_ACCESS: u32 = 2;
/// Actions of Reservation Acquire.
pub const PREEMPT: u32 = 1;
pub const PREEMPT_AND_ABORT: u32 = 2;
/// Actions of Sanitize, and its bit AUSE.
pub const EXIT_FAILURE_MODE: u32 = 1;
pub const BLOCK_ERASE: u32 = 2;
pub const CRYPTO_ERASE: u32 = 4;
pub const UNRESTRICTED: u32 = 1 << 3;

pub const FEATURES: &str = "ana = true\nreservations = true\nwrite_protection = true\nsanitize = true";

/// The namespaces reach each other, and c0 and c1 have them all. Each is given by its keys, and they count from 1.
pub fn topology(subsystem: &str, namespaces: &[&str]) -> String {
    let table = |(id, keys)| format!("[[namespace]]\nid = {id}\ngroup = 1\n{keys}\n");
    let (tables, nsids): (String, Vec<_>) =
        ((1..).zip(namespaces).map(table).collect(), (1..=namespaces.len()).collect());
    format!(
        "[subsystem]\ncopy_formats = 'always'\n{subsystem}\n{tables}\
         [[association]]\nid = 1\ngroups = [1]\ncharacteristics = 'reachable'\n\
         [[controller]]\nname = 'c0'\nnamespaces = {nsids:?}\n[[controller]]\nname = 'c1'\nnamespaces = {nsids:?}\n"
    )
}

pub const PLAIN: &str = "size = '1M'";
pub const IMAGE: &str = "size = '1M'\nfile = 'disk.img'";
/// Four zones of 512 blocks.
pub const ZONED: &str = "kind = 'zoned'\nsize = '1M'\nzone_size = '256K'";
pub const MEMORY: &str = "kind = 'memory'\nsize = '1M'";
pub const COMPUTE: &str = "kind = 'compute'";

pub fn hosts(server: &Server) -> [Host; 2] {
    ["c0", "c1"].map(|name| Host::ready(server, name))
}

/// A server with [`FEATURES`] and these further keys, and a host on each controller.
pub fn start_two(subsystem: &str, namespaces: &[&str]) -> (Server, [Host; 2]) {
    let server = Server::start(&topology(&format!("{FEATURES}\n{subsystem}"), namespaces));
    let hosts = hosts(&server);
    (server, hosts)
}

/// As [`start_two`], with an image as namespace 1 and memory as 2, and a system call that waits to be answered.
pub fn start_holding(call: libc::c_long) -> (Held, Server, [Host; 2]) {
    let (held, server) = seccomp::holding(call, || Server::with(&topology(FEATURES, &[IMAGE, PLAIN]), &ENGINES[1]));
    let hosts = hosts(&server);
    (held, server, hosts)
}

/// Returns once the server has seen the client go. Controllers count from 0.
pub fn hang_up(server: &Server, controller: usize, host: Host) {
    drop(host);
    let is_gone = || server.ctl(json!({"verb": "status"}))["controllers"][controller]["connected"] == false;
    eventually("the hang-up", || is_gone().then_some(()));
}

pub fn ana(controller: &str, group: u32, state: &str) -> Value {
    json!({"verb": "ana", "controller": controller, "group": group, "state": state})
}

pub fn set_feature(id: u32, nsid: u32, value: u32) -> Cmd {
    cmd(0x09, nsid).dw(10, id).dw(11, value)
}

pub fn get_feature(id: u32, nsid: u32) -> Cmd {
    cmd(0x0a, nsid).dw(10, id)
}

pub fn protect(nsid: u32, state: u32) -> Cmd {
    set_feature(0x84, nsid, state)
}

pub fn sanitize(dword10: u32) -> Cmd {
    cmd(0x84, 0).dw(10, dword10)
}

pub fn format_nvm(nsid: u32) -> Cmd {
    cmd(0x80, nsid)
}

pub fn delete_namespace(nsid: u32) -> Cmd {
    cmd(0x0d, nsid).dw(10, 1)
}

impl Host {
    pub fn admin(&mut self, command: Cmd) -> u16 {
        self.send(0, command, &[0; 4096]).status
    }

    /// The status of an I/O command whose data, if it has any, is zeros.
    pub fn io(&mut self, command: Cmd) -> u16 {
        self.send(1, command, &[0; 4096]).status
    }

    /// Submits with a buffer of its own, so that other commands may run meanwhile.
    pub fn begin(&mut self, queue: u16, command: Cmd, data: &[u8]) -> u16 {
        let buffer = self.memory.alloc(4096);
        self.memory.write(buffer, data);
        self.submit(queue, command.qw(6, buffer))
    }

    /// Whether a command is still outstanding, now that a later one of its queue has completed.
    pub fn is_outstanding(&mut self, queue: u16, cid: u16) -> bool {
        assert_eq!(self.run(queue, cmd(0xff, 2)).status, INVALID_OPCODE);
        self.others.iter().all(|done| done.cid != cid)
    }

    /// The event that is ready to be posted, if there is one. It leaves no request outstanding.
    #[track_caller]
    pub fn event(&mut self) -> Option<u32> {
        let request = self.submit(0, cmd(0x0c, 0));
        assert_eq!(self.run(0, abort(0, request)).status, 0);
        let done = self.wait(0, request);
        assert!([0, ABORTED].contains(&done.status), "{done:x?}");
        (done.status == 0).then_some(done.result as u32)
    }

    /// Compare and Write of block 0, from zeros to zeros.
    pub fn fused(&mut self, nsid: u32) -> [u16; 2] {
        let mut tail = 0;
        for (opcode, role) in [(COMPARE, 1), (WRITE, 2)] {
            let command = cmd(opcode, nsid).dw(0, (0xf000 + role) << 16 | role << 8 | u32::from(opcode));
            tail = self.place(1, self.with_data(command, &[0; 512]));
        }
        self.doorbell(2, tail);
        [0xf001, 0xf002].map(|cid| self.wait(1, cid).status)
    }

    /// Namespace Attachment, with one controller's ID.
    pub fn attachment(&mut self, nsid: u32, detach: bool, controller: u8) -> u16 {
        self.send(0, cmd(0x15, nsid).dw(10, detach.into()), &[vec![1, 0, controller], vec![0; 4093]].concat()).status
    }

    /// Sets a Host Identifier of 8 or 16 bytes.
    pub fn name(&mut self, id: &[u8]) -> u16 {
        self.send(0, set_feature(0x81, 0, (id.len() == 16).into()), id).status
    }

    #[track_caller]
    pub fn register(&mut self, nsid: u32, key: u64) {
        assert_eq!(self.send(1, cmd(0x0d, nsid), &qwords(&[0, key])).status, 0);
    }

    /// Submits Reservation Acquire with the host's own key, and the one to preempt.
    pub fn begin_acquire(&mut self, nsid: u32, action: u32, kind: u32, keys: [u64; 2]) -> u16 {
        self.begin(1, cmd(0x11, nsid).dw(10, kind << 8 | action), &qwords(&keys))
    }

    pub fn acquire(&mut self, nsid: u32, action: u32, kind: u32, keys: [u64; 2]) -> u16 {
        let cid = self.begin_acquire(nsid, action, kind, keys);
        self.wait(1, cid).status
    }

    /// Registers, and acquires a reservation.
    #[track_caller]
    pub fn reserve(&mut self, nsid: u32, kind: u32, key: u64) {
        self.register(nsid, key);
        assert_eq!(self.acquire(nsid, 0, kind, [key, 0]), 0);
    }

    #[track_caller]
    pub fn clear_reservation(&mut self, nsid: u32, key: u64) {
        assert_eq!(self.send(1, cmd(0x15, nsid).dw(10, 1), &qwords(&[key])).status, 0);
    }

    pub fn reservation_report(&mut self, nsid: u32, extended: bool, length: usize) -> Result<Vec<u8>, u16> {
        self.fetch(1, cmd(0x0e, nsid).dw(10, length as u32 / 4 - 1).dw(11, extended.into()), length)
    }

    /// The state and the write pointer of the zone with that block.
    #[track_caller]
    pub fn zone_at(&mut self, nsid: u32, block: u64) -> (u8, u64) {
        let report = self.fetch(1, cmd(0x7a, nsid).qw(10, block).dw(12, 31), 128).unwrap();
        (report[65] >> 4, u64_at(&report, 88))
    }

    /// SSTAT, read with RAE = 1.
    #[track_caller]
    pub fn sanitize_status(&mut self) -> u16 {
        u16_at(&self.fetch(0, retaining(get_log(0x81, 4)), 4).unwrap(), 2)
    }

    /// SSTAT, once no operation is in progress.
    pub fn await_sanitize(&mut self) -> u16 {
        eventually("the end of the sanitize operation", || Some(self.sanitize_status()).filter(|bits| bits & 7 != 2))
    }
}

/// Sets RAE in a Get Log Page.
pub fn retaining(command: Cmd) -> Cmd {
    command.dw(10, command.0[10] | 1 << 15)
}

/// The steps of a random walk so far, which it prints if the walk fails.
#[derive(Default)]
pub struct Trail(pub Vec<String>);

impl Drop for Trail {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the last steps:\n{}", self.0[self.0.len().saturating_sub(40)..].join("\n"));
        }
    }
}
