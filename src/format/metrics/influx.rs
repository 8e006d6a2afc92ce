//! InfluxDB's line protocol: `measurement[,tag=value...] field=value[,...] [time]`.
//!
//! `influxdb-line-protocol` refuses a whole line for one bad field. Here the line's other fields are still read.

use std::borrow::Cow;

use super::points::{Label, ParsedSample, Points, ReadResult, SeriesName};
use super::{invalid, parse_time, utf8};
use crate::engine::{Cause, Refusal};

const BOOLEANS: [&str; 4] = ["t", "true", "f", "false"];

struct InfluxLine<'a> {
    measurement: Cow<'a, str>,
    tags: Vec<Label<'a>>,
    /// Each field's name and the text of its value. `None` for a string, which is not read.
    fields: Vec<(Cow<'a, str>, Option<&'a [u8]>)>,
    time: &'a [u8],
}

enum LineFlaw {
    OpenString,
    Other(Refusal),
}

impl From<Refusal> for LineFlaw {
    fn from(refusal: Refusal) -> Self {
        Self::Other(refusal)
    }
}

pub fn read(record: &[u8], points: &mut Points<'_, '_>) -> ReadResult {
    let mut rest = record.trim_ascii_start();
    while !rest.is_empty() {
        let mut after = rest;
        match (!rest.starts_with(b"#")).then(|| line(&mut after)) {
            Some(Ok(line)) => {
                add(&line, points)?;
                rest = after;
            }
            Some(Err(LineFlaw::Other(refusal))) => points.refuse(refusal)?,
            Some(Err(LineFlaw::OpenString)) => points.refuse(malformed("a string is not closed"))?,
            None => {}
        }
        rest = memchr::memchr(b'\n', rest).map_or(&[][..], |end| rest[end..].trim_ascii_start());
    }
    Ok(())
}

/// Whether the text ends inside a string, which may hold line breaks.
pub fn is_cut_short(text: &str) -> bool {
    !text.starts_with('#')
        && matches!(line(&mut text.trim_ascii_start().as_bytes()), Err(LineFlaw::OpenString))
}

fn add(line: &InfluxLine<'_>, points: &mut Points<'_, '_>) -> ReadResult {
    let time = (!line.time.is_empty()).then(|| parse_time(&String::from_utf8_lossy(line.time))).transpose();
    line.fields.iter().try_for_each(|(field, spelt)| {
        let parts = [&*line.measurement, field];
        let name = SeriesName::new(&parts, &line.tags);
        let value = spelt.map_or(Ok(None), |spelt| number(field, &String::from_utf8_lossy(spelt)));
        points.sample(name, ParsedSample { value, time: time.clone(), kind: name.kind() })
    })
}

fn number(field: &str, text: &str) -> Result<Option<f64>, Refusal> {
    if BOOLEANS.iter().any(|word| word.eq_ignore_ascii_case(text)) {
        return Ok(None);
    }
    text.strip_suffix(['i', 'u'])
        .unwrap_or(text)
        .parse()
        .map(Some)
        .map_err(|_| invalid(field, text, "a number"))
}

/// Parses one line, and leaves `rest` at its end.
fn line<'a>(rest: &mut &'a [u8]) -> Result<InfluxLine<'a>, LineFlaw> {
    let mut line =
        InfluxLine { measurement: word(rest, b", ")?, tags: Vec::new(), fields: Vec::new(), time: &[] };
    while take(rest, b',') {
        let name = word(rest, b",= ")?;
        take(rest, b'=').then_some(()).ok_or_else(|| malformed("a tag has no value"))?;
        line.tags.push((name, word(rest, b", ")?));
    }
    while take(rest, b' ') {}
    while line.fields.is_empty() || take(rest, b',') {
        let name = word(rest, b",= ")?;
        take(rest, b'=').then_some(()).ok_or_else(|| malformed("a field has no value"))?;
        let value =
            if take(rest, b'"') { string(rest).map(|()| None)? } else { Some(until(rest, b", \r\n")) };
        line.fields.push((name, value));
    }
    line.time = until(rest, b"\n").trim_ascii();
    Ok(line)
}

/// Reads up to one of `ends`. A backslash escapes a comma, a space or an equals sign, and is otherwise itself.
fn word<'a>(rest: &mut &'a [u8], ends: &[u8]) -> Result<Cow<'a, str>, Refusal> {
    let is_end =
        |at: usize| rest[at] == b'\n' || (ends.contains(&rest[at]) && (at == 0 || rest[at - 1] != b'\\'));
    let length = (0..rest.len()).find(|&at| is_end(at)).unwrap_or(rest.len());
    let text = utf8(rest.split_off(..length).unwrap_or_default())?;
    Ok(if text.contains('\\') {
        text.replace("\\,", ",").replace("\\ ", " ").replace("\\=", "=").into()
    } else {
        text.into()
    })
}

/// Passes a string whose opening quote has been taken.
fn string(rest: &mut &[u8]) -> Result<(), LineFlaw> {
    loop {
        match rest.split_off_first().ok_or(LineFlaw::OpenString)? {
            b'\\' => drop(rest.split_off_first()),
            b'"' if rest.first().is_none_or(|next| b", \r\n".contains(next)) => return Ok(()),
            b'"' => return Err(malformed("a string is not closed at the end of its field").into()),
            _ => {}
        }
    }
}

fn until<'a>(rest: &mut &'a [u8], ends: &[u8]) -> &'a [u8] {
    let length = rest.iter().position(|byte| ends.contains(byte)).unwrap_or(rest.len());
    rest.split_off(..length).unwrap_or_default()
}

fn take(rest: &mut &[u8], byte: u8) -> bool {
    rest.first() == Some(&byte) && rest.split_off_first().is_some()
}

fn malformed(why: &str) -> Refusal {
    Cause::Unreadable.because(format!("a line is not in Influx line protocol: {why}"))
}
