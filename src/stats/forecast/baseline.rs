//! Where a key should be now: a slow level, its seasons, and the drift of the last hours from those.
//!
//! This is additive Holt-Winters smoothing with no trend (Hyndman and Athanasopoulos, "Forecasting: Principles and
//! Practice", chapter 8), whose residuals are winsorised before they update it. A trend would hide a leak.

use super::bounds::{VALUE_LIMIT, bounded};
use super::memory::{DAY, HOUR, Memory, Pace};
use super::residuals::{Residual, Residuals};
use super::scale::CLIP;
use super::seasons::{Moment, Seasonal, Seasons};
use super::settings::ForecastModel;
use super::stillness::StillStretch;
use crate::stored::current::forecast as stored;
use crate::stored::stored_as;

/// The level's memory. It spans days, so that the level does not follow the seasons.
const LEVEL: Memory = Memory { millis: 3.0 * DAY, fewest: 200.0 };
/// The drift's memory: longer than a sudden fault takes to build up, and shorter than a day.
const DRIFT: Memory = Memory { millis: 1.5 * HOUR, fewest: 32.0 };
/// A level shift is measured on about this many events.
const RECENT_EVENTS: f64 = 4.0;
/// A deviation within this many scales is noise, and no sign that a season has failed to come.
const NOISE_SCALES: f64 = 1.5;
/// How long a level shift is remembered, so that a return to the old level is not taken for a fault.
const UNDO: Memory = Memory { millis: 7.0 * DAY, fewest: 600.0 };

#[derive(Clone, Debug)]
pub struct Baseline {
    level: f64,
    seasons: Seasons,
    /// Absent once the key has been watched for a day. This and `shift` are boxed, since most keys have neither.
    first_day: Option<Box<FirstDay>>,
    drift: f64,
    /// The mean of the last few deviations.
    recent: f64,
    last: Last,
    /// The latest level shift that was accepted, while the key may still come back.
    shift: Option<Box<LevelShift>>,
}

stored_as!(Baseline => stored::Baseline { level, seasons, first_day, drift, recent, last, shift });

/// A key's first day, in which the seasons are measured from `origin`, since the level is not known yet.
#[derive(Clone, Copy, Debug)]
struct FirstDay {
    origin: f64,
    elapsed: f64,
}

stored_as!(FirstDay => stored::FirstDay { origin, elapsed });

/// The last event's value, its deviation, and its seasonal component with `Seasonal::source`.
#[derive(Clone, Copy, Debug, Default)]
struct Last {
    value: f64,
    deviation: f64,
    season: f64,
    source: u8,
}

stored_as!(Last => stored::Last { value, deviation, season, source });

/// A level shift that the baseline has accepted, and the events since.
#[derive(Clone, Copy, Debug)]
struct LevelShift {
    by: f64,
    events: u32,
    /// Whether it has moved from the drift to the level. That waits for a day, so that the seasons can learn a shift
    /// that comes and goes daily.
    is_in_level: bool,
}

stored_as!(LevelShift => stored::LevelShift { by, events, is_in_level });

impl Baseline {
    pub fn new(model: &ForecastModel, level: f64) -> Self {
        Self {
            level,
            seasons: Seasons::new(model),
            first_day: Some(Box::new(FirstDay { origin: level, elapsed: 0.0 })),
            drift: 0.0,
            recent: 0.0,
            last: Last { value: level, ..Last::default() },
            shift: None,
        }
    }

    pub fn seasonal(&self, model: &ForecastModel, moment: Option<Moment>) -> Seasonal {
        moment.map(|moment| self.seasons.at(model, moment, self.first_day.is_none())).unwrap_or_default()
    }

    /// Learns that the key stayed at its level throughout the `stretch`.
    pub fn stand_still(&mut self, model: &ForecastModel, stretch: StillStretch) {
        self.seasons.stand_still(model, stretch);
        self.ends_first_day(stretch.millis);
    }

    /// The baseline's value: level, seasonal component and drift.
    pub fn at(&self, seasonal: &Seasonal) -> f64 {
        self.level + seasonal.value + self.drift
    }

    pub fn level(&self) -> f64 {
        self.level
    }

    /// Moves a line that has always been flat to another height.
    pub fn raise_flat_line(&mut self, to: f64) {
        (self.level, self.last.value) = (to, to);
        self.first_day.iter_mut().for_each(|first| first.origin = to);
    }

