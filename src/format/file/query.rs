//! The answer of Prometheus's `query_range` or `query` API, whole or cut down to its series.
//!
//! It is read a series at a time, so it may be any size.

use std::io;

use super::objects;
use super::text::Text;
use crate::engine::Refusal;
use crate::format::Item;
use crate::format::item::Items;
use crate::format::metrics;
use crate::format::selection::Selection;
use crate::settings::InputSettings;

const RESULT: &[u8] = br#""result":"#;
const FIRST_SERIES: [&[u8]; 2] = [br#""result":[{"metric":"#, br#""result":[{"values":[["#];

/// How a series begins, with no spaces, nothing inside its labels' braces, and `0` for a number.
const SERIES: [&[u8]; 5] = [
    br#"{"metric":{},"values":[[0,""#,
    br#"{"metric":{},"value":[0,""#,
    br#"{"metric":{},"histogram"#,
    br#"{"values":[[0,""#,
    br#"{"value":[0,""#,
];

/// How much of the API's answer a file holds.
#[derive(Clone, Copy)]
pub enum AnswerExtent {
    /// An answer, or its `data`.
    Answer,
    /// Its `result`, or the series of that one after another.
    Series,
}

/// Whether a query's answer comes next, and in which form. It reads no further than the first object, so a pipe of
/// other JSON is not delayed.
pub fn next_form(text: &mut Text<'_>) -> io::Result<Option<AnswerExtent>> {
    let mut start = text.peek_until(b'}')?.to_vec();
    start.retain(|byte| !byte.is_ascii_whitespace());
    if FIRST_SERIES.iter().any(|mark| memchr::memmem::find(&start, mark).is_some()) {
        return Ok(Some(AnswerExtent::Answer));
    }
    let start = text.peek_for(|start| begins_series(start).is_some())?;
    Ok((begins_series(start) == Some(true)).then_some(AnswerExtent::Series))
}

/// Whether the bytes begin a series of an answer; `None` if they are too few to tell. An event may have an object named
/// `metric` too, so the samples after it decide.
fn begins_series(start: &[u8]) -> Option<bool> {
    let (mut outline, mut in_labels, mut in_string, mut is_escaped) = (Vec::new(), false, false, false);
    for &byte in start.iter().skip_while(|byte| byte.is_ascii_whitespace() || b"[]".contains(byte)) {
        if in_labels && (in_string || byte != b'}') {
            in_string ^= byte == b'"' && !is_escaped;
            is_escaped = byte == b'\\' && !is_escaped;
            continue;
        }
        in_labels = byte == b'{' && !outline.is_empty();
        let is_digit = byte.is_ascii_digit() || b".+-".contains(&byte);
        match byte {
            _ if byte.is_ascii_whitespace() => {}
            _ if outline.ends_with(b"0") && (is_digit || byte.eq_ignore_ascii_case(&b'e')) => {}
            _ => outline.push(if is_digit { b'0' } else { byte }),
        }
        match SERIES.iter().find(|mark| mark.starts_with(&outline)) {
            Some(mark) if mark.len() > outline.len() => {}
            found => return Some(found.is_some()),
        }
    }
    None
}

pub fn read(
    text: &mut Text<'_>,
    form: AnswerExtent,
    input: &InputSettings,
    each: &mut impl FnMut(u64, Item<'_>) -> io::Result<()>,
) -> io::Result<()> {
    let (selection, mut items) = (Selection::new(input), Items::default());
    let mut hand_on = |line, series: Result<&str, Refusal>| {
        let read = series.and_then(|series| metrics::read_query_series(series, &selection, &mut items));
        items.drain().chain(read.err().map(Err)).try_for_each(|row| each(line, row))
    };
    if let AnswerExtent::Series = form {
        return objects::each_value(text, &mut hand_on);
    }
    // A long range is fetched in parts, and their answers are joined.
    while skip_past(text, RESULT)? {
        objects::each_of_array(text, &mut hand_on)?;
    }
    Ok(())
}

fn skip_past(text: &mut Text<'_>, mark: &[u8]) -> io::Result<bool> {
    let mut matched = 0;
    while matched < mark.len() {
        let Some(&byte) = text.available()?.first() else { return Ok(false) };
        matched = if byte == mark[matched] { matched + 1 } else { usize::from(byte == mark[0]) };
        text.consume(1);
    }
    Ok(true)
}
