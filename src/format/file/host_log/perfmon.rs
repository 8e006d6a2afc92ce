//! The CSV and TSV of Windows's Performance Monitor, `typeperf` and `relog`: a time, and a column for each counter.

use std::collections::HashSet;

use super::super::cells::RowCells;
use super::super::messages::listed;
use super::{Clock, RowLayout, wrong_length};
use crate::engine::{Labels, Refusal};
use crate::format::metrics::points::SeriesName;

/// The `host` label of a counter whose path names none. Without the label, its `instance` would be taken for a host.
const OWN_HOST: &str = "localhost";

/// The layout of a perfmon log: the counter in each column.
pub struct Counters {
    counters: Vec<PerfmonCounter>,
    /// The number of the header's cells, counting the log's description if that ends it.
    width: usize,
    bias_minutes: i16,
}

struct PerfmonCounter {
    column: usize,
    object: String,
    name: String,
    labels: Labels<'static>,
}

pub fn is_header(names: &RowCells) -> bool {
    let mark = names.get(0).trim_start().get(..8).unwrap_or_default();
    ["(PDH-CSV", "(PDH-TSV"].iter().any(|known| known.eq_ignore_ascii_case(mark))
        && names.iter().skip(1).any(|name| name.trim_start().starts_with('\\'))
}

impl Counters {
    /// Reads a header. Its first cell is such as `(PDH-CSV 4.0) (Pacific Standard Time)(480)`, which ends in the
    /// minutes to add for UTC. A console's output has no zone there.
    pub fn of(names: &RowCells) -> Self {
        let bias = names.get(0).trim_end().strip_suffix(')').and_then(|start| start.rsplit_once('('));
        let (mut counters, mut seen, mut passed) = (Vec::new(), HashSet::new(), Vec::new());
        for (column, path) in names.iter().map(str::trim).enumerate().skip(1) {
            match PerfmonCounter::of(column, path) {
                Some(counter) if seen.insert(path) => counters.push(counter),
                // The last may be the description.
                None if path.is_empty() || column + 1 == names.width() => {}
                _ => passed.push(path.to_owned()),
            }
        }
        if !passed.is_empty() {
            tracing::warn!(
                "these columns repeat a counter or name none, and are passed over: {}",
                listed(&passed)
            );
        }
        let bias_minutes = bias.and_then(|(_, minutes)| minutes.parse().ok()).unwrap_or(0);
        Self { counters, width: names.width(), bias_minutes }
    }
}

impl PerfmonCounter {
    /// Parses a counter's path, `\\host\object(instance)\counter`. An instance may hold brackets and backslashes.
    fn of(column: usize, path: &str) -> Option<Self> {
        let (host, rest) = match path.strip_prefix(r"\\") {
            Some(rest) => rest.split_once('\\')?,
            None => (OWN_HOST, path.strip_prefix('\\')?),
        };
        let mut labels: Labels<'static> = vec![("host".into(), host.to_owned().into())];
        let with_instance =
            rest.rsplit_once(r")\").and_then(|(start, name)| Some((start.split_once('(')?, name)));
        let (object, name) = match with_instance {
            Some(((object, instance), name)) => {
                labels
                    .extend((!instance.is_empty()).then(|| ("instance".into(), instance.to_owned().into())));
                (object, name)
            }
            None => rest.split_once('\\')?,
        };
        Some(Self { column, object: object.trim_end().into(), name: name.into(), labels })
    }
}

impl RowLayout for Counters {
    /// A message such as `Exiting, please wait...` is in the machine's language, so it is told by having no digit.
    fn is_message(&self, row: &RowCells) -> bool {
        !row.iter().any(|cell| cell.contains(|c: char| c.is_ascii_digit()))
    }

    fn clock(&self) -> Clock {
        Clock { column: 0, bias_millis: i64::from(self.bias_minutes) * 60_000, is_month_first: true }
    }

    fn each_value(&self, row: &RowCells, each: &mut dyn FnMut(SeriesName<'_>, &str)) -> Result<(), Refusal> {
        let needed = self.counters.last().map_or(0, |counter| counter.column + 1);
        if row.len() < needed || row.iter().skip(self.width).any(|cell| !cell.trim().is_empty()) {
            return Err(wrong_length(row, self.width));
        }
        for PerfmonCounter { column, object, name, labels } in &self.counters {
            each(SeriesName::new(&[object, name], labels), row.get(*column));
        }
        Ok(())
    }
}