    pub fn is_in_first_day(&self) -> bool {
        self.first_day.is_some()
    }

    pub fn last_deviation(&self) -> f64 {
        self.last.deviation
    }

    /// The change from the last value, or 0 if it is within `rounding`.
    pub fn step_to(&self, value: f64, rounding: f64) -> f64 {
        Some(value - self.last.value).filter(|step| step.abs() > rounding).unwrap_or(0.0)
    }

    /// The events since a shift was accepted, while it can be undone.
    pub fn since_shift(&self) -> Option<u32> {
        self.shift.as_ref().map(|shift| shift.events)
    }

    /// Cancels, in the drift, as much of the season's move as the key has not followed, and returns that amount. A
    /// season that is not proven may fail to come, and a gap may be a wrong clock.
    pub fn doubt_season(
        &mut self,
        seasonal: &Seasonal,
        value: f64,
        scales: &Residuals,
        follows_gap: bool,
    ) -> f64 {
        if seasonal.is_first_with_day(self.last.source) {
            // The seasons have just come in, and explain what was drift.
            self.drift = self.last.value - self.level - seasonal.value;
            (self.last.deviation, self.recent) = (0.0, 0.0);
            self.last.season = seasonal.value;
        }
        let jump = value - self.at(seasonal) - self.last.deviation;
        if seasonal.crosses_first_weekend(self.last.source)
            && jump.abs() > 2.0 * CLIP * scales[Residual::Innovation]
        {
            // As a shift, so that it is undone if it was only a spike.
            self.shift = Some(Box::new(LevelShift { by: jump, events: 0, is_in_level: false }));
            (self.drift, self.last.value) = (self.drift + jump, value);
        } else if !seasonal.is_proven || seasonal.source != self.last.source || follows_gap {
            let (ignored, deviation) = (self.last.season - seasonal.value, value - self.at(seasonal));
            let beyond_noise =
                (deviation.abs() - NOISE_SCALES * scales[Residual::Deviation]).max(0.0).copysign(deviation);
            let taken_up = beyond_noise.max(ignored.min(0.0)).min(ignored.max(0.0));
            self.drift += taken_up;
            return taken_up;
        }
        0.0
    }

    /// Undoes the last shift, or a leak, if `value` is back where the key was before it. Returns how far the
    /// baseline moved.
    pub fn undo_shift(&mut self, seasonal: &Seasonal, value: f64, scales: &Residuals) -> f64 {
        let deviation = value - self.at(seasonal);
        let is_back_from = |by: f64| {
            deviation.abs() > CLIP * scales[Residual::Deviation] && (deviation + by).abs() < 0.4 * by.abs()
        };
        let has_leaked = self.drift.abs() > 2.0 * CLIP * scales[Residual::Remainder];
        match self.shift.take_if(|shift| is_back_from(shift.by)) {
            Some(shift) => self.move_level(if shift.is_in_level { -shift.by } else { 0.0 }),
            None if has_leaked && is_back_from(self.drift) => {
                self.shift.take_if(|shift| !shift.is_in_level);
            }
            None => return 0.0,
        }
        self.drift += value - self.at(seasonal);
        (self.last.value, self.last.deviation) = (value, 0.0);
        self.forget_recent();
        deviation
    }

    /// Moves the baseline to the key's new level, after an excursion of `lasted` events. Returns how far it moved.
    pub fn accept_shift(&mut self, lasted: u16) -> f64 {
        let by = self.recent;
        self.drift += by;
        // A key that sinks in stages comes back in one.
        let earlier =
            self.shift.as_deref().copied().filter(|shift| shift.by * by > 0.0 && !shift.is_in_level);
        let LevelShift { by: before, events, .. } =
            earlier.unwrap_or(LevelShift { by: 0.0, events: lasted.into(), is_in_level: false });
        self.shift = Some(Box::new(LevelShift { by: before + by, events, is_in_level: false }));
        self.last.deviation -= by;
        self.forget_recent();
        by
    }

    /// Takes an excursion out of the mean of the last few deviations, once it is over.
    pub fn forget_recent(&mut self) {
        self.recent = 0.0;
    }

    /// The mean of the last few deviations, with `deviation` as the latest.
    pub fn recent_with(&self, deviation: f64) -> f64 {
        self.recent + (deviation - self.recent) / RECENT_EVENTS
    }

