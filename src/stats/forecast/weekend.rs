//! A key's first weekend, which may bring any level, and the Monday after it the way back.

use super::baseline::DAY;
use crate::stored::Stored;
use crate::stored::current::forecast as stored;

/// Days are counted from Thursday, on which 1970 began.
const SATURDAY: i64 = 2;
const SUNDAY: i64 = 3;
const MONDAY: i64 = 4;
/// A weekend may differ from the weekdays by the whole daily range, but once Saturday is over, by at
/// most this many times what it has shown.
const SHOWN_TIMES: f64 = 1.5;
const OFFSET_EVENTS: f64 = 8.0;

#[derive(Clone, Copy, Debug)]
pub enum FirstWeekend {
    Ahead,
    /// Begun before the key had a weekday to compare it with. The next one counts as the first.
    Unmeasured,
    /// The mean of the last few deviations, and the largest that this has been.
    Measured {
        offset: f64,
        shown: f64,
    },
    Over,
}

impl Stored for FirstWeekend {
    type Form = stored::FirstWeekend;

    fn store(&self) -> Self::Form {
        match *self {
            Self::Ahead => Self::Form::Ahead,
            Self::Unmeasured => Self::Form::Unmeasured,
            Self::Measured { offset, shown } => Self::Form::Measured { offset, shown },
            Self::Over => Self::Form::Over,
        }
    }

    fn load(form: Self::Form) -> Self {
        match form {
            Self::Form::Ahead => Self::Ahead,
            Self::Form::Unmeasured => Self::Unmeasured,
            Self::Form::Measured { offset, shown } => Self::Measured { offset, shown },
            Self::Form::Over => Self::Over,
        }
    }
}

impl FirstWeekend {
    /// How far off a baseline with this daily range may be, when the wall clock shows `wall`.
    pub fn doubt(self, wall: i64, daily_range: f64) -> f64 {
        match (self, weekday(wall)) {
            (Self::Over, _) | (Self::Ahead, MONDAY) => 0.0,
            (Self::Measured { shown, .. }, SUNDAY | MONDAY) => daily_range.min(SHOWN_TIMES * shown),
            (_, SATURDAY..=MONDAY) => daily_range,
            _ => 0.0,
        }
    }

    pub fn follow(&mut self, wall: i64, deviation: f64, knows_a_day: bool) {
        *self = match (*self, weekday(wall)) {
            (Self::Ahead, SATURDAY) if knows_a_day => Self::Measured { offset: 0.0, shown: 0.0 },
            (Self::Ahead, SATURDAY | SUNDAY) => Self::Unmeasured,
            (Self::Measured { offset, shown }, SATURDAY | SUNDAY) => {
                let offset = offset + (deviation - offset) / OFFSET_EVENTS;
                Self::Measured { offset, shown: shown.max(offset.abs()) }
            }
            (Self::Ahead | Self::Over, _) | (_, SATURDAY..=MONDAY) => *self,
            (Self::Unmeasured, _) => Self::Ahead,
            _ => Self::Over,
        };
    }

    pub fn fits(self) -> bool {
        !matches!(self, Self::Measured { offset, shown } if !super::bounded(&[offset, shown]))
    }
}

fn weekday(wall: i64) -> i64 {
    wall.div_euclid(DAY).rem_euclid(7)
}
