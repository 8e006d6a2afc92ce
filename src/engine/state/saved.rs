//! An engine's whole state as one piece of bytes, for programs that embed it.
//!
//! It holds the records of a state topic with no journal, as a postcard list of keys and values. So it has the
//! topic's versions, checksums and migrations.

use super::journal::Journal;
use super::position::{Binding, Position};
use super::record::{RecordName, StateError};
use super::restore::Restore;
use crate::engine::Engine;
use crate::settings::Settings;
use crate::stored::append;
use crate::stored::{Stored, current, decode};

impl Engine {
    /// All that the engine has learned and spent, with its open incidents. Every later release can restore it.
    pub fn save(&self) -> Vec<u8> {
        let head = current::Head {
            binding: Binding::default().store(),
            position: Position::default().store(),
            output: None,
            commits: 0,
            first_chunk: Journal::FIRST_CHUNK,
            next_chunk: Journal::FIRST_CHUNK,
            slots: self.keys.slots(),
            profiles: self.profiles.len() as u32,
            snapshot_digest: 0,
            first_ledger: self.first_ledger,
            highest_ledger: self.highest_ledger,
            clock: self.clock.store(),
            indicator_chunks: 0..0,
            problem_digest: 0,
            imported: None,
        };
        let profiles =
            (0..).zip(&self.profiles).map(|(number, plan)| RecordName::seal_profile(number, &plan.profile));
        let snapshots = self.keys.iter().map(|(number, slot)| {
            RecordName::Snapshot(number).seal_value(&current::Slot { covers: 0, ..slot.store() })
        });
        let count = self.profiles.len() + head.slots as usize + 1;
        let records = profiles.chain(snapshots).chain([RecordName::Head.seal_value(&head)]);
        // A record at a time, so that a large engine is not copied twice.
        let mut saved = Vec::new();
        append(&count, &mut saved);
        records.for_each(|record| append(&(record.key, record.value.unwrap_or_default()), &mut saved));
        saved
    }

    /// The engine that was saved, which decides as if it had never stopped.
    ///
    /// The settings may have changed as the operator's may: a new `test.alpha`, say, opens a new ledger for each key.
    ///
    /// # Errors
    /// The bytes are damaged or from a later release, or the state cannot follow a change of settings.
    pub fn restore(settings: &Settings, saved: &[u8]) -> Result<Self, StateError> {
        let not_state = || StateError::Corrupt("it is cut short, or is not what Engine::save gave".into());
        let records: Vec<(&[u8], &[u8])> = decode(saved).ok_or_else(not_state)?;
        let mut restore = Restore::default();
        records.into_iter().for_each(|(key, value)| restore.read(key, Some(value)));
        let mut partition = restore.finish(settings)?.ok_or_else(not_state)?;
        partition.adopt_plans()?;
        Ok(Self { journal: None, ..partition.engine })
    }
}
