//! The mean of a histogram's observations, from one reading of its running totals to the next.

use crate::stored::{current as stored, stored_as};
use crate::time::{Arrival, SeriesClock, TIME_LIMIT, Timing};

/// The last reading: the sum and the number of all observations.
#[derive(Clone, Debug)]
pub struct Totals {
    sum: f64,
    count: f64,
    clock: SeriesClock,
    /// Whether the last reading had a new start time.
    has_restarted: bool,
}

stored_as!(Totals => stored::Totals { sum, count, clock, has_restarted });

impl Default for Totals {
    /// Starts from an infinite count, so that the first reading gives no mean.
    fn default() -> Self {
        Self { sum: 0.0, count: f64::INFINITY, clock: SeriesClock::default(), has_restarted: false }
    }
}

impl Totals {
    /// Takes a reading, and returns the mean of the observations since the last. There is none if nothing was observed,
    /// or after a restart.
    pub fn advance(&mut self, sum: f64, count: f64, timing: Timing) -> Option<f64> {
        let is_restart = timing.is_restart(self.clock.latest(), &mut self.has_restarted);
        let time = timing.time.map(|time| time.clamp(-TIME_LIMIT, TIME_LIMIT));
        // Totals that are older and lower have only been overtaken.
        if matches!(self.clock.advance(time, timing.seen), Arrival::Delayed | Arrival::Stale)
            && count <= self.count
        {
            return None;
        }
        let mean = (count > self.count && !is_restart).then(|| (sum - self.sum) / (count - self.count));
        (self.sum, self.count) = (sum, count);
        mean.filter(|mean| mean.is_finite())
    }

    pub fn clock(&self) -> &SeriesClock {
        &self.clock
    }

    pub fn fits(&self) -> bool {
        self.clock.fits()
    }
}
