//! A member: one series under one selector. It knows whether a step must wait for it, and what it can forget.

use super::samples::{self, Sample, SampleList, Samples, is_hole};
use crate::engine::TIMESTAMPS;
use crate::span::DAY;
use crate::stored::current::indicators::{self as stored, Arrival, Birth, Counts, Hash, Reading};
use crate::time::MINUTE;

/// How far back a selector with no range looks, as in Prometheus.
pub const LOOKBACK: i64 = 5 * MINUTE;
/// How long a member that has stopped with no stale marker may be only late.
pub const LONGEST_LAG: i64 = 10 * MINUTE;
/// A member is kept this long past its range, so that one which comes back is not taken for new.
pub const MEMORY: i64 = 60 * MINUTE;
/// The most bytes of samples that a member keeps. Past this, its oldest are dropped.
pub const MAX_BYTES: usize = 2 << 20;
/// A time that leaps by this much, and that the next sample does not follow, is dropped.
const WILD_LEAP: i64 = 2 * DAY;
/// The fewest samples that a member keeps, which is enough to tell its interval.
const FEWEST_SAMPLES: usize = 4;

/// About what so many `millis` of samples take, with the room that their buffer keeps. An `interval` of 0 is taken for
/// 15 seconds.
pub fn sample_bytes(millis: i64, interval: u32) -> usize {
    let samples = millis.max(0) / if interval == 0 { 15_000 } else { i64::from(interval) };
    (16 * samples).min(MAX_BYTES as i64) as usize
}

#[derive(Debug)]
pub struct Member {
    pub series: u64,
    pub target: Hash,
    pub samples: Samples,
    /// The time of its first sample ever.
    pub since: i64,
    /// The latest of its times that is believed. A time far from the one before is believed only once another follows
    /// it.
    pub reached: i64,
    pub cell: u32,
    /// The usual milliseconds between its samples, or 0.
    pub interval: u32,
    /// The milliseconds that its own clock has advanced since its first sample after the last step closed: in all, and
    /// by live samples.
    pub progress: [u32; 2],
    pub counts: Counts,
    pub birth: Birth,
    /// Whether a step has given up on this member. No step then waits for it until it reports again.
    pub is_excused: bool,
    /// Whether its samples are totals or levels, all about `interval` apart. Most checks then need not read them.
    pub is_regular: bool,
    /// How it stands to the group's next step. This is not stored.
    pub standing: MemberStanding,
    /// Whether the log's current pass has written it.
    pub is_saved: bool,
}

/// Whether a step must wait for a member.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum MemberStanding {
    /// It has ended, is excused, or reports only now and then.
    #[default]
    Away,
    /// It has given all that the step needs.
    Complete,
    /// A sample that the step needs is due, and has not come.
    Owing,
}

impl Member {
    pub fn new(series: u64, target: Hash, cell: u32) -> Self {
        Self {
            series,
            target,
            samples: Samples::default(),
            since: i64::MAX,
            cell,
            interval: 0,
            progress: [0; 2],
            counts: Counts::default(),
            birth: Birth::Unjudged,
            is_excused: false,
            is_regular: false,
            reached: 0,
            standing: MemberStanding::Away,
            is_saved: false,
        }
    }

    pub fn load(stored: &stored::Member<'_>, cell: u32) -> Option<Self> {
        let stored::Member {
            target,
            counts,
            birth,
            since,
            interval,
            progress,
            is_excused,
            is_regular,
            reached,
            ..
        } = *stored;
        let samples = Samples::load(stored.samples)
            .filter(|_| [since, reached].iter().all(|time| TIMESTAMPS.contains(time)))?;
        let new = Self::new(u64::from_le_bytes(stored.series), target, cell);
        Some(Self {
            samples,
            counts,
            birth,
            since,
            interval,
            progress,
            is_excused,
            is_regular,
            reached,
            ..new
        })
    }

    pub fn store<'a>(&'a self, cell: Option<stored::Cell<'a>>) -> stored::Member<'a> {
        let Self {
            target, counts, birth, since, interval, progress, is_excused, is_regular, reached, ..
        } = *self;
        let (series, samples) = (self.series.to_le_bytes(), self.samples.store());
        stored::Member {
            cell,
            series,
            target,
            counts,
            birth,
            since,
            interval,
            progress,
            is_excused,
            is_regular,
            reached,
            samples,
        }
    }

    /// Adds a sample. `next` is the time of the group's next step.
    #[inline]
    pub fn add(&mut self, sample: Sample<'_>, arrival: Arrival, next: i64) {
        let latest = self.samples.latest();
        if sample.time < latest && latest - self.reached > WILD_LEAP && !self.samples.is_empty() {
            self.samples.drop_latest();
        }
        let before = if sample.time > self.samples.latest() { self.samples.latest() } else { self.reached };
        let (wait, interval) = (sample.time - before, i64::from(self.interval));
        self.is_regular &= sample.time > latest && self.is_regular_after(latest, &sample);
        if self.samples.is_empty() {
            self.reached = sample.time;
        } else if wait > 0 {
            let is_leap = wait > if interval > 0 { LOOKBACK.max(3 * interval) } else { MEMORY };
            self.reached = if is_leap && sample.time >= latest { before } else { sample.time };
            let usual = if interval > 0 { wait.min(2 * interval) } else { wait.min(MINUTE) };
            let [all, live] = self.progress;
            let gone = if all == 0 { 1 } else { u32::try_from(usual).unwrap_or(u32::MAX) };
            self.progress = [
                all.saturating_add(gone),
                live.saturating_add(if arrival == Arrival::Live { gone } else { 0 }),
            ];
            self.is_excused &= sample.time < next - LONGEST_LAG;
            if interval == 0 {
                self.interval = u32::try_from(wait).unwrap_or(0);
            }
        }
        self.since = self.since.min(sample.time);
        if self.samples.bytes() > MAX_BYTES {
            self.samples.drop_first(self.samples.iter().count() / 8);
            self.birth = Birth::Unknown;
        }
        // With no start time, two deltas at one time add up, and are not taken for a resend.
        self.samples.insert(sample, self.counts.deltas && sample.age == 0);
    }

