//! What a transaction writes: new journal chunks, a few snapshots, tombstones, and last the head.

use std::collections::{BTreeMap, BTreeSet};

use super::journal::Journal;
use super::position::{Binding, Position};
use super::record::{ChartId, RecordName, StateRecord};
use crate::engine::problems::Joiner;
use crate::engine::{Engine, Incident};
use crate::settings::Settings;
use crate::stored::Stored;
use crate::stored::current::{Head, Imported};

/// Each journal entry pays for this many bytes of snapshots, so state traffic does not grow with keys.
const SNAPSHOT_BYTES_PER_ENTRY: i64 = 48;
/// The least bytes that a snapshot is charged. Its record takes about this much memory on its way to the brokers.
const CHEAPEST_SNAPSHOT: usize = 512;
/// A journal of up to this size gets no snapshots, since it restores at once.
const SHORT_JOURNAL_BYTES: u64 = 1 << 20;
/// An upper bound on the bytes of a chunk's key, version and checksum.
const FRAME_BYTES: usize = 64;

/// A snapshot's term in the head's digest. It is linear in `covers`, so the digest can be updated by differences.
pub(super) fn snapshot_mark(slot: u32, covers: u64) -> u64 {
    covers.wrapping_mul((2 * u64::from(slot) + 1).wrapping_mul(0x9E37_79B9_7F4A_7C15))
}

/// The bodies of the page's records, which the engine only carries.
pub type Charts = BTreeMap<ChartId, Vec<u8>>;
/// A chart's new body, or `None` to delete it.
pub type ChartChange = (ChartId, Option<Vec<u8>>);

/// An engine whose state is stored, with its position in the input.
#[derive(Debug)]
pub struct Partition {
    pub engine: Engine,
    /// The state of problems. It is empty except in the `join` task, whose engine has no keys.
    pub joiner: Joiner,
    pub binding: Binding,
    /// How far the input has been read. This counts, and not the group's offset, which can expire or be reset.
    pub position: Position,
    /// The topic that holds the decisions so far, if that is known.
    pub output: Option<String>,
    /// Counts the checkpoints. It is 0 in new state, and in that of version 1.
    pub commits: u64,
    /// The incidents that a change of settings has closed. Their records belong in the next transaction.
    pub retired: Vec<Incident>,
    /// The charts that were restored, until someone takes them, and the changes for the next checkpoint.
    pub charts: Charts,
    pub chart_changes: Vec<ChartChange>,
    pub(super) imported: Option<Imported>,
    /// Whether the journal has been dropped, so that the next checkpoint must hold every snapshot that is behind.
    pub lacks_journal: bool,
    /// The groups whose records are in the topic, and the one that is to be there alone.
    pub(super) stored_owners: BTreeSet<String>,
    owner: Option<String>,
    pub(super) stored_profiles: usize,
    pub(super) snapshot_digest: u64,
    pub(super) short_journal_bytes: u64,
    /// The bytes of snapshots that journal entries have paid for. It is negative after a large snapshot.
    snapshot_credit: i64,
    max_record_bytes: usize,
}

/// The records that bring the stored state up to date. They must be committed together.
#[derive(Debug, Default)]
pub struct Checkpoint {
    pub records: Vec<StateRecord>,
    /// The size of a snapshot that the topic would refuse. The journal is kept in its place.
    pub oversized_snapshot: Option<usize>,
}

impl Partition {
    pub fn new(settings: &Settings, binding: Binding, next_offset: i64) -> Self {
        let mut engine =
            Engine { journal: Some(Journal::new(Journal::FIRST_CHUNK)), ..Engine::new(settings) };
        engine.indicators.redo(0..0, &[]);
        Self::around(settings, engine, binding, Position::at(next_offset))
    }

    pub(super) fn around(settings: &Settings, engine: Engine, binding: Binding, position: Position) -> Self {
        Self {
            engine,
            joiner: Joiner::new(settings),
            binding,
            position,
            output: None,
            commits: 0,
            retired: Vec::new(),
            charts: Charts::new(),
            chart_changes: Vec::new(),
            imported: None,
            lacks_journal: false,
            stored_owners: BTreeSet::new(),
            owner: None,
            stored_profiles: 0,
            snapshot_digest: 0,
            short_journal_bytes: SHORT_JOURNAL_BYTES,
            snapshot_credit: 0,
            max_record_bytes: usize::MAX,
        }
    }

    /// Makes the state this group's alone, from the next checkpoint on.
    pub fn claim(&mut self, group: &str) {
        self.owner = Some(group.to_owned());
    }

