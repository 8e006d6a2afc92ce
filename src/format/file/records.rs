//! A file of a metric format's records: a line each, or JSON values one after another.

use std::io;

use super::objects;
use super::text::Text;
use crate::format::Item;
use crate::format::item::Items;
use crate::format::metrics::{MetricReader, influx};
use crate::format::selection::Selection;
use crate::settings::{InputFormat, InputSettings};

/// The most lines in one record of line protocol. A string that stays open for longer has a stray quote.
const MAX_RECORD_LINES: usize = 100;

pub fn read(
    text: &mut Text<'_>,
    reader: MetricReader,
    input: &InputSettings,
    each: &mut impl FnMut(u64, Item<'_>) -> io::Result<()>,
) -> io::Result<()> {
    let (selection, mut items) = (Selection::new(input), Items::default());
    let mut hand_on = |line, record: Result<&str, _>| {
        let read = record.and_then(|record| reader.read(record.as_bytes(), None, &selection, &mut items));
        let mut rows = items.drain();
        match read {
            Ok(()) => rows.try_for_each(|row| each(line, row)),
            Err(refusal) => each(line, Err(refusal)),
        }
    };
    if !matches!(input.format, InputFormat::Influx | InputFormat::Graphite) {
        return objects::each_value(text, &mut hand_on);
    }
    let (mut record, mut more) = (String::new(), String::new());
    while let Some((line, fits)) = text.read_line(&mut record)? {
        for _ in 1..MAX_RECORD_LINES {
            if input.format != InputFormat::Influx
                || !influx::is_cut_short(&record)
                || text.read_line(&mut more)?.is_none()
            {
                break;
            }
            record.extend(["\n", &more]);
        }
        hand_on(line, fits.map(|()| record.as_str()))?;
    }
    Ok(())
}
