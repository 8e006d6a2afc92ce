//! Follows one clean series: compares each value with its forecast, then learns from it.

use super::baseline::Baseline;
use super::bounds::rounding;
use super::change_point::ShiryaevRoberts;
use super::doubt::Doubt;
use super::envelope::Envelope;
use super::episodes::Episodes;
use super::excursion::Excursion;
use super::extremes::{Extremes, TRACKED};
use super::hourly::{Hourly, hour_of};
use super::jobs::{JobRun, Jobs};
use super::memory::{DAY, HOUR, Pace};
use super::ranks::Ranks;
use super::regression::Regression;
use super::residuals::Residual::*;
use super::residuals::Residuals;
use super::scale::{CLIP, NOISE_MEMORY, Scales};
use super::seasons::{Moment, Seasonal};
use super::settings::ForecastModel;
use super::shape::{Noise, NoiseShape};
use super::slow_means::SlowMeans;
use super::stillness::StillStretch;
use crate::stats::numeric::normal;
use crate::stored::current::forecast as stored;
use crate::stored::stored_as;

/// The number of this forecasting model, which is stored with what a key has learned. Raise it with any change
/// that alters what a stored number means.
const MODEL: u8 = 3;
/// A tracker starts from the median of this many values, so that a wild first value does no harm.
pub const SEEDS: usize = 9;
/// The events that a key needs before its residuals are good enough for excursions, extremes and ranks.
const ROUGH: u32 = 20;
/// The key is settled this many events after an excursion.
const SETTLING: u16 = 8;
/// The scales learn from this many events of an excursion. More would only widen the scales that it is measured in.
const OUTLIER_EVENTS: u16 = 4;
/// The cap on the AR(1) coefficient. It is below 1, so that every shock is expected to fade.
const HIGHEST_CORRELATION: f64 = 0.99;
/// The most scales that a key's smallest change may be. This is a floor on the scales, since a key that moves in whole
/// steps cannot be off by a small part of one.
const QUANTUM_SCALES: f64 = 16.0;
/// Scales have been outgrown if the innovations of some dozens of events average this many.
const OUTGROWN: f32 = 7.0;

/// The forecast of a series that moves: its baseline, and what its residuals are usually like.
#[derive(Clone, Debug)]
pub struct Tracker {
    /// The model that it last learned with, and from how many of its `events`. Under a new model it keeps what it
    /// knows, but is as careful as a young key.
    model: u8,
    age: u32,
    pub(super) events: u32,
    pub(super) baseline: Baseline,
    /// How much of one deviation carries over to the next: the coefficient of an AR(1) model.
    pub(super) autocorrelation: Regression,
    pub(super) scales: Scales,
    pub(super) hourly: Hourly,
    pub(super) change_point: ShiryaevRoberts,
    pub(super) slow: SlowMeans,
    /// The excursion in progress. It is boxed, since few keys are in one.
    excursion: Option<Box<Excursion>>,
    pub(super) since_excursion: u16,
    pub(super) extremes: Extremes,
    pub(super) envelope: Envelope,
    pub(super) episodes: Episodes,
    pub(super) jobs: Jobs,
    pub(super) shape: NoiseShape,
    pub(super) ranks: Ranks,
}

stored_as!(Tracker => stored::Tracker { model, age, events, baseline, autocorrelation, scales, hourly, change_point, slow, excursion, since_excursion, extremes, envelope, episodes, jobs, shape, ranks });

/// A value that has been cleaned, and its time.
#[derive(Clone, Copy)]
pub struct CleanPoint {
    pub value: f64,
    /// The share of its residual that is to be believed.
    pub precision: f64,
    pub moment: Option<Moment>,
    /// The key's usual milliseconds between events, or 0.
    pub step: f64,
    pub follows_gap: bool,
}

