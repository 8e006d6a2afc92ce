//! JSON objects one after another: a line each, spread over lines, or in an array.

use std::collections::BTreeMap;
use std::io;

use serde_json::value::RawValue;

use super::columns;
use super::text::{Text, is_remark, keep};
use crate::engine::{Cause, Refusal};
use crate::format::Item;
use crate::format::fan_out::FanOut;
use crate::format::mapping::{Mapping, RecordEnvelope};
use crate::format::twins::Twins;
use crate::format::{Items, json, recognise};
use crate::settings::InputSettings;

pub fn read(
    text: &mut Text<'_>,
    input: &InputSettings,
    each: &mut impl FnMut(u64, Item<'_>) -> io::Result<()>,
) -> io::Result<()> {
    let (mapping, fan_out, mut twins) = (Mapping::new(input), FanOut::new(input), Twins::default());
    let mut watch = |json: &[u8], row: &Item<'_>| {
        let watched = row.iter().flatten().find(|event| twins.is_watching(event));
        if let Some(warning) = watched.and_then(|event| twins.notice_json(event, json)) {
            tracing::warn!("{warning}");
        }
    };
    if !fan_out.is_off() {
        return each_value(text, &mut |line, json| {
            let mut items = Items::default();
            let read = json.and_then(|json| {
                for object in json::objects(json.as_bytes())? {
                    fan_out.read(&mapping, object?, RecordEnvelope::default(), &mut items)?;
                }
                items.first().inspect(|first| watch(json.as_bytes(), first));
                Ok(())
            });
            match read {
                Ok(()) => items.drain().try_for_each(|row| each(line, row)),
                Err(refusal) => each(line, Err(refusal)),
            }
        });
    }
    let (mut splitter, mut object) = (Splitter::default(), Vec::new());
    // The fields of the first row that lacks evidence, for as long as no row has had any.
    let (mut has_evidence, mut fields_instead, mut format) = (false, None, None);
    let mut hand_on = |line, json: &[u8], row: Item<'_>| {
        watch(json, &row);
        if !has_evidence && fields_instead.is_none() && row.is_err() {
            format = format.or_else(|| recognise(json));
        }
        match &row {
            _ if has_evidence => {}
            Err(refusal) if refusal.cause == Cause::MissingEvidence => {
                fields_instead = fields_instead.take().or_else(|| field_names(json));
            }
            Err(refusal) => has_evidence = matches!(refusal.cause, Cause::InvalidField | Cause::OutOfRange),
            Ok(event) => has_evidence = event.is_some(),
        }
        each(line, row)
    };
    loop {
        // Most lines are one whole object, and need neither splitting nor copying.
        if splitter.is_at_line_start() {
            let (number, bytes) = (text.line, text.available()?);
            if let Some(end) = memchr::memchr2(b'\n', b'\r', bytes)
                && let Ok(row) = event_in(&mapping, &bytes[..end])
            {
                hand_on(number, &bytes[..end], row)?;
                text.consume(end + 1);
                splitter.has_lone_rows |= splitter.array_line.is_none();
                continue;
            }
        }
        match splitter.next(text, &mut object)? {
            Piece::LineEnd | Piece::ArrayEnd => {}
            Piece::End => break,
            Piece::Value(line) => match text.decode(&object, line) {
                Ok(json) => hand_on(line, json.as_bytes(), event_in(&mapping, json.as_bytes()).flatten())?,
                Err(refusal) => hand_on(line, &[], Err(refusal))?,
            },
        }
    }
    splitter.unclosed().map_or(Ok(()), |(line, refusal)| each(line, Err(refusal)))?;
    if let Some(format) = format.filter(|_| !has_evidence) {
        return Err(super::of_another_format(format));
    }
    // A field that is there, but null throughout, is missing evidence and no fault of the mapping.
    let names_evidence =
        |names: &[String]| columns::evidence_paths(input).any(|path| names.contains(&path.into()));
    match fields_instead.filter(|names| !has_evidence && !names_evidence(names)) {
        Some(names) => Err(columns::no_evidence("field", &names, input)),
        None => Ok(()),
    }
}

/// Calls `each` with the line and the text of every value, sound or not.
pub fn each_value(
    text: &mut Text<'_>,
    each: &mut impl FnMut(u64, Result<&str, Refusal>) -> io::Result<()>,
) -> io::Result<()> {
    read_values(text, false, each)
}

/// Calls `each` with every value of the array that comes next, and reads no further.
pub fn each_of_array(
    text: &mut Text<'_>,
    each: &mut impl FnMut(u64, Result<&str, Refusal>) -> io::Result<()>,
) -> io::Result<()> {
    read_values(text, true, each)
}

fn read_values(
    text: &mut Text<'_>,
    ends_with_array: bool,
    each: &mut impl FnMut(u64, Result<&str, Refusal>) -> io::Result<()>,
) -> io::Result<()> {
    let (mut splitter, mut value) = (Splitter::default(), Vec::new());
    loop {
        match splitter.next(text, &mut value)? {
            Piece::ArrayEnd if ends_with_array => return Ok(()),
            Piece::LineEnd | Piece::ArrayEnd => {}
            Piece::End => {
                return splitter.unclosed().map_or(Ok(()), |(line, refusal)| each(line, Err(refusal)));
            }
            Piece::Value(line) => each(line, text.decode(&value, line).as_deref().map_err(Refusal::clone))?,
        }
    }
}

