//! The seasonal component: what the time of day, the hour of the week and any named periods add to a key's level.
//!
//! The seasons add up, as in Taylor's "Short-term electricity demand forecasting using double seasonal exponential
//! smoothing" (2003). Each is shrunk by how well it has predicted, so one that the key lacks adds no noise.

use super::indices::{CYCLES, CyclePoint, Indices, SeasonalSample, Usual};
use super::memory::Pace;
use super::regression::Regression;
use super::scale::{CLIP, LONG_MEMORY};
use super::settings::ForecastModel;
use super::stillness::StillStretch;
use crate::span::DAY;
use crate::stored::current::forecast as stored;
use crate::stored::{Stored, stored_as};
use crate::time::TIME_LIMIT;

const DAY_SLOTS: usize = 48;
const WEEK_SLOTS: usize = 7 * 24;
const PERIOD_SLOTS: usize = 60;
pub const PERIOD_BYTES: usize = size_of::<Season<PERIOD_SLOTS>>();

#[derive(Clone, Debug)]
pub struct Seasons {
    /// A working day, then a day of the weekend.
    days: Season<{ 2 * DAY_SLOTS }>,
    /// The hours of the week, with what the days leave unexplained.
    week: Season<WEEK_SLOTS>,
    periods: Box<[Season<PERIOD_SLOTS>]>,
}

stored_as!(Seasons => stored::Seasons { days, week, periods });

#[derive(Clone, Debug)]
struct Season<const SLOTS: usize> {
    indices: Indices<SLOTS>,
    /// How far the season is believed: the slope of what came on what it predicted. One that the key lacks gets 0.
    weight: Regression,
}

impl<const SLOTS: usize> Stored for Season<SLOTS> {
    type Form = stored::Season;

    fn store(&self) -> Self::Form {
        stored::Season { indices: self.indices.store(), weight: self.weight.store() }
    }

    fn load(form: Self::Form) -> Self {
        Self { indices: Stored::load(form.indices), weight: Stored::load(form.weight) }
    }
}

/// The seasonal component at one time.
#[derive(Clone, Copy, Default)]
pub struct Seasonal {
    pub value: f64,
    /// Whether the key has behaved like this at this time more than once.
    pub is_proven: bool,
    /// Whether it has seen this time of the day on this kind of day, and of the week.
    pub knows_day: bool,
    pub knows_week: bool,
    /// Flags for the indices that it came from; the lowest bit is the weekend. Where they change, `value` jumps though
    /// the key need not.
    pub source: u8,
    /// What the day, the week and each period would add if believed in full.
    effects: [f64; 4],
    has_day: bool,
}

/// An event's time, and what the key's wall clock showed.
#[derive(Clone, Copy)]
pub struct Moment {
    pub time: i64,
    pub wall: i64,
}

impl Moment {
    pub fn earlier_by(self, millis: f64) -> Self {
        let earlier = |time: i64| time.saturating_sub(millis as i64).max(-TIME_LIMIT);
        Self { time: earlier(self.time), wall: earlier(self.wall) }
    }
}

impl Seasonal {
    /// Whether this is the first event for which the day's season is used.
    pub fn is_first_with_day(&self, last_source: u8) -> bool {
        self.has_day && last_source >> 1 == 0
    }

    /// Whether a weekend has just begun or ended for the first time. The key may then move at a stroke.
    pub fn crosses_first_weekend(&self, last_source: u8) -> bool {
        !self.knows_week && (self.source ^ last_source) & 1 != 0
    }
}

impl Seasons {
    pub fn new(model: &ForecastModel) -> Self {
        let periods = vec![Season::new(1.0); model.periods.len()].into();
        Self { days: Season::new(1.0), week: Season::new(0.0), periods }
    }

    /// Learns that nothing happened at the times of the `stretch`. A season that explains nothing is believed less.
    pub fn stand_still(&mut self, model: &ForecastModel, stretch: StillStretch) {
        let half_hours = || stretch.moments((DAY / DAY_SLOTS as i64) as f64);
        self.days
            .indices
            .stand_still(half_hours().map(|at| CyclePoint::new(at.wall, DAY, DAY_SLOTS)), day_place);
        self.week.indices.stand_still(half_hours().map(|at| week_point(at.wall)), week_place);
        let memory = LONG_MEMORY.events(stretch.pace);
        self.days.weight.fade(stretch.events_within(stretch.millis - DAY as f64), memory);
        for (season, &period) in self.periods.iter_mut().zip(&model.periods) {
            let moments =
                stretch.moments(period as f64 / PERIOD_SLOTS as f64).take(usize::from(CYCLES) * PERIOD_SLOTS);
            season
                .indices
                .stand_still(moments.map(|at| CyclePoint::new(at.time, period, PERIOD_SLOTS)), period_place);
            season.weight.fade(stretch.end.map_or(0, |_| stretch.events), memory);
        }
    }

