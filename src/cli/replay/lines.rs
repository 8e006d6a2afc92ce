//! A replay's records, as lines of JSON or CSV.

use super::replayer::Sink;
use crate::engine::problems::{Problem, Turn};
use crate::engine::{Decision, Event, Incident};
use crate::format::problem::{self, ProblemRecord};
use crate::format::{Annotated, csv_out, decision, incident};
use crate::settings::Settings;

/// The records to write.
#[derive(Clone, Copy, PartialEq)]
pub enum WantedRecords {
    Decisions,
    Incidents,
    Problems,
}

/// The sink that writes the wanted records into a buffer.
pub struct RecordLines<'a> {
    settings: &'a Settings,
    is_csv: bool,
    wanted: WantedRecords,
    bytes: Vec<u8>,
}

impl<'a> RecordLines<'a> {
    pub fn new(settings: &'a Settings, is_csv: bool, wanted: WantedRecords) -> Self {
        Self { settings, is_csv, wanted, bytes: Vec::new() }
    }

    pub fn move_to(&mut self, out: &mut impl std::io::Write) -> std::io::Result<()> {
        out.write_all(&self.bytes).map(|()| self.bytes.clear())
    }
}

impl Sink for RecordLines<'_> {
    #[inline]
    fn decided(&mut self, event: &Event<'_>, decision: &Decision) {
        if self.wanted == WantedRecords::Decisions && self.settings.output.emit.includes(&decision.verdict) {
            let write = if self.is_csv { csv_out::write_row } else { decision::write_json };
            write(&Annotated { event, decision, source: None }, &mut self.bytes);
            self.bytes.push(b'\n');
        }
    }

    fn incident_changed(&mut self, incident: &Incident, _now: Option<i64>) {
        if self.wanted == WantedRecords::Incidents {
            let write = if self.is_csv { csv_out::write_incident } else { incident::write_json };
            write(incident, &mut self.bytes);
            self.bytes.push(b'\n');
        }
    }

    fn problem_changed(&mut self, turn: Turn, problem: &Problem) {
        if let Some(record) = ProblemRecord::of(turn, problem) {
            let write = if self.is_csv { csv_out::write_problem } else { problem::write_json };
            write(&record, &mut self.bytes);
            self.bytes.push(b'\n');
        }
    }
}
