//! A key's own clock: which timestamps to trust, and a counter's rate between them.

use crate::stored::current::forecast as stored;
use crate::stored::stored_as;

/// Far outside the years 1 to 9999, and far from overflow.
pub const TIME_LIMIT: i64 = 1 << 50;
/// A wait of more than this many usual steps is a gap.
const GAP_STEPS: f64 = 4.0;
/// A wait of more than this many is believed only once the next event bears it out.
const LEAP_STEPS: f64 = 30.0;
/// After this many late events in a row, it is our clock that is wrong.
const LATE_LIMIT: u8 = 30;

/// How an event's time stands to those before it. `elapsed` is in milliseconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Arrival {
    Untimed,
    InStep {
        elapsed: f64,
    },
    AfterGap,
    /// Late, or too far ahead to believe. It teaches nothing.
    Stray,
}

impl Arrival {
    /// The milliseconds for which the key was watched before this event, if it has a clock.
    pub fn elapsed(self) -> Option<f64> {
        match self {
            Self::Untimed => None,
            Self::InStep { elapsed } => Some(elapsed),
            Self::AfterGap | Self::Stray => Some(0.0),
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Clock {
    latest: Option<i64>,
    /// The time of the event before, if that leapt ahead.
    leap: Option<i64>,
    late_run: u8,
    /// The usual milliseconds between events; 0 until known.
    step: f64,
}

stored_as!(Clock => stored::Clock { latest, leap, late_run, step });

impl Clock {
    pub fn latest(&self) -> Option<i64> {
        self.latest
    }

    pub fn advance(&mut self, time: Option<i64>) -> Arrival {
        let Some(time) = time else { return Arrival::Untimed };
        let elapsed = (time - *self.latest.get_or_insert(time)) as f64;
        let leap = self.leap.take();
        self.late_run = if elapsed < 0.0 { self.late_run + 1 } else { 0 };
        if (1..LATE_LIMIT).contains(&self.late_run) {
            return Arrival::Stray;
        }
        if self.step > 0.0 && elapsed > LEAP_STEPS * self.step && leap.is_none_or(|leap| time < leap) {
            self.leap = Some(time);
            return Arrival::Stray;
        }
        (self.latest, self.late_run) = (Some(time), 0);
        if elapsed < 0.0 {
            self.step = 0.0;
            return Arrival::AfterGap;
        }
        if self.step == 0.0 {
            self.step = elapsed;
        }
        let gap = GAP_STEPS * self.step;
        if elapsed > 0.0 {
            self.step += 0.1 * (elapsed.min(gap) - self.step);
        }
        if elapsed > gap { Arrival::AfterGap } else { Arrival::InStep { elapsed } }
    }

    pub fn fits(&self) -> bool {
        self.latest.is_none_or(|time| (-TIME_LIMIT..=TIME_LIMIT).contains(&time))
            && self.late_run < LATE_LIMIT
            && (0.0..=4.0 * TIME_LIMIT as f64).contains(&self.step)
    }
}

/// A counter's last reading in order.
#[derive(Clone, Debug, Default)]
pub struct Counter {
    reading: Option<f64>,
}

stored_as!(Counter => stored::Counter { reading });

/// The stretch between two readings of a counter.
#[derive(Clone, Copy)]
pub struct Interval {
    pub from: f64,
    pub seconds: f64,
}

impl Counter {
    /// The interval that `reading` ends. There is none across a restart or a gap, or for a late reading.
    pub fn advance(&mut self, reading: f64, arrival: Arrival) -> Option<Interval> {
        let seconds = match arrival {
            Arrival::Stray => return None,
            Arrival::InStep { elapsed: 0.0 } if self.reading.is_some() => return None,
            Arrival::InStep { elapsed } => Some(elapsed / 1000.0),
            Arrival::Untimed => Some(1.0),
            Arrival::AfterGap => None,
        };
        let from = self.reading.replace(reading).filter(|&from| from <= reading)?;
        Some(Interval { from, seconds: seconds? })
    }

    pub fn fits(&self) -> bool {
        self.reading.is_none_or(f64::is_finite)
    }
}
