//! Turns a raw measurement into a z-value, from the key's past alone.
//!
//! The `baseline` says where the key usually is at this time. The `noise` model takes out what the
//! recent deviations foretell, and scales what is left. Its `ranks` among the key's earlier errors
//! make that a standard normal. Two kinds of evidence that one error cannot hold may overrule it:
//! `records`, when the key goes far outside all it has done, and `runs` of errors.
//!
//! Counts are stored at a fixed width, so that a key's state does not grow with its age.

mod baseline;
mod blend;
mod clock;
mod flat;
mod grain;
mod noise;
mod peaks;
mod profile;
mod ranks;
mod records;
mod runs;
mod settings;
mod shift;
#[cfg(test)]
mod tests;
mod weekend;

use super::normal;
use crate::stored::current::forecast as stored;
use crate::stored::stored_as;
use baseline::{Baseline, Outlook};
use clock::{Arrival, Clock, Counter, TIME_LIMIT};
use flat::Flat;
use grain::Grain;
use noise::{HOURS, Next, Noise};
use ranks::{Histogram, Ranks};
use records::Records;
use runs::Runs;
use settings::MetricKind;
pub use settings::{ForecastModel, MetricSettings};
use shift::Shift;

/// A key is tested once it has learned from this many events.
const WARMUP: u64 = 150;
/// Errors before this many are too rough to rank others by.
const ROUGH: u64 = 20;
/// Larger values are taken as this, which leaves room for all arithmetic.
const VALUE_LIMIT: f64 = 1e150;
const SCORE_LIMIT: f64 = 1e9;
/// Past this z, or this mean of the last few, an event gets the benefit of the doubt. To give it to
/// every event would make ordinary z-values too narrow.
const SUSPICIOUS_Z: f64 = 2.5;
const SUSPICIOUS_MEAN: f64 = 0.9;
/// No value within this many spreads of the baseline is a record: a trend sets one every day.
const ORDINARY_SPREADS: f64 = 2.0;
/// A record below this surprise, a z of 4.3, is ignored, and so leaves ordinary z-values as they are.
const LEAST_RECORD: f64 = 11.0;

pub struct Measurement {
    pub value: f64,
    /// Epoch milliseconds.
    pub timestamp: Option<i64>,
    /// How many events ago the key's last discovery was; 1 is the event before this.
    pub since_discovery: Option<u64>,
}

#[derive(Default)]
pub struct Reading {
    pub expected: Option<f64>,
    /// Standard normal on an ordinary stretch, and positive above the forecast. Absent while learning.
    pub z: Option<f64>,
    /// Whether an incident has just become the key's normal.
    pub is_new_normal: bool,
}

#[derive(Clone, Debug)]
pub struct Forecast {
    /// The events learned from.
    events: u64,
    clock: Clock,
    counter: Counter,
    flat: Flat,
    grain: Grain,
    baseline: Baseline,
    noise: Noise,
    errors: Ranks,
    /// What an incident's events are ranked among, since the events before them are no guide.
    deviations: Ranks,
    /// Errors as measured by the key's long-run size, which a burst does not inflate.
    steady_errors: Histogram,
    records: Records,
    runs: Runs,
    shift: Shift,
    /// The mean of the last few z-values.
    recent_z: f64,
}

stored_as!(Forecast => stored::Forecast { events, clock, counter, flat, grain, baseline, noise, errors, deviations, steady_errors, records, runs, shift, recent_z });

/// A measurement beside its forecast.
struct Comparison {
    value: f64,
    arrival: Arrival,
    outlook: Outlook,
    next: Next,
    /// The value's distance from the baseline.
    deviation: f64,
    /// How far off the baseline may be.
    doubt: f64,
}

impl Forecast {
    pub fn new(model: &ForecastModel) -> Self {
        Self {
            events: 0,
            clock: Clock::default(),
            counter: Counter::default(),
            flat: Flat::default(),
            grain: Grain::default(),
            baseline: Baseline::new(model),
            noise: Noise::new(),
            errors: Ranks::default(),
            deviations: Ranks::default(),
            steady_errors: Histogram::default(),
            records: Records::default(),
            runs: Runs::default(),
            shift: Shift::default(),
            recent_z: 0.0,
        }
    }