/// A point beside its forecast.
pub struct Comparison {
    pub point: CleanPoint,
    pub pace: Pace,
    pub seasonal: Seasonal,
    pub expected: f64,
    pub residuals: Residuals,
    pub scales: Residuals,
    /// A bound on the rounding error in a value. It is above 0, and no scale is below it.
    pub rounding: f64,
    pub hour: Option<usize>,
    /// Whether it is part of a job that runs on a schedule, and no worse than usual.
    pub is_job: bool,
    /// The innovation as it is ranked.
    pub score: f64,
    pub moves: Moves,
}

/// How far one event moved the baseline, by cause.
#[derive(Clone, Copy, Default)]
pub struct Moves {
    pub ignored_season: f64,
    pub undone_shift: f64,
    pub drift: f64,
    pub shift: f64,
}

impl Tracker {
    pub fn new(model: &ForecastModel, level: f64, scale: f64) -> Self {
        Self {
            model: MODEL,
            age: SEEDS as u32,
            events: SEEDS as u32,
            baseline: Baseline::new(model, level),
            autocorrelation: Regression::presuming(0.0, 1.0),
            scales: Scales::new(scale),
            hourly: Hourly::default(),
            change_point: ShiryaevRoberts::default(),
            slow: SlowMeans::default(),
            excursion: None,
            since_excursion: u16::MAX,
            extremes: Extremes::default(),
            envelope: Envelope::new(level),
            episodes: Episodes::default(),
            jobs: Jobs::default(),
            shape: NoiseShape::default(),
            ranks: Ranks::default(),
        }
    }

    /// Has a new tracker learn a `stretch` at its level all at once. It is left to later events to settle what has a
    /// short memory.
    pub fn stand_still(&mut self, model: &ForecastModel, stretch: StillStretch) {
        self.shape.stand_still(stretch.events, self.events, stretch.pace);
        self.events += stretch.events;
        self.age = self.events;
        self.baseline.stand_still(model, stretch);
        if self.baseline.is_in_first_day() {
            self.scales.stand_still(stretch.events);
        } else {
            self.take_in_seasons();
            self.scales.stand_still(stretch.events_within(stretch.millis - DAY));
        }
        self.hourly.stand_still(stretch);
        self.ranks.stand_still(self.events.saturating_sub(ROUGH));
    }

    #[inline]
    pub(super) fn excursion(&self) -> Option<&Excursion> {
        self.excursion.as_deref()
    }

    /// How large the key's values are.
    pub fn size(&self) -> f64 {
        self.baseline.level().abs() + self.scales.of(FromLevel) + self.shape.quantum
    }

    /// Makes a key that has always been 0 as if it had always been `value`.
    pub fn raise_flat_line(&mut self, value: f64) {
        self.baseline.raise_flat_line(value);
        self.envelope = Envelope::new(value);
    }

