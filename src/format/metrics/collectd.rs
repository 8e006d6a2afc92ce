//! collectd's JSON: a value list, with parallel arrays of values, their names and their types.

use super::points::{ParsedSample, Points, ReadResult, SeriesName};
use super::{lacks, number, time};
use crate::format::json::JsonNode;
use crate::stats::ValueKind;

const LABELS: [&str; 3] = ["host", "plugin_instance", "type_instance"];

pub fn read(list: JsonNode<'_>, points: &mut Points<'_, '_>) -> ReadResult {
    let [values, names, types] = list.pick(["values", "dsnames", "dstypes"]).map(JsonNode::items);
    let [plugin, of_type, at] = list.pick(["plugin", "type", "time"]);
    let is_list = !values.is_empty() && values.len() == names.len();
    let Some((plugin, of_type)) = plugin.text().zip(of_type.text()).filter(|_| is_list) else {
        return points.refuse(lacks("plugin, type, and a dsname for each value", "collectd's"));
    };
    let labels = LABELS
        .into_iter()
        .zip(list.pick(LABELS))
        .filter_map(|(name, value)| Some((name.into(), value.text()?)));
    let labels: Vec<_> = labels.filter(|(_, value)| !value.is_empty()).collect();
    let time = time(at);
    values.into_iter().zip(names).enumerate().try_for_each(|(place, (value, source))| {
        let source = source.text().filter(|source| source != "value").unwrap_or_default();
        let kind = match types.get(place).and_then(|kind| kind.text()).as_deref() {
            Some("gauge") => ValueKind::Gauge,
            // These are totals or, with `StoreRates`, rates. No one record says which.
            _ => ValueKind::Untyped,
        };
        // It writes NaN as null.
        let value = number(value, "a value").map(|value| value.or(Some(f64::NAN)));
        let sample = ParsedSample { value, time: time.clone(), kind };
        points.sample(SeriesName::new(&[&plugin, &of_type, &source], &labels), sample)
    })
}