    pub fn observe(&mut self, model: &ForecastModel, measurement: Measurement) -> Reading {
        let Measurement { value, timestamp, since_discovery } = measurement;
        let time = timestamp.map(|time| time.clamp(-TIME_LIMIT, TIME_LIMIT));
        let arrival = self.clock.advance(time);
        let interval = match model.kind {
            MetricKind::Gauge => None,
            MetricKind::Counter => match self.counter.advance(value, arrival) {
                // With no rate there is no evidence either way.
                None => return Reading { z: self.is_ready().then_some(0.0), ..Reading::default() },
                interval => interval,
            },
        };
        let tested = interval.map_or(value, |interval| (value - interval.from) / interval.seconds);
        let tested = tested.clamp(-VALUE_LIMIT, VALUE_LIMIT);
        let reading = if self.flat.is_over() {
            self.observe_moving(model, tested, (time, arrival), since_discovery)
        } else {
            self.observe_flat(tested, arrival)
        };
        let total =
            |rate: f64| interval.map_or(rate, |interval| interval.from + rate.max(0.0) * interval.seconds);
        Reading { expected: reading.expected.map(total), ..reading }
    }

    /// Whether state read from storage has the shape that `model` needs, so that using it cannot panic.
    pub fn fits(&self, model: &ForecastModel) -> bool {
        self.events < u64::MAX / 2
            && bounded(&[self.recent_z])
            && self.clock.fits()
            && self.counter.fits()
            && self.flat.fits()
            && self.grain.fits()
            && self.baseline.fits(model)
            && self.noise.fits()
            && self.errors.fits()
            && self.deviations.fits()
            && self.records.fits()
            && self.runs.fits()
            && self.shift.fits()
    }

    fn is_ready(&self) -> bool {
        if self.flat.is_over() { self.events >= WARMUP } else { self.flat.is_known() }
    }

    fn observe_flat(&mut self, value: f64, arrival: Arrival) -> Reading {
        let reading = self.flat.read(value);
        if arrival != Arrival::Stray {
            self.flat.learn(value);
            self.grain.learn(value);
            self.records.learn(value);
        }
        reading
    }

    fn observe_moving(
        &mut self,
        model: &ForecastModel,
        value: f64,
        (time, arrival): (Option<i64>, Arrival),
        since_discovery: Option<u64>,
    ) -> Reading {
        let since_discovery = since_discovery.filter(|_| self.is_ready());
        let seen = self.compare(model, value, time, arrival);
        let paused = self.shift.pauses(since_discovery);
        let runs =
            self.runs.after(self.steady_errors.shares(score(seen.sure_error(), seen.next.steady_size)));
        let sure = Some(excuse(seen.deviation, seen.doubt)).filter(|&sure| sure != 0.0);
        let run = sure.and_then(|sure| {
            runs.surprise(sure.signum(), || self.deviations.z(score(sure, seen.next.spread)))
        });
        let z = self.is_ready().then(|| {
            let z = self.rank(&seen, paused);
            let overruling = sure.and_then(|sure| self.overruling_z(&seen, sure, run));
            overruling.filter(|other| other.abs() > z.abs()).unwrap_or(z)
        });
        let mut is_new_normal = false;
        if arrival != Arrival::Stray {
            self.runs = runs.carried(run.is_some());
            self.learn(model, &seen, time, paused);
            if let Some(by) = self.shift.follow(seen.deviation, since_discovery) {
                self.move_baseline(by);
                is_new_normal = true;
            }
        }
        Reading { expected: Some(seen.outlook.value + seen.next.deviation), z, is_new_normal }
    }

    fn compare(
        &mut self,
        model: &ForecastModel,
        value: f64,
        time: Option<i64>,
        arrival: Arrival,
    ) -> Comparison {
        if self.events == 0 {
            self.baseline.start_at(value);
        }
        let spread = self.noise.spread();
        let mut outlook = self.baseline.at(model, time, spread);
        if arrival != Arrival::Stray
            && let Some(by) = self.shift.returned(value - outlook.value, spread)
        {
            self.move_baseline(by);
            outlook.value += by;
        }
        let next = self.noise.next(outlook.time_of_day(HOURS), outlook.value);
        let unknown_season = if outlook.unfamiliar { self.noise.last().abs() } else { 0.0 };
        let unknown_past = match arrival {
            Arrival::Untimed | Arrival::InStep { .. } => 0.0,
            Arrival::AfterGap => next.spread,
            // It may be the timestamp that is wrong.
            Arrival::Stray => {
                next.spread
                    + (self.baseline.at(model, self.clock.latest(), spread).value - outlook.value).abs()
            }
        };
        let deviation = value - outlook.value + self.grain.dither(self.events);
        Comparison {
            value,
            arrival,
            outlook,
            next,
            deviation,
            doubt: outlook.doubt + unknown_season + unknown_past,
        }
    }

