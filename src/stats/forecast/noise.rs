//! How a key wanders about its baseline: what its recent deviations say of the next, and of its size.

use super::blend::Blend;
use super::profile::{Phase, Profile};
use crate::stored::current::forecast as stored;
use crate::stored::stored_as;

/// Besides the last deviation, those of this many events are averaged.
const SPANS: [f64; 2] = [3.0, 12.0];
const NO_MEMORY: [f64; 4] = [0.0; 4];
/// The centre, which recent deviations fade toward, follows this many events.
const CENTRE_EVENTS: f64 = 80.0;
const DRIFT_GAIN: f64 = 0.3;
const SPREAD_EVENTS: f64 = 100.0;
const SIZE_EVENTS: f64 = 200.0;
/// What may foretell an error's size: the last few errors, the last two dozen, the hour of the day,
/// and how far the key already is from its centre. At first none is believed.
const NO_HINTS: [f64; 4] = [0.0; 4];
const HINT_SPANS: [f64; 2] = [4.0, 24.0];
const HOURLY_HINT: usize = 2;
pub const HOURS: usize = 24;
const LARGEST_HINT: f64 = 4.0;
/// Chance alone gives a hint this much weight. Left in, it would let an incident widen its own yardstick.
const CHANCE_WEIGHT: f64 = 0.1;
const SMALLEST_SIZE: f64 = 0.4;
/// An error counts as at most this many times its expected size.
const CLIP: f64 = 5.0;
/// A deviation counts as at most this many spreads in the averages and their weights.
const LEVERAGE: f64 = 3.0;

#[derive(Clone, Debug)]
pub struct Noise {
    events: u32,
    recent: [f64; 3],
    centre: f64,
    /// The centre's rise an event.
    drift: f64,
    memory: Blend<4>,
    /// The mean distance from the centre.
    spread: f64,
    /// The mean size of the one-step error.
    size: f64,
    recent_sizes: [f64; 2],
    /// The error's size by the hour, as a multiple of `size`.
    hourly: Profile,
    sizing: Blend<4>,
}

stored_as!(Noise => stored::Noise { events, recent, centre, drift, memory, spread, size, recent_sizes, hourly, sizing });

/// What is expected of the next deviation.
#[derive(Clone, Copy)]
pub struct Next {
    pub deviation: f64,
    /// The mean size of the error in that.
    pub size: f64,
    /// That size as it would be with no recent burst or lull.
    pub steady_size: f64,
    pub centre: f64,
    pub spread: f64,
    /// What floating point may add to a value. Above 0, and no size is much below it.
    pub rounding: f64,
    hints: [f64; 4],
    hour: Option<Phase>,
}

impl Noise {
    pub fn new() -> Self {
        Self {
            events: 0,
            recent: [0.0; 3],
            centre: 0.0,
            drift: 0.0,
            memory: Blend::new(NO_MEMORY),
            spread: 0.0,
            size: 0.0,
            recent_sizes: [0.0; 2],
            hourly: Profile::new(HOURS),
            sizing: Blend::new(NO_HINTS),
        }
    }

    pub fn next(&self, hour: Option<Phase>, baseline: f64) -> Next {
        let rounding = super::rounding(baseline);
        let (size, spread, centre) = (self.size.max(rounding), self.spread.max(rounding), self.centre);
        let predictors = self.predictors();
        // Bounded, so that a forecast which runs on by itself cannot grow.
        let furthest = predictors.iter().fold(0.0, |most, predictor| predictor.abs().max(most));
        let lead = self.memory.predict(&predictors).clamp(-furthest, furthest);

        let hourly = hour.and_then(|hour| self.hourly.at(hour)).map_or(1.0, |usual| usual.value);
        let [fast, slow] = self.recent_sizes.map(|recent| recent / size);
        let hints = [fast - 1.0, slow - 1.0, hourly - 1.0, lead / spread]
            .map(|hint| hint.clamp(-LARGEST_HINT, LARGEST_HINT));
        let weights = self.sizing.weights;
        let steady = 1.0 + weights[HOURLY_HINT] * hints[HOURLY_HINT];
        let passing = (0..hints.len()).filter(|&i| i != HOURLY_HINT);
        let burst: f64 = passing.map(|i| (weights[i] - CHANCE_WEIGHT).max(0.0) * hints[i]).sum();
        let [steady_size, size] = [steady, steady + burst].map(|factor| size * factor.max(SMALLEST_SIZE));
        Next { deviation: centre + lead, size, steady_size, centre, spread, rounding, hints, hour }
    }

