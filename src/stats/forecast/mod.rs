//! Compares a raw measurement with a forecast from its key's past alone.
//!
//! The series' clock and the `counter` clean the input. The `tracker` compares what is left with the `baseline` and
//! the key's `jobs`, and keeps what its `residuals` are usually like: their `scale`, `shape` and `extremes`. From
//! those come a z-value, by its `ranks`, and the `features` that the classifier turns into a Clfdr.
//!
//! A series has no tracker until it first moves, and `stillness` stands in for one. Nothing here depends on what was
//! decided, so alpha cannot change what a key learns. A key's state has a bounded size.

mod band;
mod baseline;
mod bounds;
mod change_point;
mod counter;
mod departure;
mod displacement;
mod doubt;
mod envelope;
mod episodes;
mod excursion;
mod extremes;
mod features;
mod hourly;
mod indices;
mod jobs;
mod kind;
mod memory;
mod min_change;
mod peaks;
mod ranks;
mod regression;
mod residuals;
mod scale;
mod schedule;
mod seasons;
mod settings;
mod shape;
mod slow_means;
mod stillness;
#[cfg(test)]
mod tests;
mod tracker;

use super::numeric::prefetch::prefetch;
use super::verdict::{Basis, Rate};
use crate::stored::current::forecast as stored;
use crate::stored::{Stored, stored_as};
use crate::time::{Arrival, SeriesClock, TIME_LIMIT, Timing};
pub use band::Band;
use bounds::{VALUE_LIMIT, bounded};
use counter::Counter;
pub use displacement::{Displacement, Motion};
pub use doubt::Doubt;
pub use features::{FEATURES, Features};
pub use kind::{Behaviour, SeriesKind, ValueKind};
pub use min_change::MinChange;
use seasons::Moment;
pub use settings::{ForecastModel, MetricSettings};
use stillness::Stillness;
use tracker::{CleanPoint, SEEDS, Tracker};

/// A key is tested once it has learned from this many events.
const WARMUP: u32 = 150;
/// A value this many times the key's size, such as an unsigned -1, teaches nothing unless it stays for a few events.
const WILD: f64 = 1e6;
const WILD_EVENTS: u8 = 3;

/// What is wanted of an event besides its forecast. None of it bears on what the key learns.
pub enum WantedScores<'a> {
    /// Its z-value, and its features if it stands out at all.
    All(&'a mut Option<Features>),
    Z,
    None,
}

/// What the forecast makes of one value.
#[derive(Clone, Copy, Default)]
pub struct Assessment {
    pub expected: Option<f64>,
    /// The rate, for a total or an amount.
    pub rate: Option<Rate>,
    /// These two are absent while the key is learning. The band is in the terms of `expected`.
    pub band: Option<Band>,
    pub surprise: Option<Surprise>,
}

/// How an event stands to its forecast. All 0 for one that holds no evidence, such as a copy.
#[derive(Clone, Copy, Default)]
pub struct Surprise {
    /// Standard normal on an ordinary stretch, and positive above the forecast.
    pub z: f64,
    /// The value, or for a counter its rate a second.
    pub tested: f64,
    /// `tested` less its forecast.
    pub change: f64,
    /// The usual size of its distance from the baseline.
    pub scale: f64,
    /// Positive if the key is above where it should be.
    pub direction: f64,
    /// Why it has no features, if it has none. That is known only where they were asked for.
    pub unclassified: Option<Basis>,
    /// Why the change is too small to count, if it is: under `metric.min_change`, or within the value's doubt.
    pub negligible: Option<Basis>,
    /// The Clfdr of its size alone, for an indicator's value or one far past its key's record. Only an event
    /// that stands out has one.
    pub departure: Option<f64>,
    /// What an open incident needs to follow the key. Absent for an event that teaches nothing.
    pub motion: Option<Motion>,
}

