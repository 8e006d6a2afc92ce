//! Prometheus's samples as text, a line each: its exposition format, OpenMetrics, and `promtool tsdb dump`.
//!
//! `prometheus-parse` holds a whole scrape in memory, skips a bad line without a word, and takes every time for whole
//! milliseconds. We need a line at a time, a reason for each refusal, and OpenMetrics's seconds.

use foldhash::HashMap;

use super::notation::{self, Escapes, Printed};
use super::points::{ParsedSample, Points, ReadResult, SeriesName};
use super::{invalid, parse_number, parse_time};
use crate::engine::{Cause, Content, Refusal};
use crate::stats::ValueKind;

/// The most memory for the families' names. Past it all are forgotten, since each scrape declares them anew.
const MAX_FAMILY_BYTES: usize = 16 << 20;

/// What a `# TYPE` line says of a family of series.
#[derive(Clone, Copy, PartialEq)]
enum Family {
    Counter,
    Gauge,
    /// A histogram or a summary, whose series' names give their kinds.
    Observations,
    Unknown,
}

/// Reads lines, and remembers the types that they declare.
#[derive(Default)]
pub struct Exposition {
    families: HashMap<String, Family>,
    family_bytes: usize,
}

/// A sample's line, with its numbers still as text.
pub struct SampleLine<'a> {
    pub series: Printed<'a>,
    pub has_braces: bool,
    /// The value's text. `None` for a native histogram.
    pub value: Option<&'a str>,
    pub time: Option<&'a str>,
    /// Whether it is spelt as promtool spells the samples of a database.
    is_dumped: bool,
}

impl<'a> SampleLine<'a> {
    pub fn parse(line: &'a str) -> Result<Self, Refusal> {
        Self::in_text(line, false)
    }

    /// Parses a line. `has_types` says that a `# TYPE` came before it, so that it is not from a dump.
    fn in_text(line: &'a str, has_types: bool) -> Result<Self, Refusal> {
        let malformed =
            || Cause::Unreadable.because(r#"the line is not a sample such as name{a="x"} 1 1772366400"#);
        let (text, rest) = notation::split(line.trim()).ok_or_else(malformed)?;
        let has_braces = text.contains('{');
        // What follows a `#` is an exemplar.
        let mut words = rest.split('#').next().unwrap_or_default().split_ascii_whitespace();
        let (value, time) = match [(); 3].map(|()| words.next()) {
            [Some(first), ..] if first.starts_with("{count:") => (None, None),
            // Graphite's tags and line protocol have these marks, as does a line that has lost its start.
            [Some(value), time, None] if has_braces || !text.contains([';', ',', '=', '"', '}']) => {
                (Some(value), time)
            }
            _ => return Err(malformed()),
        };
        // `dump-openmetrics` gives every series braces and every time three decimals, and quotes as Go does.
        let has_millis = time.and_then(|time| time.split_once('.')).is_some_and(|(_, part)| part.len() == 3);
        let is_dumped = (has_braces && has_millis && !has_types) || text.contains("__name__=");
        let series = notation::parse(text, if is_dumped { Escapes::Go } else { Escapes::Exposition })?;
        Ok(Self { series, has_braces, value, time, is_dumped })
    }

    /// The sample's time. A dump has milliseconds. Otherwise the number's size tells OpenMetrics's seconds from the
    /// older format's milliseconds.
    fn millis(&self) -> Result<Option<i64>, Refusal> {
        if !self.series.has_name_label {
            return self.time.map(parse_time).transpose();
        }
        let time = self.time.unwrap_or_default();
        time.parse().map(Some).map_err(|_| invalid("the time", time, "a number of milliseconds"))
    }
}

pub fn declares_type(line: &str) -> bool {
    declaration(line).is_some()
}

/// The family's name and type in `# TYPE name type`.
fn declaration(line: &str) -> Option<(String, Family)> {
    let rest = line.trim().strip_prefix('#')?.trim_start().strip_prefix("TYPE")?;
    let rest = rest.strip_prefix([' ', '\t'])?.trim_start();
    let (name, word) = notation::quoted(rest).or_else(|| rest.split_once([' ', '\t']))?;
    let family = match word.trim_start() {
        "counter" => Family::Counter,
        "gauge" | "gaugehistogram" | "info" | "stateset" => Family::Gauge,
        "histogram" | "summary" => Family::Observations,
        "untyped" | "unknown" => Family::Unknown,
        _ => return None,
    };
    Some((notation::unescaped(name, Escapes::Exposition).ok()?.into(), family))
}

impl Exposition {
    pub fn read_line(&mut self, line: &str, points: &mut Points<'_, '_>) -> ReadResult {
        if line.trim_start().starts_with('#') {
            declaration(line).into_iter().for_each(|(name, family)| self.declare(name, family));
            return Ok(());
        }
        let sample = SampleLine::in_text(line, !self.families.is_empty())?;
        let parts = [&*sample.series.name];
        let name = SeriesName::new(&parts, &sample.series.labels);
        let (Some(value), Some(kind)) = (sample.value, self.kind(name)) else { return Ok(()) };
        match parse_number(value, "the value") {
            // promtool prints a stale marker as any other NaN.
            Ok(value) if value.is_nan() && sample.is_dumped => {
                points.sign(name, "", sample.millis(), Content::NothingOrEnd)
            }
            value => {
                points.sample(name, ParsedSample { value: value.map(Some), time: sample.millis(), kind })
            }
        }
    }

    fn declare(&mut self, name: String, family: Family) {
        if self.family_bytes > MAX_FAMILY_BYTES {
            *self = Self::default();
        }
        let bytes = name.len() + size_of::<(String, Family)>();
        if self.families.insert(name, family).is_none() {
            self.family_bytes += bytes;
        }
    }

    /// The kind of a series, by its family's type or else its name. `None` for a family's `_created`, which is a start
    /// time and no measurement.
    fn kind(&self, name: SeriesName<'_>) -> Option<ValueKind> {
        let whole = name.parts[0];
        let (stem, suffix) = whole.rsplit_once('_').unwrap_or_default();
        Some(match (self.families.get(whole), self.families.get(stem), suffix) {
            (Some(Family::Counter), ..) | (None, Some(Family::Counter), "total") => ValueKind::Counter,
            (Some(Family::Gauge), ..)
            | (None, Some(Family::Gauge), "info" | "bucket" | "gcount" | "gsum") => ValueKind::Gauge,
            (None, Some(Family::Counter | Family::Observations), "created") => return None,
            _ => name.kind(),
        })
    }
}
