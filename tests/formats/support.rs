//! Formats, guards and commands, written out from the specifications.

pub use crate::commands::*;
use proptest::strategy::Strategy;
use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};

/// Bits of dword 12.
pub const PRACT: u32 = 1 << 29;
pub const GUARD: u32 = 1 << 28;
pub const APPLICATION: u32 = 1 << 27;
pub const REFERENCE: u32 = 1 << 26;
pub const STC: u32 = 1 << 24;
pub const CHECKS: u32 = GUARD | APPLICATION | REFERENCE | STC;
pub const DEAC: u32 = 1 << 25;
pub const PIREMAP: u32 = 1 << 25;

pub const WRITE_UNCORRECTABLE: u8 = 0x04;
pub const APPEND: u8 = 0x7d;
/// Zone Send Actions.
pub const CLOSE: u32 = 1;
pub const FINISH: u32 = 2;
pub const OPEN: u32 = 3;
pub const RESET: u32 = 4;
pub const TAKE_OFFLINE: u32 = 5;
pub const SET_EXTENSION: u32 = 0x10;
pub const SELECT_ALL: u32 = 1 << 8;
/// Zone states.
pub const EMPTY: u8 = 1;
pub const IMPLICIT: u8 = 2;
pub const EXPLICIT: u8 = 3;
pub const CLOSED: u8 = 4;
pub const READ_ONLY: u8 = 0xd;
pub const FULL: u8 = 0xe;
pub const OFFLINE: u8 = 0xf;

/// Where the tests keep a separate metadata buffer.
pub const METADATA: u64 = Memory::BASE + Memory::SIZE - (1 << 20);
/// Keys that put a namespace in memory, and on an image.
pub const MEDIA: [&str; 2] = ["", "file = 'disk.img'"];

