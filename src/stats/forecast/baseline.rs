//! Where a key usually is at a given time: level, trend and seasons.

use super::blend::Blend;
use super::noise::Next;
use super::profile::{Phase, Profile, Usual};
use super::settings::ForecastModel;
use super::weekend::FirstWeekend;
use crate::stored::current::forecast as stored;
use crate::stored::stored_as;

pub const DAY: i64 = 86_400_000;
/// The day and the week share a half-hour grid, so that their difference shows the weekday alone.
const DAY_SLOTS: usize = 48;
const WEEK_SLOTS: usize = 7 * DAY_SLOTS;
/// Five minutes, for scheduled jobs and other sharp edges.
const DETAIL_SLOTS: usize = 288;
const OTHER_SLOTS: usize = 60;
/// The day, its detail, the week, and two other periods.
const SEASONS: usize = 5;
const DETAIL: usize = 1;
const WEEK: usize = 2;
const FIRST_WEIGHTS: [f64; SEASONS] = [1.0, 0.5, 0.5, 1.0, 1.0];
/// The level follows about this many days, so that it leaves the seasons to their profiles,
const LEVEL_DAYS: f64 = 3.0;
/// and no fewer events than this.
const LEVEL_EVENTS: f64 = 200.0;
/// A deviation of more than this many spreads moves the baseline no further than one of just this many.
const REACH: f64 = 4.0;
/// Any day may differ from the usual by this share of the daily range.
const SEASON_DOUBT: f64 = 0.005;
/// Noise alone puts this many spreads into a young slot.
const CHANCE_SPREADS: f64 = 2.5;
const TREND_GAIN: f64 = 0.25;
const TREND_DAMPING: f64 = 0.1;

#[derive(Clone, Debug)]
pub struct Baseline {
    level: f64,
    /// The level's rise an event.
    trend: f64,
    events: u32,
    /// Until a day has passed there is no level to measure the profiles from.
    first_day: Option<FirstDay>,
    day: Profile,
    daily_range: f64,
    detail: Profile,
    week: Profile,
    others: Vec<Profile>,
    /// How far each season is believed. One that the key lacks gets no weight.
    seasons: Blend<SEASONS>,
    first_weekend: FirstWeekend,
}

stored_as!(Baseline => stored::Baseline { level, trend, events, first_day, day, daily_range, detail, week, others, seasons, first_weekend });

#[derive(Clone, Copy, Debug)]
struct FirstDay {
    origin: f64,
    elapsed: f64,
}

stored_as!(FirstDay => stored::FirstDay { origin, elapsed });

/// The baseline at one time.
#[derive(Clone, Copy, Default)]
pub struct Outlook {
    pub value: f64,
    /// How far off it may be, for want of having seen this time of the day or week often enough.
    pub doubt: f64,
    /// Whether this part of the day or week is new to the key.
    pub unfamiliar: bool,
    /// What each season adds to those before it.
    seasons: [f64; SEASONS],
    /// The time and the wall clock.
    times: Option<(i64, i64)>,
}

impl Outlook {
    /// The place in a daily profile of this many slots.
    pub fn time_of_day(&self, slots: usize) -> Option<Phase> {
        self.times.map(|(_, wall)| Phase::new(wall, DAY, slots))
    }
}

impl Baseline {
    pub fn new(model: &ForecastModel) -> Self {
        Self {
            level: 0.0,
            trend: 0.0,
            events: 0,
            first_day: Some(FirstDay { origin: 0.0, elapsed: 0.0 }),
            daily_range: 0.0,
            day: Profile::new(DAY_SLOTS),
            detail: Profile::new(DETAIL_SLOTS),
            week: Profile::new(WEEK_SLOTS),
            others: vec![Profile::new(OTHER_SLOTS); model.periods.len()],
            seasons: Blend::new(FIRST_WEIGHTS),
            first_weekend: FirstWeekend::Ahead,
        }
    }

    pub fn start_at(&mut self, value: f64) {
        (self.level, self.first_day) = (value, Some(FirstDay { origin: value, elapsed: 0.0 }));
    }

