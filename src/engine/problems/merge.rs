//! Puts the clues of all partitions in event time, and lets no partition hold them up for long.
//!
//! A clue waits until each partition has passed its time, or has twice said since that it has nothing left to read. A
//! watermark trails by a step, so the second rule is what makes a live page quick.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::shelf::{Id, Shelf};
use crate::engine::TIMESTAMPS;
use crate::span::DAY;
use crate::stored::current::problems::{Batch, Bulletin, Clue, News, Part};

/// A partition that has said nothing for this long, while others have, is not waited for.
const LONGEST_SILENCE: Duration = Duration::from_secs(10);
/// The longest that a clue waits. The partitions that held it up are then not waited for until they have caught up.
const LONGEST_WAIT: Duration = Duration::from_secs(30);
/// A partition with nothing to read, whose watermark has stood for this long, takes the others' time.
const IDLE: Duration = Duration::from_secs(60);
pub const LONGEST_STEP: i64 = 31 * DAY;

/// The clues that wait, and how far each partition has come.
#[derive(Default)]
pub struct ClueMerge {
    pub(super) batches: Shelf<Batch>,
    /// When each batch came, or was restored. This and the later fields are not stored.
    waiting_since: BTreeMap<Id, Instant>,
    reporters: Vec<Reporter>,
    arrivals: u64,
    /// The time of the latest clue that has been released.
    released_to: Option<i64>,
}

/// What is known of a partition.
#[derive(Clone)]
struct Reporter {
    watermark: Option<i64>,
    moved_at: Instant,
    heard_at: Instant,
    caught_up_at: Instant,
    /// The arrival numbers of the last two bulletins in which it was caught up, oldest first.
    caught_up_in: [u64; 2],
    is_left_behind: bool,
    /// The time of its last clue about an incident. Such clues must keep their order, whatever the senders' clocks say.
    incidents_to: i64,
}

impl Reporter {
    /// The time before which this partition lets the batch's clues be released.
    fn allows_before(&self, batch: &Batch, latest_heard: Instant) -> i64 {
        let is_absent = self.is_left_behind || latest_heard > self.heard_at + LONGEST_SILENCE;
        if is_absent || self.caught_up_in[0] >= batch.arrival {
            i64::MAX
        } else {
            self.watermark.unwrap_or(i64::MIN)
        }
    }
}

impl ClueMerge {
    pub fn expect_partitions(&mut self, partitions: usize, now: Instant) {
        let unheard = Reporter {
            watermark: None,
            moved_at: now,
            heard_at: now,
            caught_up_at: now,
            caught_up_in: [0; 2],
            is_left_behind: false,
            incidents_to: i64::MIN,
        };
        self.reporters = vec![unheard; partitions];
        self.waiting_since = self.batches.iter().map(|(id, _)| (id, now)).collect();
        self.arrivals = self.batches.iter().map(|(_, batch)| batch.arrival).max().unwrap_or(0);
        for (_, Batch { partition, clues, .. }) in self.batches.iter() {
            let last = clues.iter().rfind(|clue| is_of_incidents(clue));
            if let Some((reporter, last)) = self.reporters.get_mut(*partition as usize).zip(last) {
                reporter.incidents_to = reporter.incidents_to.max(last.time);
            }
        }
    }

    /// Whether the bulletin is from a partition that exists, and its numbers are in range.
    pub fn can_take(&self, bulletin: &Bulletin) -> bool {
        let is_sound = |clue: &Clue| {
            let (time, numbers) = match &clue.news {
                News::Suspicious(reading) => (reading.time, [reading.log_odds, reading.size.sqrt()]),
                News::Opened { silent_since: Some(time) } | News::Closed { ended: time, .. } => {
                    (*time, [0.0; 2])
                }
                _ => (clue.time, [0.0; 2]),
            };
            [clue.time, time].iter().all(|time| TIMESTAMPS.contains(time))
                && numbers.iter().all(|number| number.is_finite())
                && (1..=LONGEST_STEP).contains(&clue.step)
                && (0..=DAY).contains(&clue.after)
        };
        usize::try_from(bulletin.partition).is_ok_and(|partition| partition < self.reporters.len())
            && bulletin.watermark.is_none_or(|time| TIMESTAMPS.contains(&time))
            && bulletin.clues.iter().all(is_sound)
    }

