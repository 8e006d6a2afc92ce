//! Prometheus's samples: prometheus-kafka-adapter's JSON, and query results.

use super::points::{Label, ParsedSample, Points, ReadResult, SeriesName};
use super::{lacks, number, time};
use crate::engine::{Cause, Content};
use crate::format::json::JsonNode;

const NAME_LABEL: &str = "__name__";

pub fn read_json(sample: JsonNode<'_>, points: &mut Points<'_, '_>) -> ReadResult {
    let [name, labels, value, at] = sample.pick(["name", "labels", "value", "timestamp"]);
    if !labels.is_object() || value.is_null() || (name.is_null() && labels.get(NAME_LABEL).is_null()) {
        return points.refuse(lacks("name, labels and value", "prometheus-kafka-adapter's"));
    }
    let mut labels = labels.labels();
    let in_labels = take_name(&mut labels);
    let name = name.text().unwrap_or(in_labels.into());
    let parts = [&*name];
    let name = SeriesName::new(&parts, &labels);
    match number(value, "value") {
        Ok(Some(value)) if value.is_nan() => points.sign(name, "", time(at), Content::NothingOrEnd),
        value => points.sample(name, ParsedSample { value, time: time(at), kind: name.kind() }),
    }
}

pub fn read_query_series(series: JsonNode<'_>, points: &mut Points<'_, '_>) -> ReadResult {
    let [labels, range, instant] = series.pick(["metric", "values", "value"]);
    if !range.is_array() && !instant.is_array() {
        return points
            .refuse(Cause::Unreadable.because("the series has no values; native histograms are not read"));
    }
    let mut labels = labels.labels();
    // Most functions drop the name.
    let name = take_name(&mut labels);
    let parts = [if name.is_empty() { "value" } else { &name }];
    let name = SeriesName::new(&parts, &labels);
    let samples = if range.is_array() { range.items() } else { vec![instant] };
    samples.into_iter().try_for_each(|sample| match sample.items()[..] {
        [at, value] => points
            .sample(name, ParsedSample { value: number(value, "value"), time: time(at), kind: name.kind() }),
        _ => points.refuse(Cause::Unreadable.because("a sample is not a time and a value")),
    })
}

/// Removes `__name__` from the labels, and returns its value. It removes the empty labels too, which to
/// Prometheus are absent.
pub fn take_name(labels: &mut Vec<Label<'_>>) -> String {
    let name = labels.iter().find(|(name, _)| name == NAME_LABEL).map(|(_, value)| value.to_string());
    labels.retain(|(name, value)| name != NAME_LABEL && !value.is_empty());
    name.unwrap_or_default()
}
