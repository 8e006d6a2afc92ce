//! A file of Prometheus's samples as text, and how it is told from JSON, a table and Graphite's lines.

use std::io;

use super::rows::Rows;
use super::spelling::looks_like_time;
use super::text::{Text, is_remark};
use crate::format::Item;
use crate::format::item::Items;
use crate::format::metrics::exposition::{Exposition, SampleLine, declares_type};
use crate::format::metrics::kind_of_name;
use crate::format::metrics::notation::is_plain_name;
use crate::format::metrics::points::Points;
use crate::format::selection::Selection;
use crate::settings::InputSettings;
use crate::stats::ValueKind;

pub fn read(
    mut rows: Rows<'_, '_>,
    input: &InputSettings,
    each: &mut impl FnMut(u64, Item<'_>) -> io::Result<()>,
) -> io::Result<()> {
    let (selection, mut items, mut exposition) =
        (Selection::new(input), Items::default(), Exposition::default());
    while let Some((number, fits)) = rows.next_line()? {
        let line = rows.line.trim();
        let read = fits.and_then(|()| {
            match line.is_empty() || (is_remark(line.as_bytes()) && !line.starts_with('#')) {
                true => Ok(()),
                false => exposition.read_line(line, &mut Points::new(&selection, None, &mut items)),
            }
        });
        items.drain().chain(read.err().map(Err)).try_for_each(|row| each(number, row))?;
    }
    Ok(())
}

/// Whether the brace that comes next opens a series' labels, and no JSON object.
pub fn is_next(text: &mut Text<'_>) -> io::Result<bool> {
    // JSON shows itself by the colon after its first name, so a pipe of it is not kept waiting for a line end.
    let is_json = |start: &[u8]| {
        let before_a_value = start.split(|&byte| byte == b'=').next().unwrap_or_default();
        start.trim_ascii_start().starts_with(b"[") || memchr::memmem::find(before_a_value, b"\":").is_some()
    };
    let start = text.peek_for(|start| is_json(start) || memchr::memchr2(b'\n', b'\r', start).is_some())?;
    let line = &start[..memchr::memchr2(b'\n', b'\r', start).unwrap_or(start.len())];
    Ok(!is_json(line)
        && (line.starts_with(b"{__name__=") || sample(&String::from_utf8_lossy(line)).is_some()))
}

/// Whether the line shows the format beyond doubt. A line above it that is no sample may be a table's header.
pub fn is_shown_by<'l>(line: &str, mut above: impl Iterator<Item = &'l str>) -> bool {
    declares_type(line) || (has_labels(line) && above.all(is_sample))
}

/// Whether lines that are no table are likely Prometheus's samples. `name 1 1772366400` is valid Graphite too, so a
/// dotted name is left to Graphite, and `name 1` could be a row of anything. `has_remarks` says that there was a `#
/// HELP`, `# UNIT` or `# EOF`.
pub fn is_likely(lines: &[&str], has_remarks: bool) -> bool {
    let samples: Vec<_> = lines.iter().filter_map(|line| sample(line)).collect();
    let is_telling = |one: &SampleLine<'_>| {
        one.time.map_or_else(|| kind_of_name(&one.series.name) != ValueKind::Untyped, looks_like_time)
    };
    let are_plain =
        samples.iter().all(|one| is_plain_name(&one.series.name)) && samples.iter().any(is_telling);
    lines.iter().any(|line| has_labels(line))
        || (2 * samples.len() > lines.len() && (has_remarks || are_plain))
}

/// Whether the line is a `# HELP`, `# UNIT` or `# EOF`. The text of such a line could pass for a table's header.
pub fn is_own_remark(line: &str) -> bool {
    line.starts_with("# HELP ") || line.starts_with("# UNIT ") || line.trim_end() == "# EOF"
}

pub fn is_sample(line: &str) -> bool {
    sample(line).is_some()
}

fn has_labels(line: &str) -> bool {
    sample(line)
        .is_some_and(|one| one.has_braces && !one.series.name.contains([' ', '\t', ',', ';', '|', '"']))
}

fn sample(line: &str) -> Option<SampleLine<'_>> {
    let sample = SampleLine::parse(line).ok().filter(|_| !is_remark(line.as_bytes()))?;
    let are_numbers = sample.value.into_iter().chain(sample.time).all(|word| word.parse::<f64>().is_ok());
    (are_numbers && !sample.series.name.is_empty()).then_some(sample)
}
