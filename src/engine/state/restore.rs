//! Rebuilds a partition from its state records, or says why it cannot.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::checkpoint::{Charts, Partition, snapshot_mark};
use super::entry::{Entries, JournalEntry};
use super::journal::Journal;
use super::position::{Binding, Position};
use super::record::{RecordName, StateError, unseal};
use crate::engine::keys::Slot;
use crate::engine::{Engine, Event, watch};
use crate::settings::Settings;
use crate::stats::{Plan, Stream};
use crate::stored::current::Head;
use crate::stored::{self, Stored};

/// What the head says of the state, which holds even if other records are damaged.
#[derive(Clone, Debug, Default)]
pub struct Heading {
    pub binding: Binding,
    pub position: Position,
    pub commits: u64,
    pub highest_ledger: u64,
}

/// Takes a state partition's records in log order. Of each name, only the last counts.
#[derive(Default)]
pub struct Restore {
    head: Option<Head>,
    owners: BTreeSet<String>,
    profiles: BTreeMap<u32, Arc<Plan>>,
    /// Each snapshot's version and bytes. They are decoded last, since the log may hold many that later ones replace.
    snapshots: BTreeMap<u32, (u8, Box<[u8]>)>,
    chunks: BTreeMap<u64, Vec<u8>>,
    indicator_chunks: BTreeMap<u64, Vec<u8>>,
    problems: BTreeMap<u32, Vec<u8>>,
    charts: Charts,
    /// The damaged records, by key. One is a fault only if no later record replaces it, as those of `sast reset` do.
    faults: BTreeMap<Vec<u8>, StateError>,
}

impl Restore {
    pub fn read(&mut self, key: &[u8], value: Option<&[u8]>) {
        self.faults.remove(key);
        match (value, RecordName::parse(key)) {
            // A damaged chart is no reason to stop. It stays as an empty one, so that it is deleted.
            (Some(value), Some(RecordName::Chart(id))) => {
                self.charts
                    .insert(id, unseal(key, value).map(|(.., body)| body.to_vec()).unwrap_or_default());
            }
            (Some(value), _) => {
                if let Err(fault) = self.keep(key, value) {
                    self.faults.insert(key.to_vec(), fault);
                }
            }
            (None, Some(RecordName::Head)) => self.head = None,
            (None, Some(RecordName::Owner(group))) => drop(self.owners.remove(group)),
            (None, Some(RecordName::Profile(number))) => drop(self.profiles.remove(&number)),
            (None, Some(RecordName::Snapshot(number))) => drop(self.snapshots.remove(&number)),
            (None, Some(RecordName::Chunk(number))) => drop(self.chunks.remove(&number)),
            (None, Some(RecordName::Indicators(number))) => drop(self.indicator_chunks.remove(&number)),
            (None, Some(RecordName::Problems(number))) => drop(self.problems.remove(&number)),
            (None, Some(RecordName::Chart(id))) => drop(self.charts.remove(&id)),
            (None, None) => {}
        }
    }

    pub fn heading(&self) -> Option<Heading> {
        let head = self.head.as_ref().filter(|_| !self.faults.contains_key(&b"head"[..]))?;
        Some(Heading {
            binding: Binding::load(head.binding.clone()),
            position: Position::load(head.position.clone()),
            commits: head.commits,
            highest_ledger: head.highest_ledger,
        })
    }

    /// The groups that have written here. Version 1 did not say.
    pub fn owners(&self) -> &BTreeSet<String> {
        &self.owners
    }

