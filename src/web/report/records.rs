//! The fields of decisions and of problem records that a report uses.

use std::collections::BTreeMap;

use compact_str::CompactString;
use serde::de::{DeserializeOwned, Error};
use serde::{Deserialize, Deserializer};
use serde_json::Value;

use crate::engine::problems::{self, Reading, Suspect, Symptom, Trigger, Turn};
use crate::engine::{self, Event, Label, Outcome};
use crate::stats::{Band, Rate, Verdict};
use crate::web::point::{ChartPoint, Why};
use crate::web::problem::Case;

/// A record that a report is made from.
pub enum ReportedRecord {
    Decision(Box<ReportedDecision>),
    Problem(Box<Problem>),
}

#[derive(Debug, Deserialize)]
pub struct ReportedDecision {
    pub key: CompactString,
    pub id: Option<CompactString>,
    pub labels: Option<Nested<BTreeMap<CompactString, CompactString>>>,
    pub timestamp: Option<i64>,
    seq: u64,
    #[serde(default)]
    pub ledger: u64,
    pub discovery: bool,
    #[serde(default)]
    reason: CompactString,
    z: Option<f64>,
    p: Option<f64>,
    e: Option<f64>,
    value: Option<f64>,
    expected: Option<f64>,
    lower: Option<f64>,
    upper: Option<f64>,
    rate: Option<f64>,
    interval: Option<f64>,
    clfdr: Option<f64>,
    signal_rate: Option<f64>,
    barrier: Option<f64>,
    capacity: Option<f64>,
    pub estimated_fdr: Option<f64>,
    level: Option<f64>,
    pub incident: Option<u64>,
}

/// A problem record, as read back.
#[derive(Debug, Deserialize)]
pub struct Problem {
    pub problem: String,
    state: String,
    pub at: i64,
    pub started: i64,
    pub ended: Option<i64>,
    outcome: Option<String>,
    pub summary: String,
    labels: Nested<BTreeMap<String, String>>,
    suspects: Nested<Vec<Entity>>,
    entities: u64,
    incidents: u64,
    clfdr: f64,
    capacity: f64,
    estimated_fdr: f64,
}

#[derive(Debug, Deserialize)]
struct Entity {
    entity: String,
    series: Vec<ProblemSeries>,
}

#[derive(Debug, Deserialize)]
struct ProblemSeries {
    key: String,
    kind: String,
    direction: Option<String>,
    started: i64,
    value: Option<f64>,
    expected: Option<f64>,
}

/// An object or an array, which in CSV is a cell of JSON.
#[derive(Debug)]
pub struct Nested<T>(pub T);

impl<'de, T: DeserializeOwned> Deserialize<'de> for Nested<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let inner = match Value::deserialize(deserializer)? {
            Value::String(cell) => serde_json::from_str(&cell),
            nested => T::deserialize(nested),
        };
        inner.map(Self).map_err(D::Error::custom)
    }
}

impl ReportedRecord {
    /// Every time that it names.
    pub fn times(&self) -> Vec<i64> {
        match self {
            Self::Decision(decision) => Vec::from_iter(decision.timestamp),
            Self::Problem(problem) => {
                let series =
                    problem.suspects.0.iter().flat_map(|one| &one.series).map(|series| series.started);
                series.chain([problem.at, problem.started]).chain(problem.ended).collect()
            }
        }
    }
}

impl ReportedDecision {
    pub fn of(event: &Event<'_>, decision: &engine::Decision) -> Self {
        let Verdict { seq, z, p, e, value, expected, clfdr, signal_rate, barrier, capacity, .. } =
            decision.verdict;
        let Verdict { estimated_fdr, level, incident, rate, reason, .. } = decision.verdict;
        let pair = |(name, value): &Label<'_>| (CompactString::new(name), CompactString::new(value));
        Self {
            key: CompactString::new(&event.key),
            id: event.id.as_deref().map(CompactString::new),
            // Only the labels of a key's first event are shown.
            labels: event
                .labels
                .as_ref()
                .filter(|_| seq == 1)
                .map(|labels| Nested(labels.iter().map(pair).collect())),
            timestamp: event.timestamp,
            ledger: decision.ledger(),
            discovery: decision.discovery(),
            reason: reason.name().into(),
            lower: decision.lower(),
            upper: decision.upper(),
            rate: rate.map(|rate| rate.per_second),
            interval: rate.map(|rate| rate.interval),
            seq,
            z,
            p,
            e,
            value,
            expected,
            clfdr,
            signal_rate,
            barrier,
            capacity,
            estimated_fdr,
            level,
            incident,
        }
    }

    pub fn verdict(&self) -> Verdict {
        let Self {
            seq,
            z,
            p,
            e,
            value,
            expected,
            clfdr,
            signal_rate,
            barrier,
            capacity,
            level,
            incident,
            ..
        } = *self;
        let band = self.lower.zip(self.upper).map(|(lower, upper)| Band { lower, upper });
        let rate = self.rate.zip(self.interval).map(|(per_second, interval)| Rate { per_second, interval });
        let evidence = Verdict { seq, z, p, e, value, expected, band, rate, ..Verdict::default() };
        Verdict { clfdr, signal_rate, barrier, capacity, level, incident, ..evidence }
    }

    pub fn point(&self) -> ChartPoint {
        let why = match Why::named(&self.reason) {
            _ if self.discovery => Why::Discovery,
            Why::Discovery => Why::Other,
            why => why,
        };
        ChartPoint { why, ..ChartPoint::new(&self.verdict(), self.timestamp) }
    }
}

impl Problem {
    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.suspects.0.iter().flat_map(|one| &one.series).map(|series| series.key.as_str())
    }

    /// The problem as the page holds it. Of its trigger, an `open` record gives only the time.
    pub fn into_case(self) -> Case {
        let turn = match &*self.state {
            "open" => Turn::Open,
            "closed" => Turn::Closed,
            _ => Turn::Updated,
        };
        let outcomes = [Outcome::Recovered, Outcome::Shifted, Outcome::Silent];
        let outcome = outcomes.into_iter().find(|one| Some(one.name()) == self.outcome.as_deref());
        let suspect = |Entity { entity, series }| Suspect {
            entity,
            is_host: false,
            series: Vec::into_iter(series).map(ProblemSeries::into_symptom).collect(),
        };
        let Self { at, started, entities, incidents, clfdr, capacity, estimated_fdr, .. } = self;
        let problem = problems::Problem {
            name: self.problem,
            labels: self.labels.0.into_iter().collect(),
            trigger: Trigger { at: if turn == Turn::Open { at } else { 0 }, ..Trigger::default() },
            ending: self.ended.map(|ended| (ended, outcome.unwrap_or(Outcome::Forgotten).into())),
            suspects: self.suspects.0.into_iter().map(suspect).collect(),
            ..problems::Problem {
                at,
                started,
                entities,
                incidents,
                clfdr,
                capacity,
                estimated_fdr,
                ..Default::default()
            }
        };
        Case { problem, turn, summary: Some(self.summary) }
    }
}

impl ProblemSeries {
    fn into_symptom(self) -> Symptom {
        let (is_up, values) =
            (self.direction.map(|direction| direction == "up"), self.value.zip(self.expected));
        let worst = Reading { is_up, values, ..Reading::default() };
        Symptom {
            key: self.key,
            can_open: false,
            is_silence: self.kind == "silence",
            started: self.started,
            worst,
        }
    }
}
