//! The usual size of each residual: an exponentially weighted mean of its absolute values, winsorised so that
//! outliers hardly move it (Gelper, Fried and Croux, "Robust forecasting with exponential and Holt-Winters
//! smoothing", 2010).

use super::bounds::VALUE_LIMIT;
use super::memory::{DAY, HOUR, Memory, Pace};
use super::residuals::{Residual, Residuals};
use crate::stored::current::forecast as stored;
use crate::stored::stored_as;

pub const NOISE_MEMORY: Memory = Memory { millis: 10.0 * HOUR, fewest: 600.0 };
pub const LONG_MEMORY: Memory = Memory { millis: 7.0 * DAY, fewest: 2000.0 };
/// A residual counts as at most this many scales, which is 3.2 standard deviations of normal noise.
pub const CLIP: f64 = 4.0;
/// A first guess at a scale counts for this many events.
const GUESS_EVENTS: u32 = 8;

#[derive(Clone, Debug)]
pub struct Scales {
    sizes: Residuals,
    events: u32,
}

stored_as!(Scales => stored::Scales { sizes, events });

impl Scales {
    pub fn new(size: f64) -> Self {
        Self { sizes: Residuals::all(size), events: GUESS_EVENTS }
    }

    pub fn of(&self, kind: Residual) -> f64 {
        self.sizes[kind]
    }

    /// The scales, each raised to at least `floor`.
    pub fn at_least(&self, floor: f64) -> Residuals {
        self.sizes.map(|size| if size > floor { size } else { floor })
    }

    /// Takes in one event's residuals. `factor` is how much noisier than usual this hour of the day is.
    pub fn learn(&mut self, residuals: &Residuals, floor: f64, factor: f64, pace: Pace) {
        self.events = self.events.saturating_add(1);
        let scales = self.at_least(floor);
        let [fast, slow] =
            [NOISE_MEMORY, LONG_MEMORY].map(|memory| 1.0 / memory.events(pace).min(self.events.into()));
        for kind in Residual::ALL {
            let size = residuals[kind].abs().min(CLIP * factor.max(1.0) * scales[kind]);
            self.sizes[kind] += if kind.is_slow() { slow } else { fast } * (size - self.sizes[kind]);
        }
    }

    /// Counts so many events whose residuals were 0. The scales must be 0 too.
    pub fn stand_still(&mut self, events: u32) {
        self.events = self.events.saturating_add(events);
    }

    /// Restarts the means from at least `least`, since the noise has changed and the old scales are only a guess.
    pub fn relearn(&mut self, least: f64) {
        (self.sizes, self.events) = (self.at_least(least), self.events.min(GUESS_EVENTS));
    }

    /// Restarts the scales as the first day ends. Until then the residuals included the season, so their scales are
    /// capped by the innovation's.
    pub fn take_in_seasons(&mut self) {
        for kind in [Residual::Deviation, Residual::Remainder, Residual::Drift] {
            self.sizes[kind] = self.sizes[kind].min(2.0 * self.sizes[Residual::Innovation]);
        }
        self.relearn(0.0);
    }

    pub fn fits(&self) -> bool {
        self.sizes.are_within(1e3 * VALUE_LIMIT)
    }
}