/// All that is known of one raw series, by which its next value is forecast.
#[derive(Clone, Debug)]
pub struct Forecast {
    kind: SeriesKind,
    clock: SeriesClock,
    counter: Counter,
    last_value: f64,
    wild_run: u8,
    /// Whether the last point had a new start time.
    has_restarted: bool,
    stage: ForecastPhase,
}

stored_as!(Forecast => stored::Forecast { kind, clock, counter, last_value, wild_run, has_restarted, stage });

/// How much of a forecast a series has: its first values, a constant level, or a tracker.
#[derive(Clone, Debug)]
enum ForecastPhase {
    /// The first few values.
    Seeding(Vec<f64>),
    Still(Stillness),
    Tracking(Box<Tracker>),
}

impl Stored for ForecastPhase {
    type Form = stored::Stage;

    fn store(&self) -> Self::Form {
        match self {
            Self::Seeding(values) => stored::Stage::Seeding(values.clone()),
            Self::Still(still) => stored::Stage::Still(still.store()),
            Self::Tracking(tracker) => stored::Stage::Tracking(tracker.store()),
        }
    }

    fn load(form: Self::Form) -> Self {
        match form {
            stored::Stage::Seeding(values) => Self::Seeding(values),
            stored::Stage::Still(still) => Self::Still(Stillness::load(still)),
            stored::Stage::Tracking(tracker) => Self::Tracking(Box::load(tracker)),
        }
    }
}

impl Forecast {
    pub fn new(kind: SeriesKind) -> Self {
        let stage = ForecastPhase::Seeding(Vec::new());
        Self {
            kind,
            clock: SeriesClock::default(),
            counter: Counter::default(),
            last_value: 0.0,
            wild_run: 0,
            has_restarted: false,
            stage,
        }
    }

    pub fn kind(&self) -> SeriesKind {
        self.kind
    }

    /// The forecast of the same key, read as another `kind`. It starts afresh, unless it is a total that has never
    /// moved.
    pub fn into_kind(mut self, kind: SeriesKind) -> Self {
        let is_gauge_now = (self.kind, kind) == (SeriesKind::Counter, SeriesKind::Gauge);
        match &mut self.stage {
            ForecastPhase::Still(still) if is_gauge_now && still.level == 0.0 => {
                still.level = self.last_value
            }
            ForecastPhase::Tracking(tracker) if is_gauge_now && tracker.size() == 0.0 => {
                tracker.raise_flat_line(self.last_value)
            }
            _ => return Self::new(kind),
        }
        Self { kind, counter: Counter::default(), ..self }
    }

    #[inline]
    pub fn prefetch_tracker(&self) {
        if let ForecastPhase::Tracking(tracker) = &self.stage {
            prefetch(&**tracker);
        }
    }

    pub fn has_tracker(&self) -> bool {
        matches!(self.stage, ForecastPhase::Tracking(_))
    }

    /// Whether it is still, in such a way that a value other than the last would move it. That is not so of a total
    /// that rises at one exact rate.
    pub fn moves_with_any_change(&self) -> bool {
        matches!(self.stage, ForecastPhase::Still(still) if self.kind == SeriesKind::Gauge || still.level == 0.0)
    }

    pub fn last_value(&self) -> f64 {
        self.last_value
    }

    /// Compares a value with its forecast, and learns from it.
    pub fn observe(
        &mut self,
        model: &ForecastModel,
        value: f64,
        timing: Timing,
        findings: WantedScores<'_>,
    ) -> Assessment {
        self.observe_with(model, (value, None), timing, findings)
    }

