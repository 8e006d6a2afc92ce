//! Finds a table's header from the rows below it, when no line is plainly a header by its names.

use wildmatch::WildMatch;

use super::cells::{RowCells, SEPARATORS};
use super::columns::{evidence_is_mapped, is_evidence, may_name_time};
use super::header::{Header, is_number};
use super::spelling::{Spelling, looks_like_time};
use crate::settings::InputSettings;

/// The header among these lines, and its place.
pub fn header(lines: &[&str], declared: Option<u8>, input: &InputSettings) -> Option<(usize, Header)> {
    let separators = declared.map_or(SEPARATORS.to_vec(), |separator| vec![separator]);
    let is_filled = |line: &&&str| !line.trim_matches([',', ';', '\t', ' ', '"']).is_empty();
    lines.iter().enumerate().find_map(|(place, line)| {
        let below = lines[place + 1..].iter().find(is_filled)?;
        let heads = separators.iter().filter_map(|&separator| {
            let (names, row) = (RowCells::of(line, separator), RowCells::of(below, separator));
            let is_header =
                (separator == b' ' && is_aligned(&names, &row, input)) || is_wide(&names, &row, input);
            is_header.then(|| Header::new(names, Some(separator)))
        });
        Some((
            place,
            heads.min_by_key(|header| (header.separator == Some(b' '), usize::MAX - header.names.len()))?,
        ))
    })
}

/// Whether `names` heads columns that are lined up with spaces, as PLINK writes them. Unlike a sentence, such a header
/// has a row of the same length below it.
fn is_aligned(names: &RowCells, row: &RowCells, input: &InputSettings) -> bool {
    let Some(shift @ 0..=1) = row.len().checked_sub(names.len()) else { return false };
    let holds_evidence = |(at, name)| {
        is_evidence(name, input) && is_number(&Spelling::chance(row.get(at + shift))) != Some(false)
    };
    names.iter().enumerate().any(holds_evidence)
}

/// Whether `names` heads a table with a column for each series: those that the settings name, or any
/// beside a column of times.
fn is_wide(names: &RowCells, row: &RowCells, input: &InputSettings) -> bool {
    let (wanted, time) = (input.fields.value.several(), &input.fields.timestamp);
    let columns = || names.iter().zip(row.iter()).enumerate();
    let is_time = |(at, (name, cell)): (usize, (&str, &str))| {
        let is_named = (name == time && !name.is_empty()) || name.eq_ignore_ascii_case("timestamp");
        if is_named { !cell.is_empty() } else { may_name_time(at, name) && looks_like_time(cell) }
    };
    let is_wanted = |(_, (name, cell)): (usize, (&str, &str))| {
        !name.is_empty()
            && is_number(cell) == Some(true)
            && wanted.iter().any(|path| WildMatch::new(path).matches(name))
    };
    // Below a title that a spreadsheet has padded with separators, the header is no row of numbers.
    let filled = names.iter().filter(|name| !name.is_empty()).count();
    let fits = names.len() > 1 && row.len() >= filled && row.len() <= names.len() + 1;
    fits && if wanted.is_empty() {
        !evidence_is_mapped(input) && columns().any(is_time)
    } else {
        columns().any(is_time) || columns().any(is_wanted)
    }
}
