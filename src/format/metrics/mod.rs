//! The formats in which metric agents write. One record may hold thousands of points of many series.

mod collectd;
pub mod exposition;
mod graphite;
pub mod influx;
pub mod notation;
mod otlp;
pub mod points;
mod prometheus;
mod remote_write;
mod request;
mod scopes;
mod shared;
mod split;
mod telegraf;
mod vector;
mod wire;

use super::item::{Item, Items};
use super::json::{self, JsonNode};
use super::selection::Selection;
use crate::engine::{Cause, Labels, Refusal};
use crate::settings::InputFormat;
pub use points::kind_of_name;
use points::{Points, ReadResult};
pub use request::{MAX_REQUEST_BYTES, Protocol, Records};

/// Reads the records of one of [`InputFormat::METRICS`].
#[derive(Clone, Copy)]
pub struct MetricReader(fn(&[u8], &mut Points<'_, '_>) -> ReadResult);

impl MetricReader {
    pub const OTLP: Self =
        Self(|value, points| json_or_binary(value, points, otlp::read_json, otlp::read_protobuf));
    pub const PROMETHEUS: Self =
        Self(|value, points| json_or_binary(value, points, prometheus::read_json, remote_write::read));

    /// `None` for a format that is no metric agent's.
    pub fn of(format: InputFormat) -> Option<Self> {
        Some(match format {
            InputFormat::Otlp => Self::OTLP,
            InputFormat::Prometheus => Self::PROMETHEUS,
            InputFormat::Influx => Self(influx::read),
            InputFormat::Graphite => Self(graphite::read),
            InputFormat::Telegraf => {
                Self(|value, points| each_object(json::objects(value)?, points, telegraf::read))
            }
            InputFormat::Vector => {
                Self(|value, points| each_object(json::objects(value)?, points, vector::read))
            }
            InputFormat::Collectd => {
                Self(|value, points| each_object(json::objects(value)?, points, collectd::read))
            }
            InputFormat::Auto | InputFormat::Json | InputFormat::Avro | InputFormat::Protobuf => return None,
        })
    }

    /// Appends a record's points to `items`. `time` is for the points that have none of their own.
    pub fn read(
        self,
        value: &[u8],
        time: Option<i64>,
        selection: &Selection,
        items: &mut Items<'_>,
    ) -> ReadResult {
        let points = &mut Points::new(selection, time, items);
        self.0(value, points)?;
        points.finish()
    }
}

/// Appends the points of one series in an answer of Prometheus's query API.
pub fn read_query_series(series: &str, selection: &Selection, items: &mut Items<'_>) -> ReadResult {
    prometheus::read_query_series(
        JsonNode::parse(series.as_bytes())?,
        &mut Points::new(selection, None, items),
    )
}

/// A sample of the series that has these labels in Prometheus, its name among them. Its value and its time are 0.
pub fn sample_of(mut labels: Labels<'_>, selection: &Selection) -> Item<'static> {
    let (name, mut items) = (prometheus::take_name(&mut labels), Items::default());
    let parts = [&*name];
    let name = points::SeriesName::new(&parts, &labels);
    let sample = points::ParsedSample { value: Ok(Some(0.0)), time: Ok(Some(0)), kind: name.kind() };
    Points::new(selection, None, &mut items).sample(name, sample)?;
    items.drain().next().unwrap_or(Ok(None))
}

/// The format that reads the record without a fault, and finds a point in it.
pub fn recognise(value: &[u8]) -> Option<InputFormat> {
    let reads = |format: &InputFormat| {
        let mut items = Items::default();
        MetricReader::of(*format)
            .is_some_and(|reader| reader.read(value, None, &Selection::default(), &mut items).is_ok())
            && !items.is_empty()
            && items.iter().all(Result::is_ok)
    };
    InputFormat::METRICS.into_iter().find(reads)
}

type ReadObject = fn(JsonNode<'_>, &mut Points<'_, '_>) -> ReadResult;

/// Reads a record as JSON if it parses so, and otherwise as binary. The first byte cannot tell them apart: Protobuf may
/// begin with a line feed, and Snappy with any byte.
fn json_or_binary(
    value: &[u8],
    points: &mut Points<'_, '_>,
    object: ReadObject,
    binary: fn(&[u8], &mut Points<'_, '_>) -> ReadResult,
) -> ReadResult {
    let may_be_json = matches!(value.trim_ascii_start(), [b'{' | b'[' | 0xef, ..]);
    match may_be_json.then(|| json::objects(value)) {
        Some(Ok(objects)) => each_object(objects, points, object),
        Some(Err(not_json)) => binary(value, points)
            .map_err(|not_binary| if str::from_utf8(value).is_ok() { not_json } else { not_binary }),
        None => binary(value, points),
    }
}

fn each_object(
    objects: Vec<Result<JsonNode<'_>, Refusal>>,
    points: &mut Points<'_, '_>,
    read: ReadObject,
) -> ReadResult {
    objects.into_iter().try_for_each(|object| match object {
        Ok(object) => read(object, points),
        Err(refusal) => points.refuse(refusal),
    })
}

fn lacks(what: &str, format: &str) -> Refusal {
    Cause::Unreadable.because(format!("the object has no {what}, as {format} would; check input.format"))
}

/// A node's number. `None` if it is null or absent, which is no error.
fn number(node: JsonNode<'_>, what: &str) -> Result<Option<f64>, Refusal> {
    node.text().map(|text| parse_number(&text, what)).transpose()
}

fn parse_number(text: &str, what: &str) -> Result<f64, Refusal> {
    text.trim().parse().map_err(|_| invalid(what, text, "a number"))
}

fn time(node: JsonNode<'_>) -> Result<Option<i64>, Refusal> {
    node.text().map(|text| parse_time(&text)).transpose()
}

fn parse_time(text: &str) -> Result<i64, Refusal> {
    crate::timestamp::parse(text).ok_or_else(|| invalid("the time", text, "a time"))
}

fn invalid(what: &str, text: &str, wanted: &str) -> Refusal {
    // A field's name comes from the record too, so it is cut short.
    super::invalid_field(&what[..what.floor_char_boundary(60)], text, wanted)
}

#[inline]
fn utf8(bytes: &[u8]) -> Result<&str, Refusal> {
    if bytes.is_ascii() {
        // SAFETY: ASCII is UTF-8. For a short label the full check costs several times as much.
        return Ok(unsafe { str::from_utf8_unchecked(bytes) });
    }
    str::from_utf8(bytes).map_err(|_| Cause::InvalidField.because("a name or a label is not UTF-8"))
}

#[cfg(test)]
mod tests;
