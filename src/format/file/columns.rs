//! Finds a table's header, and in it the column of each event field.

use std::io;

use super::cells::{Cells, SEPARATORS};
use super::{listed, quoted, unusable};
use crate::format::mapping::Mapping;
use crate::settings::InputSettings;

const MAX_HEADER_BYTES: usize = 1 << 20;
/// The kinds of evidence in their order of precedence, with their usual names as `folded` spells them.
const EVIDENCE: [(&str, &[&str]); 4] = [
    ("clfdr", &["lfdr", "localfdr"]),
    ("z", &["zscore", "zscores", "zval", "zvals", "zvalue", "zvalues", "zstat"]),
    ("p", &["pval", "pvals", "pvalue", "pvalues", "prz", "prt"]),
    ("value", &["values"]),
];
/// These hold the timestamp only if they hold dates: a `time` may as well be a duration.
const TIME_NAMES: [&str; 5] = ["datetime", "date", "time", "ts", "ds"];

pub struct Header {
    pub names: Cells,
    /// `None` for a single column, where a comma can only be part of a number.
    pub separator: Option<u8>,
}

/// Where each of a mapping's paths is in a row.
pub struct Columns {
    pub sources: Vec<Source>,
    /// The one column that may hold the time, if none is named `timestamp`, with that field's position.
    pub likely_time: Option<(usize, usize)>,
}

pub enum Source {
    Absent,
    Text(usize),
    /// A z-value, a p-value or a Clfdr, which is never in the thousands.
    Statistic(usize),
    Measurement(usize),
    Time(usize),
    /// One label, or a JSON object of them.
    Label(usize),
    /// The columns `labels.NAME`, by name.
    Labels(Vec<(String, usize)>),
}

impl Header {
    /// The line as a header, if it names evidence when split by some separator.
    pub fn find(line: &str, declared: Option<u8>, input: &InputSettings) -> Option<Self> {
        let is_plausible = |(separator, names): &(u8, Cells)| {
            // Any sentence splits at its spaces.
            let is_field = |name| ["key", "id", "timestamp"].contains(&name) || is_evidence(name, input);
            let is_prose = *separator == b' ' && !names.all_are_quoted && !names.iter().all(is_field);
            !is_prose && names.iter().any(|name| is_evidence(name, input))
        };
        let splits = splits(line, declared).filter(is_plausible);
        let (separator, names) =
            splits.min_by_key(|(separator, names)| (*separator == b' ', usize::MAX - names.len()))?;
        Some(Self { separator: declared.or((names.len() > 1).then_some(separator)), names })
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
        let mut sources = Vec::new();
        for path in mapping.paths() {
            let kind = evidence(input).find(|(_, name, _)| name == path);
            let column = self.position(path, kind.map_or(&[], |(.., usual)| usual))?;
            let labels = if is_label(path) { self.under(path) } else { Vec::new() };
            sources.push(match (column, kind) {
                _ if !labels.is_empty() => Source::Labels(labels),
                (None, _) if is_mapped(path, input) => {
                    let (path, names) = (quoted(path), listed(&owned(&self.names)));
                    return Err(unusable(format!(
                        "the settings name the column {path}, which the header lacks. Its columns are {names}"
                    )));
                }
                (None, _) => Source::Absent,
                (Some(at), Some(("value", ..))) => Source::Measurement(at),
                (Some(at), Some(_)) => Source::Statistic(at),
                (Some(at), None) if path == time => Source::Time(at),
                (Some(at), None) if is_label(path) => Source::Label(at),
                (Some(at), None) => Source::Text(at),
            });
        }
        // Beside a statistic, a measurement is only context: it must not stand in for an empty cell.
        if fields.value.first().is_empty()
            && sources.iter().any(|source| matches!(source, Source::Statistic(_)))
        {
            for (source, path) in sources.iter_mut().zip(mapping.paths()) {
                if let Source::Measurement(at) = *source {
                    *source = if is_mapped(path, input) { Source::Text(at) } else { Source::Absent };
                }
            }
        }
        let untimed = mapping.paths().iter().position(|path| path == time);
        let untimed = untimed.filter(|&field| matches!(sources[field], Source::Absent));
        let likely = self.matching(|name| TIME_NAMES.contains(&folded(name).as_str()));
        if untimed.is_some() && likely.len() > 1 {
            tracing::warn!(
                "several columns may hold the time, so none is read; name one in input.fields.timestamp"
            );
        }
        Ok(Columns {
            sources,
            likely_time: likely.first().copied().filter(|_| likely.len() == 1).zip(untimed),
        })
    }

    /// The column of exactly this name, else of this name spelt loosely, else of a usual name.
    fn position(&self, path: &str, usual: &[&str]) -> io::Result<Option<usize>> {
        let loosely = folded(path);
        let tests: [&dyn Fn(&str) -> bool; 3] =
            [&|name| name == path, &|name| !loosely.is_empty() && folded(name) == loosely, &|name| {
                usual.contains(&folded(name).as_str())
            }];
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
        "Name the one that holds it, as in --set input.fields.z=NAME (or .p, .clfdr or .value)"
    };
    let (wanted, names) = (wanted.join(" or "), listed(names));
    unusable(format!("no evidence: there is no {noun} {wanted}. The {noun}s found are {names}. {remedy}"))
}

pub fn evidence_paths(input: &InputSettings) -> impl Iterator<Item = &str> {
    evidence(input).map(|(_, path, _)| path)
}

/// Each kind of evidence that is looked for, with its path and its other names.
fn evidence(input: &InputSettings) -> impl Iterator<Item = (&'static str, &str, &'static [&'static str])> {
    let mapped: [&str; 4] =
        [&input.fields.clfdr, &input.fields.z, &input.fields.p, input.fields.value.first()];
    let none_mapped = mapped.iter().all(|path| path.is_empty());
    EVIDENCE.into_iter().zip(mapped).filter_map(move |((kind, usual), path)| match path {
        "" => none_mapped.then_some((kind, kind, usual)),
        path => Some((kind, path, &[][..])),
    })
}

fn is_evidence(name: &str, input: &InputSettings) -> bool {
    let loosely = folded(name);
    let is_like =
        |path, usual: &[&str]| !loosely.is_empty() && (folded(path) == loosely || usual.contains(&&*loosely));
    evidence(input).any(|(_, path, usual)| path == name || is_like(path, usual))
}

fn is_mapped(path: &String, input: &InputSettings) -> bool {
    let fields = &input.fields;
    let single = [&fields.clfdr, &fields.z, &fields.p, &fields.id, &fields.timestamp];
    path == fields.value.first()
        || single
            .into_iter()
            .chain(&fields.key.0)
            .chain(&fields.labels.0)
            .chain(input.filter.keys())
            .any(|one| one == path)
}

fn splits(line: &str, declared: Option<u8>) -> impl Iterator<Item = (u8, Cells)> {
    let separators = declared.map_or(SEPARATORS.to_vec(), |separator| vec![separator]);
    let separators = separators.into_iter().filter(|_| line.len() <= MAX_HEADER_BYTES);
    separators.map(|separator| (separator, Cells::of(line, separator)))
}

/// A name in lower case and without punctuation, so that `P.Value` and `p_value` are the same.
fn folded(name: &str) -> String {
    name.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

fn owned(names: &Cells) -> Vec<String> {
    names.iter().map(String::from).collect()
}
