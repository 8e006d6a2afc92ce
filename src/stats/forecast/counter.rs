//! The rate of a running total, through restarts, wraps and readings that are briefly wrong, or of amounts.

use super::bounds::{VALUE_LIMIT, bounded};
use super::memory::Pace;
use super::scale::NOISE_MEMORY;
use crate::stored::current::forecast as stored;
use crate::stored::stored_as;
use crate::time::Arrival;

/// A total that drops may come back within this many readings. If it does not, it was a restart.
const GLITCH_READINGS: u8 = 5;
/// A total that has kept time with the clock for this many readings, to within these seconds, is an uptime.
const UPTIME_READINGS: u8 = 60;
const UPTIME_JITTER: f64 = 2.0;

/// Turns the readings of a running total, or amounts, into rates.
#[derive(Clone, Debug, Default)]
pub struct Counter {
    /// The latest reading.
    last: Option<Total>,
    /// The reading before a recent drop. It is boxed, since few totals have one.
    before_drop: Option<Box<Total>>,
    since_drop: u8,
    last_rate: f64,
    /// The mean length of the intervals that the key's noise was learned on.
    usual_seconds: f64,
    intervals: u16,
    /// For a total that counts seconds: when it was 0, and how many readings in a row have agreed on that.
    booted: f64,
    on_time: u8,
}

stored_as!(Counter => stored::Counter { last, before_drop, since_drop, last_rate, usual_seconds, intervals, booted, on_time });

#[derive(Clone, Copy, Debug)]
struct Total {
    value: f64,
    time: Option<i64>,
}

stored_as!(Total => stored::Total { value, time });

/// The stretch between two readings.
#[derive(Clone, Copy)]
pub struct Interval {
    pub from: f64,
    pub seconds: f64,
    pub rate: f64,
    /// The weight of the rate's residual, up to 1. A rate over a shorter interval than usual is noisier.
    pub precision: f64,
}

impl Counter {
    /// The interval that `value` ends. There is none across a restart or a gap, or for a reading out of step.
    pub fn advance(&mut self, value: f64, time: Option<i64>, arrival: Arrival) -> Option<Interval> {
        let now = Total { value, time };
        if matches!(arrival, Arrival::InStep | Arrival::AfterGap)
            && let Some(down) = self.follow_uptime(now)
        {
            (self.last, self.before_drop) = (Some(now), None);
            return Some(down);
        }
        if matches!(arrival, Arrival::AfterGap | Arrival::Leap) || self.last.is_none() {
            (self.last, self.before_drop) = (Some(now), None);
            return None;
        }
        if arrival != Arrival::InStep {
            return None;
        }
        let last = self.last.replace(now)?;
        self.since_drop = self.since_drop.saturating_add(1);
        self.before_drop.take_if(|_| self.since_drop > GLITCH_READINGS);
        if value < last.value {
            (self.before_drop, self.since_drop) =
                (self.before_drop.take().or_else(|| Some(Box::new(last))), 0);
            return None;
        }
        let mut interval = last.until(now)?;
        if let Some(&before) = self.before_drop.as_deref() {
            let oddness = |interval: &Interval| (interval.rate - self.last_rate).abs();
            match before.until(now).filter(|across| oddness(across) < oddness(&interval)) {
                Some(across) => (interval, self.before_drop) = (across, None),
                // A source that cannot read its total often reports 0.
                None if value == 0.0 => return None,
                None => {}
            }
        }
        Some(self.weigh(interval))
    }

