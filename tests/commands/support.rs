//! What several topics share: small topologies, and commands written out from the specifications.

pub use crate::common::*;
pub use serde_json::{Value, json};
use tempfile::TempDir;

pub const FLUSH: u8 = 0x00;
pub const WRITE: u8 = 0x01;
pub const READ: u8 = 0x02;
pub const COMPARE: u8 = 0x05;
pub const WRITE_ZEROES: u8 = 0x08;
pub const VERIFY: u8 = 0x0c;
pub const FUA: u32 = 1 << 30;
pub const ENGINES: [[&str; 2]; 2] = [["--image-io", "uring"], ["--image-io", "threads"]];

/// A server, and a host that is ready on its controller `c0`.
pub fn start(topology: &str, flags: &[&str]) -> (Server, Host) {
    let server = Server::with(topology, flags);
    let host = Host::ready(&server, "c0");
    (server, host)
}

/// Serves a topology that must be refused as wrong input, and gives the message.
#[track_caller]
pub fn refused(dir: &TempDir, topology: &str) -> String {
    std::fs::write(dir.path().join("refused.toml"), topology).unwrap();
    let mut command = nvreach();
    command.current_dir(dir).args(["serve", "refused.toml", "--run-dir", "refused"]);
    let mut child = command.stdout(std::process::Stdio::piped()).stderr(std::process::Stdio::piped()).spawn().unwrap();
    // Only a server that has started prints anything.
    if std::io::Read::read(child.stdout.as_mut().unwrap(), &mut [0]).unwrap() > 0 {
        child.kill().unwrap();
    }
    let output = child.wait_with_output().unwrap();
    let message = String::from_utf8_lossy(&output.stderr).into_owned();
    assert_eq!(output.status.code(), Some(2), "{topology}\n{message}");
    message
}

/// Adds a fault rule, and gives its ID.
#[track_caller]
pub fn add_fault(server: &Server, mut rule: Value) -> Value {
    rule["verb"] = "fault-add".into();
    server.ctl(rule)["id"].clone()
}

/// A command on blocks that carries no data.
pub fn verify(nsid: u32, first: u64, count: u32) -> Cmd {
    cmd(VERIFY, nsid).blocks(first, count)
}

/// A source range with a plain count of blocks.
pub fn blocks(nsid: u32, first: u64, count: u32) -> Vec<u8> {
    source_range(nsid, first, count - 1, false)
}

/// A source range of format 4h.
pub fn bytes(nsid: u32, start: u64, length: u32) -> Vec<u8> {
    source_range(nsid, start, length, false)
}

/// Sets Fast Copy Only in a source range.
pub fn fast(mut range: Vec<u8>) -> Vec<u8> {
    range[23] |= 0x80;
    range
}

pub fn abort(sq: u16, cid: u16) -> Cmd {
    cmd(0x08, 0).dw(10, u32::from(cid) << 16 | u32::from(sq))
}

pub fn delete_sq(id: u32) -> Cmd {
    cmd(0x00, 0).dw(10, id)
}

/// A memory command: 02h reads, 04h fills and 05h writes.
pub fn memory(opcode: u8, nsid: u32, start: u64, length: u32) -> Cmd {
    cmd(opcode, nsid).qw(10, start).dw(12, length)
}

/// A range of a Memory Range Set.
pub fn range(nsid: u32, start: u64, length: u32) -> Vec<u8> {
    [dwords(&[nsid, length]), qwords(&[start, 0, 0])].concat()
}

pub fn execute(nsid: u32, program: u32, set: u32) -> Cmd {
    cmd(0x01, nsid).dw(2, set << 16 | program)
}

pub fn delete_set(nsid: u32, set: u32) -> Cmd {
    cmd(0x89, nsid).dw(10, set << 16 | 1)
}

impl Done {
    pub fn outcome(self) -> Result<u64, u16> {
        if self.status == 0 { Ok(self.result) } else { Err(self.status) }
    }
}

impl Host {
    /// The status of an I/O command without data.
    pub fn status(&mut self, command: Cmd) -> u16 {
        self.run(1, command).status
    }

    /// Submits a command that is not to complete yet, and makes sure that it has been taken.
    #[track_caller]
    pub fn hold(&mut self, command: Cmd) -> u16 {
        let cid = self.submit(1, command);
        assert_eq!(self.status(cmd(FLUSH, u32::MAX)), 0);
        assert!(self.others.iter().all(|it| it.cid != cid), "it has completed: {:?}", self.others);
        cid
    }

    /// Dataset Management of ranges, each a first block and a count.
    pub fn dataset(&mut self, nsid: u32, attributes: u32, ranges: &[(u64, u32)]) -> u16 {
        let data: Vec<u8> = ranges.iter().flat_map(|it| [dwords(&[0, it.1]), qwords(&[it.0])].concat()).collect();
        self.send(1, cmd(0x09, nsid).dw(10, ranges.len() as u32 - 1).dw(11, attributes), &data).status
    }

    pub fn deallocate(&mut self, nsid: u32, ranges: &[(u64, u32)]) -> u16 {
        self.dataset(nsid, 1 << 2, ranges)
    }

    /// Sets CDFE in Host Behavior Support.
    #[track_caller]
    pub fn enable_formats(&mut self, formats: u32) {
        let data = [dwords(&[0, formats]), vec![0; 504]].concat();
        assert_eq!(self.send(0, cmd(0x09, 0).dw(10, 0x16), &data).status, 0);
    }

    pub fn log_of_set(&mut self, id: u8, csi: u32, nsid: u32, length: usize) -> Result<Vec<u8>, u16> {
        self.fetch(0, get_log(id, length).dw(1, nsid).dw(14, csi << 24), length)
    }

    #[track_caller]
    pub fn write_memory(&mut self, nsid: u32, start: u64, data: &[u8]) {
        assert_eq!(self.send(1, memory(0x05, nsid, start, data.len() as u32), data).status, 0);
    }

    #[track_caller]
    pub fn read_memory(&mut self, nsid: u32, start: u64, length: usize) -> Vec<u8> {
        self.fetch(1, memory(0x02, nsid, start, length as u32), length).unwrap()
    }

    pub fn memory_copy(&mut self, nsid: u32, start: u64, total: u64, format: u32, ranges: &[Vec<u8>]) -> Done {
        let padding = vec![0; if format == 3 { 8 } else { 0 }];
        let data: Vec<u8> = ranges.iter().flat_map(|it| [it.as_slice(), &padding].concat()).collect();
        self.send(1, cmd(0x01, nsid).qw(2, total).qw(10, start).dw(12, format << 8 | (ranges.len() as u32 - 1)), &data)
    }

    /// Gives the new set's ID, or the status.
    pub fn create_set(&mut self, nsid: u32, ranges: &[Vec<u8>]) -> Result<u32, u16> {
        self.send(0, cmd(0x89, nsid).dw(11, ranges.len() as u32), &ranges.concat()).outcome().map(|it| it as u32)
    }

    /// Execute Program with inline ranges, followed by the program's own data.
    pub fn execute_inline(&mut self, command: Cmd, ranges: &[Vec<u8>], data: &[u8]) -> Result<u64, u16> {
        let data = [&ranges.concat(), data].concat();
        self.send(1, command.dw(3, ranges.len() as u32).dw(4, data.len() as u32), &data).outcome()
    }
}
