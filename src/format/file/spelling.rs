//! Numbers and dates as a locale spells them. One cell can settle how the others in its column are read.

use std::borrow::Cow;

use super::messages::quoted;
use crate::timestamp::{self, DateOrder};

/// The numbers that are taken for a spreadsheet's count of days: the years 1968 to 2064.
const SERIAL_DAYS: std::ops::Range<f64> = 25_000.0..60_000.0;
const SERIAL_OF_1970: f64 = 25_569.0;

/// What a file has shown so far of how it writes numbers and dates.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Spelling {
    decimal_mark: Option<char>,
    date_order: Option<DateOrder>,
    /// Whether times are like 20260301, which is an epoch number too. The first one decides.
    compact_dates: Option<bool>,
}

/// A cell has two readings, and no other has yet told which is meant. The text says so, with the remedy.
pub struct Ambiguous(pub String);

/// The cell as our parsers spell it. One that makes no sense is left for them to refuse.
type Respelt<'a> = Result<Cow<'a, str>, Ambiguous>;

impl Spelling {
    /// Respells a test statistic, in which a comma can only be the decimal mark.
    pub fn statistic(cell: &str) -> Cow<'_, str> {
        if is_plain(cell) {
            return cell.into();
        }
        let mark = if cell.contains(',') { ',' } else { '.' };
        with_mark(cell, mark).filter(|_| !(mark == ',' && cell.contains('.'))).map_or(cell.into(), Cow::Owned)
    }

    /// Respells a p-value or a Clfdr. A bound such as `<0.01` is read as the largest value that it allows, which
    /// errs on the safe side.
    pub fn chance(cell: &str) -> Cow<'_, str> {
        let unstarred = cell.trim_end_matches(['*', ' ']);
        let bare = unstarred.trim_start_matches(['<', '≤', '>', '≥', '=', ' ']);
        let (digits, scale) = bare.strip_suffix('%').map_or((bare, 1.0), |digits| (digits.trim_end(), 100.0));
        if digits.len() == cell.len() {
            return Self::statistic(cell);
        }
        match Self::statistic(digits).parse::<f64>() {
            Ok(_) if cell.starts_with(['>', '≥']) => "1".into(),
            Ok(number) => format!("{:e}", number / scale).into(),
            Err(_) => cell.into(),
        }
    }

    /// The p-value of a cell that holds log10(p), with either sign.
    pub fn from_log10(cell: &str) -> Cow<'_, str> {
        let log = Self::statistic(cell).parse::<f64>();
        log.map_or(cell.into(), |log| format!("{:e}", libm::exp10(-log.abs())).into())
    }

    /// Respells a raw value, which may have thousands separators, and learns the decimal mark from it.
    pub fn measurement<'a>(&mut self, cell: &'a str, separator: Option<u8>) -> Respelt<'a> {
        if self.decimal_mark != Some(',')
            && is_plain(cell)
            && (self.decimal_mark.is_some() || !cell.contains('.'))
        {
            return Ok(cell.into());
        }
        if let Some(mark) = self.decimal_mark {
            return Ok(with_mark(cell, mark).map_or(cell.into(), Cow::Owned));
        }
        let (mark, number) = match (with_mark(cell, '.'), with_mark(cell, ',')) {
            (None, None) => return Ok(cell.into()),
            (Some(number), None) => ('.', number),
            (None, Some(number)) => (',', number),
            (Some(one), Some(other)) if one == other => return Ok(one.into()),
            // Spreadsheets separate with semicolons because the comma is their decimal mark.
            (Some(with_point), Some(with_comma)) if separator == Some(b';') => {
                let (mark, number) = if cell.contains('.') { ('.', with_point) } else { (',', with_comma) };
                tracing::warn!(
                    "{} is read as {number}. If its {mark:?} separates thousands, save the numbers without that",
                    quoted(cell)
                );
                (mark, number)
            }
            (Some(number), Some(_)) if cell.contains('.') => ('.', number),
            (Some(whole), Some(fraction)) => {
                return Err(Ambiguous(format!(
                    "{} may be {whole} or {fraction}, and no row near it tells which. Save the numbers with a \
                     decimal point and no thousands separator",
                    quoted(cell)
                )));
            }
        };
        self.decimal_mark = Some(mark);
        Ok(number.into())
    }

    /// Takes dates to be in this order. False if a row has shown one already.
    pub fn assume_order(&mut self, order: DateOrder) -> bool {
        let was_open = self.date_order.is_none();
        self.date_order.get_or_insert(order);
        was_open
    }

    pub fn time<'a>(&mut self, cell: &'a str) -> Respelt<'a> {
        if cell.is_empty() {
            return Ok(cell.into());
        }
        let compact = || timestamp::parse_compact(cell);
        if *self.compact_dates.get_or_insert_with(|| {
            warn_of_serial(cell);
            compact().is_some()
        }) {
            return Ok(respelt(cell, compact()));
        }
        // Only a date that begins with a day or a month needs an order.
        if !cell.bytes().take(3).any(|byte| matches!(byte, b'/' | b'-')) {
            return Ok(cell.into());
        }
        if let Some(order) = self.date_order {
            return Ok(respelt(cell, timestamp::parse_in_order(cell, order)));
        }
        let [day_first, month_first] =
            [DateOrder::DayFirst, DateOrder::MonthFirst].map(|order| timestamp::parse_in_order(cell, order));
        self.date_order = match (day_first, month_first) {
            (Some(_), None) => Some(DateOrder::DayFirst),
            (None, Some(_)) => Some(DateOrder::MonthFirst),
            _ if day_first == month_first => None,
            _ => {
                return Err(Ambiguous(format!(
                    "the date {} is ambiguous: the day or the month may come first, and no row near it tells \
                     which. Save the dates year first, as in 2026-03-01",
                    quoted(cell)
                )));
            }
        };
        Ok(respelt(cell, day_first.or(month_first)))
    }
}

