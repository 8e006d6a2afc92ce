//! OTLP's Protobuf, by the field numbers of `opentelemetry/proto/metrics/v1/metrics.proto`.
//!
//! The Collector writes fields in descending order, so a message is walked once for what names its points,
//! and again for the points.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Map, Value};

use super::{DEEPEST_VALUE, Data, DataPoint, Metric, buckets, label_text, scope_named, too_deep};
use crate::engine::{Cause, MAX_LABELS, Refusal, Unit};
use crate::format::metrics::points::{Label, Points, ReadResult};
use crate::format::metrics::shared::SharedLabels;
use crate::format::metrics::utf8;
use crate::format::metrics::wire::{self, Wire, each, last};

pub fn read(request: &[u8], points: &mut Points<'_, '_>) -> ReadResult {
    let mut resources = 0;
    each(request, 1, |resource_metrics| {
        resources += 1;
        read_resource(resource_metrics, points).or_else(|refusal| points.refuse(refusal))
    })?;
    if resources > 0 {
        Ok(())
    } else {
        Err(Cause::Unreadable.because("the record is no OTLP request; check input.format"))
    }
}

fn read_resource(resource_metrics: &[u8], points: &mut Points<'_, '_>) -> ReadResult {
    let (mut labels, mut point) = (Vec::new(), DataPoint::default());
    each(last(resource_metrics, 1)?, 1, |pair| add_attribute(pair, &mut labels))?;
    let resource = points.share(&labels);
    let mut read = |points: &mut Points<'_, '_>| {
        each(resource_metrics, 2, |scope| {
            let name = last(scope, 1).and_then(|scope| last(scope, 1)).unwrap_or_default();
            points.scope = scope_named(&String::from_utf8_lossy(name));
            each(scope, 2, |metric| {
                read_metric(metric, &resource, &mut point, points).or_else(|refusal| points.refuse(refusal))
            })
        })
    };
    let scopes = wire::fields(resource_metrics).filter(|field| matches!(field, Ok((2, _)))).count();
    if scopes > 1 { points.of_several_scopes(read) } else { read(points) }
}

/// Reads one metric's points. `point` is a scratch buffer, reused for each.
fn read_metric<'a>(
    message: &'a [u8],
    resource: &SharedLabels<'_>,
    point: &mut DataPoint<'a>,
    points: &mut Points<'_, '_>,
) -> ReadResult {
    let name = utf8(last(message, 1)?)?;
    // Encoders write fields in the order of their numbers, so the unit comes before the points.
    points.unit = Unit::default();
    for field in wire::fields(message) {
        let (data, body) = match field? {
            (3, Wire::Bytes(unit)) => {
                points.unit = Unit::new(unit);
                continue;
            }
            (5, Wire::Bytes(body)) => (Data::Gauge, body),
            (7, Wire::Bytes(body)) => (Data::Sum, body),
            (9, Wire::Bytes(body)) => (Data::Histogram, body),
            (10, Wire::Bytes(body)) => (Data::ExponentialHistogram, body),
            (11, Wire::Bytes(body)) => (Data::Summary, body),
            _ => continue,
        };
        let mut metric = Metric { name, resource, data, temporality: 0, is_monotonic: false };
        for field in wire::fields(body) {
            match field? {
                (2, Wire::Varint(temporality)) => metric.temporality = temporality,
                (3, Wire::Varint(flag)) => metric.is_monotonic = flag != 0,
                _ => {}
            }
        }
        each(body, 1, |message| metric.add(read_point(message, data, point).map(|()| &mut *point), points))?;
    }
    Ok(())
}

fn read_point<'a>(message: &'a [u8], data: Data, point: &mut DataPoint<'a>) -> ReadResult {
    let (attributes_at, flags_at) = match data {
        Data::Gauge | Data::Sum | Data::Summary => (7, 8),
        Data::Histogram => (9, 10),
        Data::ExponentialHistogram => (1, 10),
    };
    let is_number = matches!(data, Data::Gauge | Data::Sum);
    // A summary's sum is not optional, so 0 is left off the wire.
    (point.value, point.nanos, point.count, point.flags) =
        ((data == Data::Summary).then_some(0.0), 0, 0.0, 0);
    (point.start_nanos, point.buckets) = (0, buckets::in_protobuf(message, data));
    point.attributes.clear();
    for field in wire::fields(message) {
        match (field?, is_number) {
            ((at, Wire::Bytes(pair)), _) if at == attributes_at => {
                add_attribute(pair, &mut point.attributes)?
            }
            ((2, Wire::Fixed64(nanos)), _) => point.start_nanos = nanos,
            ((3, Wire::Fixed64(nanos)), _) => point.nanos = nanos,
            ((4, Wire::Fixed64(bits)), true) | ((5, Wire::Fixed64(bits)), false) => {
                point.value = Some(f64::from_bits(bits))
            }
            ((6, Wire::Fixed64(whole)), true) => point.value = Some(whole.cast_signed() as f64),
            ((4, Wire::Fixed64(count)), false) => point.count = count as f64,
            ((at, Wire::Varint(flags)), _) if at == flags_at => point.flags = flags,
            _ => {}
        }
    }
    Ok(())
}

#[inline]
fn add_attribute<'a>(pair: &'a [u8], labels: &mut Vec<Label<'a>>) -> ReadResult {
    // One label over the limit is enough to have the point refused, so the rest are skipped.
    if labels.len() > MAX_LABELS {
        return Ok(());
    }
    let (mut name, mut value) = (&[][..], &[][..]);
    for field in wire::fields(pair) {
        match field? {
            (1, Wire::Bytes(bytes)) => name = bytes,
            (2, Wire::Bytes(bytes)) => value = bytes,
            _ => {}
        }
    }
    let text = match value {
        // A short string and nothing else, as nearly all are.
        [0x0a, length @ ..0x80, text @ ..] if usize::from(*length) == text.len() => utf8(text)?.into(),
        _ => label_text(any_value(value, DEEPEST_VALUE)?).into(),
    };
    labels.push((utf8(name)?.into(), text));
    Ok(())
}

fn any_value(message: &[u8], depth: u8) -> Result<Value, Refusal> {
    let inner = |message| any_value(message, depth.checked_sub(1).ok_or_else(too_deep)?);
    Ok(match wire::fields(message).last().transpose()? {
        Some((1, Wire::Bytes(text))) => utf8(text)?.into(),
        Some((2, Wire::Varint(flag))) => (flag != 0).into(),
        Some((3, Wire::Varint(whole))) => whole.cast_signed().into(),
        Some((4, Wire::Fixed64(bits))) => f64::from_bits(bits).into(),
        Some((5, Wire::Bytes(array))) => {
            let mut items = Vec::new();
            each(array, 1, |item| inner(item).map(|item| items.push(item)))?;
            items.into()
        }
        Some((6, Wire::Bytes(list))) => {
            let mut members = Map::new();
            each(list, 1, |pair| {
                members.insert(utf8(last(pair, 1)?)?.into(), inner(last(pair, 2)?)?);
                Ok(())
            })?;
            members.into()
        }
        Some((7, Wire::Bytes(bytes))) => BASE64_STANDARD.encode(bytes).into(),
        _ => Value::Null,
    })
}