    /// Compares `point` with its forecast, and updates the short-term state, such as the excursion. What the key knows
    /// of its past changes only in `learn`.
    pub fn compare(
        &mut self,
        model: &ForecastModel,
        mut point: CleanPoint,
        doubt: Option<&Doubt>,
    ) -> Comparison {
        if self.model != MODEL {
            (self.model, self.age) = (MODEL, 0);
            self.jobs.name_periods(&model.schedules);
        }
        let pace = Pace { step: point.step, age: self.age };
        let seasonal = self.baseline.seasonal(model, point.moment);
        if let Some(doubt) = doubt {
            let change = point.value - self.baseline.at(&seasonal);
            point.value -= change - doubt.believed(change);
        }
        let rounding = rounding(self.baseline.level());
        let quantum = self.shape.quantum_with(self.baseline.step_to(point.value, rounding));
        let scales = self.scales.at_least(rounding.max(quantum / QUANTUM_SCALES));
        if point.precision < 1.0 {
            point.value += (1.0 - point.precision) * (self.baseline.at(&seasonal) - point.value);
        }
        let moves = Moves {
            ignored_season: self.baseline.doubt_season(&seasonal, point.value, &scales, point.follows_gap),
            undone_shift: self.baseline.undo_shift(&seasonal, point.value, &scales),
            ..Moves::default()
        };
        let correlation =
            if point.follows_gap { 0.0 } else { self.autocorrelation.slope().min(HIGHEST_CORRELATION) };
        let carried = correlation * self.baseline.last_deviation();
        let residuals = self.residuals(model, &seasonal, (point, pace), carried, &scales);

        let hour = point.moment.map(hour_of);
        let factor = self.hourly.factor(hour);
        if let Some(moment) = point.moment {
            // A run that a season explains is no excursion, but the value still jumps.
            let jumps = residuals[Difference].abs()
                > 2.0 * CLIP * scales[Difference].min(2.0 * scales[Innovation])
                || self.baseline.since_shift() == Some(0);
            let is_hidden = self.excursion.is_some() || jumps || point.follows_gap;
            self.jobs.advance(seconds(moment.wall), seconds(pace.step as i64), is_hidden);
        }
        let job = self.excursion().and_then(|one| self.jobs.usual_peak(as_run(one, pace)?));
        // A few counts in a row of 1 among zeros are no shift.
        let unit = (factor * scales[Deviation]).max(quantum / 3.0);
        let innovation_scale = if point.follows_gap { 1.0 } else { scales[Innovation] / scales[Deviation] };
        let deviation = if job.is_some() { 0.0 } else { residuals[Deviation] };
        self.change_point.observe(deviation / unit, correlation, innovation_scale);
        self.slow.follow(deviation, factor * scales[Deviation], pace);

        let reach = CLIP * scales[Deviation];
        let predicted = match job.or(self.jobs.overdue().map(|overdue| overdue.peak.into())) {
            Some(peak) => peak,
            // An indicator's last value is mostly of the same range of samples.
            None if doubt.is_some() => 0.0,
            // The forecast does not follow a fault.
            None if self.excursion.is_some() => carried.max(-reach).min(reach),
            None => carried,
        };
        let quantum = self.shape.quantum;
        let score = (residuals[Innovation] + quantum * dither(self.events))
            / (factor * scales[Innovation] + quantum / 4.0);
        let seen = Comparison {
            point,
            pace,
            seasonal,
            expected: self.baseline.at(&seasonal) + predicted,
            residuals,
            scales,
            rounding,
            hour,
            is_job: job.is_some(),
            score: score.clamp(-1e9, 1e9),
            moves,
        };
        self.shape.follow(&self.noise_of(&seen), pace);
        seen
    }

    /// The z-value of the innovation's rank among the key's own, or that of the odds of a sudden shift if it is larger.
    /// No one innovation shows that a shift lasts.
    pub fn z(&self, seen: &Comparison) -> f64 {
        // Until a key has moved, its scores all tie at 0.
        let is_tie = seen.score == 0.0 && self.shape.quantum == 0.0;
        let ranked = if seen.is_job || is_tie { 0.0 } else { self.ranks.z(seen.score) };
        // A baseline that is slowly going wrong has such odds too.
        let is_sudden = self.excursion().is_some_and(|excursion| excursion.is_sudden());
        let lasting = self.change_point.p_value().filter(|_| is_sudden).map_or(0.0, normal::two_sided_z);
        if lasting > ranked.abs() { lasting.copysign(seen.residuals[Deviation]) } else { ranked }
    }

    /// Computes the point's residuals, and begins, extends or ends the excursion.
    fn residuals(
        &mut self,
        model: &ForecastModel,
        seasonal: &Seasonal,
        (point, pace): (CleanPoint, Pace),
        carried: f64,
        scales: &Residuals,
    ) -> Residuals {
        let mut residuals = self.baseline.residuals(seasonal, point.value, carried);
        let was_away = self.excursion.is_some();
        if let Some(ended) = self.excursion.take_if(|excursion| excursion.is_ended_by(&residuals, scales)) {
            self.remember(model, &ended, pace);
            self.baseline.forget_recent();
            self.change_point.forget();
        }
        let deviation = residuals[Deviation];
        for sudden in [Difference, Innovation] {
            if point.follows_gap {
                // The last values are too old to go by.
                residuals[sudden] = deviation * (scales[sudden] / scales[Deviation]).min(1.0);
            } else if was_away && residuals[sudden].abs() > deviation.abs() {
                // A step back towards the baseline is no surprise.
                residuals[sudden] = deviation;
            }
        }
        if self.excursion.is_none() && self.events >= ROUGH {
            self.excursion =
                Excursion::begun_by(&residuals, scales, point.moment.map(|moment| moment.wall)).map(Box::new);
        }
        if let Some(excursion) = &mut self.excursion {
            excursion.extend(&residuals);
        }
        residuals
    }

