//! One partition: its keys, an event in and a decision out, and the state records to write.
//!
//! There is no I/O, clock or thread here, so the same events always give the same decisions.

mod bounds;
mod decision;
mod event;
mod incident;
pub mod indicators;
mod keys;
mod lifecycle;
mod memory;
mod passage;
mod point;
pub mod problems;
mod series;
mod signs;
mod silence;
pub mod state;
mod watch;

use std::sync::Arc;

use smol_str::SmolStr;

pub use decision::Decision;
pub use event::{Cause, Event, MAX_LABELS, Refusal, TIMESTAMPS};
pub use incident::{Incident, IncidentKind, Outcome};
pub use memory::MemoryBound;
pub use point::{Buckets, Content, Point, Unit, WholeHistogram};
pub use series::{
    Label, LabelSize, LabelSizes, Labels, MAX_SERIES_KEY_BYTES, Series, Shape, spell_label, spell_labels,
};

use crate::settings::{Plans, Settings};
use crate::stats::{Doubt, Evidence, Observation, Plan, Recorded, Stream, ValueKind, Verdict};
use crate::time::{PartitionClock, Timing};
use indicators::Aggregator;
use keys::{Keys, Slot};
use memory::MemoryShare;
use silence::Silences;
use state::{Journal, JournalEntry};

/// Decides events, and keeps the state of each key.
#[derive(Debug)]
pub struct Engine {
    keys: Keys,
    /// Every profile that the state has been under. Slots refer to them by position.
    profiles: Vec<Arc<Plan>>,
    plans: Plans,
    /// For each of `plans`, its position in `profiles`.
    plan_profiles: Vec<u32>,
    clock: PartitionClock,
    /// The clock's feed that events now come from.
    feed: usize,
    max_keys: usize,
    memory: MemoryShare,
    /// The ledger number for a new key. It is above any that the key may have had before its slot was reused.
    first_ledger: u64,
    highest_ledger: u64,
    silences: Silences,
    indicators: Aggregator,
    /// The time of the latest event that the clock was told of. `known_at` goes by it.
    heard: Option<i64>,
    /// Whether the event in hand is an indicator's.
    is_computing: bool,
    /// The incidents that the last event opened or closed, in order.
    incident_changes: Vec<Incident>,
    /// The incident changes that a refused event's time caused. They wait for the next decision, since a caller of
    /// `decide` looks only after one.
    deferred_changes: Vec<Incident>,
    journal: Option<Journal>,
}

/// A key's stored position and ledger.
#[derive(Clone, Copy)]
pub struct KeyStanding<'a> {
    pub slot: u32,
    pub key: &'a SmolStr,
    pub ledger: u64,
    pub last_seen: i64,
    pub verdict: Verdict,
    pub plan: &'a Plan,
    pub is_warming_up: bool,
    /// For how many more events its latest discovery is recent.
    pub burst_left: u8,
}

impl Engine {
    /// An engine that knows no key yet.
    pub fn new(settings: &Settings) -> Self {
        Self::with_profiles(settings, Vec::new())
    }

    /// Decides one event.
    ///
    /// # Errors
    /// The evidence is out of range, or the event is past a bound. Its key's state has not changed.
    pub fn decide(&mut self, event: &Event<'_>) -> Result<Decision, Refusal> {
        let admitted = self.admit(event, None);
        if !self.deferred_changes.is_empty() || admitted.is_err() {
            self.deferred_changes.append(&mut self.incident_changes);
            if admitted.is_ok() {
                std::mem::swap(&mut self.deferred_changes, &mut self.incident_changes);
            }
        }
        let number = admitted?;
        Ok(self.decide_in(number, event, (event.evidence, None), self.timing(number, event)))
    }

