//! One series' own clock: its usual step, and whether a point is late.

use super::steps::Steps;
use crate::span::DAY;
use crate::stored::current::time as stored;
use crate::stored::stored_as;

/// The bound on a time's size, in milliseconds. It is far outside the years 1 to 9999, and far from overflow.
pub const TIME_LIMIT: i64 = 1 << 50;
/// A wait of more than this many steps is a gap.
const GAP_STEPS: f64 = 4.0;
/// Within this many steps a timestamp is early or late. Past it, it is from another time or a wrong clock.
const NEAR_STEPS: f64 = 30.0;
/// A wrong clock is given this many events to be set right, and a right one as many to prove itself.
const TRIAL_EVENTS: u16 = 30;
/// History that is sent again is no older than this.
const OLDEST_RESEND: i64 = 90 * DAY;

/// How an event's time stands to those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrival {
    /// In order, or with no timestamp.
    InStep,
    /// So soon after the last that it may be the same reading, from a retry or a second scraper.
    Echo,
    AfterGap,
    /// So far ahead that it may be the timestamp that is wrong. It is judged, and teaches nothing.
    Leap,
    /// A little late. It is judged, and teaches nothing.
    Delayed,
    /// Far behind: history that is sent again, or an unset clock. It says nothing of the present.
    Stale,
}

#[derive(Clone, Debug, Default)]
pub struct SeriesClock {
    latest: Option<i64>,
    waits: Steps,
    /// The times from and to which the clock last leapt. It has seen none between them.
    leap: [i64; 2],
    since_leap: u16,
    /// How many stale points have come in a row, and where the watermark stood at the first.
    late_run: u32,
    late_since: i64,
}

stored_as!(SeriesClock => stored::SeriesClock { latest, waits, leap, since_leap, late_run, late_since });

impl SeriesClock {
    /// The usual milliseconds between readings, or 0.
    pub fn step(&self) -> f64 {
        self.waits.usual()
    }

    pub fn latest(&self) -> Option<i64> {
        self.latest
    }

    pub fn is_past(&self, time: i64) -> bool {
        self.latest.is_some_and(|latest| time < latest)
    }

    /// Takes a point's `time`, and says how it arrived. `seen` is as in `Timing`.
    pub fn advance(&mut self, time: Option<i64>, seen: Option<i64>) -> Arrival {
        let Some(time) = time else { return Arrival::InStep };
        let Some(latest) = self.latest else {
            (self.latest, self.leap) = (Some(time), [-TIME_LIMIT, time]);
            return Arrival::InStep;
        };
        let (wait, step) = ((time - latest) as f64, self.step());
        if wait < 0.0 {
            return self.fall_behind(time, latest, seen, step);
        }
        (self.latest, self.late_run) = (Some(time), 0);
        self.since_leap = self.since_leap.saturating_add(1);
        if wait > 0.0 {
            self.waits.push(wait);
        }
        if step == 0.0 && self.leap[0] == -TIME_LIMIT {
            // With no step to go by, any of the first times may be the wrong one.
            self.leap[1] = time;
        }
        if step > 0.0 && wait > NEAR_STEPS * step {
            (self.leap, self.since_leap) = ([latest, time], 0);
            return Arrival::Leap;
        }
        match wait {
            _ if self.since_leap == 1 && self.leap[0] > -TIME_LIMIT => Arrival::AfterGap,
            _ if wait <= step / GAP_STEPS => Arrival::Echo,
            _ if step > 0.0 && wait > GAP_STEPS * step => Arrival::AfterGap,
            _ => Arrival::InStep,
        }
    }

    /// Judges a point from before the latest. The clock goes back to it if it is the latest time that was wrong.
    fn fall_behind(&mut self, time: i64, latest: i64, seen: Option<i64>, step: f64) -> Arrival {
        if (latest - time) as f64 <= NEAR_STEPS * step {
            return Arrival::Delayed;
        }
        if self.late_run == 0 {
            self.late_since = seen.unwrap_or(0);
        }
        self.late_run = self.late_run.saturating_add(1);
        let persists = self.late_run >= TRIAL_EVENTS.into();
        let was_leapt_over = (self.leap[0]..self.leap[1]).contains(&time);
        // History comes all at once. A clock that was set back keeps pace with the watermark.
        let is_live = seen.is_some_and(|seen| {
            2.0 * seen.saturating_sub(self.late_since) as f64 > f64::from(self.late_run) * step
        });
        let our_clock_is_wrong = (was_leapt_over && (persists || self.since_leap < TRIAL_EVENTS))
            || (persists && (is_live || latest - time > OLDEST_RESEND));
        if !our_clock_is_wrong {
            return Arrival::Stale;
        }
        (self.latest, self.late_run, self.leap, self.since_leap) = (Some(time), 0, [0; 2], u16::MAX);
        Arrival::AfterGap
    }

    pub fn fits(&self) -> bool {
        self.latest.is_none_or(|time| (-TIME_LIMIT..=TIME_LIMIT).contains(&time))
            && self.waits.are_within(4.0 * TIME_LIMIT as f32)
    }
}
