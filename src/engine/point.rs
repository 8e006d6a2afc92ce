//! A point of a metric format: what it says beyond a key, a number and a time.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::series::Shape;
use crate::stats::ValueKind;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Point {
    pub shape: Shape,
    pub kind: ValueKind,
    pub content: Content,
    /// When its total or its amount began to be counted, in epoch milliseconds.
    pub start: Option<i64>,
    pub unit: Unit,
    /// The name of OpenTelemetry's instrumentation scope.
    pub scope: Option<Arc<str>>,
    /// The rest of a whole histogram or summary, whose `count` point has it.
    pub histogram: Option<Box<WholeHistogram>>,
}

/// A unit as OpenTelemetry spells it, such as `By` or `{request}`. It is held inline, since each point has one.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Unit([u8; 15]);

impl Unit {
    /// A unit from its text. One of over 15 bytes counts as none.
    pub fn new(text: &[u8]) -> Self {
        let mut unit = Self::default();
        unit.0.get_mut(..text.len()).into_iter().for_each(|room| room.copy_from_slice(text));
        unit
    }

    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.0).unwrap_or_default().trim_end_matches('\0')
    }
}

/// The parts of a histogram or summary besides its count.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct WholeHistogram {
    pub sum: Option<f64>,
    pub buckets: Option<Buckets>,
}

/// What the event's number is. The order is stored, in the repartition topic.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Content {
    #[default]
    Value,
    /// The running sum of so many observations, whose recent mean is tested.
    Sum { count: f64 },
    /// There is no number, as for NaN or an empty histogram. The series is alive.
    Nothing,
    /// There is no number, and will be no more: a stale marker.
    End,
    /// A NaN, in a format that also writes stale markers as NaN.
    NothingOrEnd,
}

impl Content {
    #[inline]
    pub fn has_value(self) -> bool {
        matches!(self, Self::Value | Self::Sum { .. })
    }
}

/// How many observations fell between each two bounds. They are totals or amounts, as the point's `kind` says.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Buckets {
    /// Each count has its upper bound, but for the last.
    Explicit { bounds: Vec<f64>, counts: Vec<u64> },
    /// Bucket `i` lies between the powers `i` and `i + 1` of 2^(2^-`scale`). Each side has its first `i`.
    Exponential { scale: i32, zeros: u64, positive: (i32, Vec<u64>), negative: (i32, Vec<u64>) },
}
