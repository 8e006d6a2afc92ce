//! The time that the senders of one ordered stream have reached together.
//!
//! It moves in rounds. A round ends when a third of the senders have reported a new time, and the watermark then
//! goes to their median. So senders that flush a backlog one after another make it leap, and do not make it run.
//!
//! If too few are left for a round, they go on in laps ahead of the watermark. It follows them once they have gone on
//! for longer than a backlog would last, or at once if the wall clock shows that theirs is no backlog.

use super::MINUTE;
use super::roll::Roll;
use super::sender::Sender;
use super::steps::Steps;
use crate::stored::{current::time as stored, stored_as};

/// A round ends when one in this many of the senders have reported.
const QUORUM: u64 = 3;
/// The first round takes this many reports, since the number of senders is not known yet.
const FIRST_REPORTS: u8 = 8;
/// A lap is this long, or `LAP_STRIDES` usual moves of the watermark if that is longer.
const SHORTEST_LAP: i64 = 5 * MINUTE;
const LAP_STRIDES: f64 = 4.0;
/// How many laps the watermark waits, times the ratio of missing senders to those that go on. `PATIENCE` bounds the
/// result.
const LAPS_FOR_EACH_MISSING: u64 = 2;
const PATIENCE: std::ops::RangeInclusive<u64> = 2..=72;
/// Senders are counted over terms of at least this much time, and this many rounds.
const TERM: i64 = 15 * MINUTE;
const TERM_ROUNDS: u8 = 6;
/// A report this near the wall clock is live, and no backlog.
pub const LIVE: i64 = MINUTE;

#[derive(Clone, Debug, Default)]
pub struct Watermark {
    now: Option<i64>,
    /// The sizes of the watermark's recent moves.
    strides: Steps,
    /// The last report, since a record repeats it for each of its points.
    last: Option<(Sender, i64)>,
    /// Counts the reports of the first round.
    reports: u8,
    /// The senders that have reported in this round, and in the two before it.
    round: Roll,
    earlier: [Roll; 2],
    /// How many senders there are, by this term and the last.
    senders: u64,
    term: Roll,
    term_began: i64,
    term_rounds: u8,
    /// The laps done since the last round, and the senders that are past them, each with the time at which it got
    /// there.
    laps: u8,
    ahead: Roll,
    /// The length of a lap, computed from `strides`.
    lap: i64,
    /// The wall clock and the watermark at the first live report since a round moved the watermark. It is not stored.
    live_since: Option<(i64, i64)>,
}

stored_as!(Watermark => stored::Watermark {
    now, strides, last, reports, round, earlier, senders, term, term_began, term_rounds, laps, ahead, lap
} and { live_since });

/// A move of the watermark.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Move {
    pub from: i64,
    pub to: i64,
    /// Whether senders reported all along the way, so that the move is no lull however long.
    pub was_walked: bool,
}

impl Watermark {
    pub fn now(&self) -> Option<i64> {
        self.now
    }

    /// The frontier: the latest time that is believed of one sender alone.
    #[inline]
    pub fn frontier(&self) -> Option<i64> {
        Some(self.now?.saturating_add(self.lap().saturating_mul(i64::from(self.laps) + 1)))
    }

    /// When a report counts as made: between the watermark and the frontier.
    ///
    /// A report that is too late to count goes with any senders that are laps ahead. Its own sender is alive, and would
    /// otherwise seem to have stopped when the watermark follows them.
    #[inline]
    pub fn seen_at(&self, time: Option<i64>) -> Option<i64> {
        let Some((now, frontier)) = self.now.zip(self.frontier()) else { return time };
        let without_say = if self.laps > 0 { frontier } else { now };
        Some(
            time.filter(|&time| self.has_say(time, now))
                .map_or(without_say, |time| time.min(frontier).max(now)),
        )
    }

    /// Takes a sender's report, and returns any move. Missing senders are waited for no longer than `longest_wait`.
    #[inline]
    pub fn hear(
        &mut self,
        sender: Sender,
        time: i64,
        wall: Option<i64>,
        longest_wait: Option<i64>,
    ) -> Option<Move> {
        if self.last.replace((sender, time)) == Some((sender, time)) {
            return None;
        }
        let Some((now, frontier)) = self.now.zip(self.frontier()) else { return self.begin(sender, time) };
        if !self.has_say(time, now) {
            return None;
        }
        let is_ahead = time > frontier;
        if self.round.would_sample(sender) && self.earlier[1].time_of(sender) != Some(time) {
            self.round.put(sender, time);
            // The only sender is believed, but not in a leap.
            let quorum = if self.senders > 1 || is_ahead { self.senders.div_ceil(QUORUM).max(2) } else { 1 };
            if self.round.senders() >= quorum
                && let Some(moved) = self.end_round(now)
            {
                return Some(moved);
            }
        }
        let live = wall.and_then(|wall| self.follow_wall_clock(now, time, wall));
        live.or_else(|| self.go_ahead(sender, time, longest_wait))
    }

