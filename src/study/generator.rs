//! Seeded events for many keys, each with its truth in `labels`.

use std::io::Write;

use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use rand_pcg::Pcg64Mcg;

use super::metrics::series::{InjectedIncident, SimulatedMetric};
use super::pattern::{INCIDENT_EVENTS, INCIDENT_SIGNAL_RATE, Pattern, oracle_clfdr};
use crate::stats::{Evidence, normal};

/// The number of events in which a fleet's key may have one incident. It is quiet otherwise.
const STRETCH: u64 = 500;
const INCIDENT_CHANCE: f64 = 0.05;

/// The kind of stream to generate.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Workload {
    Paper(Pattern),
    Fleet,
    /// A fleet of raw measurements. It has no use for a recipe's `kind` and `mu`.
    Metrics,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum EvidenceKind {
    Z,
    P,
    /// The true Clfdr, for the paper's oracle rule.
    Clfdr,
}

/// All that decides a generator's events.
#[derive(Clone, Debug)]
pub struct Recipe {
    pub scenario: Workload,
    pub kind: EvidenceKind,
    pub keys: u64,
    pub mu: f64,
    pub seed: u64,
    /// Epoch milliseconds of each key's first event.
    pub start: i64,
    /// Milliseconds between a key's events.
    pub interval: i64,
}

/// One generated event, with its truth.
#[derive(Clone, Debug)]
pub struct Generated {
    pub key: String,
    pub id: u64,
    pub timestamp: i64,
    pub evidence: Evidence,
    pub is_signal: bool,
}

/// Gives each key one event in turn, without end.
pub struct Generator {
    recipe: Recipe,
    random: Pcg64Mcg,
    count: u64,
    /// For `Workload::Metrics`, the keys that have had an event.
    series: Vec<SimulatedMetric>,
}

impl Generator {
    pub fn new(recipe: Recipe) -> Self {
        Self { random: Pcg64Mcg::seed_from_u64(recipe.seed), recipe, count: 0, series: Vec::new() }
    }

    /// The random numbers of one key's stretch. They are seeded by those two alone, so that a million
    /// keys need no memory.
    fn stretch_random(&self, key: u64, step: u64) -> Pcg64Mcg {
        let stretch = (step / STRETCH).wrapping_mul(self.recipe.keys).wrapping_add(key);
        Pcg64Mcg::seed_from_u64(stretch ^ !self.recipe.seed.rotate_left(40))
    }

    fn measure(&mut self, key: u64, step: u64, timestamp: i64) -> Generated {
        if step == 0 {
            self.series.push(SimulatedMetric::new(self.recipe.seed, key));
        }
        let mut random = self.stretch_random(key, step);
        // The first stretch is left clean, for the key to learn from.
        let has_incident = step >= STRETCH && random.random_bool(INCIDENT_CHANCE);
        let effect = has_incident
            .then(|| InjectedIncident::within(0..STRETCH, &mut random).effect(step % STRETCH))
            .flatten();
        let series = &mut self.series[key as usize];
        Generated {
            key: format!("host-{:04}/{}", key / 3, series.name),
            id: self.count,
            timestamp,
            evidence: Evidence::Value(series.next(timestamp, effect.unwrap_or(0.0))),
            is_signal: effect.is_some(),
        }
    }

    fn fleet_signal_rate(&self, key: u64, step: u64) -> f64 {
        let mut random = self.stretch_random(key, step);
        let length = random.random_range(u64::from(INCIDENT_EVENTS.start)..INCIDENT_EVENTS.end.into());
        let first = random.random_range(0..STRETCH - length);
        let in_incident =
            random.random_bool(INCIDENT_CHANCE) && (first..first + length).contains(&(step % STRETCH));
        if in_incident { INCIDENT_SIGNAL_RATE } else { 0.0 }
    }
}

impl Iterator for Generator {
    type Item = Generated;

    fn next(&mut self) -> Option<Generated> {
        let Recipe { scenario, kind, keys, mu, start, interval, .. } = self.recipe;
        let (step, key) = (self.count / keys, self.count % keys);
        self.count += 1;
        let timestamp = start.saturating_add(interval.saturating_mul(step as i64));
        let signal_rate = match scenario {
            Workload::Metrics => return Some(self.measure(key, step, timestamp)),
            Workload::Paper(pattern) => pattern.signal_rate(step + 1),
            Workload::Fleet => self.fleet_signal_rate(key, step),
        };
        let is_signal = self.random.random_bool(signal_rate);
        let z = self.random.sample::<f64, _>(StandardNormal) + if is_signal { mu } else { 0.0 };
        let evidence = match kind {
            EvidenceKind::Z => Evidence::Z(z),
            EvidenceKind::P => Evidence::P(normal::two_sided_p(z)),
            EvidenceKind::Clfdr => Evidence::Clfdr(oracle_clfdr(z, signal_rate, mu)),
        };
        Some(Generated { key: format!("host-{key:04}"), id: self.count, timestamp, evidence, is_signal })
    }
}

impl Generated {
    /// Replaces the content of `out` with the event as JSON.
    pub fn write_json(&self, out: &mut Vec<u8>) {
        let Self { key, id, timestamp, evidence, is_signal } = self;
        let (field, mut digits, truth) = (evidence.field(), zmij::Buffer::new(), u8::from(*is_signal));
        let number = digits.format(evidence.number());
        out.clear();
        write!(out, r#"{{"key":"{key}","{field}":{number},"id":"{id}","timestamp":{timestamp},"labels":{{"truth":"{truth}"}}}}"#)
            .expect("writing to memory cannot fail");
    }
}
