//! OTLP's JSON: Protobuf's mapping with lowerCamelCase names, and 64-bit numbers as strings.

use serde_json::Value;

use super::{DEEPEST_VALUE, DELTA, Data, DataPoint, Metric, buckets, label_text, scope_named, too_deep};
use crate::engine::Unit;
use crate::engine::{MAX_LABELS, Refusal};
use crate::format::json::JsonNode;
use crate::format::metrics::points::{Label, Points, ReadResult};
use crate::format::metrics::shared::SharedLabels;
use crate::format::metrics::{invalid, lacks, number};

const DATA: [(&str, Data); 5] = [
    ("gauge", Data::Gauge),
    ("sum", Data::Sum),
    ("histogram", Data::Histogram),
    ("exponentialHistogram", Data::ExponentialHistogram),
    ("summary", Data::Summary),
];

pub fn read(request: JsonNode<'_>, points: &mut Points<'_, '_>) -> ReadResult {
    let resources = request.get("resourceMetrics");
    // An export of nothing is `{}`.
    if !resources.is_array() && !request.members().is_empty() {
        return points.refuse(lacks("resourceMetrics", "OTLP"));
    }
    for resource_metrics in resources.items() {
        let [resource, scopes] = resource_metrics.pick(["resource", "scopeMetrics"]);
        match attributes(resource.get("attributes")) {
            Ok(resource) => {
                let resource = points.share(&resource);
                let scopes = scopes.items();
                let read = |points: &mut Points<'_, '_>| {
                    scopes.iter().try_for_each(|&scope| read_scope(scope, &resource, points))
                };
                if scopes.len() > 1 { points.of_several_scopes(read) } else { read(points) }?;
            }
            Err(refusal) => points.refuse(refusal)?,
        }
    }
    Ok(())
}

fn read_scope(
    scope_metrics: JsonNode<'_>,
    resource: &SharedLabels<'_>,
    points: &mut Points<'_, '_>,
) -> ReadResult {
    let [scope, metrics] = scope_metrics.pick(["scope", "metrics"]);
    points.scope = scope_named(&scope.get("name").text().unwrap_or_default());
    metrics.items().into_iter().try_for_each(|metric| read_metric(metric, resource, points))
}

fn read_metric(metric: JsonNode<'_>, resource: &SharedLabels<'_>, points: &mut Points<'_, '_>) -> ReadResult {
    let [name, unit] = metric.pick(["name", "unit"]).map(|node| node.text().unwrap_or_default());
    points.unit = Unit::new(unit.as_bytes());
    for (body, (_, data)) in metric.pick(DATA.map(|(name, _)| name)).into_iter().zip(DATA) {
        let [data_points, temporality, monotonic] =
            body.pick(["dataPoints", "aggregationTemporality", "isMonotonic"]);
        // OTLP wants an enum's number, but Protobuf's own printers write its name.
        let is_delta = temporality
            .text()
            .is_some_and(|text| text.parse() == Ok(DELTA as f64) || text.ends_with("DELTA"));
        let (temporality, is_monotonic) =
            (if is_delta { DELTA } else { 0 }, monotonic.text().is_some_and(|text| text == "true"));
        let metric = Metric { name: &name, resource, data, temporality, is_monotonic };
        data_points.items().into_iter().try_for_each(|point| {
            metric.add(data_point(point, data).as_mut().map_err(|refusal| refusal.clone()), points)
        })?;
    }
    Ok(())
}

fn data_point(point: JsonNode<'_>, data: Data) -> Result<DataPoint<'_>, Refusal> {
    let [labels, nanos, start, double, whole, sum, count, flags] = point.pick([
        "attributes",
        "timeUnixNano",
        "startTimeUnixNano",
        "asDouble",
        "asInt",
        "sum",
        "count",
        "flags",
    ]);
    let unsigned = |node: JsonNode<'_>, what| {
        node.text().map_or(Ok(0), |text| text.parse().map_err(|_| invalid(what, &text, "a whole number")))
    };
    let value = match data {
        Data::Gauge | Data::Sum => number(double, "asDouble")?.or(number(whole, "asInt")?),
        Data::Summary => number(sum, "sum")?.or(Some(0.0)),
        Data::Histogram | Data::ExponentialHistogram => number(sum, "sum")?,
    };
    Ok(DataPoint {
        attributes: attributes(labels)?,
        nanos: unsigned(nanos, "timeUnixNano")?,
        start_nanos: unsigned(start, "startTimeUnixNano").unwrap_or(0),
        buckets: buckets::in_json(point, data),
        value,
        count: unsigned(count, "count")? as f64,
        flags: unsigned(flags, "flags")?,
    })
}

fn attributes(list: JsonNode<'_>) -> Result<Vec<Label<'_>>, Refusal> {
    let pairs = list.items().into_iter().take(MAX_LABELS + 1).map(|pair| pair.pick(["key", "value"]));
    pairs
        .map(|[key, value]| {
            Ok((key.text().unwrap_or_default(), label_text(any_value(value, DEEPEST_VALUE)?).into()))
        })
        .collect()
}

fn any_value(value: JsonNode<'_>, depth: u8) -> Result<Value, Refusal> {
    let inner = |value| any_value(value, depth.checked_sub(1).ok_or_else(too_deep)?);
    let Some((kind, content)) = value.members().pop() else { return Ok(Value::Null) };
    let text = || content.text().unwrap_or_default();
    Ok(match &*kind {
        "boolValue" => (text() == "true").into(),
        "intValue" => {
            text().parse::<i64>().map_err(|_| invalid("intValue", &text(), "a whole number"))?.into()
        }
        "doubleValue" => number(content, "doubleValue")?.into(),
        "arrayValue" => content.get("values").items().into_iter().map(inner).collect::<Result<_, _>>()?,
        "kvlistValue" => {
            let pairs = content.get("values").items().into_iter().map(|pair| pair.pick(["key", "value"]));
            pairs
                .map(|[key, value]| Ok((key.text().unwrap_or_default(), inner(value)?)))
                .collect::<Result<_, Refusal>>()?
        }
        _ => text().into(),
    })
}
