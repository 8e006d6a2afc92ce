//! A series that has only ever had one value, as about half of a real system's have.
//!
//! All that a tracker would learn from it follows from how long it has been watched. So it keeps only that, and gets
//! its tracker when it first moves.

use super::band::Band;
use super::bounds::{VALUE_LIMIT, rounding};
use super::displacement::Motion;
use super::memory::Pace;
use super::seasons::Moment;
use super::settings::ForecastModel;
use super::tracker::{CleanPoint, SEEDS, Tracker};
use super::{Assessment, Basis, Surprise, WARMUP};
use crate::stored::current::forecast as stored;
use crate::stored::stored_as;

/// A new tracker learns from this many of the latest events one by one, which settles all its short memories.
const REPLAYED: u32 = 128;

/// A constant series' value, and for how long it has been watched.
#[derive(Clone, Copy, Debug)]
pub struct Stillness {
    pub level: f64,
    pub events: u32,
    /// The milliseconds that those events took. It saturates after 49 days, by when every season is known.
    watched: u32,
}

stored_as!(Stillness => stored::Stillness { level, events, watched });

/// A stretch of constant values that a new tracker learns all at once.
#[derive(Clone, Copy)]
pub struct StillStretch {
    pub events: u32,
    /// Its length in milliseconds, and its end. They are 0 and absent without timestamps.
    pub millis: f64,
    pub end: Option<Moment>,
    pub pace: Pace,
}

impl Stillness {
    /// A series whose first `SEEDS` values were all at `level`.
    pub fn new(level: f64) -> Self {
        Self { level, events: SEEDS as u32, watched: 0 }
    }

    /// Judges a point that is at the level, and counts it if it `teaches`.
    #[inline]
    pub fn observe(&mut self, model: &ForecastModel, point: &CleanPoint, teaches: bool) -> Assessment {
        let (level, is_ready) = (self.level, self.events >= WARMUP);
        if teaches {
            self.events = self.events.saturating_add(1);
            self.watched = self.watched.saturating_add(point.step as u32);
        }
        let surprise = Surprise {
            tested: level,
            scale: rounding(level),
            unclassified: Some(Basis::Ordinary),
            negligible: (!model.min_change.is_reached(0.0, level)).then_some(Basis::SmallChange),
            motion: teaches.then(|| Motion::at_rest(level, point.step)),
            ..Surprise::default()
        };
        let band = is_ready.then(|| Band::of_still(level, model.min_change));
        Assessment { expected: Some(level), rate: None, band, surprise: is_ready.then_some(surprise) }
    }

    /// The tracker that the series would have by now, had it had one from the start. `next` is the point that moves.
    #[cold]
    pub fn into_tracker(self, model: &ForecastModel, next: &CleanPoint) -> Box<Tracker> {
        let mut tracker = Box::new(Tracker::new(model, self.level, 0.0));
        let unseen = self.events - SEEDS as u32;
        let (replayed, step) = (unseen.min(REPLAYED), next.step);
        let steps_back = |steps: u32| next.moment.map(|moment| moment.earlier_by(f64::from(steps) * step));
        if unseen > replayed {
            let millis = (f64::from(self.watched) - f64::from(replayed) * step).max(0.0);
            let (events, pace) = (unseen - replayed, Pace { step, age: self.events });
            tracker.stand_still(model, StillStretch { events, millis, end: steps_back(replayed + 1), pace });
        }
        for steps in (1..=replayed).rev() {
            let point = CleanPoint {
                value: self.level,
                precision: 1.0,
                moment: steps_back(steps),
                step,
                follows_gap: false,
            };
            let seen = tracker.compare(model, point, None);
            tracker.learn(model, &seen);
        }
        tracker
    }

    pub fn fits(&self) -> bool {
        self.level.abs() <= VALUE_LIMIT && self.events >= SEEDS as u32
    }
}

impl StillStretch {
    /// The moments at which its events came, but no more than one in each `interval` of milliseconds.
    pub fn moments(self, interval: f64) -> impl Iterator<Item = Moment> {
        let apart = interval.max(self.millis / f64::from(self.events));
        let count = (self.millis / apart) as u32 + 1;
        self.end
            .into_iter()
            .flat_map(move |end| (0..count).map(move |back| end.earlier_by(f64::from(back) * apart)))
    }

    /// The events in its last `millis`.
    pub fn events_within(self, millis: f64) -> u32 {
        (f64::from(self.events) * (millis / self.millis).clamp(0.0, 1.0)) as u32
    }
}
