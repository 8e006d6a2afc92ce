//! A partition's part in an import: which points of a history it learns, and what the operator then makes of that.
//!
//! A key learns each time once. So an import may be repeated, and may overlap what the key knows or the live stream.
//! Nobody sees an import's decisions. So they are in ledgers of their own, and earn no budget for live ones.

use std::ops::Range;

use super::checkpoint::Partition;
use crate::engine::indicators::{Contribution, Miss, Report};
use crate::engine::keys::Slot;
use crate::engine::{Decision, Engine, Event, Incident, Outcome, Refusal};
use crate::span::DAY;

/// A key starts again from a history that reaches back over this many times its own life. That cannot be undone, and
/// the history may prove to have little of it. So the key must be young, and the history must come near its birth.
const RELEARNED_FROM: f64 = 2.0;
const LONGEST_YOUTH: i64 = 2 * DAY;
const LONGEST_GAP: i64 = DAY;

/// An import into one partition.
pub struct PartitionImport {
    /// By slot, the time of each key's last point before the import.
    known_to: Vec<i64>,
    history_ends: i64,
    /// The number of keys that have started again.
    pub relearned: u64,
}

fn latest(slot: &Slot) -> Option<i64> {
    let stream = slot.stream.as_ref()?;
    Some(stream.clock().and_then(|clock| clock.latest()).unwrap_or(slot.last_seen))
}

impl PartitionImport {
    pub fn new(partition: &Partition, history_ends: i64) -> Self {
        let known_to =
            partition.engine.keys.iter().map(|(_, slot)| latest(slot).unwrap_or(i64::MIN)).collect();
        Self { known_to, history_ends, relearned: 0 }
    }

    /// Has the engine learn a point of the history. Returns `None` if the key knows this time already.
    #[inline]
    pub fn take(
        &mut self,
        partition: &mut Partition,
        event: &Event<'_>,
        time: i64,
    ) -> Option<Result<Option<Decision>, Refusal>> {
        self.wants(partition, &event.key, time).then(|| {
            partition.note_imported(time);
            partition.engine.take(event, None)
        })
    }

    /// As `take`, for a sample of an indicator.
    #[inline]
    pub fn contribute(
        &mut self,
        partition: &mut Partition,
        one: &Contribution<'_>,
    ) -> Option<Result<(), Miss>> {
        let (key, time) = (one.group.key, one.report.time);
        let is_wanted = self.wants(partition, key, time)
            && (self.known_to.is_empty() || !partition.engine.indicators.is_past(one));
        is_wanted.then(|| {
            partition.note_imported(time);
            partition.engine.contribute(one)
        })
    }

    /// Whether the key should learn a point at `time`. A young key that is past that time is forgotten, to start again.
    #[inline]
    fn wants(&mut self, partition: &mut Partition, key: &str, time: i64) -> bool {
        let number = (!self.known_to.is_empty()).then(|| partition.engine.keys.find(key)).flatten();
        let known =
            number.filter(|&number| self.known_to.get(number as usize).is_some_and(|&known| time <= known));
        if known.is_some_and(|number| !is_young(&partition.engine.keys[number], time..self.history_ends)) {
            return false;
        }
        if let Some(number) = known {
            partition.note_imported(time);
            partition.engine.incident_changes.clear();
            partition.engine.drop_key(number);
            partition.engine.indicators.forget_group(key);
            (self.known_to[number as usize], self.relearned) = (i64::MIN, self.relearned + 1);
        }
        true
    }
}

/// Whether a history of these times would teach the key far more than it knows. One in an incident stays as it is.
fn is_young(slot: &Slot, history: Range<i64>) -> bool {
    let Some((stream, clock)) = slot.stream.as_ref().and_then(|stream| Some((stream, stream.clock()?)))
    else {
        return false;
    };
    let life = stream.seq() as f64 * clock.step();
    let [before, after] =
        [history.start, history.end].map(|time| clock.latest().map_or(0, |latest| latest - time) as f64);
    slot.watch.as_ref().is_none_or(|watch| watch.open.is_none())
        && life < LONGEST_YOUTH as f64
        && before > RELEARNED_FROM * life
        && after < life + LONGEST_GAP as f64
}

