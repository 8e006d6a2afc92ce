//! Which series a table's raw values belong to: a column for each, or names and tags in each row.

use std::io;

use foldhash::HashMap;
use wildmatch::WildMatch;

use super::cells::RowCells;
use super::header::{Header, folded};
use super::messages::{listed, quoted, unusable};
use crate::engine::{Point, Shape, spell_labels};
use crate::format::metrics::kind_of_name;
use crate::format::metrics::notation::{self, Escapes, Printed};
use crate::format::selection::Selection;

/// Grafana's names for the column that holds each row's series.
const SERIES_NAMES: [&str; 2] = ["series", "metric"];

/// By column, the key and the point of each that is named as a metric's series.
pub type Metrics = HashMap<usize, (String, Point)>;

/// How a row names its series, when no column is the key.
pub enum RowNaming {
    Column(usize),
    Influx {
        /// The measurement, and the field.
        parts: Vec<usize>,
        tags: Vec<usize>,
        /// The column in which InfluxDB 1 writes all the tags, as `a=x,b=y`.
        packed_tags: Option<usize>,
    },
}

/// Whether these are the names in InfluxDB's CSV, of Flux or of InfluxQL.
pub fn is_influx_header(names: &RowCells) -> bool {
    let has = |wanted| names.iter().any(|name| name == wanted);
    (has("_time") && (has("_measurement") || has("_field") || has("table")))
        || (names.get(0) == "name"
            && (names.get(1) == "time" || (names.get(1), names.get(2)) == ("tags", "time")))
}

/// Whether a column of an InfluxDB export is the database's own, and neither a tag nor a field.
fn is_influx_own(header: &Header, at: usize) -> bool {
    let name = header.names.get(at);
    match header.names.get(0) {
        "name" => ["name", "tags", "time"].contains(&name),
        _ => name.starts_with('_') || ["", "result", "table"].contains(&name),
    }
}

impl RowNaming {
    /// How the table's rows name their series, if they do. `free` are the columns that no field or series uses.
    pub fn of(header: &Header, free: &[usize]) -> Option<Self> {
        let names = &header.names;
        if !is_influx_header(names) {
            let is_series = |at: &usize| SERIES_NAMES.contains(&folded(names.get(*at)).as_str());
            return free.iter().copied().find(is_series).map(Self::Column);
        }
        let at =
            |wanted| names.iter().position(|name| name == wanted).filter(|&at| is_influx_own(header, at));
        Some(Self::Influx {
            parts: ["name", "_measurement", "_field"].into_iter().filter_map(at).collect(),
            tags: free.iter().copied().filter(|&at| !is_influx_own(header, at)).collect(),
            packed_tags: at("tags"),
        })
    }

    /// The key that the same point has in line protocol. `field` is the column's name, if each has a series.
    pub fn key<'c>(
        &self,
        (names, cell): (&RowCells, impl Fn(usize) -> &'c str),
        field: Option<&str>,
        selection: &Selection,
    ) -> (String, Option<Point>) {
        let (parts, tags, packed_tags) = match self {
            Self::Column(at) => {
                return ([Some(cell(*at)), field].into_iter().flatten().collect::<Vec<_>>().join("/"), None);
            }
            Self::Influx { parts, tags, packed_tags } => (parts, tags, packed_tags),
        };
        let parts = parts.iter().map(|&at| cell(at)).chain(field).filter(|part| !part.is_empty());
        let name = parts.collect::<Vec<_>>().join(".");
        let packed = packed_tags.map_or(Vec::new(), |at| unpack_tags(cell(at)));
        let mut labels: Vec<(&str, &str)> = tags.iter().map(|&at| (names.get(at), cell(at))).collect();
        labels.extend(packed.iter().map(|(name, value)| (name.as_str(), value.as_str())));
        let (key, point) = metric(name, labels, selection);
        (key, Some(point))
    }
}

