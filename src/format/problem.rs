//! The problem record, and its JSON.

use super::incident::LabelMap;
use crate::engine::Outcome;
use crate::engine::problems::{Problem, Suspect, Symptom, Turn};

/// The fields of `schemas/problem.schema.json`, in its order.
#[derive(serde::Serialize)]
pub struct ProblemRecord<'a> {
    pub problem: &'a str,
    pub state: &'static str,
    pub at: i64,
    pub started: i64,
    pub ended: Option<i64>,
    pub outcome: Option<&'static str>,
    pub summary: String,
    pub labels: LabelMap<'a>,
    pub suspects: Vec<SuspectRecord<'a>>,
    pub entities: u64,
    pub incidents: u64,
    pub clfdr: f64,
    pub capacity: f64,
    pub estimated_fdr: f64,
}

#[derive(serde::Serialize)]
pub struct SuspectRecord<'a> {
    pub entity: &'a str,
    pub series: Vec<SeriesRecord<'a>>,
}

#[derive(serde::Serialize)]
pub struct SeriesRecord<'a> {
    pub key: &'a str,
    pub kind: &'static str,
    pub direction: Option<&'static str>,
    pub started: i64,
    pub value: Option<f64>,
    pub expected: Option<f64>,
}

impl<'a> ProblemRecord<'a> {
    /// The record for a change in a problem. `None` for a change of wording alone, which has no record.
    pub fn of(turn: Turn, problem: &'a Problem) -> Option<Self> {
        let ending = problem.ending.filter(|_| turn == Turn::Closed);
        Some(Self {
            problem: &problem.name,
            state: match turn {
                Turn::Open => "open",
                Turn::Updated => "updated",
                Turn::Closed => "closed",
                Turn::Reworded => return None,
            },
            at: problem.at,
            started: problem.started,
            ended: ending.map(|(ended, _)| ended),
            outcome: ending.map(|(_, outcome)| Outcome::from(outcome).name()),
            summary: problem.summary(),
            labels: LabelMap(
                problem.labels.iter().map(|(name, value)| (name.into(), value.into())).collect(),
            ),
            suspects: problem.suspects.iter().map(SuspectRecord::of).collect(),
            entities: problem.entities,
            incidents: problem.incidents,
            clfdr: problem.clfdr,
            capacity: problem.capacity,
            estimated_fdr: problem.estimated_fdr,
        })
    }

    /// Drops the least useful part, for a topic that takes only small records. False if there is nothing left to drop.
    pub fn shorten(&mut self) -> bool {
        let most = self.suspects.iter().map(|one| one.series.len()).max().unwrap_or(0);
        if most > 1 {
            self.suspects.iter_mut().for_each(|one| one.series.truncate(most / 2));
        } else if self.suspects.len() > 1 {
            self.suspects.truncate(self.suspects.len() / 2);
        } else if most == 1 {
            self.suspects[0].series.clear();
        } else if !self.summary.is_empty() {
            self.summary.truncate(self.summary.floor_char_boundary(self.summary.len() / 2));
        } else {
            return self.labels.0.pop().is_some() || self.suspects.pop().is_some();
        }
        true
    }
}

impl<'a> SuspectRecord<'a> {
    fn of(suspect: &'a Suspect) -> Self {
        Self { entity: &suspect.entity, series: suspect.series.iter().map(SeriesRecord::of).collect() }
    }
}

impl<'a> SeriesRecord<'a> {
    fn of(Symptom { key, is_silence, started, worst, .. }: &'a Symptom) -> Self {
        Self {
            key,
            kind: if *is_silence { "silence" } else { "anomaly" },
            direction: worst.is_up.map(|is_up| if is_up { "up" } else { "down" }),
            started: *started,
            value: worst.values.map(|(value, _)| value),
            expected: worst.values.map(|(_, expected)| expected),
        }
    }
}

/// Appends the record as one line of JSON, without the newline.
pub fn write_json(record: &ProblemRecord<'_>, out: &mut Vec<u8>) {
    serde_json::to_writer(out, record).expect("writing to memory cannot fail");
}
