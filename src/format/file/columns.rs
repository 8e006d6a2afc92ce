//! Finds a table's header, and in it the column of each event field.

use std::collections::HashSet;
use std::io;

use super::cells::{RowCells, SEPARATORS};
use super::header::{Header, folded, owned};
use super::messages::{listed, quoted, unusable};
use super::series::{Metrics, RowNaming, metric_columns, series_columns};
use super::times;
use crate::format::mapping::Mapping;
use crate::settings::InputSettings;

const MAX_HEADER_BYTES: usize = 1 << 20;
/// The kinds of evidence in their order of precedence, with their usual names as `folded` spells them.
const EVIDENCE: [(&str, &[&str]); 5] = [
    ("clfdr", &["lfdr", "localfdr"]),
    ("z", &["zscore", "zscores", "zval", "zvals", "zvalue", "zvalues", "zstat"]),
    ("p", &["pval", "pvals", "pvalue", "pvalues", "prz", "prt"]),
    ("value", &["values"]),
    // Not `evalue`, which in BLAST and its kin is an expected count, and small for a signal.
    ("e", &[]),
];
/// Names of columns that may hold the timestamp. One is read only if it holds dates, since a `time` may be a duration.
const TIME_NAMES: [&str; 5] = ["datetime", "date", "time", "ts", "ds"];

/// Where each of a mapping's paths is in a row.
pub struct Columns {
    pub sources: Vec<FieldSource>,
    /// The one column that may hold the time, if none is named `timestamp`, with that field's position.
    pub likely_time: Option<(usize, usize)>,
    /// The columns that hold a series each, if there is no one column of evidence.
    pub series: Vec<usize>,
    pub naming: Option<RowNaming>,
    pub metrics: Metrics,
    /// Whether the evidence is raw values.
    pub is_raw: bool,
}

/// The column that a mapped field comes from, and how its cells are read.
pub enum FieldSource {
    Absent,
    Text(usize),
    /// A z-value. Here and in the next two kinds, a comma can only be the decimal mark.
    Statistic(usize),
    /// A p-value or a Clfdr.
    Chance(usize),
    Log10P(usize),
    /// The first cell, if it is no row number.
    RowName,
    Measurement(usize),
    Time(usize),
    /// One label, or a JSON object of them.
    Label(usize),
    /// The columns `labels.NAME`, by name.
    Labels(Vec<(String, usize)>),
}

impl FieldSource {
    fn columns(&self) -> Vec<usize> {
        match *self {
            Self::Absent | Self::RowName => Vec::new(),
            Self::Labels(ref labels) => labels.iter().map(|&(_, at)| at).collect(),
            Self::Text(at)
            | Self::Statistic(at)
            | Self::Chance(at)
            | Self::Log10P(at)
            | Self::Measurement(at)
            | Self::Time(at)
            | Self::Label(at) => vec![at],
        }
    }
}

impl Header {
    /// The line as a header, if it names evidence when split by some separator.
    pub fn find(line: &str, declared: Option<u8>, input: &InputSettings) -> Option<Self> {
        let is_plausible = |(separator, names): &(u8, RowCells)| {
            // Any sentence splits at its spaces, so such a header must be all quoted, or all known names.
            let is_field = |name| ["key", "id", "timestamp"].contains(&name) || is_evidence(name, input);
            let is_prose = *separator == b' ' && !names.all_are_quoted && !names.iter().all(is_field);
            !is_prose && names.iter().any(|name| is_evidence(name, input))
        };
        let splits = splits(line, declared).filter(is_plausible);
        let (separator, names) =
            splits.min_by_key(|(separator, names)| (*separator == b' ', usize::MAX - names.len()))?;
        let separator = declared.or((names.len() > 1).then_some(separator));
        Some(Self::new(names, separator))
    }

    /// What a line would name as a header, for a message.
    pub fn likeliest_names(line: &str) -> Vec<String> {
        let splits = splits(line, None).filter(|(separator, _)| *separator != b' ');
        let widest = splits.min_by_key(|(_, names)| usize::MAX - names.len());
        widest.map_or_else(Vec::new, |(_, names)| owned(&names))
    }

