//! Vector's metric events, in its `json` and `native_json` codecs.

use super::points::{Observations, ParsedSample, Points, ReadResult, SeriesName};
use super::{lacks, number, time};
use crate::engine::{Buckets, Refusal};
use crate::format::json::JsonNode;
use crate::stats::ValueKind;

pub fn read(object: JsonNode<'_>, points: &mut Points<'_, '_>) -> ReadResult {
    let metric = Some(object.get("metric")).filter(|inner| inner.is_object()).unwrap_or(object);
    let [namespace, name, tags, at, kind] = metric.pick(["namespace", "name", "tags", "timestamp", "kind"]);
    let Some((name, kind)) =
        name.text().zip(kind.text().filter(|kind| kind == "absolute" || kind == "incremental"))
    else {
        return points.refuse(lacks("name and kind", "a metric of Vector's"));
    };
    let (namespace, tags, time, is_absolute) =
        (namespace.text().unwrap_or_default(), tags.labels(), time(at), kind == "absolute");
    let parts = [&*namespace, &name];
    let name = SeriesName::new(&parts, &tags);
    for (member, body) in metric.members() {
        let totals = match &*member {
            "gauge" | "counter" => {
                let whole = if member == "gauge" { ValueKind::Gauge } else { ValueKind::Counter };
                let kind = if is_absolute { whole } else { ValueKind::Delta };
                return points
                    .sample(name, ParsedSample { value: number(body.get("value"), "value"), time, kind });
            }
            "aggregated_histogram" | "aggregated_summary" => aggregated(body),
            "distribution" => distribution(body),
            _ => continue,
        };
        return match totals {
            Ok((count, sum)) => points.observations(
                name,
                Observations { count, sum, time, is_cumulative: is_absolute, buckets: buckets(body, count) },
            ),
            Err(refusal) => points.refuse(refusal),
        };
    }
    // A set or a sketch has no one value.
    Ok(())
}

fn aggregated(body: JsonNode<'_>) -> Result<(f64, Option<f64>), Refusal> {
    let [count, sum] = body.pick(["count", "sum"]);
    Ok((number(count, "count")?.unwrap_or(f64::NAN), number(sum, "sum")?))
}

/// A histogram's buckets. Their counts are not cumulative. The one with no upper limit may be left out, or have "inf".
fn buckets(body: JsonNode<'_>, total: f64) -> Option<Buckets> {
    let (mut bounds, mut counts) = (Vec::new(), Vec::<u64>::new());
    for [limit, count] in
        body.get("buckets").items().into_iter().map(|one| one.pick(["upper_limit", "count"]))
    {
        if let Some(limit) = limit.bare_number() {
            bounds.push(limit);
            counts.push(count.text()?.parse().ok()?);
        }
    }
    counts.push(counts.iter().fold(total as u64, |rest, &count| rest.saturating_sub(count)));
    (!bounds.is_empty() && bounds.is_sorted_by(|one, next| one < next))
        .then_some(Buckets::Explicit { bounds, counts })
}

/// The count and the sum of a distribution, in which each sample stands for `rate` observations.
fn distribution(body: JsonNode<'_>) -> Result<(f64, Option<f64>), Refusal> {
    let (mut count, mut sum) = (0.0, 0.0);
    for [value, rate] in body.get("samples").items().into_iter().map(|sample| sample.pick(["value", "rate"]))
    {
        let rate = number(rate, "rate")?.unwrap_or(1.0);
        (count, sum) = (count + rate, sum + rate * number(value, "value")?.unwrap_or(f64::NAN));
    }
    Ok((count, Some(sum)))
}