    pub fn has_ended(&self) -> bool {
        !self.is_regular && self.samples.iter().last().is_some_and(|sample| sample.reading == Reading::End)
    }

    /// How the member stands to the step at `time`. It is owing if a sample was due by then and has not come, be it
    /// after the last or between two.
    #[inline]
    pub fn standing_at(&self, time: i64, step: i64) -> MemberStanding {
        if self.is_excused {
            return MemberStanding::Away;
        }
        let interval = i64::from(self.interval);
        if self.is_regular {
            return if self.samples.latest() + interval * 9 / 10 < time {
                MemberStanding::Owing
            } else {
                MemberStanding::Complete
            };
        }
        let (mut last, mut seen, mut old_holes, mut is_owing) = (None::<Sample<'_>>, 0, 0, false);
        let is_due = |last: &Sample<'_>| last.reading != Reading::End && last.time + interval * 9 / 10 < time;
        for sample in self.samples.iter() {
            if let Some(last) = last.filter(|last| is_hole(sample.time - last.time, interval) && is_due(last))
            {
                let is_new = last.time + interval * 9 / 10 >= time - step;
                (is_owing, old_holes) = (is_owing || is_new, old_holes + usize::from(!is_new));
            }
            (last, seen) = (Some(sample), seen + 1);
            if sample.time > time {
                break;
            }
        }
        // A sender of deltas leaves out the intervals in which nothing happened.
        let is_sparse = self.counts.deltas && (old_holes > 0 || seen < FEWEST_SAMPLES - 1);
        match last {
            Some(last) if is_sparse || last.reading == Reading::End && last.time <= time => {
                MemberStanding::Away
            }
            Some(last) if is_owing || is_due(&last) => MemberStanding::Owing,
            _ => MemberStanding::Complete,
        }
    }

    /// Drops the samples that no later step needs, after the step at `time` has closed.
    pub fn settle(&mut self, time: i64, step: i64, range: i64, has_given_up: bool) {
        if has_given_up && self.standing_at(time, step) == MemberStanding::Owing {
            self.is_excused = self.samples.latest() <= time;
        }
        self.progress = [0; 2];
        if self.samples.first() > time {
            return;
        }
        if self.birth == Birth::Unjudged {
            self.birth = Birth::Unknown;
        }
        let unneeded = if self.is_regular
            && self.samples.latest() >= time
            && range - step >= 5 * i64::from(self.interval)
        {
            // It is not overdue, and has enough samples in its range.
            self.samples
                .iter()
                .take_while(|sample| sample.time < time + step - range)
                .count()
                .saturating_sub(1)
        } else {
            self.review(time, step, range)
        };
        if unneeded > 0 {
            self.samples.drop_first(unneeded);
            self.birth = Birth::Unknown;
        }
    }

    /// Finds its interval anew, and returns how many of its first samples no step after `time` needs.
    fn review(&mut self, time: i64, step: i64, range: i64) -> usize {
        let mut past = SampleList::new();
        self.samples.up_to(time).for_each(|sample| past.push(sample));
        let last = past.last().map_or(time, |sample| sample.time);
        let interval = samples::interval(&past);
        // One that is overdue keeps its last range, which tells what is missing.
        let is_overdue = interval.is_some_and(|interval| is_hole(time - last, interval));
        let oldest = if is_overdue { last } else { time + step } - range;
        let unneeded = if time - last > range + LONGEST_LAG {
            past.len().saturating_sub(1)
        } else {
            let before = past.partition_point(|sample| sample.time < oldest);
            before.saturating_sub(1).min(past.len().saturating_sub(FEWEST_SAMPLES))
        };
        drop(past);
        self.interval = interval.and_then(|interval| interval.try_into().ok()).unwrap_or(self.interval);
        let mut kept = self.samples.iter().skip(unneeded);
        let first = kept.next().filter(|first| first.number().is_some() && self.interval > 0);
        let follows =
            |before, sample: Sample<'_>| self.is_regular_after(before, &sample).then_some(sample.time);
        self.is_regular = first.and_then(|first| kept.try_fold(first.time, follows)).is_some();
        unneeded
    }

    /// Whether a value follows the time `before` by the usual interval, to within a fifth. No such gap counts as a hole
    /// beside another.
    #[inline]
    fn is_regular_after(&self, before: i64, sample: &Sample<'_>) -> bool {
        let (wait, interval) = (sample.time - before, i64::from(self.interval));
        5 * wait <= 6 * interval
            && 6 * wait >= 5 * interval
            && sample.number().is_some()
            && !self.counts.deltas
    }
}
