//! The NVM command set: block namespaces, without metadata or protection information.
//!
//! May use: `filters`, `data`, `context`, `queue`, `subsystem`, `dma`, `diagnostics`, `topology`, `spec`, `util`.

pub mod blocks;
mod format;
pub mod prefetch;

pub use blocks::{COPY_FORMATS, only_hints};
pub use format::{identify_namespace, read_creation};

use crate::device::commands::context::{AdminCommand, CommandSet, IO_CONTROLLERS, IoCommand};
use crate::spec::Kind;
use crate::spec::admin::FORMAT_NVM;
use crate::spec::identify::Controller as Id;
use crate::spec::logs::effect;
use crate::spec::nvm::*;
use zerocopy::IntoBytes;

pub static SET: CommandSet = CommandSet {
    kind: Kind::Block,
    supported: |_| true,
    io: &[
        IoCommand::reading(&READ, blocks::read),
        IoCommand::writing(&WRITE, blocks::write),
        IoCommand::reading(&FLUSH, blocks::flush),
        IoCommand::reading(&COMPARE, blocks::compare).advertised(oncs::COMPARE),
        IoCommand::reading(&VERIFY, blocks::verify).advertised(oncs::VERIFY),
        IoCommand::writing(&WRITE_ZEROES, blocks::write_zeroes).advertised(oncs::WRITE_ZEROES),
        IoCommand::writing(&DATASET_MANAGEMENT, blocks::dataset_management).advertised(oncs::DATASET_MANAGEMENT),
        IoCommand::writing(&COPY, blocks::copy).advertised(Id::ONCS_COPY | Id::ONCS_COPY_SINGLE_ATOMICITY),
    ],
    admin: &[AdminCommand::new(&FORMAT_NVM, format::format, IO_CONTROLLERS)
        .with_effects(effect::DATA_CHANGE | effect::NAMESPACE_CHANGE | effect::ALONE_IN_NAMESPACE)
        .advertised(Id::OACS_FORMAT)],
    logs: &[],
    identify_controller: || Controller { version: VERSION, ..Controller::default() }.as_bytes().into(),
    // Without storage tags or extended formats, every field is zero.
    identify_namespace: |_| Vec::new(),
};
