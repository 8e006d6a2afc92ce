//! OpenTelemetry's metrics, in either of OTLP's encodings. This file has what they mean.

mod buckets;
mod json;
mod protobuf;

pub use json::read as read_json;
pub use protobuf::read as read_protobuf;

use std::sync::Arc;

use super::points::{Label, Observations, ParsedSample, Points, ReadResult, SeriesName};
use super::shared::SharedLabels;
use crate::engine::{Buckets, Cause, Content, MAX_SERIES_KEY_BYTES, Refusal};
use crate::stats::ValueKind;

const DELTA: u64 = 1;
const NO_RECORDED_VALUE: u64 = 1;
/// How deep an attribute's arrays and maps may nest.
const DEEPEST_VALUE: u8 = 16;

/// The type of a metric's data.
#[derive(Clone, Copy, PartialEq)]
enum Data {
    Gauge,
    Sum,
    Histogram,
    ExponentialHistogram,
    Summary,
}

/// What all the data points of one metric share.
struct Metric<'a> {
    name: &'a str,
    resource: &'a SharedLabels<'a>,
    data: Data,
    temporality: u64,
    is_monotonic: bool,
}

#[derive(Default)]
struct DataPoint<'a> {
    attributes: Vec<Label<'a>>,
    /// Its time and its start time. Each is 0 if it has none.
    nanos: u64,
    start_nanos: u64,
    buckets: Option<Buckets>,
    /// A number's value, or the sum of observations.
    value: Option<f64>,
    count: f64,
    flags: u64,
}

impl Metric<'_> {
    fn add(&self, point: Result<&mut DataPoint<'_>, Refusal>, points: &mut Points<'_, '_>) -> ReadResult {
        let point = match point {
            Ok(point) => point,
            Err(refusal) => return points.refuse(refusal),
        };
        let name = SeriesName { parts: &[self.name], shared: self.resource, labels: &point.attributes };
        let millis = |nanos: u64| (nanos > 0).then_some((nanos / 1_000_000) as i64);
        let time = Ok(millis(point.nanos));
        points.start = millis(point.start_nanos);
        if point.flags & NO_RECORDED_VALUE != 0 {
            let is_number = matches!(self.data, Data::Gauge | Data::Sum);
            let suffixes = if is_number { &[""][..] } else { &["count", "mean"] };
            return suffixes
                .iter()
                .try_for_each(|suffix| points.sign(name, suffix, time.clone(), Content::End));
        }
        let is_delta = self.temporality == DELTA && !matches!(self.data, Data::Gauge | Data::Summary);
        let kind = match self.data {
            Data::Sum if is_delta => ValueKind::Delta,
            Data::Sum if self.is_monotonic => ValueKind::Counter,
            Data::Gauge | Data::Sum => ValueKind::Gauge,
            _ => {
                let (count, sum, buckets) = (point.count, point.value, point.buckets.take());
                let observed = Observations { count, sum, time, is_cumulative: !is_delta, buckets };
                return points.observations(name, observed);
            }
        };
        points.sample(name, ParsedSample { value: Ok(point.value), time, kind })
    }
}

/// An instrumentation scope's name, cut to the size of a key. `None` if it is empty.
fn scope_named(name: &str) -> Option<Arc<str>> {
    (!name.is_empty()).then(|| name[..name.floor_char_boundary(MAX_SERIES_KEY_BYTES)].into())
}

fn too_deep() -> Refusal {
    Cause::TooLarge.because(format!("an attribute nests more than {DEEPEST_VALUE} deep"))
}

/// An attribute's value as a label's: a string as it is, and any other value as JSON.
fn label_text(value: serde_json::Value) -> String {
    match value {
        serde_json::Value::Null => String::new(),
        serde_json::Value::String(text) => text,
        other => other.to_string(),
    }
}