    /// Learns from a point that has been compared. Returns all the ways in which it has moved the baseline.
    pub fn learn(&mut self, model: &ForecastModel, seen: &Comparison) -> Moves {
        let Comparison { point, pace, ref seasonal, ref residuals, ref scales, mut moves, .. } = *seen;
        let away = self.excursion().map_or(0, |excursion| excursion.events);
        self.events = self.events.checked_add(1).unwrap_or(1 << 31);
        self.age = self.age.saturating_add(1);
        if !seen.is_job {
            self.learn_noise(seen, away);
        }
        if away == 0 {
            if self.since_excursion > 0 && !point.follows_gap {
                let [last, now] = [self.baseline.last_deviation(), residuals[Deviation]]
                    .map(|one| (one / scales[Deviation]).clamp(-CLIP, CLIP));
                self.autocorrelation.learn(last, now, NOISE_MEMORY.events(pace));
            }
            moves.drift = self.baseline.learn_level(residuals, scales, self.events, pace);
        }
        self.since_excursion = if away > 0 { 0 } else { self.since_excursion.saturating_add(1) };
        self.baseline.follow(seasonal, point.value, residuals, pace);
        self.learn_seasons(model, seen, away);
        if let Some(lasting) = self.excursion.take_if(|excursion| excursion.is_level_shift(pace)) {
            self.remember(model, &lasting, pace);
            moves.shift = self.baseline.accept_shift(lasting.events);
            (self.change_point, self.slow) = Default::default();
            if lasting.is_sudden() {
                self.envelope.admit(point.value, lasting.peak);
            }
            if lasting.roughness > CLIP * scales[Difference] {
                self.scales.relearn(lasting.roughness / 2.0);
            }
        }
        if point.moment.is_some() && self.baseline.ends_first_day(pace.step) {
            self.take_in_seasons();
        }
        moves
    }

    fn learn_seasons(&mut self, model: &ForecastModel, seen: &Comparison, away: u16) {
        let Comparison { point, pace, ref seasonal, ref scales, .. } = *seen;
        let is_calm = self.excursion().is_none_or(|excursion| self.may_be_season(excursion));
        let burst = if is_calm { self.baseline.since_shift() } else { Some(away.into()) };
        let is_brief = burst.is_some_and(|events| pace.time_of(events) < HOUR / 2.0);
        // An excursion of nearly a day is not learned. The seasons would see it twice and take it for a season, and it
        // would be accepted as a shift too.
        let is_long = pace.time_of(away.saturating_sub(1)) >= 0.9 * DAY;
        if let Some(moment) = point.moment.filter(|_| !is_long) {
            let spread = scales[Remainder].max(scales[Deviation]).min(2.0 * scales[Deviation]);
            self.baseline.learn_seasons(
                model,
                moment,
                seasonal,
                (point.value, is_calm, is_brief),
                (spread, pace),
            );
        }
    }

    /// Whether the excursion may be the daily season. On its first day a key cannot tell a gradual one from that.
    fn may_be_season(&self, excursion: &Excursion) -> bool {
        excursion.began.is_some() && self.baseline.is_in_first_day() && !excursion.is_sudden()
    }

    /// When an excursion began, in seconds. Without timestamps, the events are the clock.
    pub fn start_of(&self, excursion: &Excursion, pace: Pace) -> u32 {
        seconds(excursion.began.unwrap_or_else(|| pace.time_of(self.events) as i64))
    }