    /// The partition as it was stored, or `None` if nothing was. See also `Partition::adopt_settings`.
    pub fn finish(mut self, settings: &Settings) -> Result<Option<Partition>, StateError> {
        if let Some(fault) =
            self.faults.values().max_by_key(|fault| matches!(fault, StateError::Newer { .. }))
        {
            return Err(fault.clone());
        }
        let Some(head) = self.head.take() else {
            let empty = self.profiles.is_empty()
                && self.snapshots.is_empty()
                && self.chunks.is_empty()
                && self.indicator_chunks.is_empty()
                && self.problems.is_empty();
            return if empty { Ok(None) } else { Err(RecordName::Head.corrupt("is missing")) };
        };
        if head.first_chunk > head.next_chunk || head.next_chunk > u64::MAX / 2 {
            return Err(RecordName::Head.corrupt("names an impossible journal"));
        }
        let profile = |number| {
            self.profiles.remove(&number).ok_or_else(|| RecordName::Profile(number).corrupt("is missing"))
        };
        let mut engine =
            Engine::with_profiles(settings, (0..head.profiles).map(profile).collect::<Result<_, _>>()?);
        self.load_snapshots(&head, &mut engine)?;
        engine.journal = Some(self.apply_journal(&head, &mut engine)?);
        self.redo_indicators(&head, &mut engine)?;
        (engine.first_ledger, engine.highest_ledger) = (head.first_ledger, head.highest_ledger);
        engine.clock.restore(head.clock);
        engine.silences.restore(&engine.keys);
        let mut partition =
            Partition::around(settings, engine, Binding::load(head.binding), Position::load(head.position));
        let damaged =
            || StateError::Corrupt("a record of problems is missing, out of date or unreadable".into());
        partition.joiner.load(&self.problems, head.problem_digest).ok_or_else(damaged)?;
        (partition.output, partition.commits) = (head.output, head.commits);
        (partition.stored_owners, partition.charts) = (self.owners, self.charts);
        partition.imported = head.imported;
        partition.stored_profiles = head.profiles as usize;
        partition.snapshot_digest = head.snapshot_digest;
        Ok(Some(partition))
    }

    fn keep(&mut self, key: &[u8], value: &[u8]) -> Result<(), StateError> {
        let (name, version, body) = unseal(key, value)?;
        let undecodable = || name.corrupt("cannot be decoded");
        match name {
            RecordName::Head => self.head = Some(stored::read_head(version, body).ok_or_else(undecodable)?),
            RecordName::Owner(group) => drop(self.owners.insert(group.to_owned())),
            RecordName::Snapshot(number) => drop(self.snapshots.insert(number, (version, body.into()))),
            RecordName::Chunk(number) => drop(self.chunks.insert(number, body.to_vec())),
            RecordName::Indicators(number) => drop(self.indicator_chunks.insert(number, body.to_vec())),
            RecordName::Problems(number) => drop(self.problems.insert(number, body.to_vec())),
            RecordName::Chart(_) => {}
            RecordName::Profile(number) => {
                let plan =
                    serde_json::from_slice(body).map_err(|error| error.to_string()).and_then(Plan::new);
                let plan = plan.map_err(|error| name.corrupt(&format!("holds invalid settings: {error}")))?;
                self.profiles.insert(number, Arc::new(plan));
            }
        }
        Ok(())
    }

    /// Decodes and checks the snapshots, and gives them to the engine. Slots get their first snapshot in the order of
    /// their numbers, so those that have one come first.
    fn load_snapshots(&mut self, head: &Head, engine: &mut Engine) -> Result<(), StateError> {
        let mut digest = 0_u64;
        for (number, (version, body)) in std::mem::take(&mut self.snapshots) {
            let undecodable = || RecordName::Snapshot(number).corrupt("cannot be decoded");
            let slot = Slot::load(stored::read_slot(version, &body).ok_or_else(undecodable)?);
            if number != engine.keys.slots() {
                return Err(RecordName::Snapshot(engine.keys.slots()).corrupt("is missing"));
            }
            let plan = engine.profiles.get(slot.profile as usize).filter(|_| slot.profile < head.profiles);
            let fits = plan.is_some_and(|plan| slot.stream.as_ref().is_none_or(|stream| stream.fits(plan)));
            if !fits || slot.covers > head.next_chunk {
                return Err(RecordName::Snapshot(number).corrupt("does not fit the head or its profile"));
            }
            digest = digest.wrapping_add(snapshot_mark(number, slot.covers));
            engine.keys.place(number, slot);
        }
        if digest != head.snapshot_digest {
            return Err(StateError::Corrupt("a snapshot is missing or out of date".into()));
        }
        Ok(())
    }

    fn redo_indicators(&mut self, head: &Head, engine: &mut Engine) -> Result<(), StateError> {
        let (chunks, mut log) = (head.indicator_chunks.clone(), Vec::new());
        if chunks.start > chunks.end || chunks.end > u64::MAX / 2 {
            return Err(RecordName::Head.corrupt("names an impossible log of indicators"));
        }
        for number in chunks.clone() {
            log.extend(
                self.indicator_chunks
                    .remove(&number)
                    .ok_or_else(|| RecordName::Indicators(number).corrupt("is missing"))?,
            );
        }
        engine
            .indicators
            .redo(chunks, &log)
            .ok_or_else(|| StateError::Corrupt("the indicators' log cannot be decoded".into()))
    }

