//! The kinds of namespace, and the names that each one's command set gives to opcodes and statuses.

use super::{Op, Status, admin, compute, memory, nvm, status, zoned};
use std::fmt;

/// A kind of namespace, and with it the I/O command set that it takes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    /// The NVM command set, which is the only one that CC.CSS = 000b enables.
    #[default]
    Block,
    /// Zoned Namespace, which has the NVM command set's commands beside its own.
    Zoned,
    /// Subsystem Local Memory.
    Memory,
    /// Computational Programs.
    Compute,
}

/// What a command set adds to the Base specification's names.
struct Names {
    csi: u8,
    /// As a topology spells it.
    kind: &'static str,
    io: &'static [Op],
    admin: &'static [Op],
    statuses: &'static [(Status, &'static str)],
}

impl Kind {
    pub const ALL: [Self; 4] = [Self::Block, Self::Memory, Self::Compute, Self::Zoned];

    const fn names(self) -> Names {
        match self {
            Self::Block => {
                Names { csi: nvm::CSI, kind: "block", io: nvm::IO_OPS, admin: nvm::ADMIN_OPS, statuses: &[] }
            }
            Self::Zoned => {
                Names { csi: zoned::CSI, kind: "zoned", io: zoned::IO_OPS, admin: &[], statuses: zoned::STATUS_NAMES }
            }
            Self::Memory => Names { csi: memory::CSI, kind: "memory", io: memory::IO_OPS, admin: &[], statuses: &[] },
            Self::Compute => Names {
                csi: compute::CSI,
                kind: "compute",
                io: compute::IO_OPS,
                admin: compute::ADMIN_OPS,
                statuses: compute::STATUS_NAMES,
            },
        }
    }

    /// Whether its namespaces are made of logical blocks, and so have an LBA format, can be the
    /// source of a Copy, and come under the NVM command set's Identify data and features.
    #[inline]
    pub fn has_blocks(self) -> bool {
        match self {
            Self::Block | Self::Zoned => true,
            Self::Memory | Self::Compute => false,
        }
    }

    /// The Command Set Identifier.
    pub fn csi(self) -> u8 {
        self.names().csi
    }

    pub fn name(self) -> &'static str {
        self.names().kind
    }

    pub fn io_ops(self) -> impl Iterator<Item = &'static Op> {
        self.names().io.iter().chain(if self == Self::Zoned { nvm::IO_OPS } else { &[] })
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

fn admin_ops() -> impl Iterator<Item = &'static Op> {
    admin::ADMIN_OPS.iter().chain(Kind::ALL.into_iter().flat_map(|kind| kind.names().admin))
}

/// Every command, and whether it is an admin command.
pub fn ops() -> impl Iterator<Item = (bool, &'static Op)> {
    let io_ops = Kind::ALL.into_iter().flat_map(|kind| kind.names().io);
    admin_ops().map(|op| (true, op)).chain(io_ops.map(|op| (false, op)))
}

/// What an opcode means on the admin queue, or for a namespace of that kind.
pub fn op(admin: bool, kind: Kind, code: u8) -> Option<&'static Op> {
    if admin { admin_ops().find(|op| op.code == code) } else { kind.io_ops().find(|op| op.code == code) }
}

/// Such as `namespace-not-reachable`.
pub fn status_name(status: Status) -> String {
    let mut known = status::STATUS_NAMES.iter().chain(Kind::ALL.into_iter().flat_map(|kind| kind.names().statuses));
    match known.find(|(code, _)| *code == status) {
        Some((_, name)) => name.to_ascii_lowercase().replace('_', "-"),
        None => "unknown-status".into(),
    }
}
