//! Telegraf's JSON: one metric with its fields, or a batch of them.

use super::points::{ParsedSample, Points, ReadResult, SeriesName};
use super::{lacks, time};
use crate::format::json::JsonNode;

pub fn read(object: JsonNode<'_>, points: &mut Points<'_, '_>) -> ReadResult {
    match object.get("metrics") {
        batch if batch.is_array() => {
            batch.items().into_iter().try_for_each(|metric| read_metric(metric, points))
        }
        _ => read_metric(object, points),
    }
}

fn read_metric(metric: JsonNode<'_>, points: &mut Points<'_, '_>) -> ReadResult {
    let [measurement, fields, tags, at] = metric.pick(["name", "fields", "tags", "timestamp"]);
    let Some(measurement) = measurement.text().filter(|_| fields.is_object()) else {
        return points.refuse(lacks("name and fields", "Telegraf's"));
    };
    let (tags, time) = (tags.labels(), time(at));
    fields.members().into_iter().try_for_each(|(field, value)| {
        let parts = [&*measurement, &field];
        let name = SeriesName::new(&parts, &tags);
        points.sample(
            name,
            ParsedSample { value: Ok(value.bare_number()), time: time.clone(), kind: name.kind() },
        )
    })
}