    /// The last stands apart because a skewed key comes back from below at another pace than from above.
    fn predictors(&self) -> [f64; 4] {
        let [last, few, dozen] = self.recent.map(|recent| recent - self.centre);
        [last, few, dozen, last.min(0.0)]
    }

    pub fn last(&self) -> f64 {
        self.recent[0]
    }

    pub fn spread(&self) -> f64 {
        self.spread
    }

    pub fn learn(&mut self, next: &Next, deviation: f64) {
        self.events = self.events.saturating_add(1);
        let gain = |events: f64| 1.0 / f64::from(self.events).min(events);
        let (error, size) = ((deviation - next.deviation).abs(), self.size.max(next.rounding));
        // A new key has no size to clip by.
        let clip = if self.events < 10 { f64::INFINITY } else { CLIP };
        let recent = self.predictors();
        let unit = next.spread.max(recent[0].abs().max(error) / LEVERAGE);
        self.memory.learn(&recent, deviation - self.centre, unit, &NO_MEMORY, -0.5);
        let pull = (deviation - self.centre).clamp(-clip * next.spread, clip * next.spread) / CENTRE_EVENTS;
        self.drift += (DRIFT_GAIN * pull - 0.1 * self.drift) / CENTRE_EVENTS;
        self.centre += pull + self.drift;

        let error = error.min(clip * next.size.max(size));
        let ratio = (error / size).min(4.0 * CLIP);
        self.sizing.learn(&next.hints, ratio - 1.0, (next.size / size).max(1.0), &NO_HINTS, 0.0);
        if let Some(hour) = next.hour {
            self.hourly.learn(hour, ratio, 1.0, 1.0);
        }
        self.size += gain(SIZE_EVENTS) * (error - self.size);
        for (recent, events) in self.recent_sizes.iter_mut().zip(HINT_SPANS) {
            *recent += gain(events) * (error - *recent);
        }
        self.spread +=
            gain(SPREAD_EVENTS) * ((deviation - self.centre).abs().min(clip * next.spread) - self.spread);
    }

    /// Enters a deviation among the recent ones, whether or not it is one to learn from.
    pub fn follow(&mut self, next: &Next, deviation: f64) {
        let calm =
            deviation.clamp(self.centre - LEVERAGE * next.spread, self.centre + LEVERAGE * next.spread);
        self.recent[0] = deviation;
        for (recent, span) in self.recent[1..].iter_mut().zip(SPANS) {
            *recent += (calm - *recent) / span;
        }
    }

    /// The baseline has moved, and the key is now `at` from it.
    pub fn recentre(&mut self, at: f64) {
        (self.recent, self.centre, self.drift) = ([at; 3], at, 0.0);
    }

    /// The baseline has gained its daily season, so what is left over is of a new kind.
    pub fn relearn(&mut self, at: f64) {
        self.recentre(at);
        self.memory = Blend::new(self.memory.weights);
        self.events = self.events.min(20);
    }

    pub fn fits(&self) -> bool {
        let sizes = [self.spread, self.size, self.recent_sizes[0], self.recent_sizes[1]];
        super::bounded(&self.recent)
            && super::bounded(&[self.centre, self.drift])
            && super::bounded(&sizes)
            && self.memory.fits()
            && self.sizing.fits()
            && self.hourly.fits(HOURS)
    }
}
