//! `sast replay`: decides a file through the operator's own engine, so both give the same decisions.

mod lines;
mod problems;
mod replayer;
mod tally;

use std::cell::{Cell, RefCell};
use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Read, StdoutLock, Write};
use std::path::{Path, PathBuf};

use super::failure::{Failure, note};
use super::progress;
use super::settings::{DeploymentFlags, SettingsFlags};
use crate::format::{csv_out, file};
use crate::stats::Classifier;
pub use lines::{RecordLines, WantedRecords};
pub use replayer::{Replayer, Sink};
pub use tally::ReplayTally;

/// Decide the events of a CSV or JSON file, as the operator would
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sast replay events.jsonl
  sast replay residuals.csv --set input.fields.z=residual --format csv
  sast replay metrics.csv --incidents --set incident.silence=10m
  sast replay metrics.txt --problems --set input.format=graphite --set problem.by=service,host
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
    /// Write a record as each problem opens, changes and closes, instead of the decisions
    #[arg(long, conflicts_with = "incidents")]
    problems: bool,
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

pub fn run(args: &Args, sources: &SettingsFlags) -> Result<(), Failure> {
    let settings = sources.load(&DeploymentFlags::default())?;
    let (wanted, header) = match (args.problems, args.incidents) {
        (true, _) if settings.problems.is_none() => {
            return Err(Failure::problems_are_off());
        }
        (true, _) => (WantedRecords::Problems, csv_out::PROBLEM_HEADER),
        (_, true) => (WantedRecords::Incidents, csv_out::INCIDENT_HEADER),
        _ => (WantedRecords::Decisions, csv_out::HEADER),
    };
    if !settings.alertmanager.url.0.is_empty() {
        let flag = if settings.problems.is_some() { "--problems" } else { "--incidents" };
        note(format_args!(
            "warning: a replay sends no alerts, so alertmanager.url is not used; {flag} shows what would page"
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
    let is_csv = args.format == Format::Csv;
    if is_csv {
        out.borrow_mut().write_all(header.as_bytes())?;
    }
    let mut replayer = Replayer::new(
        &settings,
        wanted == WantedRecords::Problems,
        RecordLines::new(&settings, is_csv, wanted),
    );
    let outcome = file::read_events(input, &settings, |number, row| {
        replayer.take(number, row, read_at.get()).move_to(&mut *out.borrow_mut())
    });
    replayer.finish().move_to(&mut *out.borrow_mut())?;
    out.borrow_mut().flush()?;
    outcome?;
    replayer.report()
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

/// What a report calls the file.
pub fn name_of(path: &Path) -> String {
    if path == Path::new("-") {
        "standard input".into()
    } else {
        path.file_name().unwrap_or_default().to_string_lossy().into()
    }
}

/// The input, wrapped to flush the output before each read, so that a pipe gets each decision before we wait for the
/// next row. It also notes the wall clock at each read, since a pipe may run for days.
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