    /// About how many bytes a checkpoint would write now, at most.
    pub fn unsaved_bytes(&self) -> usize {
        let journal = self
            .engine
            .journal
            .as_ref()
            .map_or(0, |journal| journal.unflushed(SNAPSHOT_BYTES_PER_ENTRY as usize));
        journal
            + self.engine.indicators.unsaved_bytes()
            + CHEAPEST_SNAPSHOT * (self.joiner.unsaved() + self.chart_changes.len())
    }

    pub fn limit_records_to(&mut self, bytes: usize) {
        self.max_record_bytes = bytes;
        if let Some(journal) = &mut self.engine.journal {
            journal.limit_records_to(bytes);
        }
    }

    /// Everything that changed since the last call. If it is not committed, drop `self` and restore.
    pub fn checkpoint(&mut self) -> Checkpoint {
        let Checkpoint { mut records, mut oversized_snapshot } = Checkpoint::default();
        if let Some(owner) = self.owner.take() {
            if !self.stored_owners.remove(&owner) {
                records.push(RecordName::Owner(&owner).seal_bytes(&[]));
            }
            let others = std::mem::replace(&mut self.stored_owners, [owner].into());
            records.extend(others.iter().map(|group| RecordName::Owner(group).tombstone()));
        }
        let Engine { keys, profiles, journal: Some(journal), indicators, .. } = &mut self.engine else {
            unreachable!("a partition's engine always has a journal");
        };
        for (number, plan) in (0..).zip(profiles.iter()).skip(self.stored_profiles) {
            records.push(RecordName::seal_profile(number, &plan.profile));
        }
        self.stored_profiles = profiles.len();

        // Debt carries over but savings do not, which bounds the size of a transaction.
        let entries = journal.flush(&mut records) as i64;
        self.snapshot_credit = self.snapshot_credit.min(0) + entries * SNAPSHOT_BYTES_PER_ENTRY;
        let is_whole = std::mem::take(&mut self.lacks_journal);
        let short = if is_whole { 0 } else { self.short_journal_bytes };
        while let Some(number) = journal.overdue(short).filter(|_| is_whole || self.snapshot_credit > 0) {
            let slot = &mut keys[number];
            let covered = std::mem::replace(&mut slot.covers, journal.next_chunk());
            let snapshot = RecordName::Snapshot(number).seal_value(&slot.store());
            let bytes = snapshot.bytes();
            self.snapshot_credit -= bytes.max(CHEAPEST_SNAPSHOT) as i64;
            if bytes > self.max_record_bytes {
                (slot.covers, oversized_snapshot) = (covered, Some(bytes));
                break;
            }
            self.snapshot_digest =
                self.snapshot_digest.wrapping_add(snapshot_mark(number, slot.covers - covered));
            slot.unsaved = false;
            journal.saved_oldest();
            records.push(snapshot);
        }
        journal.trim(&mut records);

        let log = indicators.checkpoint(self.max_record_bytes.saturating_sub(FRAME_BYTES));
        records.extend(
            log.chunks.into_iter().map(|(number, bytes)| RecordName::Indicators(number).seal_bytes(&bytes)),
        );
        records.extend(log.obsolete.map(|number| RecordName::Indicators(number).tombstone()));

        let (changes, problem_digest) =
            self.joiner.checkpoint(self.max_record_bytes.saturating_sub(2 * FRAME_BYTES));
        records.extend(changes.iter().map(|(&number, body)| RecordName::Problems(number).seal_bytes(body)));
        records.extend(self.chart_changes.drain(..).map(|(id, body)| match body {
            Some(body) => RecordName::Chart(id).seal_bytes(&body),
            None => RecordName::Chart(id).tombstone(),
        }));

        self.commits = self.commits.saturating_add(1);
        let mut head = Head {
            binding: self.binding.store(),
            position: self.position.store(),
            output: self.output.clone(),
            commits: self.commits,
            first_chunk: journal.first_chunk,
            next_chunk: journal.next_chunk(),
            slots: keys.slots(),
            profiles: profiles.len() as u32,
            snapshot_digest: self.snapshot_digest,
            first_ledger: self.engine.first_ledger,
            highest_ledger: self.engine.highest_ledger,
            clock: self.engine.clock.store(),
            indicator_chunks: log.all,
            problem_digest,
            imported: self.imported.clone(),
        };
        let mut sealed = RecordName::Head.seal_value(&head);
        if sealed.bytes() > self.max_record_bytes {
            // The partition keeps its time, and after a restore finds its senders again.
            head.clock.feeds.clear();
            sealed = RecordName::Head.seal_value(&head);
        }
        records.push(sealed);
        Checkpoint { records, oversized_snapshot }
    }
}
