//! Namespaces with a volatile write cache, and cutting their power.

pub use crate::formats::*;

pub const VOLATILE: &str = "write_cache = 'volatile'";
pub const TWO_CONTROLLERS: &str = "[[controller]]\n[[controller]]\n";

/// A namespace of 1 MiB with such a cache.
pub fn cached(id: u32, keys: &str) -> String {
    namespace(id, "1M", &format!("{VOLATILE}\n{keys}"))
}

/// A server whose namespace 1 is such a one.
pub fn start_cached(subsystem: &str, keys: &str) -> (Server, Host) {
    start_wide(&topology(subsystem, &[cached(1, keys)]), &["--trace", "trace"])
}

/// As [`start_cached`], with each of the server's system calls of that kind held.
pub fn start_holding(keys: &str, call: libc::c_long) -> (Server, Host, seccomp::Held) {
    let (mut server, _) = start_cached("", keys);
    let held = seccomp::holding_afterwards(call, || server.restart());
    let host = connect(&server);
    (server, host, held)
}

/// As [`start_cached`], with each of the server's system calls of that kind failing with EIO.
pub fn start_failing(keys: &str, call: libc::c_long) -> (Server, Host) {
    let (mut server, _) = start_cached("", keys);
    seccomp::forbidding(&[(call, libc::EIO)], || server.restart());
    let host = connect(&server);
    (server, host)
}

/// Cuts the power, brings the host's controller up again, and gives the reply.
#[track_caller]
pub fn cut(server: &Server, host: &mut Host, keep: &str, seed: u64) -> Value {
    let reply = server.ctl(json!({"verb": "power-cut", "keep": keep, "seed": seed}));
    host.recover();
    reply
}

/// Waits until so many cuts have come and gone.
#[track_caller]
pub fn await_cuts(server: &Server, count: u32) {
    let is_over = |status: &Value| status["cuts"] == count && status["off"] == false;
    eventually("the end of the cut", || Some(server.ctl(json!({"verb": "power-status"}))).filter(is_over));
}

/// What `nvreach trace` prints of its trace so far.
pub fn printed_trace(server: &Server, flags: &[&str]) -> String {
    output(nvreach().arg("trace").arg(server.path("trace")).args(flags)).1
}

impl Host {
    /// After a cut, which has left every register as at power-on.
    #[track_caller]
    pub fn recover(&mut self) {
        assert_eq!(self.csts(), 0);
        self.enable(Self::CC);
        self.create_queues(1, 256);
        self.set_lbafee(1);
    }

    /// Writes so many blocks of 512 bytes, all of one byte.
    #[track_caller]
    pub fn fill(&mut self, nsid: u32, first: u64, count: usize, byte: u8) {
        self.write(nsid, first, &vec![byte; count * 512]);
    }

    /// The byte that each of these blocks is all of.
    #[track_caller]
    pub fn bytes(&mut self, nsid: u32, first: u64, count: usize) -> Vec<u8> {
        let data = self.read(nsid, first, count * 512);
        assert!(data.chunks(512).all(|block| block.iter().all(|byte| *byte == block[0])), "a block is torn");
        data.into_iter().step_by(512).collect()
    }

    #[track_caller]
    pub fn flush(&mut self, nsid: u32) {
        assert_eq!(self.status(cmd(FLUSH, nsid)), 0);
    }

    /// Power Cycles and Unexpected Power Losses, of log 02h.
    pub fn power_counts(&mut self) -> [u64; 2] {
        let log = self.log(0x02, 512).unwrap();
        [112, 144].map(|at| u64_at(&log, at))
    }
}