    /// Keeps an excursion that has ended, as a job's run or as an episode.
    fn remember(&mut self, model: &ForecastModel, excursion: &Excursion, pace: Pace) {
        if self.may_be_season(excursion) {
            return;
        }
        let Some(run) = as_run(excursion, pace) else {
            return self.episodes.learn(excursion, self.start_of(excursion, pace));
        };
        if let Some(earlier_runs) = self.jobs.learn(run, &mut self.episodes, &model.schedules) {
            self.extremes.forget_job(excursion.peak, earlier_runs);
        }
    }

    fn learn_noise(&mut self, seen: &Comparison, away: u16) {
        let Comparison { pace, ref residuals, ref scales, .. } = *seen;
        if away <= OUTLIER_EVENTS {
            let floor = seen.rounding.max(self.shape.quantum / QUANTUM_SCALES);
            self.scales.learn(residuals, floor, self.hourly.factor(seen.hour), pace);
            if let Some(hour) = seen.hour {
                self.hourly.learn(hour, residuals[Innovation] / scales[Innovation]);
            }
        }
        self.shape.learn(&self.noise_of(seen), self.events, pace);
        // A key that was still and has begun to move has next to no scale to grow from.
        if away <= 1 && self.shape.volatility[1] > OUTGROWN {
            self.scales.relearn(0.0);
        }
        self.envelope.learn(seen.point.value, pace);
        if self.events > ROUGH {
            self.extremes.learn(self.tracked(residuals), away == 0 && self.since_excursion >= SETTLING, pace);
            if away <= 1 {
                self.ranks.learn(seen.score);
            }
        }
    }

    /// The quantities whose extremes are kept, in the order of `Tracked`.
    pub fn tracked(&self, residuals: &Residuals) -> [f64; TRACKED] {
        let SlowMeans { mean, winsorised } = self.slow;
        [residuals[Innovation], residuals[Deviation], residuals[Remainder], mean, winsorised.into()]
    }

    /// Adjusts the noise estimates as the first day ends. What was drift on the first day is season from now on, so the
    /// residuals are smaller.
    fn take_in_seasons(&mut self) {
        self.scales.take_in_seasons();
        self.extremes.take_in_seasons();
        self.autocorrelation = Regression::presuming(self.autocorrelation.slope(), 5.0);
    }

    fn noise_of(&self, seen: &Comparison) -> Noise {
        let scale = self.hourly.factor(seen.hour) * seen.scales[Innovation];
        Noise {
            difference: self.baseline.step_to(seen.point.value, seen.rounding),
            is_above_level: seen.residuals[FromLevel] > 0.0,
            innovation: if seen.is_job { 1.0 } else { seen.residuals[Innovation] / scale },
            in_excursion: self.excursion().map_or(0, |excursion| excursion.events),
        }
    }

    pub fn fits(&self, model: &ForecastModel) -> bool {
        self.model <= MODEL
            && self.events > 0
            && self.baseline.fits(model)
            && self.autocorrelation.fits()
            && self.scales.fits()
            && self.hourly.fits()
            && self.change_point.fits()
            && self.slow.fits()
            && self.excursion().is_none_or(|excursion| excursion.fits())
            && self.extremes.fits()
            && self.envelope.fits()
            && self.episodes.fits()
            && self.jobs.fits()
            && self.shape.fits()
            && self.ranks.fits()
    }
}

fn as_run(excursion: &Excursion, pace: Pace) -> Option<JobRun<'_>> {
    excursion.began.map(|wall| JobRun { excursion, began: seconds(wall), step: seconds(pace.step as i64) })
}

/// Milliseconds as seconds, modulo 2^32.
fn seconds(millis: i64) -> u32 {
    millis.div_euclid(1000) as u32
}

/// Uniform from -0.5 to 0.5, and the same on every host. It breaks the ties of a key that moves in whole steps.
fn dither(event: u32) -> f64 {
    let mixed = event.wrapping_mul(0x9e37_79b9);
    let mixed = (mixed ^ mixed >> 16).wrapping_mul(0x85eb_ca6b);
    f64::from((mixed ^ mixed >> 13).wrapping_mul(0xc2b2_ae35)) / 4_294_967_296.0 - 0.5
}
