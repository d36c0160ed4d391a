//! The reachability model (NVMe Base 2.3 §8.1.21). It is pure: no PCI, queues or threads.
//!
//! A [`Rule`] says which groups may meet. It gives each controller a [`View`], which is what the
//! two logs list. A [`Page`] follows one log from view to view and keeps its change counts.
//!
//! May use: `spec`.

mod contradiction;
mod page;
mod rule;
mod view;

pub use page::{Encoded, Page, Style};
pub use rule::{Association, Rule};
pub use view::{Changed, Entries, Entry, Move, View, differ};
