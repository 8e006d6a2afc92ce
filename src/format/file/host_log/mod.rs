//! The tables in which a host logs its own gauges: Windows's perfmon and sysstat's `sadf -d`.
//!
//! A header names the series, and another may follow at any row.

mod perfmon;
mod sadf;

use std::io;
use std::rc::Rc;

use super::cells::{RowCells, SEPARATORS};
use super::columns::is_evidence;
use super::messages::quoted;
use super::rows::Rows;
use super::spelling::{Ambiguous, Spelling, serial_millis};
use super::text::is_remark;
use super::waiting::{Events, RowReader, WaitingRows};
use crate::engine::{Cause, Refusal};
use crate::format::item::Items;
use crate::format::mapping::means_missing;
use crate::format::metrics::points::{ParsedSample, Points, SeriesName};
use crate::format::selection::Selection;
use crate::format::{Item, invalid_field};
use crate::settings::InputSettings;
use crate::stats::ValueKind;
use crate::timestamp::{self, DateOrder};

/// What a header says of the rows below it.
trait RowLayout {
    /// Whether the row is a message of the program's, and holds no values.
    fn is_message(&self, row: &RowCells) -> bool;

    fn clock(&self) -> Clock;

    /// Calls `each` with the series and the cell of every value. It is not called for a row that does not fit.
    fn each_value(&self, row: &RowCells, each: &mut dyn FnMut(SeriesName<'_>, &str)) -> Result<(), Refusal>;
}

/// Where a row has its time, and how that is read.
#[derive(Clone, Copy)]
struct Clock {
    column: usize,
    /// What is added to a time with no zone to give UTC.
    bias_millis: i64,
    /// Whether the program writes the month first.
    is_month_first: bool,
}

/// The separator, if the line is a log's header. Settings that name columns have it read as any other table.
pub fn separator_of(line: &str, declared: Option<u8>, input: &InputSettings) -> Option<u8> {
    let is_header = |&separator: &u8| {
        let names = RowCells::of(line, separator);
        perfmon::is_header(&names)
            || (sadf::is_header(&names) && !names.iter().any(|name| is_evidence(name, input)))
    };
    let mut separators =
        declared.into_iter().chain(SEPARATORS.into_iter().filter(|&separator| separator != b' '));
    separators.find(is_header).filter(|_| input.fields == Default::default())
}

/// Whether the line is one that `sadf` may write above its first header.
pub fn is_message(line: &str) -> bool {
    sadf::is_message(&RowCells::of(line, b';'))
}

/// Reads a host's log. `rows` begin with its header.
pub fn read(
    mut rows: Rows<'_, '_>,
    separator: u8,
    input: &InputSettings,
    each: &mut impl FnMut(u64, Item<'_>) -> io::Result<()>,
) -> io::Result<()> {
    let (selection, spelling) = (Selection::new(input), Spelling::default());
    let mut log = WaitingRows::new(HostLog {
        selection,
        spelling,
        separator,
        doubted_date: None,
        has_warned_of_zone: false,
    });
    let (mut cells, mut layout) = (RowCells::default(), None::<Rc<dyn RowLayout>>);
    while let Some((line, split)) = rows.next(&mut cells, separator)? {
        match (split, &layout) {
            (Ok(()), _) if perfmon::is_header(&cells) => {
                layout = Some(Rc::new(perfmon::Counters::of(&cells)))
            }
            (Ok(()), _) if sadf::is_header(&cells) => layout = Some(Rc::new(sadf::Activities::of(&cells)?)),
            (Ok(()), _) if cells.is_blank() || is_remark(cells.get(0).as_bytes()) => {}
            (Ok(()), Some(layout)) if layout.is_message(&cells) => {}
            (split, Some(layout)) => log.take((line, layout), split.map(|()| &cells), each)?,
            (split, None) => split.or_else(|refusal| each(line, Err(refusal)))?,
        }
    }
    log.settle(each)
}

/// Makes events of a log's rows.
struct HostLog {
    selection: Selection,
    spelling: Spelling,
    separator: u8,
    /// The first date that had two readings, if its program writes the month first.
    doubted_date: Option<String>,
    has_warned_of_zone: bool,
}

impl RowReader for HostLog {
    type Section = Rc<dyn RowLayout>;

    fn spelling(&self) -> Spelling {
        self.spelling
    }

    fn events<'c>(&mut self, layout: &Self::Section, row: &'c RowCells) -> Result<Events<'c>, Ambiguous> {
        let cell = row.get(layout.clock().column).trim();
        // The values are read even if the time is ambiguous, since they may settle how an earlier row is read.
        let (time, mut doubt) = match self.time(cell, row.first_is_quoted, layout.clock()) {
            Ok(None) => return Ok(smallvec::smallvec![Err(no_time(cell, layout.clock()))]),
            Ok(time) => (time, None),
            Err(ambiguous) => (None, Some(ambiguous)),
        };
        let (mut items, mut events) = (Items::default(), Events::new());
        let fits = layout.each_value(row, &mut |name, cell| {
            let value = match number(&mut self.spelling, self.separator, cell.trim()) {
                Ok(Some(value)) => Ok(value),
                Ok(None) => Err(invalid_field(&quoted(&name.parts.join(".")), cell, "a number")),
                Err(ambiguous) => return doubt = Some(ambiguous),
            };
            let sample = ParsedSample { value, time: Ok(time), kind: ValueKind::Gauge };
            let read = Points::new(&self.selection, None, &mut items).sample(name, sample);
            events.extend(items.drain().chain(read.err().map(Err)));
        });
        events.extend(fits.err().map(Err));
        doubt.map_or(Ok(events), Err)
    }

    fn assume(&mut self) {
        if let Some(date) = self.doubted_date.take()
            && self.spelling.assume_order(DateOrder::MonthFirst)
        {
            tracing::warn!(
                "the date {} is read month first, as perfmon writes it. If a spreadsheet has put the day first, \
                 save the dates year first, as in 2026-03-01",
                quoted(&date)
            );
        }
    }
}

impl HostLog {
    /// A cell's time, in epoch milliseconds. `None` if the cell is no time.
    fn time(&mut self, cell: &str, is_quoted: bool, clock: Clock) -> Result<Option<i64>, Ambiguous> {
        if let Some(millis) = serial_millis(cell) {
            return Ok(Some(millis + clock.bias_millis));
        }
        let cell = self.without_abbreviation(cell);
        let mut respelt = self.spelling.time(cell);
        if respelt.is_err() && clock.is_month_first {
            // A spreadsheet drops the quotes and the milliseconds, so a date with both is as perfmon wrote it.
            if is_quoted && cell.contains('.') {
                self.spelling.assume_order(DateOrder::MonthFirst);
                respelt = self.spelling.time(cell);
            } else {
                self.doubted_date.get_or_insert_with(|| cell.into());
            }
        }
        let bias = if timestamp::is_local(cell) { clock.bias_millis } else { 0 };
        Ok(timestamp::parse(&respelt?).map(|millis| millis.saturating_add(bias)))
    }