    pub fn columns(&self, mapping: &Mapping, input: &InputSettings) -> io::Result<Columns> {
        let fields = &input.fields;
        let time = if fields.timestamp.is_empty() { "timestamp" } else { &fields.timestamp };
        let is_label = |path: &String| {
            fields.labels.0.contains(path) || (fields.labels.0.is_empty() && path == "labels")
        };
        let (mut sources, mut kinds) = (Vec::new(), Vec::new());
        for path in mapping.paths() {
            let kind = evidence(input).find(|(_, name, _)| name == path);
            let is_several = path == fields.value.first() && !fields.value.several().is_empty();
            let column = if is_several { None } else { self.position(path, kind)? };
            let (labels, kind) =
                (if is_label(path) { self.under(path) } else { Vec::new() }, kind.map(|kind| kind.0));
            kinds.push(kind.filter(|_| column.is_some()));
            sources.push(match (column, kind) {
                _ if !labels.is_empty() => FieldSource::Labels(labels),
                (None, _) if is_mapped(path, input) && !is_several => return Err(self.lacks(path)),
                (None, _) if path == "id" && (self.shift > 0 || self.names.get(0).is_empty()) => {
                    FieldSource::RowName
                }
                (None, _) => FieldSource::Absent,
                (Some(at), Some("value" | "e")) => FieldSource::Measurement(at),
                (Some(at), Some("z")) => FieldSource::Statistic(at),
                (Some(at), Some("p")) if folded(self.names.get(at)).contains("log10") => {
                    FieldSource::Log10P(at)
                }
                (Some(at), Some(_)) => FieldSource::Chance(at),
                (Some(at), None) if path == time => FieldSource::Time(at),
                (Some(at), None) if is_label(path) => FieldSource::Label(at),
                (Some(at), None) => FieldSource::Text(at),
            });
        }
        // Beside a statistic, a `value` or an `e` is only context: it must not stand in for an empty cell.
        let has = |wanted: &[&str]| kinds.iter().flatten().any(|kind| wanted.contains(kind));
        let has_statistic = has(&["clfdr", "z", "p"]);
        for ((source, path), &kind) in sources.iter_mut().zip(mapping.paths()).zip(&kinds) {
            let is_context = (kind == Some("value") && has_statistic)
                || (kind == Some("e") && (has_statistic || has(&["value"])));
            if let (FieldSource::Measurement(at), true) = (&*source, is_context && !evidence_is_mapped(input))
            {
                *source = if is_mapped(path, input) { FieldSource::Text(*at) } else { FieldSource::Absent };
            }
        }
        let likely_time = self.likely_time(mapping.paths().iter().position(|path| path == time), &sources);
        let used: HashSet<_> =
            sources.iter().flat_map(FieldSource::columns).chain(likely_time.map(|(at, _)| at)).collect();
        let mut free = (0..self.names.len())
            .filter(|at| !used.contains(at) && !self.names.get(*at).is_empty())
            .collect::<Vec<_>>();
        let is_raw = kinds.iter().all(Option::is_none) || (has(&["value"]) && !has_statistic);
        if is_raw && !sources.iter().any(|source| matches!(source, FieldSource::Time(_))) {
            times::warn_of_unnamed(self, &free);
        }
        let mut series = Vec::new();
        if kinds.iter().all(Option::is_none) {
            series = series_columns(self, &free, fields.value.several())?;
            if series.is_empty() {
                return Err(no_evidence("column", &owned(&self.names), input));
            }
            free.retain(|at| series.binary_search(at).is_err() && !self.holds_numbers(*at));
        }
        let is_key =
            |(source, path): (&FieldSource, &String)| path == "key" && !matches!(source, FieldSource::Absent);
        let has_key = mapping.has_mapped_key() || sources.iter().zip(mapping.paths()).any(is_key);
        let naming = RowNaming::of(self, &free).filter(|_| is_raw && !has_key);
        let is_named_by_columns =
            !has_key && naming.is_none() && (input.feeds_indicators() || input.format.is_metric());
        let metrics =
            metric_columns(self, if is_named_by_columns { &series } else { &[] }, mapping.selection());
        Ok(Columns { sources, likely_time, series, naming, metrics, is_raw })
    }

    pub fn p_column(&self, input: &InputSettings) -> Option<usize> {
        let kind = evidence(input).find(|kind| kind.0 == "p")?;
        self.position(kind.1, Some(kind)).ok()?.filter(|&at| !is_log10_p(self.names.get(at)))
    }

    fn likely_time(&self, field: Option<usize>, sources: &[FieldSource]) -> Option<(usize, usize)> {
        let field = field.filter(|&field| matches!(sources[field], FieldSource::Absent))?;
        let likely: Vec<_> =
            (0..self.names.len()).filter(|&at| may_name_time(at, self.names.get(at))).collect();
        let named: Vec<_> = likely.iter().copied().filter(|&at| !self.names.get(at).is_empty()).collect();
        if named.len() > 1 {
            tracing::warn!(
                "several columns may hold the time, so none is read; name one in input.fields.timestamp"
            );
            return None;
        }
        Some((*named.first().or(likely.first())?, field))
    }

    /// Finds a path's column: by its exact name, else ignoring case and punctuation, else by a usual name for its kind.
    fn position(&self, path: &str, kind: Option<EvidenceColumn<'_>>) -> io::Result<Option<usize>> {
        let (loosely, usual) = (folded(path), kind.map_or(&[][..], |(.., usual)| usual));
        let tests: [&dyn Fn(&str) -> bool; 4] = [
            &|name| name == path,
            &|name| !loosely.is_empty() && folded(name) == loosely,
            &|name| usual.contains(&folded(name).as_str()),
            &|name| path == "p" && !usual.is_empty() && is_log10_p(name),
        ];
        match tests.into_iter().map(|test| self.matching(test)).find(|found| !found.is_empty()).as_deref() {
            Some(&[first, second, ..]) => Err(unusable(format!(
                "columns {} ({}) and {} ({}) could both be {}; rename one, or choose one in input.fields",
                first + 1,
                quoted(self.names.get(first)),
                second + 1,
                quoted(self.names.get(second)),
                quoted(path),
            ))),
            found => Ok(found.map(|found| found[0])),
        }
    }

