//! The flags that name a history, for `backtest` and `import`.

use std::path::PathBuf;

use super::failure::Failure;
use super::replay::{self, ReplayTally};
use crate::format::file;
use crate::history::{History, Prometheus, Sorter};
use crate::settings::{InputFormat, Layers, Settings};
use crate::span::{DAY, Span};
use crate::wording::clock_time;

/// The default length of a server's history. Two weeks have each weekday twice, and are about what
/// Prometheus keeps by default.
const USUAL_SPAN: i64 = 14 * DAY;

#[derive(clap::Args)]
pub struct HistoryFlags {
    /// A file that `sast replay` reads, in any order; - is standard input
    #[arg(value_name = "FILE", conflicts_with_all = ["prometheus", "matches"])]
    file: Option<PathBuf>,
    /// The file's format, where the topic's is another [default: input.format]
    #[arg(long, value_name = "FORMAT", requires = "file", value_parser = format_named)]
    file_format: Option<InputFormat>,
    /// Or the address of Prometheus, or of a server with its query API
    #[arg(long, value_name = "URL")]
    prometheus: Option<String>,
    /// The series to fetch, as in '{job="api"}'; repeatable [default: all that the settings use]
    #[arg(long = "match", value_name = "SELECTOR")]
    matches: Vec<String>,
    /// How far back to begin, as in 30d, or a time [default: 14d, or all of a file]
    #[arg(long, value_name = "WHEN", value_parser = When::parse)]
    since: Option<When>,
    /// How long ago to end, or a time [default: now]
    #[arg(long, value_name = "WHEN", value_parser = When::parse)]
    until: Option<When>,
}

/// The value of `--since` or `--until`, in milliseconds.
#[derive(Clone, Copy)]
enum When {
    Ago(i64),
    At(i64),
}

/// A history that is ready to be read.
pub struct Opened {
    pub history: Box<dyn History>,
    /// The file's name or the server's address, for messages.
    pub name: String,
    /// The count of the rows that could not be read.
    pub tally: ReplayTally,
}

fn format_named(name: &str) -> Result<InputFormat, String> {
    toml::Value::from(name).try_into().map_err(|error: toml::de::Error| error.message().into())
}

impl When {
    fn parse(text: &str) -> Result<Self, String> {
        let ago = Span::try_from(text.to_owned()).ok().and_then(Span::millis).map(Self::Ago);
        // A small number is a length that lacks its unit, and no time in 1970.
        let at = || crate::timestamp::parse(text).filter(|&time| time > 365 * DAY).map(Self::At);
        ago.or_else(at)
            .ok_or_else(|| "give a length such as 12h or 30d, or a time such as 2026-03-01T12:00:00Z".into())
    }

    fn time(self, now: i64) -> i64 {
        match self {
            Self::Ago(millis) => now.saturating_sub(millis).max(0),
            Self::At(time) => time,
        }
    }
}

impl HistoryFlags {
    pub fn file(&self) -> Option<&PathBuf> {
        self.file.as_ref()
    }

    pub fn apply_to(&self, layers: &mut Layers) -> Result<(), Failure> {
        Ok(self.prometheus.iter().try_for_each(|url| layers.set("prometheus.url", url))?)
    }

    /// Opens the history. A file is read and sorted here, and a server is only tried.
    pub fn open(&self, settings: &Settings) -> Result<Opened, Failure> {
        let now = jiff::Timestamp::now().as_millisecond();
        let [since, until] = [self.since, self.until].map(|when| when.map(|when| when.time(now)));
        if let Some(since) =
            since.filter(|&since| since >= until.unwrap_or(if self.file.is_some() { i64::MAX } else { now }))
        {
            return Err(Failure::Usage(format!(
                "--since is {}, which is not before the end",
                clock_time(since)
            )));
        }
        let Some(path) = &self.file else {
            if settings.prometheus.url.0.is_empty() {
                return Err(Failure::Usage("give a FILE, or --prometheus URL".into()));
            }
            let until = until.filter(|&until| until < now);
            let end = until.unwrap_or(now);
            let start = since.unwrap_or(end - USUAL_SPAN).min(end);
            let server =
                Prometheus::open(settings, &self.matches, start, until, now).map_err(Failure::Failed)?;
            return Ok(Opened {
                name: server.address().into(),
                history: Box::new(server),
                tally: ReplayTally::default(),
            });
        };
        if path.to_str().is_some_and(|path| path.starts_with("http://") || path.starts_with("https://")) {
            return Err(Failure::Usage("put --prometheus before the address".into()));
        }
        let (mut sorter, mut tally) = (Sorter::default(), ReplayTally::default());
        let (span, mut has_times) = (since.unwrap_or(i64::MIN)..until.unwrap_or(i64::MAX), false);
        let mut reading = settings.clone();
        reading.input.format = self.file_format.unwrap_or(settings.input.format);
        file::read_events(replay::open(path, true)?, &reading, |line, row| {
            let event = match &row {
                Ok(event) => event.as_ref(),
                Err(refusal) => {
                    tally.refuse(line, refusal);
                    refusal.sign_of_life.as_deref()
                }
            };
            let Some(event) = event else { return Ok(()) };
            has_times |= event.timestamp.is_some();
            match event.timestamp {
                Some(time) if span.contains(&time) => sorter.push(event, time)?,
                None if !has_times => {
                    let why = "has no time, which history needs; name its column in input.fields.timestamp";
                    return Err(std::io::Error::other(format!("line {line} {why}")));
                }
                None if row.is_ok() => {
                    tally.refuse(line, &crate::engine::Cause::InvalidField.because("the row has no time"))
                }
                _ => {}
            }
            Ok(())
        })?;
        tally.warn_of_skipped();
        Ok(Opened { history: Box::new(sorter.finish()), name: replay::name_of(path), tally })
    }

    /// The error for a history with nothing in it.
    pub fn is_empty(&self, name: &str) -> Failure {
        let suspects = if self.file.is_some() {
            "--since and input.include"
        } else {
            "--match, --since and input.include"
        };
        Failure::Failed(format!("{name} has no samples to use; check {suspects}"))
    }
}
