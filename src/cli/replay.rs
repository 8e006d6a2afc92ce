//! `sast replay`: decides a file through the operator's own engine, so both give the same decisions.

use std::cell::{Cell, RefCell};
use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Read, StdoutLock, Write};
use std::path::{Path, PathBuf};

use super::failure::{Failure, note};
use super::progress;
use super::settings::{Deployment, Sources};
use crate::engine::{Cause, Decision, Engine, Event};
use crate::format::{Annotated, csv_out, decision, file, incident};
use crate::stats::{Classifier, Evidence, OrderCheck, Procedure, Reason};

/// After this many, malformed rows are only counted.
const REPORTED_ROWS: u64 = 100;

/// Decide the events of a CSV or JSON file, as the operator would
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sast replay events.jsonl
  sast replay residuals.csv --set input.fields.z=residual --format csv
  sast replay metrics.csv --incidents --set incident.silence=10m
  sast generate --pattern block | sast replay - --set output.emit=discoveries")]
pub struct Args {
    /// The file of events; - is standard input
    file: PathBuf,
    /// How to write the decisions
    #[arg(long, value_enum, default_value = "json")]
    format: Format,
    /// Write a record as each incident opens and closes, instead of the decisions
    #[arg(long)]
    incidents: bool,
    /// Trees from `model/fit.py`, in place of the built-in ones
    #[arg(long, hide = true)]
    model: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Format {
    /// JSON Lines
    #[value(alias = "jsonl")]
    Json,
    Csv,
}

#[derive(Default)]
struct Tally {
    decided: u64,
    discoveries: u64,
    filtered: u64,
    skipped: u64,
    first_skipped: Option<String>,
    malformed: u64,
    /// Of the raw values: all, those that found their key still learning, and those behind its clock.
    measured: u64,
    warming_up: u64,
    late: u64,
    order: OrderCheck,
}

pub fn run(args: &Args, sources: &Sources) -> Result<(), Failure> {
    let settings = sources.load(&Deployment::default())?;
    if !settings.alertmanager.url.0.is_empty() {
        note(format_args!(
            "warning: a replay sends no alerts, so alertmanager.url is not used; --incidents shows what would page"
        ));
    }
    if let Some(path) = &args.model {
        let mut file = Vec::new();
        open(path, false)?.read_to_end(&mut file)?;
        let cannot = |why| Failure::Failed(format!("cannot use {}: {why}", path.display()));
        Classifier::read(&file).map_err(cannot)?.install();
    }
    let out = RefCell::new(BufWriter::with_capacity(1 << 16, io::stdout().lock()));
    let read_at = Cell::new(0);
    let input = Tap { input: open(&args.file, !io::stdout().is_terminal())?, out: &out, read_at: &read_at };
    let (mut engine, mut tally, mut lines) = (Engine::new(&settings), Tally::default(), Vec::new());
    let is_csv = args.format == Format::Csv;
    if is_csv {
        let header = if args.incidents { csv_out::INCIDENT_HEADER } else { csv_out::HEADER };
        out.borrow_mut().write_all(header.as_bytes())?;
    }
    let write_decision = if is_csv { csv_out::write_row } else { decision::write_json };
    let write_incident = if is_csv { csv_out::write_incident } else { incident::write_json };
    let outcome = file::read_events(input, &settings, |number, row| {
        engine.set_wall_clock(read_at.get());
        lines.clear();
        let mut take = |event: &Event<'_>| {
            let taken = engine.take(event, None);
            for incident in engine.incident_changes().iter().filter(|_| args.incidents) {
                write_incident(incident, &mut lines);
                lines.push(b'\n');
            }
            taken
        };
        if let Some(sign) = row.as_ref().err().and_then(|refusal| refusal.sign_of_life.as_ref()) {
            drop(take(sign));
        }
        let decide = |event| Ok((take(&event)?, event));
        match row.and_then(|event| event.map(decide).transpose()) {
            Ok(Some((decision, event))) => {
                decision.inspect(|decision| tally.count(event.evidence, decision));
                if let Some(decision) =
                    decision.filter(|one| !args.incidents && settings.output.emit.includes(&one.verdict))
                {
                    write_decision(
                        &Annotated { event: &event, decision: &decision, source: None },
                        &mut lines,
                    );
                    lines.push(b'\n');
                }
            }
            Ok(None) => tally.filtered += 1,
            Err(refusal) if refusal.cause == Cause::MissingEvidence => {
                tally.skipped += 1;
                tally.first_skipped.get_or_insert_with(|| format!("line {number}: {refusal}"));
            }
            Err(refusal) => {
                tally.malformed += 1;
                if tally.malformed <= REPORTED_ROWS {
                    note(format_args!("line {number}: {refusal}"));
                }
            }
        }
        out.borrow_mut().write_all(&lines)
    });
    out.borrow_mut().flush()?;
    outcome?;
    tally.report()
}

