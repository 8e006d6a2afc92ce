//! Reads decisions and problem records back: JSON Lines, the CSV of `sast replay`, and the records of a topic.

use std::io::{self, BufRead, BufReader, Read};
use std::sync::LazyLock;

use apache_avro::Schema;
use apache_avro::reader::datum::GenericDatumReader;
use compact_str::CompactString;
use serde::de::DeserializeOwned;

use super::records::{Problem, ReportedDecision, ReportedRecord};
use crate::engine::TIMESTAMPS;
use crate::format::{MAX_EVENT_BYTES, avro, csv_out, file};

type AvroReader = LazyLock<GenericDatumReader<'static>>;

static DECISIONS: AvroReader = LazyLock::new(|| avro_reader(avro::DECISION_SCHEMA));
static PROBLEMS: AvroReader = LazyLock::new(|| avro_reader(avro::PROBLEM_SCHEMA));

/// Reads the value of a record in a topic of decisions.
pub fn read_decision(value: &[u8]) -> Result<ReportedRecord, String> {
    from_topic(value, &DECISIONS, ReportedRecord::Decision)
}

/// Reads the value of a record in a topic of problems.
pub fn read_problem(value: &[u8]) -> Result<ReportedRecord, String> {
    from_topic(value, &PROBLEMS, ReportedRecord::Problem)
}

/// Gives `each` the line number of every row of a file, and its record or why it is none.
pub fn read_records(
    input: impl Read,
    mut each: impl FnMut(u64, Result<ReportedRecord, String>),
) -> io::Result<()> {
    let input = file::unpack(input)?;
    let (mut input, mut line, mut number) = (BufReader::with_capacity(1 << 16, input), Vec::new(), 0);
    let mut is_first = true;
    while input.read_until(b'\n', &mut line)? > 0 {
        number += 1;
        let text = line.trim_ascii();
        if !text.is_empty() {
            if std::mem::take(&mut is_first) && (has_column(text, "key") || has_column(text, "problem")) {
                let is_of_problems = !has_column(text, "key");
                return read_csv(line.chain(input), is_of_problems, |line, row| each(number - 1 + line, row));
            }
            each(number, from_json(text));
        }
        line.clear();
    }
    Ok(())
}

fn has_column(line: &[u8], wanted: &str) -> bool {
    let is_wanted = |name: &[u8]| name == wanted.as_bytes() || name == format!("\"{wanted}\"").as_bytes();
    !line.starts_with(b"{") && line.split(|&byte| byte == b',').any(is_wanted)
}

fn checked(record: ReportedRecord) -> Result<ReportedRecord, String> {
    match record.times().into_iter().find(|time| !TIMESTAMPS.contains(time)) {
        Some(time) => Err(format!("timestamp {time} is not in the years 1 to 9999")),
        None => Ok(record),
    }
}

fn from_json(text: &[u8]) -> Result<ReportedRecord, String> {
    let record = serde_json::from_slice(text).map(ReportedRecord::Decision).or_else(|no_decision| {
        let is_problem = memchr::memmem::find(text, b"\"suspects\"").is_some();
        if is_problem { serde_json::from_slice(text).map(ReportedRecord::Problem) } else { Err(no_decision) }
    });
    // The line that serde names is always 1.
    checked(record.map_err(|error| error.to_string().replace(" at line 1 column ", " at column "))?)
}

fn from_topic<T: DeserializeOwned>(
    value: &[u8],
    reader: &AvroReader,
    wrap: fn(T) -> ReportedRecord,
) -> Result<ReportedRecord, String> {
    // Avro comes with a registry's id or a fingerprint. Neither is looked up: the schema is ours, and
    // later releases only add fields at its end.
    let ([0, _, _, _, _, datum @ ..] | [0xc3, 1, _, _, _, _, _, _, _, _, datum @ ..]) = value else {
        return from_json(value);
    };
    // Earlier releases wrote up to six fields fewer, from `source.index` on. A zero byte is the default of each.
    let fields = reader.read_value(&mut datum.chain(&[0; 6][..])).and_then(serde_json::Value::try_from);
    let record = T::deserialize(fields.map_err(|error| error.to_string())?);
    checked(wrap(record.map_err(|error| error.to_string())?))
}

fn avro_reader(schema: &str) -> GenericDatumReader<'static> {
    // Bounds allocations, since a length in a foreign record could be anything.
    apache_avro::util::max_allocation_bytes(MAX_EVENT_BYTES);
    let schema: &Schema = Box::leak(Box::new(avro::library_schema(schema).expect("the schema is valid")));
    GenericDatumReader::builder(schema).build().expect("the schema is whole")
}

fn read_csv(
    input: impl Read,
    is_of_problems: bool,
    mut each: impl FnMut(u64, Result<ReportedRecord, String>),
) -> io::Result<()> {
    let mut reader = csv::ReaderBuilder::new().flexible(true).from_reader(input);
    let (names, mut row) = (reader.byte_headers()?.clone(), csv::ByteRecord::new());
    let decision = |mut one: Box<ReportedDecision>| {
        (one.key, one.id) = (unguard(&one.key), one.id.as_deref().map(unguard));
        ReportedRecord::Decision(one)
    };
    let problem = |mut one: Box<Problem>| {
        one.summary = unguard(&one.summary).into();
        ReportedRecord::Problem(one)
    };
    while reader.read_byte_record(&mut row)? {
        let record = match is_of_problems {
            true => row.deserialize(Some(&names)).map(problem),
            false => row.deserialize(Some(&names)).map(decision),
        };
        let record = record.map_err(|error| match error.kind() {
            csv::ErrorKind::Deserialize { err, .. } => err.to_string(),
            _ => error.to_string(),
        });
        each(row.position().map_or(0, csv::Position::line), record.and_then(checked));
    }
    Ok(())
}

/// Takes off the apostrophe that keeps a spreadsheet from running a cell.
fn unguard(cell: &str) -> CompactString {
    let is_guarded = |text: &&str| !text.starts_with('\'') && csv_out::text_cell(text).starts_with("\"'");
    cell.strip_prefix('\'').filter(is_guarded).unwrap_or(cell).into()
}