/// A series' key and point. One with no name is `value`, as in a query's answer.
fn metric(mut key: String, mut labels: Vec<(&str, &str)>, selection: &Selection) -> (String, Point) {
    if key.is_empty() {
        key.push_str("value");
    }
    let (name_bytes, kind) = (u16::try_from(key.len()).unwrap_or(u16::MAX), kind_of_name(&key));
    labels.retain(|(name, value)| !value.is_empty() && selection.keeps_label(name));
    let shape = if labels.is_empty() {
        Shape { name_bytes, ..Shape::default() }
    } else {
        spell_labels(&mut labels, &mut key)
    };
    (key, Point { shape, kind, ..Point::default() })
}

/// Of the `series` columns, those named like `requests_total{job="a"}`. Beside one, a bare metric's name counts too.
pub fn metric_columns(header: &Header, series: &[usize], selection: &Selection) -> Metrics {
    let printed = |&at: &usize| {
        let name = Some(header.names.get(at).trim())
            .filter(|name| name.ends_with('}') || notation::is_plain_name(name))?;
        let printed = notation::parse(name, Escapes::Go).ok()?;
        // A label whose name holds `="` would give the same key as some other labels.
        printed.labels.iter().all(|(label, _)| !label.contains("=\"")).then_some((at, printed))
    };
    let mut all: Vec<_> = series.iter().filter_map(printed).collect();
    if all.iter().all(|(_, one)| one.labels.is_empty() && !one.has_name_label) {
        all.clear();
    }
    let keyed = |(at, Printed { name, labels, .. })| {
        (at, metric(name.into(), labels.iter().map(|(name, value)| (&**name, &**value)).collect(), selection))
    };
    all.into_iter().map(keyed).collect()
}

/// Splits a cell such as `a=x,b=y` into tags. A backslash escapes the next character.
fn unpack_tags(cell: &str) -> Vec<(String, String)> {
    let (mut tags, mut in_value, mut characters) = (vec![<(String, String)>::default()], false, cell.chars());
    while let Some(character) = characters.next() {
        let (name, value) = tags.last_mut().expect("there is always one");
        let text = if in_value { value } else { name };
        match character {
            '\\' => text.extend(characters.next()),
            '=' if !in_value => in_value = true,
            ',' => {
                in_value = false;
                tags.push(Default::default());
            }
            other => text.push(other),
        }
    }
    tags
}

/// Of the `free` columns, those that hold a series each. `wanted` is `input.fields.value`, if that names several.
pub fn series_columns(header: &Header, free: &[usize], wanted: &[String]) -> io::Result<Vec<usize>> {
    let (names, is_influx) = (&header.names, is_influx_header(&header.names));
    let free = || free.iter().copied().filter(|&at| !(is_influx && is_influx_own(header, at)));
    if let Some(lacking) =
        wanted.iter().find(|path| !path.contains('*') && !names.iter().any(|name| name == *path))
    {
        return Err(header.lacks(lacking));
    }
    let patterns: Vec<_> = wanted.iter().map(|path| WildMatch::new(path)).collect();
    let is_wanted = |&at: &usize| {
        let name = names.get(at);
        let matches = wanted.is_empty() || patterns.iter().any(|pattern| pattern.matches(name));
        wanted.iter().any(|path| path == name) || (matches && header.holds_numbers(at))
    };
    let chosen: Vec<_> = free().filter(is_wanted).collect();
    // A column of text may tell series apart, and to pass it over would merge them.
    let is_named = |at: &usize| is_influx || SERIES_NAMES.contains(&folded(names.get(*at)).as_str());
    if chosen.is_empty()
        || (wanted.is_empty() && free().any(|at| !header.holds_numbers(at) && !is_named(&at)))
    {
        return Ok(Vec::new());
    }
    let mut sorted: Vec<String> = chosen.iter().map(|&at| names.get(at).into()).collect();
    if wanted.is_empty() {
        tracing::warn!(
            "no column is named as evidence, so each of {} is read as a series of raw values. To choose, set \
             input.fields.value, or input.fields.z or .p for a statistic",
            listed(&sorted)
        );
    }
    sorted.sort_unstable();
    match sorted.windows(2).find(|pair| pair[0] == pair[1]) {
        Some(pair) => Err(unusable(format!(
            "two columns are named {}, and their series would be merged; rename one",
            quoted(&pair[0])
        ))),
        None => Ok(chosen),
    }
}
