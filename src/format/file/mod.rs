//! Events from a table, JSON or metrics as text, as people save them, each as soon as its row has arrived.

mod cells;
mod columns;
mod exposition;
mod guess;
mod header;
mod host_log;
mod messages;
mod objects;
mod query;
mod records;
mod rising;
mod rows;
mod series;
mod spelling;
mod table;
mod text;
mod times;
mod units;
mod unpack;
mod waiting;

use std::io::{self, Read};

use super::Item;
use super::metrics::MetricReader;
use crate::engine::Cause;
use crate::settings::{InputFormat, InputSettings, Settings};
use header::Header;
use messages::unusable;
use rising::Rising;
use rows::Rows;
use text::{Text, is_remark};
pub use unpack::{read_text, unpack};

/// How many lines of titles and notes may stand above a table's header.
const MAX_PREAMBLE: usize = 50;

/// Calls `each` with the line number and the content of every row.
///
/// A fault of the whole file, such as a header with no evidence, is an error of kind `InvalidData`.
pub fn read_events(
    input: impl Read,
    settings: &Settings,
    mut each: impl FnMut(u64, Item<'_>) -> io::Result<()>,
) -> io::Result<()> {
    let mut rising = Rising::new(settings);
    read_rows(&mut Text::open(input)?, &settings.input, &mut |line, row| {
        row.iter().flatten().for_each(|event| rising.observe(event));
        each(line, row)
    })?;
    rising.warn();
    Ok(())
}

/// Tells the format from the first lines, and reads it.
fn read_rows(
    text: &mut Text<'_>,
    input: &InputSettings,
    each: &mut impl FnMut(u64, Item<'_>) -> io::Result<()>,
) -> io::Result<()> {
    let is_prometheus = input.format == InputFormat::Prometheus;
    if !is_prometheus && let Some(reader) = MetricReader::of(input.format) {
        return records::read(text, reader, input, each);
    }
    // An answer of the query API may have its HTTP headers above it.
    if is_prometheus && let Some(form) = query::next_form(text)? {
        return query::read(text, form, input, each);
    }
    let (mut line, mut separator, mut passed, mut has_remarks) = (String::new(), None, Vec::new(), false);
    while passed.len() <= MAX_PREAMBLE + 1 {
        if text.is_at_json()? {
            if exposition::is_next(text)? {
                return exposition::read(Rows::new(text, passed), input, each);
            }
            for ((number, _), _) in passed {
                each(number, Err(Cause::Unreadable.because("not a JSON object")))?;
            }
            return read_json(text, is_prometheus, input, each);
        }
        let Some((number, fits)) = text.read_line(&mut line)? else { break };
        let may_be_header = input.fields.value.several().is_empty() && !is_prometheus;
        if exposition::is_shown_by(&line, passed.iter().map(|(_, line): &(_, String)| line.as_str()))
            || (is_prometheus && exposition::is_sample(&line))
        {
            passed.push(((number, fits), line));
            return exposition::read(Rows::new(text, passed), input, each);
        } else if let Some(separator) = host_log::separator_of(&line, separator, input) {
            return host_log::read(Rows::new(text, [((number, fits), line)]), separator, input, each);
        } else if exposition::is_own_remark(&line) {
            has_remarks = true;
        } else if host_log::is_message(&line) {
            continue;
        } else if let Some(declared) = cells::declared_separator(&line) {
            separator = Some(declared);
        } else if let Some(header) = Header::find(&line, separator, input).filter(|_| may_be_header) {
            return table::read(Rows::new(text, []), header, input, each);
        } else if fits.is_err() || !(line.trim().is_empty() || is_remark(line.as_bytes())) {
            passed.push(((number, fits), std::mem::take(&mut line)));
        }
    }
    let lines: Vec<_> = passed.iter().map(|(_, line)| line.as_str()).collect();
    let names_series = |(_, header): &(usize, Header)| header.names.iter().any(|name| name.ends_with('}'));
    if let Some((place, header)) =
        guess::header(&lines, separator, input).filter(|found| !is_prometheus || names_series(found))
    {
        return table::read(Rows::new(text, passed.drain(place + 1..)), header, input, each);
    }
    if is_prometheus || exposition::is_likely(&lines, has_remarks) {
        return exposition::read(Rows::new(text, passed), input, each);
    }
    explain(&lines, input)
}

fn read_json(
    text: &mut Text<'_>,
    is_prometheus: bool,
    input: &InputSettings,
    each: &mut impl FnMut(u64, Item<'_>) -> io::Result<()>,
) -> io::Result<()> {
    let may_be_query = is_prometheus || input.fields == Default::default();
    match if may_be_query { query::next_form(text)? } else { None } {
        Some(form) => query::read(text, form, input, each),
        None if is_prometheus => records::read(text, MetricReader::PROMETHEUS, input, each),
        None => objects::read(text, input, each),
    }
}

/// The error for first lines that are of no format which we read, unless there are none.
fn explain(lines: &[&str], input: &InputSettings) -> io::Result<()> {
    if let Some(format) = lines.iter().find_map(|line| super::recognise(line.as_bytes())) {
        return Err(of_another_format(format));
    }
    times::warn_of_unreadable_in(lines);
    let widest = lines
        .iter()
        .map(|line| Header::likeliest_names(line))
        .min_by_key(|names| usize::MAX - names.iter().filter(|name| !name.is_empty()).count());
    widest.map_or(Ok(()), |names| Err(columns::no_evidence("column", &names, input)))
}

fn of_another_format(format: InputFormat) -> io::Error {
    unusable(format!("these are a metric agent's records; add --set input.format={}", format.name()))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const PIECES: [&str; 30] = [
        "z",
        "value",
        "timestamp",
        "labels",
        "labels.é",
        "sep=",
        ",",
        ";",
        "\t",
        " ",
        "\n",
        "\n",
        "\r",
        "\"",
        "\\",
        "{",
        "}",
        "[",
        "]",
        ":",
        "#",
        "1",
        "234",
        ".",
        "-",
        "01/02/2024",
        "13/02/24",
        "é",
        "\u{feff}",
        "{\"z\":1}",
    ];
    const STARTS: [&str; 12] = [
        "{\"a.b\",c=\"d\"} 1 ",
        "# TYPE z counter\nz",
        "[{\"metric\":{},\"value\":[1,",
        "(PDH-CSV 4.0),\\\\h\\o\\c\n01/02/2024,",
        "# hostname;interval;timestamp;CPU;%user[...]\nh;1;01/02/2024;",
        "time,a,b\n2026-03-01,1 ms,",
        "name,tags,time,value\n",
        "{\"result\":[{\"metric\":{},\"values\":[[1,",
        "",
        "value;timestamp\n",
        "z\n",
        "{\"z\":1}\n",
    ];

    /// Gives one byte at a time, as a slow pipe may.
    struct Trickle<'a>(&'a [u8]);

    impl Read for Trickle<'_> {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            self.0.by_ref().take(1).read(buffer)
        }
    }

    fn rows(input: impl Read, settings: &Settings) -> (Vec<String>, Option<String>) {
        let mut rows = Vec::new();
        let outcome = read_events(input, settings, |line, row| {
            rows.push(format!("{line} {row:?}"));
            Ok(())
        });
        (rows, outcome.err().map(|error| error.to_string()))
    }

    #[test]
    fn any_text_reads_the_same_however_it_arrives() {
        let settings = Settings::default();
        let pieces = prop::collection::vec(prop::sample::select(&PIECES[..]), 0..40);
        proptest!(|(start in prop::sample::select(&STARTS[..]), pieces in pieces)| {
            let text = start.to_owned() + &pieces.concat();
            prop_assert_eq!(rows(text.as_bytes(), &settings), rows(Trickle(text.as_bytes()), &settings));
        });
    }
}