    /// As `observe`, for a value that may have a doubt. The doubt counts only if the key is a gauge.
    pub fn observe_with(
        &mut self,
        model: &ForecastModel,
        (value, doubt): (f64, Option<&Doubt>),
        timing: Timing,
        findings: WantedScores<'_>,
    ) -> Assessment {
        let time = timing.time.map(|time| time.clamp(-TIME_LIMIT, TIME_LIMIT));
        let is_restart = timing.is_restart(self.clock.latest(), &mut self.has_restarted);
        let arrival = self.clock.advance(time, timing.seen);
        let mut point = CleanPoint {
            value: value.clamp(-VALUE_LIMIT, VALUE_LIMIT),
            precision: 1.0,
            moment: time.map(|time| Moment { time, wall: model.wall_clock(time) }),
            step: if time.is_some() { self.clock.step() } else { 0.0 },
            follows_gap: matches!(arrival, Arrival::AfterGap | Arrival::Leap),
        };
        let is_copy = arrival == Arrival::Echo && point.value == self.last_value;
        let is_in_order = !matches!(arrival, Arrival::Delayed | Arrival::Leap | Arrival::Stale);
        if is_in_order {
            self.last_value = point.value;
        }
        let interval = match self.kind {
            SeriesKind::Counter if is_restart => self.counter.advance(value, time, Arrival::AfterGap),
            SeriesKind::Counter => self.counter.advance(value, time, arrival),
            _ if is_copy => return self.no_evidence(Some(value)),
            _ if arrival == Arrival::Stale => None,
            SeriesKind::Delta => self.counter.add(point.value, time, timing.start, arrival),
            SeriesKind::Gauge => return self.read(model, (point, doubt), is_in_order, findings),
        };
        let Some(interval) = interval else { return self.no_evidence(None) };
        (point.value, point.precision) = (interval.rate, interval.precision);
        let reading = self.read(model, (point, None), is_in_order, findings);
        let least = if self.kind == SeriesKind::Counter { 0.0 } else { f64::MIN };
        let amount = |rate: f64| (interval.from + rate.max(least) * interval.seconds).min(f64::MAX);
        Assessment {
            expected: reading.expected.map(amount),
            rate: Some(Rate { per_second: interval.rate, interval: interval.seconds }),
            band: reading.band.map(|band| Band { lower: amount(band.lower), upper: amount(band.upper) }),
            ..reading
        }
    }

    pub fn clock(&self) -> &SeriesClock {
        &self.clock
    }

    /// Whether an event that has been observed came too late to teach anything.
    pub fn is_behind(&self, timestamp: Option<i64>) -> bool {
        timestamp.is_some_and(|time| self.clock.is_past(time))
    }

    /// Whether state read from storage has the shape that `model` needs, so that using it cannot panic.
    pub fn fits(&self, model: &ForecastModel) -> bool {
        self.clock.fits()
            && self.counter.fits()
            && match &self.stage {
                ForecastPhase::Seeding(values) => values.len() < SEEDS && bounded(values),
                ForecastPhase::Still(still) => still.fits(),
                ForecastPhase::Tracking(tracker) => tracker.fits(model),
            }
    }

    /// Whether the warm-up is over.
    pub fn is_ready(&self) -> bool {
        match &self.stage {
            ForecastPhase::Seeding(_) => false,
            ForecastPhase::Still(still) => still.events >= WARMUP,
            ForecastPhase::Tracking(tracker) => tracker.events >= WARMUP,
        }
    }

    fn no_evidence(&self, expected: Option<f64>) -> Assessment {
        let surprise = Surprise { unclassified: Some(Basis::NoEvidence), ..Surprise::default() };
        Assessment { expected, surprise: self.is_ready().then_some(surprise), ..Assessment::default() }
    }