    pub fn at(&self, model: &ForecastModel, time: Option<i64>, spread: f64) -> Outlook {
        let Some(time) = time else { return Outlook { value: self.level, ..Outlook::default() } };
        let wall = model.wall_clock(time);
        let [day, detail, week] = phases(wall);
        let mut usual = [None; SEASONS];
        if self.first_day.is_none() {
            usual[..3].copy_from_slice(&[self.day.at(day), self.detail.at(detail), self.week.at(week)]);
        }
        for ((usual, profile), &period) in usual[3..].iter_mut().zip(&self.others).zip(&model.periods) {
            *usual = profile.at(Phase::new(time, period, OTHER_SLOTS));
        }
        let (daily, daily_rise) = usual[0].map_or((0.0, 0.0), |usual| (usual.value, usual.rise));
        let (mut seasons, mut doubt) = ([0.0; SEASONS], 0.0);
        let beyond_chance = |effect: f64| (effect.abs() - CHANCE_SPREADS * spread).max(0.0);
        // The week's weight is slow to rise, and until it has, the forecast falls short of every weekend.
        let unbelieved = 1.0 - self.seasons.weights[WEEK];
        for (season, usual) in usual.into_iter().enumerate() {
            let Some(Usual { value, visits, rise }) = usual else { continue };
            let (effect, edge) = match season {
                DETAIL => (value - daily, 0.0),
                WEEK => (value - daily, rise - daily_rise),
                _ => (value, rise),
            };
            seasons[season] = effect;
            // A weekend's edge and a job's start may always lie a little off the grid.
            let visits = f64::from(visits);
            doubt += match season {
                0 => beyond_chance(edge) / visits,
                WEEK => beyond_chance(edge) + beyond_chance(effect) * (1.0 / visits + unbelieved),
                _ => beyond_chance(edge) / visits + beyond_chance(effect) / visits.min(4.0),
            };
        }
        let range = self.seasons.weights[0] * (self.daily_range - REACH * spread).max(0.0);
        doubt += self.first_weekend.doubt(wall, range).max(SEASON_DOUBT * range);
        let value = self.level + self.seasons.predict(&seasons);
        Outlook { value, doubt, unfamiliar: usual[0].is_none(), seasons, times: Some((time, wall)) }
    }

    /// Lets the profiles see `value`. They resist anomalies themselves, and learn those that recur.
    pub fn learn_seasons(&mut self, model: &ForecastModel, outlook: &Outlook, value: f64, spread: f64) {
        let Some((time, wall)) = outlook.times else { return };
        let reach = REACH * spread;
        let parts: [f64; SEASONS] = std::array::from_fn(|i| self.seasons.weights[i] * outlook.seasons[i]);
        let rest = value - self.first_day.map_or(self.level, |first| first.origin) - parts[3] - parts[4];
        let [day, detail, week] = phases(wall);
        self.day.learn(day, rest, 0.0, reach);
        self.detail.learn(detail, rest, outlook.seasons[0], reach);
        self.week.learn(week, rest, outlook.seasons[0], reach);
        for ((profile, &period), part) in self.others.iter_mut().zip(&model.periods).zip(&parts[3..]) {
            profile.learn(Phase::new(time, period, OTHER_SLOTS), value - outlook.value + part, 0.0, reach);
        }
        self.first_weekend.follow(wall, value - outlook.value, self.first_day.is_none());
    }

    /// Moves the level, the trend and the seasons' weights.
    pub fn learn_level(&mut self, outlook: &Outlook, value: f64, next: &Next, elapsed: Option<f64>) {
        let Next { centre, spread, .. } = *next;
        self.events = self.events.checked_add(1).unwrap_or(1 << 31);
        let deviation = value - outlook.value;
        if outlook.seasons != [0.0; SEASONS] {
            let largest = outlook.seasons[1..].iter().fold(deviation.abs(), |most, s| s.abs().max(most));
            let unit = spread.max(largest / REACH);
            self.seasons.learn(&outlook.seasons, value - self.level - centre, unit, &FIRST_WEIGHTS, 0.0);
        }
        let steady =
            elapsed.map_or(1.0, |elapsed| elapsed / (LEVEL_DAYS * DAY as f64)).min(1.0 / LEVEL_EVENTS);
        let gain = steady.max(1.0 / f64::from(self.events));
        let error = deviation.clamp(centre - REACH * spread, centre + REACH * spread);
        self.trend += steady * (TREND_GAIN * steady * error - TREND_DAMPING * self.trend);
        self.shift(gain * error + self.trend);
        if self.first_day.is_none() && self.events.is_multiple_of(DAY_SLOTS as u32) {
            self.daily_range = self.day.range();
        }
    }

    /// Counts the time, and brings in the seasons once a day has been watched.
    pub fn ends_first_day(&mut self, elapsed: Option<f64>) -> bool {
        let Some(first) = &mut self.first_day else { return false };
        first.elapsed += elapsed.unwrap_or(0.0);
        if first.elapsed < DAY as f64 {
            return false;
        }
        for profile in [&mut self.day, &mut self.detail, &mut self.week] {
            profile.lower(self.level - first.origin);
        }
        (self.first_day, self.daily_range) = (None, self.day.range());
        true
    }

    pub fn shift(&mut self, by: f64) {
        self.level = (self.level + by).clamp(-super::VALUE_LIMIT, super::VALUE_LIMIT);
    }

    pub fn fits(&self, model: &ForecastModel) -> bool {
        super::bounded(&[self.level, self.trend, self.daily_range])
            && self.first_day.is_none_or(|first| super::bounded(&[first.origin, first.elapsed]))
            && self.day.fits(DAY_SLOTS)
            && self.detail.fits(DETAIL_SLOTS)
            && self.week.fits(WEEK_SLOTS)
            && self.others.len() == model.periods.len()
            && self.others.iter().all(|profile| profile.fits(OTHER_SLOTS))
            && self.seasons.fits()
            && self.first_weekend.fits()
    }
}

/// The places in the profiles of the day, its detail and the week.
fn phases(wall: i64) -> [Phase; 3] {
    let half_hour = Phase::new(wall, DAY, DAY_SLOTS);
    [half_hour, Phase::new(wall, DAY, DETAIL_SLOTS).floor(), half_hour]
}
