//! Prometheus's samples: prometheus-kafka-adapter's JSON, the bodies of remote write 1.0, and query results.

use super::points::{Label, Name, Points, Read, Sample};
use super::wire::{self, Wire};
use super::{lacks, number, time, utf8};
use crate::engine::{Cause, Content, MAX_LABELS, Refusal};
use crate::format::json::Node;

const NAME_LABEL: &str = "__name__";
/// The NaN by which Prometheus says that a series has ended.
const STALE_MARKER: u64 = 0x7ff0_0000_0000_0002;
/// Prometheus sends at most 2,000 samples a request by default, which take under 2 MiB.
const MAX_REQUEST_BYTES: usize = 32 << 20;

pub fn read_json(sample: Node<'_>, points: &mut Points<'_, '_>) -> Read {
    let [name, labels, value, at] = sample.pick(["name", "labels", "value", "timestamp"]);
    if !labels.is_object() || value.is_null() || (name.is_null() && labels.get(NAME_LABEL).is_null()) {
        return points.refuse(lacks("name, labels and value", "prometheus-kafka-adapter's"));
    }
    let mut labels = labels.labels();
    let in_labels = take_name(&mut labels);
    let name = name.text().unwrap_or(in_labels.into());
    let parts = [&*name];
    let name = Name::new(&parts, &labels);
    match number(value, "value") {
        Ok(Some(value)) if value.is_nan() => points.sign(name, "", time(at), Content::NothingOrEnd),
        value => points.sample(name, Sample { value, time: time(at), kind: name.kind() }),
    }
}

pub fn read_query_series(series: Node<'_>, points: &mut Points<'_, '_>) -> Read {
    let [labels, range, instant] = series.pick(["metric", "values", "value"]);
    if !range.is_array() && !instant.is_array() {
        return points
            .refuse(Cause::Unreadable.because("the series has no values; native histograms are not read"));
    }
    let mut labels = labels.labels();
    // Most functions drop the name.
    let name = take_name(&mut labels);
    let parts = [if name.is_empty() { "value" } else { &name }];
    let name = Name::new(&parts, &labels);
    let samples = if range.is_array() { range.items() } else { vec![instant] };
    samples.into_iter().try_for_each(|sample| match sample.items()[..] {
        [at, value] => {
            points.sample(name, Sample { value: number(value, "value"), time: time(at), kind: name.kind() })
        }
        _ => points.refuse(Cause::Unreadable.because("a sample is not a time and a value")),
    })
}

pub fn read_remote_write(body: &[u8], points: &mut Points<'_, '_>) -> Read {
    let not_snappy =
        |_| Cause::Unreadable.because("the record is neither JSON nor a Snappy block; check input.format");
    let size = snap::raw::decompress_len(body).map_err(not_snappy)?;
    if size > MAX_REQUEST_BYTES {
        return Err(Cause::TooLarge
            .because(format!("the request unpacks to {size} bytes; the limit is {MAX_REQUEST_BYTES}")));
    }
    let request = snap::raw::Decoder::new().decompress_vec(body).map_err(not_snappy)?;
    wire::fields(&request).try_for_each(|field| match field? {
        (1, Wire::Bytes(series)) => read_series(series, points).or_else(|refusal| points.refuse(refusal)),
        (4 | 5, _) => Err(Cause::Unreadable
            .because("the request is of remote write 2.0; have Prometheus send prometheus.WriteRequest")),
        _ => Ok(()),
    })
}

fn read_series(series: &[u8], points: &mut Points<'_, '_>) -> Result<(), Refusal> {
    let mut labels: Vec<Label<'_>> = Vec::new();
    wire::each(series, 1, |label| {
        // With the name, one past the bound is enough to have the series refused.
        if labels.len() <= MAX_LABELS + 1 {
            labels.push((utf8(wire::last(label, 1)?)?.into(), utf8(wire::last(label, 2)?)?.into()));
        }
        Ok(())
    })?;
    let name = take_name(&mut labels);
    let parts = [&*name];
    let name = Name::new(&parts, &labels);
    wire::each(series, 2, |sample| {
        // Both are left off the wire when they are 0.
        let (mut value, mut millis) = (0.0, 0);
        for field in wire::fields(sample) {
            match field? {
                (1, Wire::Fixed64(bits)) => value = f64::from_bits(bits),
                (2, Wire::Varint(time)) => millis = time.cast_signed(),
                _ => {}
            }
        }
        if value.to_bits() == STALE_MARKER {
            return points.sign(name, "", Ok(Some(millis)), Content::End);
        }
        points.sample(name, Sample { value: Ok(Some(value)), time: Ok(Some(millis)), kind: name.kind() })
    })
}

/// Takes out the empty labels too, which to Prometheus are absent.
fn take_name(labels: &mut Vec<Label<'_>>) -> String {
    let name = labels.iter().find(|(name, _)| name == NAME_LABEL).map(|(_, value)| value.to_string());
    labels.retain(|(name, value)| name != NAME_LABEL && !value.is_empty());
    name.unwrap_or_default()
}