    /// The z-value of this event's error alone.
    fn rank(&mut self, seen: &Comparison, paused: bool) -> f64 {
        let Comparison { next, doubt, .. } = *seen;
        let z = self.errors.z(score(seen.error(), next.size));
        self.recent_z += 0.25 * (z.clamp(-3.0, 3.0) - self.recent_z);
        if paused {
            return self.deviations.z(score(excuse(seen.sure_error(), self.grain.size()), next.spread));
        }
        if z.abs() <= SUSPICIOUS_Z && self.recent_z.abs() <= SUSPICIOUS_MEAN {
            return z;
        }
        // A count one above its highest is no surprise, however rare.
        let grain = if z.abs() > 3.0 { self.grain.size() } else { 0.0 };
        let eased = self.errors.z(score(excuse(seen.sure_error(), grain), next.size));
        let most = if seen.error().abs() <= doubt { z.clamp(-0.5, 0.5) } else { z };
        eased.clamp(most.min(0.0), most.max(0.0))
    }

    /// The z-value of a record that the event sets or a `run` that it completes. `sure` is the part of its
    /// deviation that is beyond doubt.
    fn overruling_z(&self, seen: &Comparison, sure: f64, run: Option<f64>) -> Option<f64> {
        let record = self
            .records
            .surprise(seen.value, sure.signum(), self.grain.size() + seen.next.rounding)
            .filter(|&surprise| surprise >= LEAST_RECORD && sure.abs() > ORDINARY_SPREADS * seen.next.spread);
        let surprise = record.into_iter().chain(run).reduce(f64::max)?;
        Some(normal::two_sided_z(libm::exp(-surprise)).copysign(sure))
    }

    fn learn(&mut self, model: &ForecastModel, seen: &Comparison, time: Option<i64>, paused: bool) {
        let Comparison { value, arrival, ref outlook, ref next, deviation, .. } = *seen;
        self.records.learn(value);
        self.events += 1;
        self.grain.learn(value);
        self.baseline.learn_seasons(model, outlook, value, next.spread + next.centre.abs());
        if paused {
            // The forecast runs on by itself: an ordinary shock fades as foretold, and a fault does not.
            return self.noise.follow(next, next.deviation);
        }
        if self.events > ROUGH {
            self.errors.learn(score(seen.error(), next.size));
            self.deviations.learn(score(deviation - next.centre, next.spread));
            self.steady_errors.learn(score(seen.error(), next.steady_size));
        }
        self.noise.learn(next, deviation);
        self.noise.follow(next, deviation);
        self.baseline.learn_level(outlook, value, next, arrival.elapsed());
        if self.baseline.ends_first_day(arrival.elapsed()) {
            self.noise.relearn(value - self.baseline.at(model, time, 0.0).value);
        }
    }

    fn move_baseline(&mut self, by: f64) {
        self.baseline.shift(by);
        self.noise.recentre(0.0);
        self.runs = Runs::default();
    }
}

impl Comparison {
    fn error(&self) -> f64 {
        self.deviation - self.next.deviation
    }

    /// The part of the error that is explained neither by doubt nor by a return to the baseline.
    fn sure_error(&self) -> f64 {
        let homeward = (self.error() < 0.0) != (self.next.deviation < 0.0);
        excuse(self.error(), self.doubt + if homeward { self.next.deviation.abs() } else { 0.0 })
    }
}

/// Moves `error` toward 0 by up to `doubt`.
fn excuse(error: f64, doubt: f64) -> f64 {
    (error.abs() - doubt).max(0.0).copysign(error)
}

/// What floating point may add to a number of this size. Above 0.
fn rounding(number: f64) -> f64 {
    (1e-13 * number.abs()).max(1e-290)
}

fn score(error: f64, size: f64) -> f64 {
    (error / size).clamp(-SCORE_LIMIT, SCORE_LIMIT)
}

/// Whether stored numbers are small enough that all arithmetic on them stays finite.
fn bounded(numbers: &[f64]) -> bool {
    numbers.iter().all(|number| number.abs() <= 1e20 * VALUE_LIMIT)
}