/// Opens a file, or standard input for `-`.
pub fn open(path: &Path, show_progress: bool) -> Result<Box<dyn Read>, Failure> {
    if path == Path::new("-") {
        return Ok(Box::new(io::stdin()));
    }
    let cannot =
        |why: &dyn std::fmt::Display| Failure::Failed(format!("cannot read {}: {why}", path.display()));
    let file = File::open(path).map_err(|error| cannot(&error))?;
    let metadata = file.metadata()?;
    if metadata.is_dir() {
        return Err(cannot(&"it is a directory"));
    }
    Ok(if show_progress && metadata.is_file() {
        Box::new(progress::bar(metadata.len(), "reading").wrap_read(file))
    } else {
        Box::new(file)
    })
}

impl Tally {
    fn count(&mut self, evidence: Evidence, Decision { verdict, slot, .. }: &Decision) {
        let z = verdict.z.filter(|_| verdict.procedure != Procedure::ELond.name());
        self.order.observe(*slot as usize, evidence, z);
        self.decided += 1;
        self.discoveries += u64::from(verdict.discovery());
        if verdict.value.is_some() {
            self.measured += 1;
            self.warming_up += u64::from(verdict.reason == Reason::Warmup);
            self.late += u64::from(verdict.is_late);
        }
    }

    /// Says why raw values may have shown nothing.
    fn warn_of_blindness(&self) {
        let Self { measured, warming_up, late, .. } = *self;
        if 20 * late > measured {
            note(format_args!(
                "warning: {late} of {measured} values are out of time order, so they taught nothing and may hide faults; sort the rows by time, or if they are of several series, name those in input.fields.key"
            ));
        } else if 2 * warming_up > measured {
            note(format_args!(
                "warning: {warming_up} of {measured} values were not tested, since a key needs 150 to warm up; if keys are short-lived, leave the part that changes out of input.fields.key"
            ));
        }
    }

    fn report(&self) -> Result<(), Failure> {
        self.warn_of_blindness();
        self.order.fault().inspect(|fault| note(format_args!("warning: {fault}")));
        if let Some(first) = &self.first_skipped {
            note(format_args!(
                "warning: skipped {} row(s) with missing evidence; the first is {first}",
                self.skipped
            ));
        }
        let filtered = if self.filtered > 0 {
            format!(", {} left out by input.filter, include or exclude", self.filtered)
        } else {
            String::new()
        };
        note(format_args!("{} decisions, {} discoveries{filtered}", self.decided, self.discoveries));
        match self.malformed {
            0 => Ok(()),
            count => Err(Failure::Failed(format!("{count} malformed row(s) were not decided"))),
        }
    }
}

/// Output is buffered, yet a pipe gets each decision before we wait for the next row. A pipe may run for days, so
/// the wall clock is read with it.
struct Tap<'a> {
    read_at: &'a Cell<i64>,
    input: Box<dyn Read>,
    out: &'a RefCell<BufWriter<StdoutLock<'static>>>,
}

impl Read for Tap<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.out.borrow_mut().flush()?;
        self.input.read(buffer).inspect(|_| self.read_at.set(jiff::Timestamp::now().as_millisecond()))
    }
}
