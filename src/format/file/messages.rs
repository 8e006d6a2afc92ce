//! Errors about a whole file. The user's text in them is short, and has no control characters.

use std::io;

use crate::wording::quoted_start;

/// How many of a file's names a message lists.
const LISTED_NAMES: usize = 40;

pub fn unusable(why: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, why.into())
}

pub fn quoted(text: &str) -> String {
    quoted_start(text, 60)
}

pub fn listed(names: &[String]) -> String {
    let mut shown: Vec<_> = names.iter().take(LISTED_NAMES).map(|name| quoted(name)).collect();
    shown.extend((names.len() > LISTED_NAMES).then(|| format!("and {} more", names.len() - LISTED_NAMES)));
    if shown.is_empty() { "none".into() } else { shown.join(", ") }
}
