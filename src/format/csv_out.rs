//! Decisions, incidents and problems as CSV, with the fields of the JSON record as columns.
//!
//! The `csv` crate has no guard against a spreadsheet's formulas, and quotes a cell only for its own separator.

use std::borrow::Cow;

use super::decision::{Annotated, write_labels_json};
use super::incident::IncidentRecord;
use super::problem::ProblemRecord;
use crate::engine::Incident;

pub const HEADER: &str = "key,id,labels,timestamp,seq,ledger,discovery,reason,procedure,z,p,value,expected,\
clfdr,signal_rate,barrier,capacity,discoveries,estimated_fdr,level,incident,incident_start,source,e,lower,upper,rate,interval\n";

pub const INCIDENT_HEADER: &str = "key,labels,ledger,incident,kind,state,outcome,started,ended,direction,value,expected,clfdr,discoveries\n";

pub const PROBLEM_HEADER: &str = "problem,state,at,started,ended,outcome,summary,labels,suspects,entities,incidents,clfdr,capacity,estimated_fdr\n";

/// The characters that a spreadsheet takes for the start of a formula, with their full-width forms.
const FORMULA_MARKS: [char; 8] = ['=', '+', '-', '@', '＝', '＋', '－', '＠'];
/// The characters that may start a new cell in spite of our quotes, in a spreadsheet that assumes another separator.
const BREAKS: [char; 4] = [';', '\t', '\r', '\n'];

/// Appends one row, without the newline. Null is an empty cell.
pub fn write_row(annotated: &Annotated<'_>, out: &mut Vec<u8>) {
    let Annotated { event, decision, .. } = annotated;
    let verdict = &decision.verdict;
    let mut labels = Vec::new();
    if event.labels().is_some() {
        write_labels_json(event, &mut labels);
    }
    let mut row = RowWriter(out);
    for text in [&*event.key, event.id.as_deref().unwrap_or(""), &String::from_utf8_lossy(&labels)] {
        row.cell(&text_cell(text));
    }
    row.whole(event.timestamp).whole(Some(verdict.seq)).whole(Some(decision.ledger));
    row.flag(verdict.discovery()).cell(verdict.reason.name()).cell(verdict.procedure);
    row.real(verdict.z).real(verdict.p).real(verdict.value).real(verdict.expected);
    row.real(verdict.clfdr).real(verdict.signal_rate).real(verdict.barrier).real(verdict.capacity);
    row.whole(verdict.discoveries).real(verdict.estimated_fdr).real(verdict.level);
    // A file's events have no source.
    row.whole(verdict.incident).flag(verdict.incident_start()).cell("").real(verdict.e);
    row.real(decision.lower()).real(decision.upper());
    row.real(verdict.rate.map(|rate| rate.per_second)).real(verdict.rate.map(|rate| rate.interval)).end();
}

pub fn write_incident(incident: &Incident, out: &mut Vec<u8>) {
    let (record, mut row) = (IncidentRecord::of(incident), RowWriter(out));
    let labels = record.labels.map(|labels| serde_json::to_string(&labels).expect("labels are text"));
    row.cell(&text_cell(record.key)).cell(&text_cell(&labels.unwrap_or_default()));
    row.whole(Some(record.ledger)).whole(Some(record.incident));
    row.cell(record.kind).cell(record.state).cell(record.outcome.unwrap_or_default());
    row.whole(record.started).whole(record.ended).cell(record.direction.unwrap_or_default());
    row.real(record.value).real(record.expected).real(record.clfdr).whole(Some(record.discoveries)).end();
}

pub fn write_problem(record: &ProblemRecord<'_>, out: &mut Vec<u8>) {
    let mut row = RowWriter(out);
    row.cell(record.problem).cell(record.state).whole(Some(record.at)).whole(Some(record.started));
    row.whole(record.ended).cell(record.outcome.unwrap_or_default()).cell(&text_cell(&record.summary));
    for json in [serde_json::to_string(&record.labels), serde_json::to_string(&record.suspects)] {
        row.cell(&text_cell(&json.expect("they are text and numbers")));
    }
    row.whole(Some(record.entities)).whole(Some(record.incidents));
    row.real(Some(record.clfdr)).real(Some(record.capacity)).real(Some(record.estimated_fdr)).end();
}

/// A user's text as a cell that no spreadsheet runs as a formula, whichever separator it assumes.
pub fn text_cell(text: &str) -> Cow<'_, str> {
    let is_formula = |piece: &str| {
        piece
            .trim_start_matches(|c: char| c.is_whitespace() || c.is_control() || c == '"')
            .starts_with(FORMULA_MARKS)
    };
    if !is_formula(text) && !text.contains(BREAKS) && !text.contains([',', '"']) {
        return text.into();
    }
    let mut cell = String::from('"');
    for (position, piece) in text.split_inclusive(BREAKS).enumerate() {
        let opens_with_break = position == 0 && piece.starts_with(['\t', '\r', '\n']);
        cell.extend([
            if opens_with_break || is_formula(piece) { "'" } else { "" },
            &piece.replace('"', "\"\""),
        ]);
    }
    (cell + "\"").into()
}

struct RowWriter<'a>(&'a mut Vec<u8>);

impl RowWriter<'_> {
    fn cell(&mut self, text: &str) -> &mut Self {
        self.0.extend_from_slice(text.as_bytes());
        self.0.push(b',');
        self
    }

    /// Takes back the last cell's comma.
    fn end(&mut self) {
        self.0.pop();
    }

    fn flag(&mut self, flag: bool) -> &mut Self {
        self.cell(if flag { "true" } else { "false" })
    }

    fn whole(&mut self, number: Option<impl itoa::Integer>) -> &mut Self {
        let mut digits = itoa::Buffer::new();
        self.cell(number.map_or("", |number| digits.format(number)))
    }

    fn real(&mut self, number: Option<f64>) -> &mut Self {
        let mut digits = zmij::Buffer::new();
        self.cell(
            number.filter(|number| number.is_finite()).map_or("", |number| digits.format_finite(number)),
        )
    }
}