    /// As `decide`, but a point may give nothing to decide, and a refused event may change other keys' incidents. A
    /// `guess` at the slot saves looking for the key.
    #[inline]
    pub(crate) fn take(
        &mut self,
        event: &Event<'_>,
        guess: Option<u32>,
    ) -> Result<Option<Decision>, Refusal> {
        if !event.has_value() {
            self.take_sign_of_life(event, guess);
            return Ok(None);
        }
        let number = self.admit(event, guess)?;
        let timing = self.timing(number, event);
        Ok(match event.point.as_ref().map(|point| point.content) {
            Some(Content::Sum { count }) => self.take_totals(number, event, count, timing),
            _ => Some(self.decide_in(number, event, (event.evidence, None), timing)),
        })
    }

    /// Takes a histogram's running sum and `count`, and decides the mean since its last reading, if there is one.
    #[inline(never)]
    fn take_totals(
        &mut self,
        number: u32,
        event: &Event<'_>,
        count: f64,
        timing: Timing,
    ) -> Option<Decision> {
        let (slot, sum) = (&mut self.keys[number], event.evidence.number());
        slot.last_seen = timing.seen.unwrap_or(0);
        let mean = slot.stream.as_mut().and_then(|stream| stream.interval_mean(sum, count, timing));
        if let Some(journal) = &mut self.journal {
            journal.append(number, slot, &JournalEntry::Totalled { sum, count, timing });
        }
        if mean.is_none() {
            self.go_without_value(number, event);
        }
        Some(self.decide_in(number, event, (Evidence::Value(mean?), None), Timing { start: None, ..timing }))
    }

    /// Finds the event's slot, and ends its silence. Refuses before any change to its key.
    #[inline(always)]
    fn admit(&mut self, event: &Event<'_>, guess: Option<u32>) -> Result<u32, Refusal> {
        self.incident_changes.clear();
        event.validate()?;
        let number = self.slot_for(event, guess)?;
        if self.keys[number].watch.is_some() {
            self.hear(number, event.timestamp);
        }
        Ok(number)
    }

    /// Decides an event of the key in slot `number`, journals it, and updates incidents and the clock.
    #[inline(always)]
    fn decide_in(
        &mut self,
        number: u32,
        event: &Event<'_>,
        (evidence, doubt): (Evidence, Option<&Doubt>),
        timing: Timing,
    ) -> Decision {
        let kind = event.point.as_ref().map_or(ValueKind::Gauge, |point| point.kind);
        let observation = Observation { key: &event.key, evidence, timing, kind, doubt };
        let slot = &mut self.keys[number];
        let plan = &self.profiles[slot.profile as usize];
        let verdict = slot.stream.get_or_insert_default().decide(plan, observation);
        let seen_before = std::mem::replace(&mut slot.last_seen, timing.seen.unwrap_or(0));
        if let Some(journal) = &mut self.journal {
            let recorded = Recorded::of(&verdict, plan);
            journal.append(
                number,
                slot,
                &JournalEntry::Decided { evidence, kind, timing, recorded, doubt: doubt.copied() },
            );
        }
        let ledger = slot.ledger;
        if slot.watch.is_some()
            || plan.profile.incident.silence.millis().is_some()
            || slot.stream.as_ref().is_some_and(|stream| stream.course().is_some())
        {
            self.watch(number, event, seen_before);
        }
        self.report_time(number, event);
        Decision { verdict, ledger, slot: number, seen_before }
    }

