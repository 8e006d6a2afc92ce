//! Reads times in their usual spellings, as epoch milliseconds. One without a zone is in UTC.
//!
//! `jiff` reads the standard forms. The others, as people and spreadsheets write them, are respelt here for it.
//! `dateparser` takes the month to come first in 01/02/2026 and 01.02.2026, and cannot be told otherwise.

use jiff::{Timestamp, civil, tz::Offset};

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const WEEKDAYS: [&str; 7] = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];
/// The longest text that is tried as a written date.
const MAX_BYTES: usize = 100;

/// How to read a date such as 01/02/2026.
#[derive(Clone, Copy, PartialEq)]
pub enum DateOrder {
    DayFirst,
    MonthFirst,
}

/// Parses a time. It refuses all dates that need a `DateOrder`, even 31/01/2026, since their source
/// would fail on other days.
pub fn parse(text: &str) -> Option<i64> {
    parse_standard(text).or_else(|| parse_written(text, None))
}

pub fn parse_in_order(text: &str, order: DateOrder) -> Option<i64> {
    parse_standard(text).or_else(|| parse_written(text, Some(order)))
}

/// Parses a time such as 20260301 or 20260301120000, which `parse` takes for an epoch number.
pub fn parse_compact(text: &str) -> Option<i64> {
    let is_compact = matches!(text.len(), 8 | 14) && (text.starts_with("19") || text.starts_with("20"));
    let (date, clock) = text.split_at_checked(8).filter(|_| is_compact)?;
    parse_standard(&format!("{date}T{clock:0<6}Z"))
}

/// Whether a time is a date with no offset or zone, and so one of some local clock.
pub fn is_local(text: &str) -> bool {
    let clock = text.split_once(':').map_or("", |(_, rest)| rest).to_ascii_lowercase();
    let is_epoch = text.parse::<f64>().is_ok() && parse_compact(text).is_none();
    !is_epoch && !["+", "-", "z", "utc", "gmt"].iter().any(|mark| clock.contains(mark))
}

fn parse_standard(text: &str) -> Option<i64> {
    if let Ok(whole) = text.trim_ascii().parse() {
        return Some(from_whole_epoch(whole));
    }
    let text = text.trim();
    if let Ok(instant) = text.parse::<Timestamp>() {
        return Some(floor_millis(instant));
    }
    if let Ok(number) = text.parse() {
        return from_epoch(number);
    }
    let civil: civil::DateTime = text.parse().ok()?;
    Offset::UTC.to_timestamp(civil).ok().map(floor_millis)
}

/// A date as people, spreadsheets, mail and web servers write it, with any time of day and offset.
#[cold]
fn parse_written(text: &str, order: Option<DateOrder>) -> Option<i64> {
    let text = (text.len() <= MAX_BYTES).then(|| text.trim().to_ascii_lowercase())?;
    let (date, clock) = match text.split_once(':') {
        None => (&text[..], "0:00"),
        Some((before, after)) => match before.trim_end_matches(|c: char| c.is_ascii_digit()).len() {
            // An access log has 01/Mar/2026:12:00:00.
            hour if before.len() - hour == 4 => (before, after),
            hour => (before[..hour].trim_end_matches('t'), &text[hour..]),
        },
    };
    parse_standard(&format!("{}T{}", written_date(date, order)?, written_clock(clock)?))
}

fn written_date(text: &str, order: Option<DateOrder>) -> Option<civil::Date> {
    let named =
        |names: &[&str], word: &str| names.iter().position(|name| word.len() >= 3 && name.starts_with(word));
    let words = text.split([' ', ',', '/', '.', '-']);
    let words: Vec<_> = words.filter(|word| !word.is_empty() && named(&WEEKDAYS, word).is_none()).collect();
    let &[first, second, third] = &words[..] else { return None };
    let (year, month, day) = match order {
        _ if named(&MONTHS, first).is_some() => (third, first, second),
        _ if first.len() == 4 => (first, second, third),
        _ if named(&MONTHS, second).is_some() || text.contains('.') => (third, second, first),
        Some(DateOrder::DayFirst) => (third, second, first),
        Some(DateOrder::MonthFirst) => (third, first, second),
        None => return None,
    };
    let year = match (year.len(), year.parse::<i16>().ok()?) {
        (4, year) => year,
        // Two-digit years are 1969 to 2068, as in POSIX.
        (2, year) => year + if year < 69 { 2000 } else { 1900 },
        _ => return None,
    };
    let month = named(&MONTHS, month).map(|index| index as i8 + 1).or_else(|| month.parse().ok())?;
    civil::Date::new(year, month, day.parse().ok()?).ok()
}

