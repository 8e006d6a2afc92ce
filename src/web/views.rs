//! The JSON that the page reads, whether from the routes or from inside a report.

use std::borrow::Cow;

use compact_str::CompactString;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::point::ChartPoint;
use crate::engine::{Label, spell_label};

/// A search looks in this much of a key's labels.
const MAX_LABEL_TEXT: usize = 256;

/// What both an instance and a report say of the whole fleet.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct FleetSummary {
    pub events: u64,
    pub discoveries: u64,
    pub incidents: u64,
    pub keys: u64,
    pub estimated_fdr: Option<f64>,
    pub activity: Vec<Activity>,
}

/// What happened from `at` until the next entry.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Activity {
    pub at: i64,
    pub events: u64,
    pub discoveries: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lag: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct KeyRow {
    pub key: CompactString,
    pub ledger: u64,
    pub seq: u64,
    pub timestamp: Option<i64>,
    pub discoveries: u64,
    pub estimated_fdr: Option<f32>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub alarming: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub warming_up: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub null_misfits: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct IncidentRow {
    pub key: CompactString,
    pub ledger: u64,
    pub incident: u64,
    pub kind: Cow<'static, str>,
    pub outcome: Option<Cow<'static, str>>,
    pub id: Option<CompactString>,
    pub start: Option<i64>,
    pub end: Option<i64>,
    pub last_seq: u64,
    pub discoveries: u64,
    pub ongoing: bool,
    /// Its worst discovery. Absent for a silence.
    pub peak: Option<ChartPoint>,
}

impl IncidentRow {
    pub fn name(&self) -> (CompactString, u64, u64, Cow<'static, str>) {
        (self.key.clone(), self.ledger, self.incident, self.kind.clone())
    }
}

/// A key's hash, which is the same on every instance and stands for the key in requests.
pub fn key_hash(key: &str) -> u64 {
    xxh3_64(key.as_bytes())
}

/// Labels as the text that a search looks in.
pub fn label_text<'a>(labels: impl IntoIterator<Item = &'a Label<'a>>) -> String {
    let mut text = String::new();
    for (name, value) in labels {
        if text.len() + name.len() + value.len() <= MAX_LABEL_TEXT {
            spell_label(name, value, &mut text);
            text.push(',');
        }
    }
    text
}

/// The mean Clfdr of the discoveries of many ledgers together.
#[derive(Clone, Copy, Debug, Default)]
pub struct PooledFdr {
    clfdr_sum: f64,
    discoveries: f64,
}

impl PooledFdr {
    /// Adds a ledger, or takes one out if `discoveries` is negative. One with no estimate has NaN.
    pub fn add(&mut self, discoveries: f64, estimated_fdr: f64) {
        if !estimated_fdr.is_nan() {
            self.pool(Self { clfdr_sum: discoveries * estimated_fdr, discoveries });
        }
    }

    pub fn pool(&mut self, other: Self) {
        self.clfdr_sum += other.clfdr_sum;
        self.discoveries += other.discoveries;
    }

    pub fn weight(self) -> f64 {
        self.discoveries
    }

    pub fn estimate(self) -> Option<f64> {
        (self.discoveries > 0.0).then(|| (self.clfdr_sum / self.discoveries).clamp(0.0, 1.0))
    }
}
