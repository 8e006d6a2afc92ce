//! The rows below a table's header, as events.

use std::collections::VecDeque;
use std::io;

use serde_json::{Map, Value};

use super::cells::{Cells, SEPARATORS, Split};
use super::columns::{Columns, Header, Source};
use super::spelling::{Ambiguous, Spelling, looks_like_time};
use super::text::{Line, Text};
use super::{Row, is_remark, quoted, unusable};
use crate::engine::{Cause, Labels, Refusal};
use crate::format::MAX_EVENT_BYTES;
use crate::format::mapping::{Envelope, Field, Found, Mapping};
use crate::format::twins::Twins;
use crate::settings::InputSettings;

/// A quote that stays open for more lines than this is a stray one.
const MAX_ROW_LINES: usize = 100;
/// How much may wait behind an ambiguous cell for a row that settles it.
const MAX_HELD_BYTES: usize = 64 << 20;
const MAX_LABEL_CELL_BYTES: usize = 1 << 17;
/// No line holds this, so a single column is never split.
const NO_SEPARATOR: u8 = b'\n';

pub fn read(
    text: &mut Text<'_>,
    header: Header,
    input: &InputSettings,
    each: &mut impl FnMut(u64, Row<'_>) -> io::Result<()>,
) -> io::Result<()> {
    let mut rows = Rows { text, line: String::new(), again: VecDeque::new() };
    let (mut header, mut cells) = (header, Cells::default());
    // What looked like the header may have been a title, such as "P-values", with the real one below.
    while let Some(line) = rows.next_line()? {
        if let Some(lower) = Header::find(&rows.line, None, input).filter(|lower| outranks(lower, &header)) {
            header = lower;
        } else if rows.line.starts_with("# ") && header.names.get(0).starts_with('#') {
            continue;
        } else if line.1.is_err() || !rows.line.trim_matches([',', ';', '\t', ' ']).is_empty() {
            header.separator = header.separator.or_else(|| after_row_name(&rows.line));
            rows.again.push_back((line, std::mem::take(&mut rows.line)));
            break;
        }
    }
    let mut table = Table::new(header, input)?;
    let (mut totals, mut last_line) = (Vec::new(), 0);
    while let Some((line, split)) = rows.next(&mut cells, table.header.separator.unwrap_or(NO_SEPARATOR))? {
        if split.is_err() || !table.is_decoration(&cells) {
            if totals.len() < 2
                && ["total", "totals", "sum"].iter().any(|word| cells.get(0).eq_ignore_ascii_case(word))
            {
                totals.push(line);
            }
            last_line = line;
            table.take(line, split.map(|()| &cells), each)?;
        }
    }
    if totals == [last_line] {
        tracing::warn!(
            "line {last_line} looks like a row of totals, but is read like any other; delete it if it is"
        );
    }
    table.doubt.map_or(Ok(()), |doubt| Err(unusable(doubt)))
}

/// A first row such as `p,NA` must not pass for a header, so the line above has to look the poorer one.
fn outranks(lower: &Header, upper: &Header) -> bool {
    let has_number =
        |header: &Header| header.names.iter().any(|name| Spelling::statistic(name).parse::<f64>().is_ok());
    let filled = |header: &Header| header.names.iter().filter(|name| !name.is_empty()).count();
    let is_note = filled(upper) == 1 || has_number(upper) || upper.names.get(0).starts_with('#');
    !has_number(lower) && (is_note || filled(lower) > filled(upper))
}

/// R writes no name above its row names, so a header of one column does not show the separator.
fn after_row_name(line: &str) -> Option<u8> {
    let (_, rest) = line.strip_prefix('"')?.split_once('"')?;
    rest.trim_end().bytes().next().filter(|byte| SEPARATORS.contains(byte))
}

/// Joins the lines of a row whose quoted cell has line breaks.
struct Rows<'t, 'a> {
    text: &'t mut Text<'a>,
    line: String,
    /// Lines that were read too soon.
    again: VecDeque<(Line, String)>,
}

impl Rows<'_, '_> {
    fn next(&mut self, cells: &mut Cells, separator: u8) -> io::Result<Option<Line>> {
        let Some((number, fits)) = self.next_line()? else { return Ok(None) };
        let (mut split, mut further, mut bytes) =
            (cells.start(&self.line, separator), Vec::new(), self.line.len());
        while split == Split::Open && further.len() < MAX_ROW_LINES && bytes <= MAX_EVENT_BYTES {
            let Some(line) = self.next_line()? else { break };
            split = if line.1.is_ok() { cells.go_on(&self.line, separator) } else { Split::Broken };
            bytes += self.line.len();
            further.push((line, std::mem::take(&mut self.line)));
        }
        if split == Split::Whole {
            return Ok(Some((number, fits)));
        }
        // A stray quote costs its own line, and no other.
        further.into_iter().rev().for_each(|line| self.again.push_front(line));
        let why =
            "a quote is not closed at the end of its cell; a quote inside a quoted cell is written twice";
        Ok(Some((number, Err(Cause::Unreadable.because(why)))))
    }

    fn next_line(&mut self) -> io::Result<Option<Line>> {
        let Some((line, text)) = self.again.pop_front() else { return self.text.read_line(&mut self.line) };
        self.line = text;
        Ok(Some(line))
    }
}

struct Table {
    header: Header,
    /// The columns up to the last one that has a name.
    width: usize,
    mapping: Mapping,
    columns: Columns,
    spelling: Spelling,
    twins: Twins,
    /// 1 if each row begins with one of R's row names, which the header leaves out. The first row decides.
    row_names: Option<usize>,
    /// Why rows are held back.
    doubt: Option<String>,
    held: VecDeque<(u64, Result<Cells, Refusal>)>,
    held_bytes: usize,
}

impl Table {
    fn new(header: Header, input: &InputSettings) -> io::Result<Self> {
        let mapping = Mapping::new(input);
        Ok(Self {
            columns: header.columns(&mapping, input)?,
            width: (0..header.names.len())
                .rfind(|&at| !header.names.get(at).is_empty())
                .map_or(0, |at| at + 1),
            header,
            mapping,
            spelling: Spelling::default(),
            twins: Twins::default(),
            row_names: None,
            doubt: None,
            held: VecDeque::new(),
            held_bytes: 0,
        })
    }

    /// An empty row, a remark, or the header again where two files were joined.
    fn is_decoration(&self, cells: &Cells) -> bool {
        // In a single column, #N/A is a value.
        let is_note = cells.len() == 1 && (self.width > 1 || !cells.get(0).starts_with('#'));
        cells.is_blank()
            || (is_note && is_remark(cells.get(0).as_bytes()))
            || cells.iter().eq(self.header.names.iter())
    }

    /// Hands the row on, unless it has to wait for a later one to settle how the file spells things.
    fn take(
        &mut self,
        line: u64,
        row: Result<&Cells, Refusal>,
        each: &mut impl FnMut(u64, Row<'_>) -> io::Result<()>,
    ) -> io::Result<()> {
        let known = self.spelling;
        match self.event(row.clone()) {
            Ok(event) if self.doubt.is_none() => return each(line, event),
            Ok(_) => {}
            Err(Ambiguous(why)) => drop(self.doubt.get_or_insert_with(|| format!("line {line}: {why}"))),
        }
        self.held_bytes += row.as_ref().map_or(size_of::<Cells>(), |cells| cells.bytes());
        self.held.push_back((line, row.cloned()));
        if self.spelling != known {
            self.doubt = None;
            while let Some((line, row)) = self.held.pop_front() {
                match self.event(row.as_ref().map_err(Refusal::clone)) {
                    Ok(event) => each(line, event)?,
                    Err(Ambiguous(why)) => {
                        self.doubt = Some(format!("line {line}: {why}"));
                        self.held.push_front((line, row));
                        break;
                    }
                }
            }
        }
        self.doubt.take_if(|_| self.held_bytes > MAX_HELD_BYTES).map_or(Ok(()), |doubt| Err(unusable(doubt)))
    }

    fn event<'c>(&mut self, row: Result<&'c Cells, Refusal>) -> Result<Row<'c>, Ambiguous> {
        let (cells, shift) = match row.and_then(|cells| Ok((cells, self.align(cells)?))) {
            Ok(aligned) => aligned,
            Err(refusal) => return Ok(Err(refusal)),
        };
        let cell = |at: usize| cells.get(at + shift);
        if let Some((at, field)) = self.columns.likely_time.take_if(|(at, _)| !cell(*at).is_empty())
            && looks_like_time(cell(at))
        {
            tracing::info!("column {} is read as the timestamp", quoted(self.header.names.get(at)));
            self.columns.sources[field] = Source::Time(at);
        }
        let (mut found, mut doubt) = (Found::new(), None);
        for source in &self.columns.sources {
            let field = match *source {
                Source::Absent => Ok(Field::Missing),
                Source::Text(at) => Ok(Field::Text(cell(at).into())),
                Source::Statistic(at) => Ok(Field::Text(Spelling::statistic(cell(at)))),
                Source::Measurement(at) => {
                    self.spelling.measurement(cell(at), self.header.separator).map(Field::Text)
                }
                Source::Time(at) => self.spelling.time(cell(at)).map(Field::Text),
                Source::Label(at) if cell(at).is_empty() => Ok(Field::Missing),
                Source::Label(at) => Ok(labels_in(cell(at)).map_or(Field::Text(cell(at).into()), Field::Map)),
                Source::Labels(ref columns) => {
                    let filled = columns.iter().filter(|(_, at)| !cell(*at).is_empty());
                    let labels: Labels<'_> =
                        filled.map(|(name, at)| (name.clone().into(), cell(*at).into())).collect();
                    Ok(if labels.is_empty() { Field::Missing } else { Field::Map(labels) })
                }
            };
            // The other cells are read all the same, since they may settle a doubt about an earlier row.
            found.push(field.unwrap_or_else(|ambiguous| {
                doubt = Some(ambiguous);
                Field::Missing
            }));
        }
        let row = doubt.map_or_else(|| Ok(self.mapping.event(&found, Envelope::default())), Err)?;
        if let Ok(Some(event)) = &row
            && self.twins.is_watching(event)
        {
            let texts = self
                .header
                .names
                .iter()
                .zip(cells.iter().skip(shift))
                .filter(|(_, cell)| cell.contains(char::is_alphabetic));
            self.twins.notice(event, texts).inspect(|warning| tracing::warn!("{warning}"));
        }
        Ok(row)
    }

    /// How many cells stand before the header's first column.
    fn align(&mut self, cells: &Cells) -> Result<usize, Refusal> {
        let names = &self.header.names;
        let shift = *self.row_names.get_or_insert_with(|| {
            let has_one_more = cells.len() == names.len() + 1 && !cells.get(names.len()).is_empty();
            usize::from(names.all_are_quoted && cells.first_is_quoted && has_one_more)
        });
        let hint = if cells.len() < self.width + shift {
            ""
        } else if (names.len() + shift..cells.len()).any(|at| !cells.get(at).is_empty()) {
            ". Quote any cell that holds the separator, such as a number with a decimal comma, and give row names \
             a column in the header"
        } else {
            return Ok(shift);
        };
        let (found, wanted) = (cells.len(), names.len() + shift);
        Err(Cause::Unreadable
            .because(format!("the row has {found} cell(s), but the header has {wanted}{hint}")))
    }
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