    /// Recognises an uptime, and gives an interval at rate 0 for each restart. Its rate is otherwise always 1, so
    /// restarts are the only faults that it can show.
    fn follow_uptime(&mut self, now: Total) -> Option<Interval> {
        let (last, booted) =
            (self.last?, now.time? as f64 / 1000.0 - now.value.clamp(-VALUE_LIMIT, VALUE_LIMIT));
        if (booted - self.booted).abs() <= UPTIME_JITTER {
            self.on_time = self.on_time.saturating_add(1);
            return None;
        }
        self.booted = booted;
        let seconds = (now.time? - last.time?) as f64 / 1000.0;
        if self.on_time < UPTIME_READINGS || now.value <= 0.0 || now.value > seconds + UPTIME_JITTER {
            // A clock that is set now and then is still a clock.
            self.on_time /= 2;
            return None;
        }
        Some(Interval { from: last.value, seconds, rate: 0.0, precision: 1.0 })
    }

    /// Sets the interval's precision, and updates the usual length of an interval.
    fn weigh(&mut self, interval: Interval) -> Interval {
        self.last_rate = interval.rate;
        self.intervals = self.intervals.saturating_add(1);
        let memory =
            NOISE_MEMORY.events(Pace { step: 1000.0 * interval.seconds, age: self.intervals.into() });
        // After a change to a shorter step the noise is let grow slowly, so that its scale keeps up.
        let memory = if 2.0 * interval.seconds < self.usual_seconds { 4.0 * memory } else { memory };
        self.usual_seconds += (interval.seconds - self.usual_seconds) / memory.min(self.intervals.into());
        Interval { precision: (interval.seconds / self.usual_seconds).min(1.0).sqrt(), ..interval }
    }

    /// The interval that an `amount` is for. With no `start`, after a longer wait than usual, it may be for all of
    /// the wait, or a record may have been lost. It is taken for whichever keeps the rate steadier.
    pub fn add(
        &mut self,
        amount: f64,
        time: Option<i64>,
        start: Option<i64>,
        arrival: Arrival,
    ) -> Option<Interval> {
        let over = |seconds: f64| {
            let rate = (amount / seconds).clamp(-VALUE_LIMIT, VALUE_LIMIT);
            (seconds > 0.0).then_some(Interval { from: 0.0, seconds, rate, precision: 1.0 })
        };
        if let Some(stated) =
            time.zip(start).and_then(|(time, start)| over(time.saturating_sub(start) as f64 / 1000.0))
        {
            self.last = Some(Total { value: 0.0, time });
            return Some(self.weigh(stated));
        }
        let usual = over(self.usual_seconds);
        if matches!(arrival, Arrival::Delayed | Arrival::Echo) && self.last.is_some() {
            return usual;
        }
        let now = Total { value: 0.0, time };
        let waited = self.last.replace(now).and_then(|last| over(last.until(now)?.seconds));
        let oddness = |interval: &Interval| (interval.rate - self.last_rate).abs();
        let interval = match (usual, waited) {
            // Noise alone must not choose, or it would look smaller than it is.
            (Some(usual), Some(waited)) if (waited.seconds / usual.seconds - 1.0).abs() < 0.4 => waited,
            (Some(usual), Some(waited)) if oddness(&usual) <= oddness(&waited) => usual,
            _ => waited.or(usual)?,
        };
        (self.last_rate, self.usual_seconds) = (interval.rate, interval.seconds);
        Some(interval)
    }

    pub fn fits(&self) -> bool {
        let sound = |total: &Total| {
            total.value.is_finite() && total.time.is_none_or(|time| time.unsigned_abs() <= 1 << 50)
        };
        self.last.iter().chain(self.before_drop.as_deref()).all(sound)
            && bounded(&[self.last_rate, self.usual_seconds, self.booted])
            && self.usual_seconds >= 0.0
    }
}

impl Total {
    /// The interval up to a `later` reading, unless time has not advanced or the total has fallen.
    fn until(self, later: Self) -> Option<Interval> {
        let seconds = self.time.zip(later.time).map_or(1.0, |(from, to)| (to - from) as f64 / 1000.0);
        let rate = ((later.value - self.value) / seconds).min(VALUE_LIMIT);
        (seconds > 0.0 && later.value >= self.value).then_some(Interval {
            from: self.value,
            seconds,
            rate,
            precision: 1.0,
        })
    }
}