    /// The seasonal component at one time. Until the key `has_level`, the day and the week add nothing.
    pub fn at(&self, model: &ForecastModel, Moment { time, wall }: Moment, has_level: bool) -> Seasonal {
        let point = CyclePoint::new(wall, DAY, DAY_SLOTS);
        let mut seasonal = Seasonal::default();
        if has_level {
            let own = self.days.indices.at(point, day_place);
            let other =
                || self.days.indices.at(point, |slot| (day_place(slot) + DAY_SLOTS) % (2 * DAY_SLOTS));
            let (day, week) = (own.or_else(other), self.week.indices.at(week_point(wall), week_place));
            seasonal.effects[0] = day.map_or(0.0, |day| day.value);
            let by_day = self.days.weight.slope() * seasonal.effects[0];
            seasonal.effects[1] = week.map_or(0.0, |week| week.value);
            seasonal.value = by_day + self.week.weight.slope() * seasonal.effects[1];
            (seasonal.has_day, seasonal.knows_day, seasonal.knows_week) =
                (day.is_some(), own.is_some(), week.is_some());
            seasonal.is_proven = own.is_some_and(|Usual { is_proven, .. }| is_proven);
        }
        let is_weekend = day_place(point.slots()[0]) >= DAY_SLOTS;
        let flags = [seasonal.has_day, seasonal.knows_day, seasonal.knows_week, is_weekend];
        seasonal.source = flags.iter().fold(0, |bits, &flag| bits << 1 | u8::from(flag));
        for ((season, &period), effect) in
            self.periods.iter().zip(&model.periods).zip(&mut seasonal.effects[2..])
        {
            let usual = season.indices.at(CyclePoint::new(time, period, PERIOD_SLOTS), period_place);
            *effect = usual.map_or(0.0, |usual| usual.value);
            seasonal.value += season.weight.slope() * *effect;
        }
        seasonal
    }

    /// Updates each season with one event. `above_level` is the value less the key's level, and `spread` its usual
    /// distance from level and seasons.
    pub fn learn(
        &mut self,
        model: &ForecastModel,
        Moment { time, wall }: Moment,
        seasonal: &Seasonal,
        (above_level, is_calm, is_brief): (f64, bool, bool),
        (spread, pace): (f64, Pace),
    ) {
        let (reach, left) = (CLIP * spread, above_level - seasonal.value);
        let (mut rest, memory) = (above_level, LONG_MEMORY.events(pace));
        for ((season, &period), effect) in
            self.periods.iter_mut().zip(&model.periods).zip(&seasonal.effects[2..])
        {
            let part = season.weight.slope() * effect;
            let sample = SeasonalSample { value: left + part, is_calm, is_believed: true };
            season.indices.learn(CyclePoint::new(time, period, PERIOD_SLOTS), sample, reach, period_place);
            season.weigh(*effect, left + part, spread, memory);
            rest -= part;
        }
        // A burst that is over within one of their slots would only blur the day and the week.
        if is_brief {
            return;
        }
        let point = CyclePoint::new(wall, DAY, DAY_SLOTS);
        let by_day = self.days.weight.slope() * seasonal.effects[0];
        self.days.indices.learn(
            point,
            SeasonalSample { value: rest, is_calm, is_believed: true },
            reach,
            day_place,
        );
        // A day's first visit explains all of itself.
        let value = if seasonal.knows_day { rest - by_day } else { 0.0 };
        self.week.indices.learn(
            week_point(wall),
            SeasonalSample { value, is_calm, is_believed: is_calm },
            reach,
            week_place,
        );
        if seasonal.knows_day {
            self.days.weigh(seasonal.effects[0], rest, spread, memory);
        }
        if seasonal.knows_week {
            self.week.weigh(seasonal.effects[1], rest - by_day, spread, memory);
        }
    }

    /// Measures the day from a level that is `by` higher.
    pub fn lower(&mut self, by: f64) {
        self.days.indices.lower(by);
    }

    pub fn fits(&self, model: &ForecastModel) -> bool {
        self.days.fits()
            && self.week.fits()
            && self.periods.len() == model.periods.len()
            && self.periods.iter().all(Season::fits)
    }
}

fn week_point(wall: i64) -> CyclePoint {
    CyclePoint::new(wall, DAY, WEEK_SLOTS / 7)
}

/// A slot's index in the week. Slots are counted from Thursday, on which 1970 began.
fn week_place(slot: i64) -> usize {
    slot.rem_euclid(WEEK_SLOTS as i64) as usize
}

/// A slot's index in `days`: that of its half hour, on a working day or at the weekend.
fn day_place(slot: i64) -> usize {
    let in_week = slot.rem_euclid(7 * DAY_SLOTS as i64) as usize;
    let is_weekend = matches!(in_week / DAY_SLOTS, 2 | 3);
    in_week % DAY_SLOTS + if is_weekend { DAY_SLOTS } else { 0 }
}

fn period_place(slot: i64) -> usize {
    slot.rem_euclid(PERIOD_SLOTS as i64) as usize
}

impl<const SLOTS: usize> Season<SLOTS> {
    fn new(weight: f64) -> Self {
        Self { indices: Indices::new(), weight: Regression::presuming(weight, 1.0) }
    }

    fn fits(&self) -> bool {
        self.indices.fits() && self.weight.fits()
    }

    /// Updates the season's weight with what it `predicted` and what `came`.
    fn weigh(&mut self, predicted: f64, came: f64, spread: f64, memory: f64) {
        // No one event outweighs more than a few ordinary ones.
        let unit = spread.max(predicted.abs().max(came.abs()) / CLIP);
        self.weight.learn(predicted / unit, came / unit, memory);
    }
}