    /// Each kind of residual of `value`. `predicted` is the AR(1) term: the deviation expected from the last one.
    pub fn residuals(&self, seasonal: &Seasonal, value: f64, predicted: f64) -> Residuals {
        let deviation = value - self.at(seasonal);
        let mut residuals = Residuals::all(deviation);
        residuals[Residual::Difference] = value - self.last.value;
        residuals[Residual::Innovation] = deviation - predicted;
        let pending = self.shift.as_ref().filter(|shift| !shift.is_in_level && self.first_day.is_none());
        let accepted = pending.map_or(0.0, |shift| self.drift_within(shift.by));
        residuals[Residual::Remainder] = deviation + self.drift - accepted;
        residuals[Residual::FromLevel] = value - self.level - accepted;
        residuals[Residual::Drift] = self.drift - accepted;
        residuals
    }

    /// Enters an event among the recent ones, whether or not it is one to learn from.
    pub fn follow(&mut self, seasonal: &Seasonal, value: f64, residuals: &Residuals, pace: Pace) {
        self.recent = self.recent_with(residuals[Residual::Deviation]);
        self.last = Last {
            value,
            deviation: residuals[Residual::Deviation],
            season: seasonal.value,
            source: seasonal.source,
        };
        let Some(mut shift) = self.shift.take() else { return };
        shift.events = shift.events.saturating_add(1);
        // Just short of a day, so that no slot of the seasons sees it twice.
        let has_lasted = pace.step == 0.0 || pace.time_of(shift.events) > 0.95 * DAY;
        if has_lasted && !shift.is_in_level {
            (shift.by, shift.is_in_level) = (self.drift_within(shift.by), true);
            self.move_level(shift.by);
        }
        self.shift = Some(shift).filter(|shift| !has_lasted || f64::from(shift.events) <= UNDO.events(pace));
    }

    /// Updates the drift and the level from winsorised residuals. Returns how far the baseline moved.
    pub fn learn_level(&mut self, residuals: &Residuals, scales: &Residuals, events: u32, pace: Pace) -> f64 {
        let clipped = |kind| residuals[kind].max(-CLIP * scales[kind]).min(CLIP * scales[kind]);
        let followed = clipped(Residual::Deviation) / DRIFT.repeated(4.0, pace).min(events.into());
        self.drift += followed;
        if self.shift.as_ref().is_none_or(|shift| shift.is_in_level) || self.first_day.is_some() {
            self.move_level(clipped(Residual::Remainder) / LEVEL.events(pace).min(events.into()));
        }
        followed
    }

    pub fn learn_seasons(
        &mut self,
        model: &ForecastModel,
        moment: Moment,
        seasonal: &Seasonal,
        (value, is_calm, is_brief): (f64, bool, bool),
        noise: (f64, Pace),
    ) {
        let value = value - self.first_day.as_ref().map_or(self.level, |first| first.origin);
        self.seasons.learn(model, moment, seasonal, (value, is_calm, is_brief), noise);
    }

    /// Counts `elapsed` milliseconds towards the first day. If that ends it, starts to use the seasons and returns
    /// true.
    pub fn ends_first_day(&mut self, elapsed: f64) -> bool {
        let has_passed = |first: &mut Box<FirstDay>| {
            first.elapsed += elapsed;
            first.elapsed >= DAY
        };
        let Some(first) = self.first_day.take_if(has_passed) else { return false };
        self.seasons.lower(self.level - first.origin);
        self.shift = None;
        true
    }

    pub fn fits(&self, model: &ForecastModel) -> bool {
        let Last { value, deviation, season, .. } = self.last;
        bounded(&[self.level, self.drift, self.recent, value, deviation, season])
            && self.first_day.as_ref().is_none_or(|first| bounded(&[first.origin, first.elapsed]))
            && self.shift.as_ref().is_none_or(|shift| bounded(&[shift.by]))
            && self.seasons.fits(model)
    }

    /// What is left in the drift of a shift by this much.
    fn drift_within(&self, by: f64) -> f64 {
        self.drift.max(by.min(0.0)).min(by.max(0.0))
    }

    /// Moves this much from the drift to the level, so the baseline stays where it is.
    fn move_level(&mut self, by: f64) {
        self.level = (self.level + by).clamp(-VALUE_LIMIT, VALUE_LIMIT);
        self.drift = (self.drift - by).clamp(-4.0 * VALUE_LIMIT, 4.0 * VALUE_LIMIT);
    }
}
