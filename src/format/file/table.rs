//! The rows below a table's header, as events.

use std::io;

use serde_json::{Map, Value};
use smallvec::smallvec;

use super::cells::{RowCells, SEPARATORS};
use super::columns::{Columns, FieldSource, is_evidence};
use super::header::{Header, is_number};
use super::messages::quoted;
use super::rows::Rows;
use super::series::is_influx_header;
use super::spelling::{Ambiguous, Spelling, looks_like_time};
use super::text::is_remark;
use super::times;
use super::units::{self, Units};
use super::waiting::{Events, RowReader, WaitingRows};
use crate::engine::{Cause, Event, Labels, Refusal};
use crate::format::Item;
use crate::format::invalid_field;
use crate::format::mapping::{Field, MappedFields, Mapping, RecordEnvelope};
use crate::format::twins::Twins;
use crate::settings::InputSettings;

/// How many rows are looked at, where the first does not show what the columns hold.
const SAMPLES: usize = 9;
const MAX_LABEL_CELL_BYTES: usize = 1 << 17;
/// The separator of a table with one column. No line holds it, so none is split.
const NO_SEPARATOR: u8 = b'\n';

pub fn read(
    mut rows: Rows<'_, '_>,
    mut header: Header,
    input: &InputSettings,
    each: &mut impl FnMut(u64, Item<'_>) -> io::Result<()>,
) -> io::Result<()> {
    // What looked like the header may have been a title, such as "P-values", with the real one below.
    while let Some(line) = rows.next_line()? {
        if let Some(lower) = Header::find(&rows.line, None, input).filter(|lower| outranks(lower, &header)) {
            header = lower;
        } else if rows.line.starts_with("# ") && header.names.get(0).starts_with('#') {
            continue;
        } else if line.1.is_err() || !rows.line.trim_matches([',', ';', '\t', ' ']).is_empty() {
            header.separator = header.separator.or_else(|| after_row_name(&rows.line));
            rows.unread(line);
            break;
        }
    }
    let separator = header.separator.unwrap_or(NO_SEPARATOR);
    let mut table = WaitingRows::new(Table::new(header, &mut rows, input)?);
    let (mut cells, mut totals, mut last_line) = (RowCells::default(), Vec::new(), 0);
    while let Some((line, split)) = rows.next(&mut cells, separator)? {
        if split.is_ok() && table.reader.is_decoration(&cells) {
            continue;
        }
        // InfluxDB begins a new table wherever the tags or the fields change.
        if split.is_ok() && table.reader.is_influx && is_influx_header(&cells) {
            let header = Header::new(cells.clone(), Some(separator));
            std::mem::replace(&mut table, WaitingRows::new(Table::new(header, &mut rows, input)?))
                .settle(each)?;
            continue;
        }
        if totals.len() < 2
            && ["total", "totals", "sum"].iter().any(|word| cells.get(0).eq_ignore_ascii_case(word))
        {
            totals.push(line);
        }
        last_line = line;
        table.take((line, &()), split.map(|()| &cells), each)?;
    }
    if totals == [last_line] {
        tracing::warn!(
            "line {last_line} looks like a row of totals, but is read like any other; delete it if it is"
        );
    }
    table.settle(each)
}

/// Whether `lower` is the real header, and `upper` a title above it. A first row such as `p,NA` must not pass for the
/// header, so `upper` has to look less like one.
fn outranks(lower: &Header, upper: &Header) -> bool {
    let has_number =
        |header: &Header| header.names.iter().any(|name| Spelling::statistic(name).parse::<f64>().is_ok());
    let filled = |header: &Header| header.names.iter().filter(|name| !name.is_empty()).count();
    let is_note = filled(upper) == 1 || has_number(upper) || upper.names.get(0).starts_with('#');
    !has_number(lower) && (is_note || filled(lower) > filled(upper))
}

/// The separator that follows a row's name. R writes no name above its row names, so a header of one column does
/// not show the separator.
fn after_row_name(line: &str) -> Option<u8> {
    let Some(quoted) = line.strip_prefix('"') else { return line.trim().contains('\t').then_some(b'\t') };
    let (_, rest) = quoted.split_once('"')?;
    rest.trim_end().bytes().next().filter(|byte| SEPARATORS.contains(byte))
}

/// Whether each row begins with one of R's row names, which the header leaves out.
fn has_row_names(header: &Header, input: &InputSettings) -> bool {
    let (names, rows) = (&header.names, &header.samples);
    let fills_one_more = |row: &RowCells| row.width() == names.width() + 1;
    let has_one_more = |row: &RowCells| fills_one_more(row) && row.len() == names.len() + 1;
    let is_quoted =
        names.all_are_quoted && rows.first().is_some_and(|row| row.first_is_quoted && has_one_more(row));
    let is_plain = 2 * rows.iter().filter(|row| has_one_more(row)).count() > rows.len();
    // Without a point, the cell too many may be the half of a number with a decimal comma.
    let has_point = |row: &RowCells| row.iter().any(|cell| cell.contains('.') && cell.parse::<f64>().is_ok());
    // A spreadsheet pads the header. Then only the p-values show it, by standing one place to the right.
    let are_chances = |at: usize| {
        let cells = rows.iter().map(|row| row.get(at)).filter(|cell| is_number(cell).is_some());
        cells.map(Spelling::chance).all(|cell| cell.parse().is_ok_and(|p| (0.0..=1.0).contains(&p)))
    };
    let is_padded = rows.iter().all(fills_one_more)
        && header.p_column(input).is_some_and(|at| !are_chances(at) && are_chances(at + 1));
    is_quoted || is_padded || (is_plain && (header.separator != Some(b',') || rows.iter().any(has_point)))
}

/// Makes events of a table's rows.
struct Table {
    header: Header,
    /// The number of columns, up to the last one that has a name.
    width: usize,
    mapping: Mapping,
    columns: Columns,
    spelling: Spelling,
    twins: Twins,
    units: Units,
    is_influx: bool,
}

impl Table {
    fn new(mut header: Header, rows: &mut Rows<'_, '_>, input: &InputSettings) -> io::Result<Self> {
        let (mapping, separator) = (Mapping::new(input), header.separator.unwrap_or(NO_SEPARATOR));
        header.samples = rows.peek(1, separator)?;
        let is_too_long = |row: &RowCells| row.width() > header.names.width();
        let names_evidence = header.names.iter().any(|name| is_evidence(name, input));
        let is_wide = !names_evidence || !input.fields.value.several().is_empty();
        if is_wide || (header.samples.iter().any(is_too_long) && !header.names.all_are_quoted) {
            header.samples = rows.peek(SAMPLES, separator)?;
            header.samples.truncate(header.samples.iter().take_while(|row| !is_influx_header(row)).count());
        }
        header.shift = has_row_names(&header, input).into();
        Ok(Self {
            is_influx: is_influx_header(&header.names),
            columns: header.columns(&mapping, input)?,
            width: header.names.width(),
            header,
            mapping,
            spelling: Spelling::default(),
            twins: Twins::default(),
            units: Units::default(),
        })
    }

    /// Whether a row holds no data: it is empty, a remark, an annotation, or the header again where
    /// two files were joined.
    fn is_decoration(&self, cells: &RowCells) -> bool {
        // In a single column, #N/A is a value.
        let is_note = cells.len() == 1 && (self.width > 1 || !cells.get(0).starts_with('#'));
        cells.is_blank()
            || ((is_note || self.is_influx) && is_remark(cells.get(0).as_bytes()))
            || cells.iter().eq(self.header.names.iter())
    }

    fn fields<'c>(&mut self, cells: &'c RowCells, doubt: &mut Option<Ambiguous>) -> MappedFields<'c> {
        let shift = self.header.shift;
        let cell = |at: usize| cells.get(at + shift);
        if let Some((at, field)) = self.columns.likely_time.take_if(|(at, _)| !cell(*at).is_empty()) {
            if looks_like_time(cell(at)) {
                tracing::info!("column {} is read as the timestamp", quoted(self.header.names.get(at)));
                self.columns.sources[field] = FieldSource::Time(at);
            } else {
                times::warn_of_unreadable(self.header.names.get(at), cell(at), self.columns.is_raw);
            }
        }
        let mut found = MappedFields::new();
        for source in &self.columns.sources {
            let field = match *source {
                FieldSource::RowName
                    if is_number(cells.get(0)) == Some(false) && !looks_like_time(cells.get(0)) =>
                {
                    Ok(Field::Text(cells.get(0).into()))
                }
                FieldSource::Absent | FieldSource::RowName => Ok(Field::Missing),
                FieldSource::Text(at) => Ok(Field::Text(cell(at).into())),
                FieldSource::Statistic(at) => Ok(Field::Text(Spelling::statistic(cell(at)))),
                FieldSource::Chance(at) => Ok(Field::Text(Spelling::chance(cell(at)))),
                FieldSource::Log10P(at) => Ok(Field::Text(Spelling::from_log10(cell(at)))),
                // A field may hold text or a flag, which is no fault of the file.
                FieldSource::Measurement(at) if self.is_influx && is_number(cell(at)) == Some(false) => {
                    Ok(Field::Missing)
                }
                FieldSource::Measurement(at) => {
                    measurement(&mut self.spelling, &mut self.units, &self.header, at, cell(at))
                }
                FieldSource::Time(at) => self.spelling.time(cell(at)).map(Field::Text),
                FieldSource::Label(at) if cell(at).is_empty() => Ok(Field::Missing),
                FieldSource::Label(at) => {
                    Ok(labels_in(cell(at)).map_or(Field::Text(cell(at).into()), Field::Map))
                }
                FieldSource::Labels(ref columns) => {
                    let filled = columns.iter().filter(|(_, at)| !cell(*at).is_empty());
                    let labels: Labels<'_> =
                        filled.map(|(name, at)| (name.clone().into(), cell(*at).into())).collect();
                    Ok(if labels.is_empty() { Field::Missing } else { Field::Map(labels) })
                }
            };
            found.push(field.unwrap_or_else(|ambiguous| put_off(ambiguous, doubt)));
        }
        found
    }

    /// The event of a row. In a table with a column for each series, `column` is the index and the value of one.
    fn event<'c>(
        &self,
        found: &mut MappedFields<'c>,
        cells: &'c RowCells,
        column: Option<(usize, Field<'c>)>,
    ) -> Item<'c> {
        let (mapping, envelope) = (&self.mapping, RecordEnvelope::default());
        let metric = column.as_ref().and_then(|(at, _)| self.columns.metrics.get(at));
        let column = column.map(|(at, value)| (self.header.names.get(at), value));
        let (key, point) = match (&self.columns.naming, metric, column) {
            (Some(naming), _, column) => {
                let name = column.map(|(name, value)| {
                    mapping.set_value(found, value);
                    name
                });
                let row = (&self.header.names, |at| cells.get(at + self.header.shift));
                naming.key(row, name, mapping.selection())
            }
            (None, Some((key, point)), Some((_, value))) => {
                mapping.set_value(found, value);
                (key.clone(), Some(point.clone()))
            }
            (None, None, Some((name, value))) => return mapping.event_of_value(found, envelope, name, value),
            (None, _, None) => return mapping.event(found, envelope),
        };
        let event = mapping.event_of_key(found, envelope, key.into())?;
        Ok(event.map(|event| Event { point: point.filter(|_| event.labels.is_none()), ..event }))
    }

    fn check_length(&self, cells: &RowCells) -> Result<(), Refusal> {
        let (names, shift) = (&self.header.names, self.header.shift);
        let hint = if cells.len() < self.width + shift {
            ""
        } else if (names.len() + shift..cells.len()).any(|at| !cells.get(at).is_empty()) {
            ". Quote any cell that holds the separator, such as a number with a decimal comma, and give row names \
             a column in the header"
        } else {
            return Ok(());
        };
        let (found, wanted) = (cells.len(), names.len() + shift);
        Err(Cause::Unreadable
            .because(format!("the row has {found} cell(s), but the header has {wanted}{hint}")))
    }
}

