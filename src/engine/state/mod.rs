//! A partition's state as records for a compacted topic: a head, profiles, snapshots and a journal.
//!
//! `src/stored/README.md` describes the format. State of every released version must keep opening.

mod checkpoint;
mod entry;
mod import;
mod journal;
mod position;
mod record;
mod restore;
mod saved;
#[cfg(test)]
mod tests;

pub use checkpoint::{ChartChange, Charts, Partition};
pub(super) use entry::JournalEntry;
pub use import::PartitionImport;
pub(super) use journal::Journal;
pub use position::{Binding, Mark, Position};
#[cfg(any(test, fuzzing))]
pub use record::checksum;
pub use record::{ChartId, StateError};
pub use restore::{Heading, Restore};