impl Partition {
    /// Whether a live point is one that an import has taught its key. It holds until a day after the last of those.
    #[inline]
    pub fn has_imported(&self, key: &str, time: Option<i64>) -> bool {
        let Some((imported, time)) =
            self.imported.as_ref().zip(time).filter(|(one, time)| one.times.contains(time))
        else {
            return false;
        };
        let number = self.engine.keys.find(key).filter(|&number| number < imported.slots);
        self.engine.now() < Some(imported.times.end + DAY)
            && number.is_some_and(|number| latest(&self.engine.keys[number]) >= Some(time))
    }

    /// Takes word from a history that a target is reporting. That may move time on, and so close steps and open
    /// silences.
    pub fn import_report(&mut self, report: Report) {
        if self.engine.now() < Some(report.time) {
            self.note_imported(report.time);
        }
        self.engine.take_report(report);
    }

    /// Whether the operator has written this incident's opening, so that its close must be written too.
    pub fn has_published(&self, incident: &Incident) -> bool {
        self.imported
            .as_ref()
            .and_then(|one| one.unpublished_ledger)
            .is_none_or(|first| incident.ledger < first)
    }

    /// The times that have been read of the source with this identity.
    pub fn read_of(&self, source: u64) -> Option<Range<i64>> {
        self.imported.as_ref()?.read.clone().filter(|(known, _)| *known == source).map(|(_, times)| times)
    }

    /// Notes how far the source has been `read`, after each stretch of an import. It drops the journal, which would be
    /// far larger than the state that its points lead to.
    pub fn note_stretch(&mut self, read: Option<(u64, Range<i64>)>) {
        let imported = self.imported.get_or_insert_default();
        imported.read = read;
        if imported.unpublished_ledger.is_some() {
            imported.slots = self.engine.keys.slots();
        }
        self.engine.journal.iter_mut().for_each(super::Journal::discard);
        self.engine.indicators.discard_log();
        self.lacks_journal = true;
    }

    /// Ends an import, before the operator goes on from it. Its open incidents go without a record, and open anew if
    /// live points are wrong too. No key is silent before it has had a live point, since history may hold series that
    /// never will.
    pub fn settle_import(&mut self) {
        let Some(first) = self.imported.as_mut().and_then(|one| one.unpublished_ledger.take()) else {
            return;
        };
        self.retired.retain(|incident| incident.ledger < first);
        let engine = &mut self.engine;
        for number in 0..engine.keys.slots() {
            let Some(watch) = &engine.keys[number].watch else { continue };
            if watch.open.is_none_or(|open| open.ledger >= first) {
                engine.close(number, Outcome::Forgotten, None);
                engine.stop_watching(number);
            }
        }
        engine.incident_changes.clear();
        engine.renew_ledgers(engine.highest_ledger.saturating_add(1));
    }

    /// Ends an import and forgets its times, for when the input is to be decided again from elsewhere.
    pub fn forget_import(&mut self) {
        self.settle_import();
        self.imported = None;
    }

    #[inline]
    fn note_imported(&mut self, time: i64) {
        let imported = self.imported.get_or_insert_default();
        if imported.unpublished_ledger.is_none() {
            imported.unpublished_ledger = Some(open_ledgers(&mut self.engine));
        }
        let times = &mut imported.times;
        *times =
            if times.is_empty() { time..time + 1 } else { times.start.min(time)..times.end.max(time + 1) };
    }
}

/// Gives the first ledger that no published decision has, and moves every key there.
fn open_ledgers(engine: &mut Engine) -> u64 {
    if engine.keys.slots() > 0 {
        engine.renew_ledgers(engine.highest_ledger.saturating_add(1));
    }
    engine.first_ledger
}
