//! One simulated metric: seasons, autocorrelated heavy-tailed noise, and incidents.

use std::f64::consts::TAU;
use std::ops::Range;

use rand::{RngExt, SeedableRng};
use rand_distr::StudentT;
use rand_pcg::Pcg64Mcg;

use crate::span::DAY;

/// Milliseconds between a metric's events, unless a recipe says otherwise.
pub const INTERVAL: i64 = 300_000;
const INCIDENT_EVENTS: Range<u64> = 6..48;
/// The sizes of incidents, in standard deviations of the noise.
const INCIDENT_SIZES: Range<f64> = 4.0..12.0;

/// A stretch of events over which a metric is off its course.
#[derive(Clone, Debug)]
pub struct InjectedIncident {
    pub steps: Range<u64>,
    size: f64,
    /// Whether it builds up over its first half, rather than at once.
    gradual: bool,
}

impl InjectedIncident {
    /// Draws an incident that lies wholly within `steps`, which must be long enough for any.
    pub fn within(steps: Range<u64>, random: &mut Pcg64Mcg) -> Self {
        let length = random.random_range(INCIDENT_EVENTS);
        let first = random.random_range(steps.start..steps.end - length);
        let sign = if random.random_bool(0.7) { 1.0 } else { -1.0 };
        let size = sign * random.random_range(INCIDENT_SIZES);
        Self { steps: first..first + length, size, gradual: random.random_bool(0.3) }
    }

    pub fn effect(&self, step: u64) -> Option<f64> {
        let Range { start, end } = self.steps;
        let grown =
            || if self.gradual { 2.0 * (step - start + 1) as f64 / (end - start) as f64 } else { 1.0 };
        self.steps.contains(&step).then(|| self.size * grown().min(1.0))
    }
}

pub struct SimulatedMetric {
    pub name: &'static str,
    random: Pcg64Mcg,
    level: f64,
    /// The daily swing, the weekend's dip and the noise's standard deviation, as shares of the level.
    swing: f64,
    dip: f64,
    noise_share: f64,
    /// The busiest time, as a share of the day.
    peak: f64,
    correlation: f64,
    freedom: f64,
    /// The current noise, which has variance 1.
    noise: f64,
}

impl SimulatedMetric {
    pub fn new(seed: u64, key: u64) -> Self {
        let mut random = Pcg64Mcg::seed_from_u64(key ^ seed.rotate_left(32));
        let (name, level, swing, dip) = match key % 3 {
            0 => ("latency", 20.0..400.0, 0.05..0.2, 0.0..0.05),
            1 => ("requests", 200.0..5000.0, 0.2..0.5, 0.0..0.3),
            _ => ("cpu", 15.0..40.0, 0.1..0.4, 0.0..0.15),
        };
        Self {
            name,
            level: random.random_range(level),
            swing: random.random_range(swing),
            dip: random.random_range(dip),
            noise_share: random.random_range(0.02..0.06),
            peak: random.random_range(0.45..0.75),
            correlation: random.random_range(0.2..0.9),
            freedom: random.random_range(3.0..8.0),
            noise: 0.0,
            random,
        }
    }

    /// The same metric, if `next` is called this many milliseconds apart.
    pub fn sampled_every(self, step: i64) -> Self {
        Self { correlation: libm::pow(self.correlation, step as f64 / INTERVAL as f64), ..self }
    }

    /// The next value, moved by `effect` standard deviations of the noise.
    pub fn next(&mut self, timestamp: i64, effect: f64) -> f64 {
        let shock = self.random.sample(StudentT::new(self.freedom).expect("the freedom is positive"));
        let variance = (1.0 - self.correlation * self.correlation) * (self.freedom - 2.0) / self.freedom;
        self.noise = self.correlation * self.noise + variance.sqrt() * shock;
        self.usual(timestamp, self.noise + effect)
    }

    /// The value with no noise, moved by `effect`.
    pub fn usual(&self, timestamp: i64, effect: f64) -> f64 {
        let angle = TAU * (timestamp.rem_euclid(DAY) as f64 / DAY as f64 - self.peak);
        let daily = 1.0 + self.swing * (libm::cos(angle) + 0.3 * libm::sin(2.0 * angle));
        // 1970 began on a Thursday. The weekend fades in and out over six hours.
        let from_weekend = ((timestamp.rem_euclid(7 * DAY) as f64 / DAY as f64) - 3.0).abs();
        let weekly = 1.0 - self.dip * (4.5 - 4.0 * from_weekend).clamp(0.0, 1.0);
        let value = self.level * daily * weekly * (1.0 + self.noise_share * effect);
        let grain = if self.name == "requests" { 1.0 } else { 100.0 };
        (value.max(0.0) * grain).round() / grain
    }
}
