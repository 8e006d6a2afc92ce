//! Warns of a table's column of times that is not read, since its rows would silently have none.

use super::cells::{RowCells, SEPARATORS};
use super::columns::may_name_time;
use super::header::{Header, folded, is_number};
use super::messages::quoted;
use super::spelling::{looks_like_time, serial_millis};

/// Warns of a column that is named like a time, but whose first cell is none. `is_raw` says that the
/// rows are raw values.
pub fn warn_of_unreadable(name: &str, cell: &str, is_raw: bool) {
    let is_meant = match (name.is_empty(), cell.parse::<f64>().is_ok() || is_number(cell) == Some(true)) {
        // Row names and row numbers stand there too.
        (true, _) => resembles_time(cell),
        // Beside a statistic, a number is most likely a duration.
        (false, true) => is_raw || serial_millis(cell).is_some(),
        (false, false) => true,
    };
    if is_meant {
        let column =
            if name.is_empty() { "the first column".into() } else { format!("column {}", quoted(name)) };
        tracing::warn!(
            "{column} is not read as the time, since it begins with {}. Save the times as in \
             2026-03-01T12:00:00Z; or if they are epoch seconds, name the column in input.fields.timestamp",
            quoted(cell)
        );
    }
}

/// Warns of an unreadable time in lines where no header was found, since that may be why none was.
pub fn warn_of_unreadable_in(lines: &[&str]) {
    let in_pair = |pair: &[&str]| {
        SEPARATORS.into_iter().filter(|&separator| separator != b' ').find_map(|separator| {
            let (names, row) = (RowCells::of(pair[0], separator), RowCells::of(pair[1], separator));
            let at = (0..names.len()).find(|&at| may_name_time(at, names.get(at)))?;
            let is_unreadable = !row.get(at).is_empty() && !looks_like_time(row.get(at));
            (is_unreadable && names.len() > 1 && names.len() == row.len())
                .then(|| (names.get(at).to_owned(), row.get(at).to_owned()))
        })
    };
    lines.windows(2).find_map(in_pair).inspect(|(name, cell)| warn_of_unreadable(name, cell, true));
}

/// Warns if raw values have no `timestamp`, but one of the `free` columns holds times under a name that we do not know.
pub fn warn_of_unnamed(header: &Header, free: &[usize]) {
    let Some(row) = header.samples.first() else { return };
    let column = |at: usize| (header.names.get(at), row.get(at + header.shift));
    let is_tried = |at| {
        let (name, cell) = column(at);
        may_name_time(at, name) && (!name.is_empty() || looks_like_time(cell))
    };
    let holds_times = |&(name, cell): &(&str, &str)| match cell.parse::<f64>() {
        Ok(_) => {
            looks_like_time(cell) && ["time", "date", "epoch"].iter().any(|word| folded(name).contains(word))
        }
        Err(_) => looks_like_time(cell) || resembles_time(cell),
    };
    if !(0..header.names.len()).any(is_tried)
        && let Some((name, cell)) = free.iter().map(|&at| column(at)).find(holds_times)
    {
        tracing::warn!(
            "the rows have no time, though column {} holds {}. To read it, name it in input.fields.timestamp",
            quoted(name),
            quoted(cell)
        );
    }
}

/// Whether a word of the cell is a time of day, such as `12:00`, or a date of three numbers.
fn resembles_time(cell: &str) -> bool {
    let numbers = |word: &str, mark: char, most_digits: usize| {
        let is_short = |part: &str| (1..=most_digits).contains(&part.len()) && part.parse::<u16>().is_ok();
        if word.split(mark).all(is_short) { word.split(mark).count() } else { 0 }
    };
    cell.split([' ', 'T', '_', '.']).any(|word| {
        (2..=3).contains(&numbers(word, ':', 2)) || numbers(word, '-', 4) == 3 || numbers(word, '/', 4) == 3
    })
}