/// The event in one JSON object. The outer error is for bytes that are not such an object.
fn event_in<'a>(mapping: &Mapping, json: &'a [u8]) -> Result<Item<'a>, Refusal> {
    json::find(mapping, json).map(|found| mapping.event(&found, RecordEnvelope::default()))
}

/// The dotted paths of an object's fields, as many as a message has use for.
fn field_names(json: &[u8]) -> Option<Vec<String>> {
    let members = |json| serde_json::from_slice::<BTreeMap<String, &RawValue>>(json).ok();
    let mut pending: Vec<_> = members(json)?.into_iter().rev().collect();
    let mut names = Vec::new();
    while let Some((name, value)) = pending.pop().filter(|_| names.len() < 1000) {
        match members(value.get().as_bytes()).filter(|_| name.len() < 100) {
            Some(inner) => {
                pending
                    .extend(inner.into_iter().rev().map(|(rest, value)| (format!("{name}.{rest}"), value)));
            }
            None => names.push(name),
        }
    }
    Some(names)
}

/// What the `Splitter` has just passed.
enum Piece {
    /// A value, sound or not, that began on this line.
    Value(u64),
    LineEnd,
    ArrayEnd,
    End,
}

/// Finds where values begin and end. Whether they are valid is the parser's business.
#[derive(Default)]
struct Splitter {
    /// The line on which the array now being read began.
    array_line: Option<u64>,
    /// Whether a row has stood outside any array. After that, an array is one more row and not a list of rows.
    has_lone_rows: bool,
    /// The number of spaces and tabs that begin this line.
    indent: usize,
    past_indent: bool,
}

impl Splitter {
    fn unclosed(&self) -> Option<(u64, Refusal)> {
        Some((
            self.array_line?,
            Cause::Unreadable.because("the array is never closed; is the file cut short?"),
        ))
    }

    fn is_at_line_start(&self) -> bool {
        self.indent == 0 && !self.past_indent
    }

    fn next(&mut self, text: &mut Text<'_>, value: &mut Vec<u8>) -> io::Result<Piece> {
        while let Some(&byte) = text.available()?.first() {
            match byte {
                b' ' | b'\t' | b',' | b'\n' | b'\r' => {}
                b'[' if self.array_line.is_none() && !self.has_lone_rows => self.array_line = Some(text.line),
                b']' if self.array_line.is_some() => {
                    (self.array_line, self.past_indent) = (None, true);
                    text.consume(1);
                    return Ok(Piece::ArrayEnd);
                }
                _ => {
                    let line = text.line;
                    self.gather(text, value)?;
                    if is_remark(value) {
                        return Ok(Piece::LineEnd);
                    }
                    self.has_lone_rows |= self.array_line.is_none();
                    return Ok(Piece::Value(line));
                }
            }
            self.note(byte);
            text.consume(1);
            if self.is_at_line_start() {
                return Ok(Piece::LineEnd);
            }
        }
        Ok(Piece::End)
    }

    /// Reads to the end of a value. One that is cut short ends where the next row begins: at a brace that
    /// opens a line, and is indented no further than the value's own first line.
    fn gather(&mut self, text: &mut Text<'_>, value: &mut Vec<u8>) -> io::Result<()> {
        value.clear();
        let (own_indent, mut depth, mut in_string, mut escaped) = (self.indent, 0_u64, false, false);
        // Anything else, such as a remark, takes up the rest of its line.
        let is_json = text.available()?.first().is_some_and(|&first| {
            b"{[\xef".contains(&first) || (self.array_line.is_some() && !b"#/`".contains(&first))
        });
        loop {
            let bytes = text.available()?;
            let (mut count, mut done) = (0, bytes.is_empty());
            for &byte in bytes {
                let is_line_end = matches!(byte, b'\n' | b'\r');
                let has_begun = count > 0 || !value.is_empty();
                let next_row = byte == b'{' && !self.past_indent && self.indent <= own_indent;
                let next_item = is_json && depth == 0 && !in_string && matches!(byte, b',' | b']');
                if has_begun && (next_row || next_item || (is_line_end && (depth == 0 || in_string))) {
                    done = true;
                    break;
                }
                self.note(byte);
                count += 1;
                match byte {
                    _ if !is_json => {}
                    _ if in_string => {
                        (in_string, escaped) = (escaped || byte != b'"', !escaped && byte == b'\\')
                    }
                    b'"' => in_string = true,
                    b'{' | b'[' => depth += 1,
                    b'}' | b']' => (done, depth) = (depth <= 1, depth.saturating_sub(1)),
                    _ => {}
                }
                if done || is_line_end {
                    break;
                }
            }
            keep(value, &bytes[..count]);
            text.consume(count);
            if done {
                return Ok(());
            }
        }
    }

    fn note(&mut self, byte: u8) {
        match byte {
            b'\n' | b'\r' => (self.indent, self.past_indent) = (0, false),
            b' ' | b'\t' if !self.past_indent => self.indent += 1,
            _ => self.past_indent = true,
        }
    }
}