impl RowReader for Table {
    type Section = ();

    fn spelling(&self) -> Spelling {
        self.spelling
    }

    fn events<'c>(&mut self, (): &(), cells: &'c RowCells) -> Result<Events<'c>, Ambiguous> {
        if let Err(refusal) = self.check_length(cells) {
            return Ok(smallvec![Err(refusal)]);
        }
        // All cells are read even if one is ambiguous, since they may settle how an earlier row is read.
        let (mut events, mut doubt, shift) = (Events::new(), None, self.header.shift);
        let mut found = self.fields(cells, &mut doubt);
        if self.columns.series.is_empty() {
            events.push(self.event(&mut found, cells, None));
        }
        for &at in self.columns.series.iter().filter(|&&at| !cells.get(at + shift).is_empty()) {
            let cell = cells.get(at + shift);
            let value = measurement(&mut self.spelling, &mut self.units, &self.header, at, cell);
            let value = value.unwrap_or_else(|ambiguous| put_off(ambiguous, &mut doubt));
            let name = self.header.names.get(at);
            let event = match self.event(&mut found, cells, Some((at, value))) {
                Err(refusal) if refusal.cause == Cause::InvalidField && is_number(cell) == Some(false) => {
                    Err(invalid_field(&quoted(name), cell, "a number"))
                }
                event => event,
            };
            // A bad time is one fault, and not one for each series.
            if event.is_ok() || events.last() != Some(&event) {
                events.push(event);
            }
        }
        doubt.map_or(Ok(()), Err)?;
        if let Some(Ok(Some(event))) = events.first()
            && self.twins.is_watching(event)
        {
            let cells = self.header.names.iter().zip(cells.iter().skip(shift));
            let texts = cells.filter(|(_, cell)| cell.contains(char::is_alphabetic));
            self.twins.notice(event, texts).inspect(|warning| tracing::warn!("{warning}"));
        }
        Ok(events)
    }
}

