//! `sast backtest`: what would have paged. Each alpha is a `trial` of its own, through the same code as a replay.

pub mod faults;
mod findings;
mod text;
mod trial;

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::PathBuf;

use rayon::prelude::*;

use super::failure::{Failure, note};
use super::progress::Passage;
use super::replay::Replayer;
use super::settings::{DeploymentFlags, SettingsFlags};
use super::source::{HistoryFlags, Opened};
use crate::history::read_ahead;
use crate::settings::{Layers, Settings};
use crate::span::Span;
use findings::BacktestFindings;
use trial::Trial;

/// The alphas that are compared with `test.alpha`, unless the user names others.
const USUAL_ALPHAS: [f64; 2] = [0.01, 0.2];
const MAX_ALPHAS: usize = 10;

/// Say what would have paged, from a file or from Prometheus
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sast backtest --prometheus http://localhost:9090 --since 30d --set indicators.presets=services,hosts -o report.html
  sast backtest --prometheus http://localhost:9090 --match '{job=\"api\"}' --config sast.toml --faults faults.csv
  promtool tsdb dump data/ | sast backtest - --config sast.toml --alpha 0.05,0.1

It needs no Kafka, and pages nobody.")]
pub struct Args {
    #[command(flatten)]
    source: HistoryFlags,
    /// Your own past faults, as CSV or JSON, each with a start and perhaps an end, a name and a cause
    #[arg(long, value_name = "FILE")]
    faults: Option<PathBuf>,
    /// How far off the faults' times may be, as in 10m
    #[arg(long, value_name = "LENGTH", requires = "faults", value_parser = |text: &str| Span::try_from(text.to_owned()))]
    slack: Option<Span>,
    /// The values of test.alpha to compare. The first one's pages are listed [default: test.alpha,0.01,0.2]
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    alpha: Vec<f64>,
    /// Write an HTML report here
    #[arg(short = 'o', long = "report", value_name = "PATH")]
    page: Option<PathBuf>,
    /// Print the findings as JSON, with every alpha's pages and their records
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args, sources: &SettingsFlags) -> Result<(), Failure> {
    let mut layers = sources.layers(Layers::default(), &DeploymentFlags::default())?;
    args.source.apply_to(&mut layers)?;
    let settings = SettingsFlags::start(&layers)?;
    let variants = args.variants(&layers, &settings)?;
    let faults = args.faults.as_deref().map(faults::read).transpose().map_err(Failure::Usage)?;
    args.check_page()?;
    let Opened { history, name, tally } = args.source.open(&settings)?;

    let start = |(place, settings): (usize, &Settings)| {
        Replayer::new(settings, true, Trial::new(settings, place == 0 && args.page.is_some()))
    };
    let mut replayers: Vec<_> = variants.iter().enumerate().map(start).collect();
    let (mut passage, now) = (Passage::new(history.span()), jiff::Timestamp::now().as_millisecond());
    let mut span: Option<[i64; 2]> = None;
    for stretch in read_ahead(history) {
        let stretch = stretch.map_err(Failure::Failed)?;
        replayers.par_iter_mut().for_each(|replayer| {
            stretch.events().for_each(|event| _ = replayer.take(0, Ok(Some(event)), now))
        });
        span = stretch.times().map(|[first, last]| [span.map_or(first, |[first, _]| first), last]).or(span);
        passage.reach(stretch.reached, stretch.len());
    }
    let samples = passage.finish();
    let span =
        span.ok_or_else(|| tally.fail_if_malformed().err().unwrap_or_else(|| args.source.is_empty(&name)))?;

    let mut trials: Vec<_> = replayers.iter_mut().map(|replayer| std::mem::take(replayer.finish())).collect();
    let (report, slack) = (trials[0].report.take(), args.slack.and_then(Span::millis).unwrap_or(0));
    let findings = BacktestFindings::new((name, samples, span), trials, faults, slack);
    let outcome = replayers[0].report();
    if let Some((path, report)) = args.page.as_ref().zip(report) {
        let write = |file| {
            let mut out = BufWriter::new(file);
            report.write(&findings.source, Some(findings.for_page()), &mut out).and_then(|()| out.flush())
        };
        File::create(path).and_then(write).map_err(|error| Failure::cannot_write(path, &error))?;
    }
    if args.json {
        writeln!(io::stdout(), "{}", serde_json::json!(findings))?;
    } else {
        text::write(&findings, &mut BufWriter::new(io::stdout().lock()))?;
    }
    if settings.problems.is_none() {
        note(
            "Each series pages for itself. For one page a fault, add --set indicators.presets=services,hosts or set problem.by.",
        );
    }
    note(args.page.as_ref().map_or("For a report with charts, add -o report.html.".into(), |path| {
        format!("The report is in {}.", path.display())
    }));
    outcome.and(tally.fail_if_malformed())
}

impl Args {
    /// The settings under each alpha.
    fn variants(&self, layers: &Layers, settings: &Settings) -> Result<Vec<Settings>, Failure> {
        let usual = [&[settings.plans.usual().profile.test.alpha][..], &USUAL_ALPHAS].concat();
        let given = if self.alpha.is_empty() { &usual } else { &self.alpha };
        if given.len() > MAX_ALPHAS {
            return Err(Failure::Usage(format!("--alpha takes at most {MAX_ALPHAS} values")));
        }
        let distinct = given.iter().enumerate().filter(|&(place, alpha)| !given[..place].contains(alpha));
        let under = |(_, alpha): (usize, &f64)| {
            let mut layers = layers.clone();
            layers.set("test.alpha", &format!("{alpha:?}"))?;
            layers.build().map_err(|error| Failure::Usage(format!("--alpha {alpha}: {error}")))
        };
        distinct.map(under).collect()
    }

    /// Checks that the report can be written, and would overwrite no input. It comes before the
    /// work, which may be long.
    fn check_page(&self) -> Result<(), Failure> {
        let Some(page) = &self.page else { return Ok(()) };
        let is_page = |input: &&PathBuf| {
            page.canonicalize().is_ok_and(|page| input.canonicalize().is_ok_and(|input| input == page))
        };
        if let Some(input) = self.source.file().into_iter().chain(&self.faults).find(is_page) {
            return Err(Failure::Usage(format!("-o would overwrite {}", input.display())));
        }
        let folder = page.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(".".as_ref());
        let tried = if page.exists() {
            File::options().append(true).open(page)
        } else {
            tempfile::tempfile_in(folder)
        };
        tried.map(drop).map_err(|error| Failure::cannot_write(page, &error))
    }
}