/// Whether the cell is a date, or an epoch number too large to be a count or a duration.
pub fn looks_like_time(cell: &str) -> bool {
    match cell.parse::<f64>() {
        Ok(number) => number >= 1e9 || timestamp::parse_compact(cell).is_some(),
        Err(_) => [DateOrder::DayFirst, DateOrder::MonthFirst]
            .into_iter()
            .any(|order| timestamp::parse_in_order(cell, order).is_some()),
    }
}

/// The time that the cell holds, if it is a spreadsheet's count of days.
pub fn serial_millis(cell: &str) -> Option<i64> {
    let days = Spelling::statistic(cell).parse().ok().filter(|days| SERIAL_DAYS.contains(days))?;
    Some(((days - SERIAL_OF_1970) * 86_400_000.0).round() as i64)
}

fn warn_of_serial(cell: &str) {
    if cell.parse().is_ok_and(|number| SERIAL_DAYS.contains(&number)) {
        tracing::warn!(
            "the timestamp {} is read as seconds since 1970. If it is a spreadsheet's serial number, format the \
             column as a date and save it again",
            quoted(cell)
        );
    }
}

fn respelt(cell: &str, millis: Option<i64>) -> Cow<'_, str> {
    let instant = millis.and_then(|millis| jiff::Timestamp::from_millisecond(millis).ok());
    instant.map_or(cell.into(), |instant| instant.to_string().into())
}

fn is_plain(cell: &str) -> bool {
    cell.bytes().all(|byte| byte.is_ascii() && !matches!(byte, b',' | b' ' | b'\''))
}

/// The number, if the cell is one with this decimal mark and with any other marks between its thousands.
fn with_mark(cell: &str, mark: char) -> Option<String> {
    let cell = cell.trim().replace('\u{2212}', "-");
    let unsigned = cell.trim_start_matches(['-', '+']);
    let (whole, fraction) =
        unsigned.split_once(mark).map_or((unsigned, None), |(whole, rest)| (whole, Some(rest)));
    let groups: Vec<_> = whole.split(['.', ',', ' ', '\'', '\u{a0}', '\u{202f}', '\u{2019}']).collect();
    let are_thousands = (1..=3).contains(&groups[0].len())
        && !groups[0].starts_with('0')
        && groups[1..]
            .iter()
            .all(|group| group.len() == 3 && group.bytes().all(|byte| byte.is_ascii_digit()));
    let mut number = [&cell[..cell.len() - unsigned.len()], &groups.concat()].concat();
    number.extend(fraction.into_iter().flat_map(|fraction| [".", fraction]));
    ((groups.len() == 1 || are_thousands) && number.parse::<f64>().is_ok()).then_some(number)
}