    /// Redoes each journal entry that its key's snapshot does not cover, and returns the journal to go on with.
    fn apply_journal(&mut self, head: &Head, engine: &mut Engine) -> Result<Journal, StateError> {
        let mut journal = Journal::new(head.first_chunk);
        // Half of the entries are covered, and passing over one must not cost a look at its key.
        let covers: Vec<u64> = engine.keys.iter().map(|(_, slot)| slot.covers).collect();
        for chunk in head.first_chunk..head.next_chunk {
            let bytes =
                self.chunks.remove(&chunk).ok_or_else(|| RecordName::Chunk(chunk).corrupt("is missing"))?;
            let (mut entries, mut needed) = (Entries::new(&bytes), Vec::new());
            while !entries.is_empty() {
                let (number, entry) =
                    entries.read().ok_or_else(|| RecordName::Chunk(chunk).corrupt("cannot be decoded"))?;
                if covers.get(number as usize).is_none_or(|&covers| chunk >= covers) {
                    needed.push((number, entry));
                }
            }
            for (place, &(number, entry)) in needed.iter().enumerate() {
                engine.keys.prefetch(|distance| Some(needed.get(place + distance)?.0));
                if !can_apply(engine, head, number, &entry) {
                    return Err(RecordName::Chunk(chunk)
                        .corrupt(&format!("has an impossible entry for key/{number}")));
                }
                engine.apply(number, &entry);
                journal.mark_unsaved(number, &mut engine.keys[number]);
            }
            journal.count_chunk(bytes.len());
        }
        if engine.keys.slots() != head.slots {
            return Err(RecordName::Head.corrupt(&format!(
                "counts {} keys, not {}",
                head.slots,
                engine.keys.slots()
            )));
        }
        Ok(journal)
    }
}

/// Whether a stored entry is valid for its slot, so that applying it cannot panic.
fn can_apply(engine: &Engine, head: &Head, number: u32, entry: &JournalEntry<'_>) -> bool {
    let slot = (number < engine.keys.slots()).then(|| &engine.keys[number]);
    let live_plan =
        slot.filter(|slot| slot.stream.is_some()).map(|slot| &engine.profiles[slot.profile as usize]);
    match (*entry, live_plan) {
        (JournalEntry::Opened { profile, .. }, None) => {
            profile < head.profiles && number <= engine.keys.slots()
        }
        (JournalEntry::Decided { evidence, timing, recorded, .. }, Some(plan)) => {
            Event { timestamp: timing.time, ..Event::new("", evidence) }.validate().is_ok()
                && Stream::cannot_test(plan, evidence).is_none()
                && recorded.clfdr.is_none_or(|clfdr| (0.0..=1.0).contains(&clfdr))
        }
        (JournalEntry::Retuned { profile, .. }, Some(plan)) => {
            let follows =
                |to: &Plan| plan.profile.differences(&to.profile).iter().all(|one| one.state_can_follow());
            profile < head.profiles && follows(&engine.profiles[profile as usize])
        }
        (JournalEntry::Watched { watch }, Some(_)) => watch::read(watch).is_some(),
        (JournalEntry::Totalled { .. } | JournalEntry::Heard { .. } | JournalEntry::Forgot, Some(_)) => true,
        _ => false,
    }
}

impl Partition {
    /// Frees the state of indicators that have changed, and then does as `adopt_plans`.
    pub fn adopt_settings(&mut self) -> Result<Vec<String>, StateError> {
        self.engine.adopt_indicators();
        self.retired.append(&mut self.engine.incident_changes);
        self.adopt_plans()
    }

    /// Has each key move to today's settings at its next event. Returns the changes that open new ledgers.
    pub(super) fn adopt_plans(&mut self) -> Result<Vec<String>, StateError> {
        let engine = &mut self.engine;
        let mut moves = BTreeSet::new();
        for number in 0..engine.keys.slots() {
            let wanted = engine.profile_for(&engine.keys[number].name);
            let slot = &mut engine.keys[number];
            slot.wanted_profile = wanted;
            moves.extend((slot.stream.is_some() && slot.profile != wanted).then_some((slot.profile, wanted)));
        }
        let profile = |number: u32| &engine.profiles[number as usize].profile;
        let changes: BTreeSet<_> =
            moves.into_iter().flat_map(|(old, new)| profile(old).differences(profile(new))).collect();
        let refused: Vec<_> =
            changes.iter().filter(|one| !one.state_can_follow()).map(ToString::to_string).collect();
        if !refused.is_empty() {
            return Err(StateError::Incompatible(refused));
        }
        Ok(changes.iter().filter(|one| one.opens_ledger()).map(ToString::to_string).collect())
    }
}