    fn matching(&self, test: impl Fn(&str) -> bool) -> Vec<usize> {
        (0..self.names.len()).filter(|&at| test(self.names.get(at))).collect()
    }

    /// The columns `PATH.NAME`.
    fn under(&self, path: &str) -> Vec<(String, usize)> {
        let inner = |(at, name): (usize, &str)| {
            let (start, rest) = name.split_at_checked(path.len())?;
            Some((rest.strip_prefix('.').filter(|_| start.eq_ignore_ascii_case(path))?.to_owned(), at))
        };
        self.names.iter().enumerate().filter_map(inner).collect()
    }
}

/// The error for a file with these columns or fields, none of which is the evidence.
pub fn no_evidence(noun: &str, names: &[String], input: &InputSettings) -> io::Error {
    let wanted: Vec<_> = evidence_paths(input).map(quoted).collect();
    let remedy = if !names.is_empty() && names.iter().all(|name| name.parse::<f64>().is_ok()) {
        "Add a header line that names the columns"
    } else {
        "Name the one that holds it, as in --set input.fields.z=NAME (or .p, .e, .clfdr or .value; .value takes a list \
         or a pattern for a column for each series, and input.fields.key names the columns that tell series apart)"
    };
    let (wanted, names) = (wanted.join(" or "), listed(names));
    unusable(format!("no evidence: there is no {noun} {wanted}. The {noun}s found are {names}. {remedy}"))
}

pub fn evidence_paths(input: &InputSettings) -> impl Iterator<Item = &str> {
    evidence(input).map(|(_, path, _)| path)
}

/// A kind of evidence, with its path and its other names.
type EvidenceColumn<'a> = (&'static str, &'a str, &'static [&'static str]);

fn mapped_evidence(InputSettings { fields, .. }: &InputSettings) -> [&str; 5] {
    [&fields.clfdr, &fields.z, &fields.p, fields.value.first(), &fields.e]
}

pub fn evidence_is_mapped(input: &InputSettings) -> bool {
    mapped_evidence(input).iter().any(|path| !path.is_empty())
}

/// Whether a column's name suggests times. An unnamed first column does, since pandas writes its index so.
pub fn may_name_time(at: usize, name: &str) -> bool {
    TIME_NAMES.contains(&folded(name).as_str()) || (at == 0 && name.is_empty())
}

/// Whether a name is that of a p-value's logarithm, such as `LOG10P`, `-log10(p)` or `neg_log10_pvalue`.
fn is_log10_p(name: &str) -> bool {
    let is_p = |rest: &str| rest == "p" || EVIDENCE[2].1.contains(&rest);
    folded(name)
        .split_once("log10")
        .is_some_and(|(sign, rest)| ["", "neg", "negative", "minus", "m", "n"].contains(&sign) && is_p(rest))
}

/// The kinds of evidence to look for: those that the settings map, or all if they map none.
fn evidence(input: &InputSettings) -> impl Iterator<Item = EvidenceColumn<'_>> {
    let none_mapped = !evidence_is_mapped(input);
    EVIDENCE.into_iter().zip(mapped_evidence(input)).filter_map(move |((kind, usual), path)| match path {
        "" => none_mapped.then_some((kind, kind, usual)),
        path => Some((kind, path, &[][..])),
    })
}

pub fn is_evidence(name: &str, input: &InputSettings) -> bool {
    let loosely = folded(name);
    let is_like =
        |path, usual: &[&str]| !loosely.is_empty() && (folded(path) == loosely || usual.contains(&&*loosely));
    evidence(input).any(|(_, path, usual)| path == name || is_like(path, usual))
        || (is_log10_p(name) && !evidence_is_mapped(input))
}

fn is_mapped(path: &String, input: &InputSettings) -> bool {
    let fields = &input.fields;
    let single = [&fields.clfdr, &fields.z, &fields.p, &fields.e, &fields.id, &fields.timestamp];
    path == fields.value.first()
        || single
            .into_iter()
            .chain(&fields.key.0)
            .chain(&fields.labels.0)
            .chain(input.filter.keys())
            .any(|one| one == path)
}

fn splits(line: &str, declared: Option<u8>) -> impl Iterator<Item = (u8, RowCells)> {
    let separators = declared.map_or(SEPARATORS.to_vec(), |separator| vec![separator]);
    let separators = separators.into_iter().filter(|_| line.len() <= MAX_HEADER_BYTES);
    separators.map(|separator| (separator, RowCells::of(line, separator)))
}