    /// Fills `guesses` with the likely slot of each key, for `take` and `expect`.
    #[inline]
    pub(crate) fn guess_all<'a>(
        &self,
        keys: impl Iterator<Item = Option<&'a str>>,
        guesses: &mut Vec<Option<u32>>,
    ) {
        self.keys.guess_all(keys, guesses);
    }

    /// Prefetches the state of the keys that come next, starting with the very next. It changes only the speed.
    #[inline]
    pub(crate) fn expect(&self, guesses: &[Option<u32>]) {
        self.keys.prefetch(|distance| *guesses.get(distance)?);
    }

    pub(crate) fn key_of(&self, decision: &Decision) -> &SmolStr {
        &self.keys[decision.slot].name
    }

    /// Forgets a key, and says whether it had state.
    pub(crate) fn forget(&mut self, key: &str) -> bool {
        let number = self.keys.find(key).filter(|&number| self.keys[number].stream.is_some());
        number.map(|number| self.drop_key(number)).is_some()
    }

    /// Makes every ledger that opens from now on have at least this number.
    pub(crate) fn raise_first_ledger(&mut self, ledger: u64) {
        self.first_ledger = self.first_ledger.max(ledger);
        self.highest_ledger = self.highest_ledger.max(ledger);
    }

    /// Has every key go on in a ledger with at least this number, for when some of its decisions are unknown.
    pub(crate) fn renew_ledgers(&mut self, ledger: u64) {
        self.raise_first_ledger(ledger);
        let live = self.keys.iter().filter(|(_, slot)| slot.stream.is_some());
        for (number, profile) in live.map(|(number, slot)| (number, slot.profile)).collect::<Vec<_>>() {
            self.record(number, &JournalEntry::Retuned { ledger: self.next_ledger(number), profile });
        }
    }

    pub(crate) fn first_ledger(&self) -> u64 {
        self.first_ledger
    }

    pub(crate) fn highest_ledger(&self) -> u64 {
        self.highest_ledger
    }

    /// The keys whose ledger is no older than the last time that keys may have moved between partitions.
    pub(crate) fn keys_since_last_move(&self) -> impl Iterator<Item = &str> {
        self.standings().filter(|one| one.ledger >= self.first_ledger).map(|one| one.key.as_str())
    }

    pub(crate) fn key_count(&self) -> usize {
        self.keys.live()
    }

    pub(crate) fn standings(&self) -> impl Iterator<Item = KeyStanding<'_>> {
        self.keys.iter().filter_map(|(number, slot)| {
            let plan = &self.profiles[slot.profile as usize];
            let stream = slot.stream.as_ref()?;
            Some(KeyStanding {
                slot: number,
                key: &slot.name,
                ledger: slot.ledger,
                last_seen: slot.last_seen,
                verdict: stream.standing(plan),
                plan,
                is_warming_up: stream.is_warming_up(plan),
                burst_left: stream.burst_left(),
            })
        })
    }

    fn with_profiles(settings: &Settings, mut profiles: Vec<Arc<Plan>>) -> Self {
        let mut position = |plan: &Arc<Plan>| {
            let known = profiles.iter().position(|stored| stored.profile == plan.profile);
            known.unwrap_or_else(|| {
                profiles.push(Arc::clone(plan));
                profiles.len() - 1
            }) as u32
        };
        Self {
            plan_profiles: settings.plans.iter().map(&mut position).collect(),
            profiles,
            plans: settings.plans.clone(),
            keys: Keys::default(),
            clock: PartitionClock::new(Silences::limits(&settings.plans), settings.state.key_ttl.millis()),
            feed: 0,
            max_keys: settings.state.max_keys as usize,
            memory: MemoryShare::default(),
            first_ledger: 0,
            highest_ledger: 0,
            silences: Silences::new(&settings.plans),
            indicators: Aggregator::new(&settings.indicators),
            heard: None,
            is_computing: false,
            incident_changes: Vec::new(),
            deferred_changes: Vec::new(),
            journal: None,
        }
    }

    fn profile_for(&self, key: &str) -> u32 {
        self.plan_profiles[self.plans.position(key)]
    }

    /// Finds or opens the slot of the event's key, under today's settings.
    fn slot_for(&mut self, event: &Event<'_>, guess: Option<u32>) -> Result<u32, Refusal> {
        let known = self.keys.confirm(&event.key, guess);
        let live = known.filter(|&number| self.keys[number].stream.is_some());
        let profile =
            live.map_or_else(|| self.profile_for(&event.key), |number| self.keys[number].wanted_profile);
        if let Some(why) = Stream::cannot_test(&self.profiles[profile as usize], event.evidence) {
            return Err(Cause::InvalidField.because(why));
        }
        let Some(number) = live else {
            self.make_room(event, profile)?;
            return Ok(self.open(&event.key, known, profile));
        };
        if self.memory.is_bounded() {
            self.make_room_to_move(number, event)?;
        }
        Ok(if self.keys[number].profile == profile { number } else { self.retune(number, profile) })
    }

    /// Gives a new key fresh state, in the slot that it had if it was `forgotten`.
    #[cold]
    fn open(&mut self, name: &str, forgotten: Option<u32>, profile: u32) -> u32 {
        let number = forgotten.or_else(|| {
            let reused = self.keys.reusable()?;
            self.raise_first_ledger(self.keys[reused].ledger.saturating_add(1));
            Some(reused)
        });
        let ledger = forgotten.map_or(self.first_ledger, |number| self.next_ledger(number));
        let number = number.unwrap_or(self.keys.slots());
        self.record(number, &JournalEntry::Opened { name, ledger, profile });
        number
    }

    /// Moves a key to another profile, with a new ledger if the change calls for one.
    #[cold]
    fn retune(&mut self, number: u32, profile: u32) -> u32 {
        let slot = &self.keys[number];
        let differences = self.profiles[slot.profile as usize]
            .profile
            .differences(&self.profiles[profile as usize].profile);
        let opens_ledger = differences.iter().any(|difference| difference.opens_ledger());
        let ledger = if opens_ledger { self.next_ledger(number) } else { slot.ledger };
        self.record(number, &JournalEntry::Retuned { ledger, profile });
        number
    }

    fn next_ledger(&self, number: u32) -> u64 {
        self.keys[number].ledger.saturating_add(1).max(self.first_ledger)
    }

    fn drop_key(&mut self, number: u32) {
        self.close(number, Outcome::Forgotten, self.clock.now());
        self.record(number, &JournalEntry::Forgot);
    }

    /// Applies a change, and appends it to the journal.
    fn record(&mut self, number: u32, entry: &JournalEntry<'_>) {
        self.apply(number, entry);
        if let Some(journal) = &mut self.journal {
            journal.append(number, &mut self.keys[number], entry);
        }
    }

    /// Makes the change that a journal entry describes, both when it is written and in a restore.
    fn apply(&mut self, number: u32, entry: &JournalEntry<'_>) {
        match *entry {
            JournalEntry::Opened { name, ledger, profile } => {
                let old = (number < self.keys.slots()).then(|| &self.keys[number]);
                let slot = Slot {
                    name: name.into(),
                    ledger,
                    last_seen: 0,
                    profile,
                    wanted_profile: profile,
                    covers: old.map_or(0, |old| old.covers),
                    sender: None,
                    unsaved: old.is_some_and(|old| old.unsaved),
                    watch: None,
                    stream: Some(Stream::default()),
                };
                self.keys.place(number, slot);
            }
            JournalEntry::Totalled { sum, count, timing } => {
                let slot = &mut self.keys[number];
                slot.last_seen = timing.seen.unwrap_or(0);
                slot.stream.iter_mut().for_each(|stream| _ = stream.interval_mean(sum, count, timing));
            }
            JournalEntry::Heard { last_seen } => self.keys[number].last_seen = last_seen,
            JournalEntry::Decided { evidence, kind, timing, recorded, doubt } => {
                let slot = &mut self.keys[number];
                slot.last_seen = timing.seen.unwrap_or(0);
                if let Some(stream) = &mut slot.stream {
                    let observation =
                        Observation { key: &slot.name, evidence, timing, kind, doubt: doubt.as_ref() };
                    stream.redo(&self.profiles[slot.profile as usize], observation, recorded);
                }
                return;
            }
            JournalEntry::Retuned { ledger, profile } => {
                let slot = &mut self.keys[number];
                if let Some(stream) = slot.stream.as_mut().filter(|_| ledger != slot.ledger) {
                    stream
                        .open_ledger(&self.profiles[slot.profile as usize], &self.profiles[profile as usize]);
                }
                (slot.ledger, slot.profile) = (ledger, profile);
            }
            JournalEntry::Watched { watch } => self.keys[number].watch = watch::read(watch).flatten(),
            JournalEntry::Forgot => self.keys.forget(number),
        }
        self.highest_ledger = self.highest_ledger.max(self.keys[number].ledger);
    }
}