fn put_off<'c>(ambiguous: Ambiguous, doubt: &mut Option<Ambiguous>) -> Field<'c> {
    *doubt = Some(ambiguous);
    Field::Missing
}

fn measurement<'c>(
    spelling: &mut Spelling,
    units: &mut Units,
    header: &Header,
    at: usize,
    cell: &'c str,
) -> Result<Field<'c>, Ambiguous> {
    let (digits, unit) = units::split(cell);
    let number = spelling.measurement(digits, header.separator)?;
    Ok(match unit.map(|unit| (unit, number.parse())) {
        Some((unit, Ok(number))) => Field::Number(units.convert((at, header.names.get(at)), number, unit)),
        Some(_) => Field::Text(cell.into()),
        None => Field::Text(number),
    })
}

/// The labels in a cell that holds a JSON object, as our own CSV does.
fn labels_in(cell: &str) -> Option<Labels<'static>> {
    let is_object = cell.starts_with('{') && cell.len() <= MAX_LABEL_CELL_BYTES;
    let object: Map<String, Value> = is_object.then(|| serde_json::from_str(cell).ok())??;
    let label = |(name, value): (String, Value)| match value {
        Value::Null => None,
        Value::String(text) => Some((name.into(), text.into())),
        other => Some((name.into(), other.to_string().into())),
    };
    Some(object.into_iter().filter_map(label).collect())
}