    /// The cell without a zone's abbreviation such as `CET`. That gives no certain offset, so it is
    /// ignored with a warning.
    fn without_abbreviation<'c>(&mut self, cell: &'c str) -> &'c str {
        let is_abbreviation = |word: &str| {
            (3..=5).contains(&word.len())
                && word.bytes().all(|byte| byte.is_ascii_uppercase())
                && !["UTC", "GMT"].contains(&word)
        };
        let Some((time, zone)) = cell.rsplit_once(' ').filter(|(_, word)| is_abbreviation(word)) else {
            return cell;
        };
        if !std::mem::replace(&mut self.has_warned_of_zone, true) {
            tracing::warn!(
                "the zone in {} is passed over, since {zone} may stand for several. For true times, run sadf \
                 without -t or -T",
                quoted(cell)
            );
        }
        time
    }
}

/// A cell's value. The outer `None` is for a cell that is no number, and the inner for one that holds nothing.
fn number(spelling: &mut Spelling, separator: u8, cell: &str) -> Result<Option<Option<f64>>, Ambiguous> {
    if means_missing(cell) {
        return Ok(Some(None));
    }
    Ok(spelling.measurement(cell, Some(separator))?.parse().ok().map(Some))
}

fn no_time(cell: &str, clock: Clock) -> Refusal {
    Cause::InvalidField.because(format!(
        "the time in column {} is {}, which is no date and time. In a spreadsheet, format the column as \
         yyyy-mm-dd hh:mm:ss before saving",
        clock.column + 1,
        quoted(cell)
    ))
}

fn wrong_length(row: &RowCells, wanted: usize) -> Refusal {
    Cause::Unreadable.because(format!("the row has {} cell(s), but the header has {wanted}", row.len()))
}
