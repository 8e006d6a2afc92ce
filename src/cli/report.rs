//! `sast report`: one HTML file from decisions and problems, in files or topics.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use wildmatch::WildMatch;

use super::failure::{Failure, note};
use super::settings::{DeploymentFlags, SettingsFlags};
use super::{progress, replay};
use crate::kafka::{Cluster, PlainReader};
use crate::settings::Settings;
use crate::web::{self, Report, ReportedRecord};

/// How many records that are not decisions are printed. The rest are only counted.
const REPORTED_FAULTS: u64 = 10;

/// Make one self-contained HTML page from files or topics of decisions and problems
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sast report decisions.jsonl -o report.html
  sast report decisions.jsonl problems.jsonl -o report.html
  sast generate | sast replay - | sast report - > report.html
  sast report --brokers kafka:9092 --output decisions --keys 'db-*' -o report.html")]
pub struct Args {
    /// Decisions and problem records, as JSON Lines or CSV; - is standard input [default: the output topics]
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Write the page here instead of to standard output
    #[arg(short = 'o', value_name = "PATH")]
    page: Option<PathBuf>,
    /// Only the keys that match, with * and ? as wildcards. Fewer keys get more detail
    #[arg(long, value_name = "PATTERN")]
    keys: Option<String>,
    #[command(flatten)]
    deployment: DeploymentFlags,
}

/// A report in the making, with counts of the good and the bad records.
struct Gathering {
    report: Report,
    keys: Option<WildMatch>,
    records: u64,
    faults: u64,
}

pub fn run(args: &Args, sources: &SettingsFlags) -> Result<(), Failure> {
    let settings = sources.load(&args.deployment)?;
    args.check()?;
    let keys = args.keys.as_deref().map(WildMatch::new);
    let mut gathering = Gathering { report: Report::default(), keys, records: 0, faults: 0 };
    let names = match &args.files[..] {
        [] => gathering.read_topics(&settings)?,
        files => {
            files.iter().map(|path| gathering.read_file(path, files.len() > 1)).collect::<Result<_, _>>()?
        }
    };
    let (mut source, Gathering { report, records, faults, .. }) = (names.join(" and "), gathering);
    if records == 0 && faults > 0 {
        return Err(Failure::Failed(format!(
            "{source} holds no decisions; `sast replay` makes them from events"
        )));
    }
    if let Some(pattern) = &args.keys {
        source = format!("{source}, keys {pattern}");
    }
    let mut summary = format!("{} decisions, {} incidents", report.events(), report.incidents());
    match report.problems() {
        0 if settings.problems.is_some() && settings.output.problems.is_empty() => {
            summary +=
                "; to show problems, set output.problems or also give a file from `sast replay --problems`";
        }
        0 => {}
        count => summary += &format!(", {count} problems"),
    }
    let write = |out: &mut dyn Write| {
        let mut out = BufWriter::with_capacity(1 << 16, out);
        report.write(&source, None, &mut out).and_then(|()| out.flush())
    };
    match &args.page {
        Some(path) => File::create(path)
            .and_then(|mut file| write(&mut file))
            .map_err(|error| Failure::cannot_write(path, &error))?,
        None => write(&mut io::stdout().lock())?,
    }
    note(summary);
    match faults {
        0 => Ok(()),
        count => {
            Err(Failure::Failed(format!("{count} record(s) were not decisions, and are not in the report")))
        }
    }
}

impl Args {
    fn check(&self) -> Result<(), Failure> {
        if self.deployment.output.is_some() && !self.files.is_empty() {
            return Err(Failure::Usage(
                "--output names a topic to read, not the page; for that use -o PATH".into(),
            ));
        }
        let page = self.page.as_ref().and_then(|page| page.canonicalize().ok());
        match self.files.iter().find(|file| page.is_some() && page == file.canonicalize().ok()) {
            Some(file) => {
                Err(Failure::Usage(format!("-o would overwrite the decisions in {}", file.display())))
            }
            None => Ok(()),
        }
    }
}

impl Gathering {
    /// Adds a file's records, and returns the name that the page gives their source.
    fn read_file(&mut self, path: &Path, is_one_of_several: bool) -> Result<String, Failure> {
        let name = replay::name_of(path);
        web::read_records(replay::open(path, true)?, |line, record| {
            self.take(record, || {
                if is_one_of_several { format!("{name}, line {line}") } else { format!("line {line}") }
            })
        })?;
        Ok(name)
    }

    fn read_topics(&mut self, settings: &Settings) -> Result<Vec<String>, Failure> {
        let (cluster, mut names) = (Cluster::connect(&settings.kafka)?, Vec::new());
        // Whoever only reports need not have the settings that turn problems on.
        let problems = Some(&settings.output.problems).filter(|topic| !topic.is_empty());
        let problems = problems.map(|topic| (topic, web::read_problem as fn(&[u8]) -> _));
        for (topic, read) in [(&settings.output.topic, web::read_decision as _)].into_iter().chain(problems) {
            if !names.is_empty() && cluster.describe(topic)?.is_none() {
                note(format_args!("warning: topic {topic} does not exist, so the report has no problems"));
                break;
            }
            let reader = PlainReader::open(&cluster, &settings.kafka, topic, None)?;
            let bar = progress::bar(reader.span, "reading");
            reader.for_each(|record, source| {
                bar.inc(1);
                if let Some(value) = record.value {
                    self.take(read(value), || {
                        format!("{topic}, partition {}, offset {}", source.partition, source.offset)
                    });
                }
                ControlFlow::Continue(())
            })?;
            names.push(format!("topic {topic}"));
        }
        Ok(names)
    }

    fn take(&mut self, record: Result<ReportedRecord, String>, place: impl FnOnce() -> String) {
        match record {
            Ok(record) => {
                self.records += 1;
                let is_wanted = |keys: &WildMatch| match &record {
                    ReportedRecord::Decision(decision) => keys.matches(&decision.key),
                    ReportedRecord::Problem(problem) => {
                        self.report.has_problem(&problem.problem)
                            || problem.keys().any(|key| keys.matches(key))
                    }
                };
                if self.keys.as_ref().is_none_or(is_wanted) {
                    self.report.add(record);
                }
            }
            Err(why) => {
                self.faults += 1;
                if self.faults <= REPORTED_FAULTS {
                    note(format_args!("{}: not a decision: {why}", place()));
                }
            }
        }
    }
}