/// A bit at a time, from the parameters of SBC-4 and of NVM §5.3.1.
pub fn crc(bits: usize, bytes: &[u8]) -> u64 {
    let all = u64::MAX >> (64 - bits);
    let reflected = |polynomial: u64| {
        let polynomial = polynomial.reverse_bits() >> (64 - bits);
        let step = |crc: u64, _| (crc >> 1) ^ if crc & 1 == 1 { polynomial } else { 0 };
        bytes.iter().fold(all, |crc, byte| (0..8).fold(crc ^ u64::from(*byte), step)) ^ all
    };
    let step = |crc: u64, _| (crc << 1 ^ if crc & 0x8000 != 0 { 0x8bb7 } else { 0 }) & all;
    match bits {
        16 => bytes.iter().fold(0, |crc, byte| (0..8).fold(crc ^ u64::from(*byte) << 8, step)),
        32 => reflected(0x1edc_6f41),
        _ => reflected(0xad93_d235_94c9_3659),
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Format {
    pub block: usize,
    pub metadata: usize,
    /// The protection type, or 0.
    pub kind: u8,
    pub guard: usize,
    pub storage_bits: usize,
    pub extended: bool,
}

pub const fn format(block: usize, metadata: usize, kind: u8, guard: usize, storage_bits: usize) -> Format {
    Format { block, metadata, kind, guard, storage_bits, extended: false }
}

/// A block's data and its metadata.
pub type Block = (Vec<u8>, Vec<u8>);

/// What protection information says beside its guard.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Tags {
    pub application: u16,
    pub storage: u16,
    pub reference: u64,
}

impl Format {
    pub fn keys(self) -> String {
        let Self { block, metadata, kind, guard, storage_bits, extended } = self;
        let place = if extended { "extended" } else { "separate" };
        format!(
            "block_size = {block}\nmetadata_size = {metadata}\nprotection = {kind}\nguard = {guard}\n\
             storage_tag_bits = {storage_bits}\nmetadata = '{place}'"
        )
    }

    /// The bytes of protection information.
    pub fn tuple(self) -> usize {
        match (self.kind, self.guard) {
            (0, _) => 0,
            (_, 16) => 8,
            _ => 16,
        }
    }

    pub fn reference_bits(self) -> usize {
        (if self.guard == 16 { 64 } else { 128 }) - self.guard - 16 - self.storage_bits
    }

    /// The Storage and Reference Space.
    pub fn space(self, tags: Tags) -> u128 {
        let bits = self.reference_bits();
        (u128::from(if self.storage_bits > 0 { tags.storage } else { 0 }) << bits)
            | (u128::from(tags.reference) % (1 << bits))
    }

    /// The tags of the block so many after one that has these.
    pub fn step(self, tags: Tags, blocks: usize) -> Tags {
        Tags { reference: tags.reference.wrapping_add(if self.kind == 3 { 0 } else { blocks as u64 }), ..tags }
    }

    /// Puts protection information at the end of the metadata, each field with its most significant byte first.
    pub fn protect(self, (data, metadata): &mut Block, tags: Tags) {
        if self.kind > 0 {
            metadata.truncate(self.metadata - self.tuple());
            let guard = crc(self.guard, &[data.as_slice(), metadata].concat());
            metadata.extend(&guard.to_be_bytes()[8 - self.guard / 8..]);
            metadata.extend(tags.application.to_be_bytes());
            metadata.extend(&self.space(tags).to_be_bytes()[16 - (self.tuple() - 2 - self.guard / 8)..]);
        }
    }

    /// Blocks of noise, with the right protection information.
    pub fn blocks(self, seed: u64, count: usize, tags: Tags) -> Vec<Block> {
        let block = |nth: usize| {
            let mut block = (pattern(seed * 1000 + nth as u64, self.block), pattern(!seed ^ nth as u64, self.metadata));
            self.protect(&mut block, self.step(tags, nth));
            block
        };
        (0..count).map(block).collect()
    }

    /// What a deallocated block reads as (NVM §3.3.3.2.1).
    pub fn unwritten(self) -> Block {
        (vec![0; self.block], [vec![0; self.metadata - self.tuple()], vec![0xff; self.tuple()]].concat())
    }

    /// Gives the command these tags, with every bit of the application tag unmasked.
    pub fn tagged(self, command: Cmd, tags: Tags) -> Cmd {
        let space = self.space(tags);
        let command = command.dw(2, (space >> 64) as u32).dw(3, (space >> 32) as u32).dw(14, space as u32);
        command.dw(15, 0xffff_0000 | u32::from(tags.application))
    }

    /// The bytes of metadata that the host has for each block of that command.
    fn carried(self, command: Cmd) -> usize {
        if command.0[12] & PRACT != 0 && self.kind > 0 && self.metadata == self.tuple() { 0 } else { self.metadata }
    }
}

impl Cmd {
    /// Sets bits of dword 12.
    pub fn flags(self, bits: u32) -> Self {
        self.dw(12, self.0[12] | bits)
    }
}

/// A `[[namespace]]` in group 1.
pub fn namespace(id: u32, size: &str, keys: &str) -> String {
    format!("[[namespace]]\nid = {id}\ngroup = 1\nsize = '{size}'\n{keys}\n")
}

/// A topology in which the members of group 1 reach each other.
pub fn topology(subsystem: &str, namespaces: &[String]) -> String {
    let association = "[[association]]\nid = 1\ngroups = [1]\ncharacteristics = 'fast-copy'\n";
    format!("[subsystem]\ncopy_formats = 'always'\n{subsystem}\n{}{association}", namespaces.concat())
}

/// A server with one namespace of 1 MiB, and a host that has set LBAFEE.
pub fn start_one(subsystem: &str, keys: &str) -> (Server, Host) {
    start_wide(&topology(subsystem, &[namespace(1, "1M", keys)]), &[])
}

pub fn start_wide(topology: &str, flags: &[&str]) -> (Server, Host) {
    let (server, mut host) = start(topology, flags);
    host.set_lbafee(1);
    (server, host)
}

/// Kills the server and starts it again.
pub fn restart(server: &mut Server) -> Host {
    server.restart();
    connect(server)
}

pub fn connect(server: &Server) -> Host {
    let mut host = Host::ready(server, "c0");
    host.set_lbafee(1);
    host
}

/// Runs a property on seeded cases.
pub fn check<S: Strategy>(cases: u32, strategy: S, test: impl FnMut(S::Value)) {
    let config = Config { cases, failure_persistence: None, max_shrink_iters: 200, ..Config::default() };
    let mut runner = TestRunner::new_with_rng(config, TestRng::from_seed(RngAlgorithm::ChaCha, &[0x13; 32]));
    let test = std::cell::RefCell::new(test);
    let outcome = runner.run(&strategy, |value| {
        test.borrow_mut()(value);
        Ok(())
    });
    outcome.unwrap();
}

impl Host {
    #[track_caller]
    pub fn set_lbafee(&mut self, value: u8) {
        let data = [vec![0, 0, value], vec![0; 509]].concat();
        assert_eq!(self.send(0, cmd(0x09, 0).dw(10, 0x16), &data).status, 0);
    }

    /// Gives the command with pointers to these blocks, laid out as the format and its PRACT have it.
    pub fn with_blocks(&self, command: Cmd, format: Format, blocks: &[Block]) -> Cmd {
        let (carried, mut data, mut apart) = (format.carried(command), Vec::new(), Vec::new());
        for (bytes, metadata) in blocks {
            data.extend(bytes);
            if format.extended { &mut data } else { &mut apart }.extend(&metadata[..carried]);
        }
        self.memory.write(METADATA, &apart);
        self.with_data(command.qw(4, METADATA), &data)
    }

    pub fn put(&mut self, command: Cmd, format: Format, blocks: &[Block]) -> Done {
        self.run(1, self.with_blocks(command, format, blocks))
    }

    /// Runs a Read. Metadata that it does not carry comes back empty.
    pub fn get(&mut self, command: Cmd, format: Format) -> Result<Vec<Block>, u16> {
        let (count, carried) = (command.0[12] as usize % 65536 + 1, format.carried(command));
        let (inside, apart) = if format.extended { (carried, 0) } else { (0, carried) };
        self.memory.write(METADATA, &vec![0xee; count * apart + 1]);
        let data = self.fetch(1, command.qw(4, METADATA), count * (format.block + inside))?;
        let metadata = self.memory.read(METADATA, count * apart + 1);
        assert_eq!(metadata.last(), Some(&0xee), "it wrote past the metadata");
        let split = |(nth, block): (usize, &[u8])| {
            (block[..format.block].to_vec(), [&block[format.block..], &metadata[nth * apart..][..apart]].concat())
        };
        Ok(data.chunks(format.block + inside).enumerate().map(split).collect())
    }

    /// The blocks as they are stored, with no checks.
    #[track_caller]
    pub fn stored(&mut self, nsid: u32, format: Format, first: u64, count: usize) -> Vec<Block> {
        self.get(cmd(READ, nsid).blocks(first, count as u32), format).unwrap()
    }

    /// Zone Management Send.
    pub fn zone(&mut self, nsid: u32, start: u64, action: u32) -> u16 {
        self.send(1, cmd(0x79, nsid).qw(10, start).dw(13, action), &pattern(start, 4096)).status
    }

    /// Zone Management Receive.
    pub fn report(&mut self, nsid: u32, start: u64, dword13: u32, length: usize) -> Result<Vec<u8>, u16> {
        self.fetch(1, cmd(0x7a, nsid).qw(10, start).dw(12, length as u32 / 4 - 1).dw(13, dword13), length)
    }

    /// The state and the write pointer of the zone with that block.
    #[track_caller]
    pub fn zone_at(&mut self, nsid: u32, block: u64) -> (u8, u64) {
        let report = self.report(nsid, block, 0, 128).unwrap();
        (report[65] >> 4, u64_at(&report, 88))
    }

    /// The LBA of the newest Error Information entry.
    pub fn failed_block(&mut self) -> u64 {
        u64_at(&self.log(0x01, 64).unwrap(), 16)
    }
}
