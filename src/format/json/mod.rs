//! Finds a mapping's fields in a JSON object, without building the rest of it.

mod node;
mod scan;

use std::borrow::Cow;

use serde::de::IgnoredAny;

use super::MAX_NESTING;
use super::mapping::{Cursor, Field, MappedFields, Mapping};
use crate::engine::{Cause, MAX_LABELS, Refusal};
pub use node::{JsonNode, objects};
use scan::{JsonFlaw, JsonToken};

pub fn find<'a>(mapping: &Mapping, bytes: &'a [u8]) -> Result<MappedFields<'a>, Refusal> {
    let mut found = mapping.nothing_found();
    fill(mapping, bytes, &mut found).map(|()| found)
}

/// As `find`, but into `found`, which saves a copy.
pub fn fill<'a>(mapping: &Mapping, bytes: &'a [u8], found: &mut MappedFields<'a>) -> Result<(), Refusal> {
    let text = as_text(bytes)?;
    walk(mapping, mapping.root(), text, found).map_err(|flaw| refusal(text, flaw))
}

/// Finds fields in a value that lies at `path`, which is empty for the record itself.
pub fn fill_from<'a>(
    mapping: &Mapping,
    value: JsonNode<'a>,
    path: &str,
    found: &mut MappedFields<'a>,
) -> Result<(), Refusal> {
    let filled = match value.token() {
        JsonToken::Object(object) if path.is_empty() => walk(mapping, mapping.root(), object, found),
        _ if path.is_empty() => Ok(()),
        token => visit(mapping, mapping.root(), path, token, found),
    };
    filled.map_err(|flaw| refusal(&value.text().unwrap_or_default(), flaw))
}

/// A string's content, or any other value as it is spelt. `None` for null, and for what is not JSON.
pub fn text(json: &str) -> Option<Cow<'_, str>> {
    scan::token(json).and_then(content).ok()?
}

/// A record as UTF-8, without any byte-order mark.
#[inline(always)]
fn as_text(bytes: &[u8]) -> Result<&str, Refusal> {
    let text =
        str::from_utf8(bytes).map_err(|error| Cause::Unreadable.because(format!("not JSON: {error}")))?;
    Ok(text.strip_prefix('\u{feff}').unwrap_or(text))
}

fn walk<'a>(
    mapping: &Mapping,
    cursor: Cursor,
    object: &'a str,
    found: &mut MappedFields<'a>,
) -> Result<(), JsonFlaw> {
    scan::members(
        object,
        #[inline(always)]
        |name, value| visit(mapping, cursor, &content(name)?.unwrap_or_default(), value, found),
    )
}

#[inline(always)]
fn visit<'a>(
    mapping: &Mapping,
    cursor: Cursor,
    name: &str,
    value: JsonToken<'a>,
    found: &mut MappedFields<'a>,
) -> Result<(), JsonFlaw> {
    let (ends_here, inside) = mapping.member(cursor, name);
    if let Some(at) = ends_here {
        found[at] = match value {
            JsonToken::Object(object) => map(object)?,
            single => content(single)?.map_or(Field::Missing, Field::Text),
        };
    }
    match (inside, value) {
        (Some(inside), JsonToken::Object(object)) => walk(mapping, inside, object, found),
        (Some(inside), JsonToken::Array(array)) => walk_array(mapping, inside, array, found),
        _ => Ok(()),
    }
}

fn walk_array<'a>(
    mapping: &Mapping,
    cursor: Cursor,
    array: &'a str,
    found: &mut MappedFields<'a>,
) -> Result<(), JsonFlaw> {
    let mut count = 0_usize;
    scan::items(array, |item| {
        count += 1;
        visit(mapping, cursor, itoa::Buffer::new().format(count - 1), item, found)
    })
}

fn map(object: &str) -> Result<Field<'_>, JsonFlaw> {
    let mut entries = Vec::new();
    scan::members(object, |name, value| {
        // One label over the limit is enough to have the event refused, so the rest are skipped.
        if entries.len() <= MAX_LABELS {
            entries.extend(content(name)?.zip(content(value)?));
        }
        Ok(())
    })?;
    Ok(Field::Map(entries))
}

#[inline(always)]
fn content(token: JsonToken<'_>) -> Result<Option<Cow<'_, str>>, JsonFlaw> {
    Ok(match token {
        JsonToken::Null => None,
        JsonToken::Plain(text) | JsonToken::Object(text) | JsonToken::Array(text) => Some(text.into()),
        JsonToken::Escaped(quoted) => {
            Some(serde_json::from_str::<String>(quoted).or(Err(JsonFlaw::Syntax))?.into())
        }
    })
}

/// The refusal for text that failed the scan. `serde_json` reads it again, since its messages say more.
#[cold]
fn refusal(text: &str, flaw: JsonFlaw) -> Refusal {
    if flaw == JsonFlaw::TooDeep || scan::token(text) == Err(JsonFlaw::TooDeep) {
        return Cause::TooLarge.because(format!("the JSON nests more than {MAX_NESTING} deep"));
    }
    let why = match serde_json::from_str::<IgnoredAny>(text) {
        Err(error) => error.to_string(),
        Ok(_) if text.trim_start().starts_with('{') => "a string has half of a surrogate pair".into(),
        Ok(_) => "it is another kind of value".into(),
    };
    Cause::Unreadable.because(format!("not a JSON object: {why}"))
}
