//! A series as Prometheus prints it: `name{a="x"}`, `{__name__="name", a="x"}` or `{"a.name", "b.c"="x"}`.
//!
//! `promql-parser` reads selectors, but refuses the unquoted dotted names that promtool and our own keys have.

use std::borrow::Cow;

use crate::engine::{Cause, Labels, MAX_LABELS, Refusal};

const NAME_LABEL: &str = "__name__";

/// What a backslash may stand for between quotes. Before anything else it is itself.
#[derive(Clone, Copy, PartialEq)]
pub enum Escapes {
    /// `\\`, `\"` and `\n`.
    Exposition,
    /// Also `\t`, `\x1b`, `\u00a0` and their kin, as Go and JSON write them.
    Go,
}

/// A series' name and labels, parsed from its printed form.
pub struct Printed<'a> {
    /// The metric's name. Empty if it has none.
    pub name: Cow<'a, str>,
    /// The other labels, without the empty ones, which to Prometheus are absent.
    pub labels: Labels<'a>,
    /// Whether the name is given as `__name__`.
    pub has_name_label: bool,
}

/// The series that a line begins with, and the rest. `None` if its braces are not closed.
pub fn split(line: &str) -> Option<(&str, &str)> {
    // A brace after a `#` is an exemplar's.
    let Some(mut rest) = line.find(['{', '#']).and_then(|at| line[at..].strip_prefix('{')) else {
        return Some(line.split_at(line.find([' ', '\t']).unwrap_or(line.len())));
    };
    loop {
        rest = &rest[rest.find(['"', '}'])?..];
        match rest.strip_prefix('}') {
            Some(after) => return Some(line.split_at(line.len() - after.len())),
            None => rest = quoted(rest)?.1,
        }
    }
}

pub fn parse(series: &str, escapes: Escapes) -> Result<Printed<'_>, Refusal> {
    let malformed = || Cause::Unreadable.because(r#"the labels are not as in name{a="x",b="y"}"#);
    let (name, mut rest) = match series.split_once('{') {
        Some((name, rest)) => (name, rest.strip_suffix('}').ok_or_else(malformed)?.trim()),
        None => (series, ""),
    };
    let mut printed = Printed { name: name.trim().into(), labels: Vec::new(), has_name_label: false };
    while !rest.is_empty() {
        let (label, after) = match quoted(rest) {
            Some((label, after)) => (unescaped(label, escapes)?, after.trim_start()),
            None => {
                let end = rest.find(['=', ',', '"']).filter(|&end| end > 0 && rest[end..].starts_with('='));
                let (label, after) = rest.split_at(end.ok_or_else(malformed)?);
                (label.trim_end().into(), after)
            }
        };
        let (name, after) = match after.strip_prefix('=') {
            None => (Some(label), after),
            Some(after) => {
                let (value, after) = quoted(after.trim_start()).ok_or_else(malformed)?;
                let (value, is_name) = (unescaped(value, escapes)?, label == NAME_LABEL);
                printed.has_name_label |= is_name;
                if !is_name && !value.is_empty() {
                    printed.labels.push((label, value.clone()));
                }
                (is_name.then_some(value), after.trim_start())
            }
        };
        match name {
            Some(name) if printed.name.is_empty() => printed.name = name,
            Some(name) if printed.name != name => return Err(malformed()),
            _ => {}
        }
        if printed.labels.len() > MAX_LABELS {
            return Err(Cause::TooLarge.because(format!("the series has over {MAX_LABELS} labels")));
        }
        rest = after.strip_prefix(',').or(after.is_empty().then_some("")).ok_or_else(malformed)?.trim_start();
    }
    Ok(printed)
}

/// Whether Prometheus would take the name without quotes.
pub fn is_plain_name(name: &str) -> bool {
    name.starts_with(|first: char| !first.is_ascii_digit())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b':'))
}

/// What stands between the quotes that the text begins with, and what follows them.
pub fn quoted(text: &str) -> Option<(&str, &str)> {
    let (inside, mut is_escaped) = (text.strip_prefix('"')?, false);
    let end = inside.bytes().position(|byte| {
        let is_end = byte == b'"' && !is_escaped;
        is_escaped = byte == b'\\' && !is_escaped;
        is_end
    })?;
    Some((&inside[..end], &inside[end + 1..]))
}

pub fn unescaped(mut text: &str, escapes: Escapes) -> Result<Cow<'_, str>, Refusal> {
    if !text.contains('\\') {
        return Ok(text.into());
    }
    let mut bytes = Vec::with_capacity(text.len());
    while let Some((before, after)) = text.split_once('\\') {
        bytes.extend(before.bytes());
        let length = push_escape(after, escapes, &mut bytes);
        bytes.extend(length.is_none().then_some(b'\\'));
        text = &after[length.unwrap_or(0)..];
    }
    bytes.extend(text.bytes());
    Ok(super::utf8(&bytes)?.to_owned().into())
}

/// Appends what the text after a backslash stands for, and gives the bytes that this took.
fn push_escape(text: &str, escapes: Escapes, bytes: &mut Vec<u8>) -> Option<usize> {
    let hex = |digits: usize| u32::from_str_radix(text.get(1..=digits)?, 16).ok();
    let (byte, length) = match *text.as_bytes().first()? {
        same @ (b'\\' | b'"') => (same, 1),
        b'n' => (b'\n', 1),
        _ if escapes == Escapes::Exposition => return None,
        b'x' => (hex(2)? as u8, 3),
        letter @ (b'u' | b'U') => {
            let digits = if letter == b'u' { 4 } else { 8 };
            bytes.extend(char::from_u32(hex(digits)?)?.encode_utf8(&mut [0; 4]).bytes());
            return Some(digits + 1);
        }
        letter => (b"\x07\x08\x0c\r\t\x0b"[b"abfrtv".iter().position(|&known| known == letter)?], 1),
    };
    bytes.push(byte);
    Some(length)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;
    use crate::engine::spell_labels;

    proptest! {
        #[test]
        fn a_key_is_read_back_as_the_labels_that_it_was_spelt_from(
            labels in prop::collection::btree_map("[a-c.é]{1,3}", "[a\"=,{}# \\\\\n\t\u{1}é]{1,6}", 1..5),
        ) {
            let mut key = String::from("a.b");
            spell_labels(&mut labels.iter().map(|(name, value)| (&**name, &**value)).collect::<Vec<_>>(), &mut key);
            let line = format!("{key} 1 # {{id=\"}}\"}} 2");
            prop_assert_eq!(split(&line).unwrap().0, &key);
            let printed = parse(&key, Escapes::Go).unwrap();
            let found = printed.labels.into_iter().map(|(name, value)| (name.into_owned(), value.into_owned()));
            prop_assert_eq!((&*printed.name, BTreeMap::from_iter(found)), ("a.b", labels));
        }
    }
}