/// The time of day and the offset, as RFC 3339 spells them. A zone's abbreviation is ambiguous, and refused.
fn written_clock(text: &str) -> Option<String> {
    let end = text.find(|c: char| !c.is_ascii_digit() && !":.,".contains(c)).unwrap_or(text.len());
    let ((hour, minutes), rest) = (text[..end].split_once(':')?, text[end..].trim_start());
    let (hour, zone) = match (hour.parse::<u8>().ok()?, rest.split_at_checked(2)) {
        (hour @ 1..=12, Some(("am", zone))) => (hour % 12, zone),
        (hour @ 1..=12, Some(("pm", zone))) => (hour % 12 + 12, zone),
        (hour, _) => (hour, rest),
    };
    let zone = zone.trim_start().trim_start_matches("utc").trim_start_matches("gmt");
    // A name after the offset, as Go and JavaScript write, adds nothing to it.
    let offset = zone.split_whitespace().next().unwrap_or("z");
    (offset == "z" || offset.starts_with(['+', '-'])).then(|| format!("{hour:02}:{minutes}{offset}"))
}

/// An epoch number of any unit, in milliseconds. Its size gives its unit, without doubt from 1973 to the year 5138.
pub fn from_whole_epoch(number: i64) -> i64 {
    match number.unsigned_abs() {
        0..100_000_000_000 => number * 1000,
        100_000_000_000..100_000_000_000_000 => number,
        100_000_000_000_000..100_000_000_000_000_000 => number.div_euclid(1000),
        _ => number.div_euclid(1_000_000),
    }
}

pub fn from_epoch(number: f64) -> Option<i64> {
    let in_seconds = number.abs() < 1e11;
    number
        .is_finite()
        .then(|| if in_seconds { (number * 1000.0).round() as i64 } else { from_whole_epoch(number as i64) })
}

fn floor_millis(instant: Timestamp) -> i64 {
    instant.as_nanosecond().div_euclid(1_000_000) as i64
}

#[cfg(test)]
mod tests {
    use super::parse;

    #[test]
    fn every_spelling_of_an_instant_reads_the_same() {
        for text in [
            "2026-03-01T12:00:00Z",
            "2026-03-01T13:00:00+01:00",
            "2026-03-01 12:00:00",
            "2026-03-01 12:00",
            "2026-03-01 12:00:00 UTC",
            "2026-03-01 13:00:00 +0100",
            "2026-03-01 07:00:00.000 -0500 EST",
            "2026/3/1 12:00",
            "01.03.2026 12:00:00",
            "1-Mar-26 12:00",
            "March 1, 2026 12:00 PM",
            "Sun, 01 Mar 2026 12:00:00 GMT",
            "Sun Mar 01 2026 13:00:00 GMT+0100 (CET)",
            "01/Mar/2026:12:00:00 +0000",
            "1772366400",
            "1772366400.0",
            "1772366400000",
            "1772366400000000",
            "1772366400000000000",
        ] {
            assert_eq!(parse(text), Some(1_772_366_400_000), "{text}");
        }
        assert_eq!(parse("1772366400.25"), Some(1_772_366_400_250));
        assert_eq!(parse("1 Oct 2026 12:30 am"), parse("2026-10-01T00:30:00Z"));
    }

    #[test]
    fn what_is_ambiguous_or_no_time_is_refused() {
        for text in
            ["noon", "inf", "12:00", "01/02/2026", "31/01/2026", "2026-03-01 12:00 CST", "30 Feb 2026", "é:é"]
        {
            assert_eq!(parse(text), None, "{text}");
        }
    }
}