    /// Notes a partition's progress, and queues its clues.
    pub fn receive(&mut self, bulletin: Bulletin, now: Instant) {
        let Bulletin { partition, watermark, is_caught_up, is_restored, mut clues } = bulletin;
        self.arrivals += 1;
        let reporter = &mut self.reporters[partition as usize];
        if watermark.is_some() && std::mem::replace(&mut reporter.watermark, watermark) != watermark {
            reporter.moved_at = now;
        }
        reporter.heard_at = now;
        if is_caught_up {
            (reporter.caught_up_in, reporter.caught_up_at) = ([reporter.caught_up_in[1], self.arrivals], now);
        }
        reporter.is_left_behind &= !is_caught_up && reporter.watermark < self.released_to;
        if is_restored {
            let waiting = self.batches.iter().filter(|(_, batch)| batch.partition == partition);
            let latest = waiting.filter_map(|(_, batch)| Some(batch.clues.last()?.time)).max();
            if let Some(time) = latest.max(watermark).or(self.released_to) {
                clues.insert(0, lapse_at(time));
            }
        }
        for clue in clues.iter_mut().filter(|clue| is_of_incidents(clue)) {
            reporter.incidents_to = reporter.incidents_to.max(clue.time);
            clue.time = reporter.incidents_to;
        }
        if !clues.is_empty() {
            clues.sort_by_key(|clue| clue.time);
            // Use the lowest free id, so that compaction leaves few tombstones.
            let taken = (0..).zip(self.batches.iter()).take_while(|(place, (id, _))| id[0] == *place).count();
            let id = [taken as u64, 0, 0];
            self.batches.insert(id, Batch { arrival: self.arrivals, partition, clues });
            self.waiting_since.insert(id, now);
        }
    }

    /// The clues that need wait no longer, in time order, each with its partition.
    pub fn release(&mut self, now: Instant) -> Vec<(i32, Clue)> {
        let latest_heard = self.reporters.iter().map(|one| one.heard_at).max().unwrap_or(now);
        for (&id, _) in self.waiting_since.iter().filter(|&(_, &since)| now >= since + LONGEST_WAIT) {
            let Some(batch) = self.batches.get(id) else { continue };
            for reporter in &mut self.reporters {
                reporter.is_left_behind |= batch
                    .clues
                    .last()
                    .is_some_and(|last| last.time >= reporter.allows_before(batch, latest_heard));
            }
        }
        let limit =
            |batch: &Batch| self.reporters.iter().map(|one| one.allows_before(batch, latest_heard)).min();
        let limits = self.batches.iter().map(|(id, batch)| (id, limit(batch).unwrap_or(i64::MIN))).collect();
        self.release_before(limits)
    }

    pub fn release_all(&mut self) -> Vec<(i32, Clue)> {
        self.release_before(self.batches.iter().map(|(id, _)| (id, i64::MAX)).collect())
    }

    /// Each partition's event time.
    pub fn clocks(&self, now: Instant) -> Vec<Option<i64>> {
        let lead = self.reporters.iter().filter_map(|one| one.watermark).max();
        let is_idle = |one: &Reporter| now > one.moved_at + IDLE && now < one.caught_up_at + LONGEST_SILENCE;
        self.reporters.iter().map(|one| if is_idle(one) { lead } else { one.watermark }).collect()
    }

    pub fn earliest_waiting(&self) -> Option<i64> {
        self.batches.iter().filter_map(|(_, batch)| Some(batch.clues.first()?.time)).min()
    }

    pub fn waiting_clues(&self) -> usize {
        self.batches.iter().map(|(_, batch)| batch.clues.len()).sum()
    }

    pub fn complete_at(&self) -> Option<Instant> {
        self.reporters.iter().map(|one| one.caught_up_at).min()
    }

    fn release_before(&mut self, limits: Vec<(Id, i64)>) -> Vec<(i32, Clue)> {
        let mut released = Vec::new();
        for (id, limit) in limits {
            let count =
                self.batches.get(id).map_or(0, |batch| batch.clues.partition_point(|clue| clue.time < limit));
            let Some(batch) = (count > 0).then(|| self.batches.get_mut(id)).flatten() else { continue };
            let (arrival, partition) = (batch.arrival, batch.partition);
            released.extend(batch.clues.drain(..count).map(|clue| (arrival, partition, clue)));
            if batch.clues.is_empty() {
                self.batches.remove(id);
                self.waiting_since.remove(&id);
            }
        }
        released.sort_by_key(|(arrival, _, clue)| (clue.time, *arrival));
        self.released_to = self.released_to.max(released.last().map(|(.., clue)| clue.time));
        released.into_iter().map(|(_, partition, clue)| (partition, clue)).collect()
    }
}

fn is_of_incidents(clue: &Clue) -> bool {
    matches!(clue.news, News::Opened { .. } | News::Closed { .. } | News::Lapsed)
}

/// The clue that marks a partition's open incidents as unconfirmed, after a restore.
fn lapse_at(time: i64) -> Clue {
    let (scope, entity, key) = Default::default();
    Clue {
        scope,
        entity,
        is_of_host: false,
        key,
        part: Part::Explains,
        time,
        step: 1,
        after: 0,
        news: News::Lapsed,
    }
}
