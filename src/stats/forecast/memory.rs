//! How far back an estimate looks. That is a length of time, so that what a key remembers does not depend on its step.

pub const MINUTE: f64 = crate::time::MINUTE as f64;
pub const HOUR: f64 = 60.0 * MINUTE;
pub const DAY: f64 = crate::span::DAY as f64;
/// What an event with no timestamp counts for, where a length of time is needed.
const UNTIMED_STEP: f64 = 5.0 * MINUTE;

/// How fast a key's events come, and how many it has had.
#[derive(Clone, Copy)]
pub struct Pace {
    /// The usual milliseconds between events, or 0 without timestamps.
    pub step: f64,
    pub age: u32,
}

/// How far back an estimate looks: a length of time, and a least number of events.
#[derive(Clone, Copy)]
pub struct Memory {
    pub millis: f64,
    /// The smallest sample that the estimate can do with. It decides at slow steps.
    pub fewest: f64,
}

impl Pace {
    /// The milliseconds that so many events take.
    pub fn time_of(self, events: impl Into<f64>) -> f64 {
        events.into() * if self.step > 0.0 { self.step } else { UNTIMED_STEP }
    }
}

impl Memory {
    /// The memory in events, at this `pace`.
    #[inline]
    pub fn events(self, pace: Pace) -> f64 {
        (self.millis / pace.time_of(1)).max(self.fewest)
    }

    /// The memory in events, cut to fit so many `times` into a young key's life. A key can judge a window only by the
    /// others that it has seen.
    #[inline]
    pub fn repeated(self, times: f64, pace: Pace) -> f64 {
        self.events(pace).min((f64::from(pace.age) / times).max(self.fewest))
    }
}