    /// Assesses a clean point in the present phase, and moves on to the next phase when that is due.
    fn read(
        &mut self,
        model: &ForecastModel,
        (point, doubt): (CleanPoint, Option<&Doubt>),
        is_in_order: bool,
        findings: WantedScores<'_>,
    ) -> Assessment {
        let tracker = match &mut self.stage {
            ForecastPhase::Tracking(tracker) => &mut **tracker,
            ForecastPhase::Still(still) if point.value == still.level && doubt.is_none() => {
                return still.observe(model, &point, is_in_order);
            }
            ForecastPhase::Still(still) if !is_in_order => {
                return judge_only(model, &mut still.into_tracker(model, &point), (point, doubt), findings);
            }
            ForecastPhase::Still(still) => {
                self.stage = ForecastPhase::Tracking(still.into_tracker(model, &point));
                return self.read(model, (point, doubt), is_in_order, findings);
            }
            ForecastPhase::Seeding(values) => {
                let expected = values.last().copied();
                values.extend(is_in_order.then_some(point.value));
                if values.len() == SEEDS {
                    let level = median(values);
                    values.iter_mut().for_each(|value| *value = (*value - level).abs());
                    // An indicator is one of few, and its doubts count even while it is still.
                    self.stage = if doubt.is_none() && values.iter().all(|&distance| distance == 0.0) {
                        ForecastPhase::Still(Stillness::new(level))
                    } else {
                        ForecastPhase::Tracking(Box::new(Tracker::new(model, level, median(values))))
                    };
                }
                return Assessment { expected, ..Assessment::default() };
            }
        };
        let is_wild = point.value.abs() > WILD * tracker.size() && tracker.size() > 0.0;
        self.wild_run = if is_wild { self.wild_run.saturating_add(1) } else { 0 };
        if !is_in_order || (1..=WILD_EVENTS).contains(&self.wild_run) {
            return judge_only(model, &mut tracker.clone(), (point, doubt), findings);
        }
        judge(model, tracker, (point, doubt), findings)
    }
}

/// Judges a point that must teach nothing, with a `copy` of the key's tracker.
#[cold]
fn judge_only(
    model: &ForecastModel,
    copy: &mut Tracker,
    point: (CleanPoint, Option<&Doubt>),
    findings: WantedScores<'_>,
) -> Assessment {
    let reading = judge(model, copy, point, findings);
    Assessment { surprise: reading.surprise.map(|one| Surprise { motion: None, ..one }), ..reading }
}

/// Compares a point with the tracker's forecast, scores it, and has the tracker learn from it.
fn judge(
    model: &ForecastModel,
    tracker: &mut Tracker,
    (point, doubt): (CleanPoint, Option<&Doubt>),
    findings: WantedScores<'_>,
) -> Assessment {
    let seen = tracker.compare(model, point, doubt);
    let band = (tracker.events >= WARMUP && !matches!(findings, WantedScores::None))
        .then(|| Band::of(tracker, &seen, model.min_change, doubt));
    let mut surprise = (tracker.events >= WARMUP).then(|| {
        let z = if matches!(findings, WantedScores::None) { 0.0 } else { tracker.z(&seen) };
        let (mut departure, mut unclassified) =
            (None, Some(if seen.is_job { Basis::Job } else { Basis::Ordinary }));
        if let WantedScores::All(found) = findings
            && features::stands_out(tracker, &seen)
        {
            *found = features::of(tracker, &seen);
            unclassified = found.is_none().then_some(Basis::Routine);
            departure = match doubt {
                Some(_) => Some(departure::of_indicator(tracker, &seen)),
                None => departure::past_record(tracker, &seen),
            };
        }
        let change = point.value - seen.expected;
        let is_small = |change| !model.min_change.is_reached(change, seen.expected);
        let negligible = match doubt {
            _ if is_small(change) => Some(Basis::SmallChange),
            Some(doubt) if doubt.explains(change) || is_small(doubt.unexplained(change)) => {
                Some(Basis::Doubt)
            }
            _ => None,
        };
        let motion = Some(Motion::of(tracker, &seen));
        Surprise {
            z,
            tested: point.value,
            change,
            scale: seen.scales[residuals::Residual::Remainder],
            direction: features::direction(tracker, &seen),
            unclassified,
            negligible,
            departure,
            motion,
        }
    });
    let moves = tracker.learn(model, &seen);
    if let Some(Surprise { motion: Some(motion), .. }) = &mut surprise {
        motion.moves = moves;
    }
    Assessment { expected: Some(seen.expected), rate: None, band, surprise }
}

fn median(values: &mut [f64]) -> f64 {
    *values.select_nth_unstable_by(values.len() / 2, f64::total_cmp).1
}