    /// A copy without the samples of senders, which only the next few rounds need.
    pub fn without_rolls(&self) -> Self {
        let Self { now, senders, lap, term_began, .. } = *self;
        Self { now, senders, lap, term_began, strides: self.strides.clone(), ..Self::default() }
    }

    fn lap(&self) -> i64 {
        self.lap.max(SHORTEST_LAP)
    }

    /// Whether a report counts towards the watermark. One that is over a lap late does not.
    fn has_say(&self, time: i64, now: i64) -> bool {
        time >= now.saturating_sub(self.lap())
    }

    /// Collects the first reports, and sets the first watermark to their median.
    #[cold]
    fn begin(&mut self, sender: Sender, time: i64) -> Option<Move> {
        self.reports = self.reports.saturating_add((self.round.time_of(sender) != Some(time)).into());
        self.round.put(sender, time);
        let now = self.round.median().filter(|_| self.reports >= FIRST_REPORTS)?;
        (self.now, self.term_began) = (Some(now), now);
        self.end_round(now);
        Some(Move { from: now, to: now, was_walked: true })
    }

    /// Ends a round, and moves the watermark to the median of the last three if that is later.
    #[inline(never)]
    fn end_round(&mut self, now: i64) -> Option<Move> {
        self.term.merge_names(&self.round);
        self.senders = self.senders.max(self.term.senders());
        self.term_rounds = self.term_rounds.saturating_add(1);
        if self.term_rounds >= TERM_ROUNDS && now.saturating_sub(self.term_began) >= TERM {
            self.begin_term(self.term.senders(), now);
        }
        // One round alone may hold just the third whose clocks are wrong.
        let [all, last] = &mut self.earlier;
        all.merge(last);
        all.merge(&self.round);
        let median = all.median();
        std::mem::swap(all, last);
        std::mem::swap(last, &mut self.round);
        self.round.clear();
        self.ahead.clear();
        self.laps = 0;
        let to = median.filter(|&median| median > now)?;
        self.stride(to.saturating_sub(now));
        (self.now, self.live_since) = (Some(to), None);
        Some(Move { from: now, to, was_walked: false })
    }

    fn begin_term(&mut self, senders: u64, now: i64) {
        (self.senders, self.term_began, self.term_rounds) = (senders, now, 0);
        self.term.clear();
    }

    fn stride(&mut self, length: i64) {
        self.strides.push(length as f64);
        self.lap = (LAP_STRIDES * self.strides.usual()) as i64;
    }

    /// Moves the watermark at the wall clock's pace, while live reports come and no round ends.
    fn follow_wall_clock(&mut self, now: i64, time: i64, wall: i64) -> Option<Move> {
        if time.abs_diff(wall) > LIVE as u64 {
            return None;
        }
        let (wall_then, then) = *self.live_since.get_or_insert((wall, now));
        let to = time.min(then.saturating_add(wall - wall_then)) - LIVE;
        (to > now).then(|| {
            (self.now, self.laps) = (Some(to), 0);
            Move { from: now, to, was_walked: false }
        })
    }

    /// Counts the laps of senders that are past the frontier. The watermark follows them once the missing have been
    /// waited for.
    #[inline]
    fn go_ahead(&mut self, sender: Sender, time: i64, longest_wait: Option<i64>) -> Option<Move> {
        let (now, frontier) = self.now.zip(self.frontier()).filter(|&(_, frontier)| time > frontier)?;
        let since = self.ahead.time_of(sender).map_or(time, |since| since.min(time));
        self.ahead.put(sender, since);
        if time.saturating_sub(since) < self.lap() {
            return None;
        }
        let going_on = self.ahead.senders();
        let patience = LAPS_FOR_EACH_MISSING.saturating_mul(self.senders.saturating_sub(going_on)) / going_on;
        self.laps = self.laps.saturating_add(1);
        let has_waited = u64::from(self.laps) >= patience.clamp(*PATIENCE.start(), *PATIENCE.end())
            || longest_wait.is_some_and(|longest| frontier.saturating_sub(now) >= longest);
        self.ahead.clear();
        self.ahead.put(sender, time);
        if !has_waited {
            return None;
        }
        // The remaining senders are the whole fleet now. If they have leapt, the next round may follow them.
        self.begin_term(going_on, frontier);
        [&mut self.round, &mut self.ahead].into_iter().chain(&mut self.earlier).for_each(Roll::clear);
        (0..2).for_each(|_| self.stride(time.saturating_sub(frontier)));
        (self.now, self.laps, self.live_since) = (Some(frontier), 0, None);
        Some(Move { from: now, to: frontier, was_walked: true })
    }
}
