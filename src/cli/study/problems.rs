//! The study of pages on a simulated system.

use std::io::{self, Write};

use clap::value_parser;
use rayon::prelude::*;

use crate::cli::failure::Failure;
use crate::cli::generate::START;
use crate::cli::progress;
use crate::cli::replay::{RecordLines, Replayer, WantedRecords};
use crate::cli::settings::{DeploymentFlags, SettingsFlags};
use crate::format::file;
use crate::settings::{Layers, PROBLEMS_OFF, Settings};
use crate::span::DAY;
use crate::study::system::{self, PagedProblem, PagingScore, System, SystemShape, WARMUP_STEPS};
use crate::study::table::{ResultTable, fixed};

/// Services on hosts, with calls, deploys and planted faults: the share of pages that are false
#[derive(clap::Args)]
pub struct Args {
    #[arg(long, default_value_t = 40, value_parser = value_parser!(u32).range(1..=10_000))]
    services: u32,
    #[arg(long, default_value_t = 500, value_parser = value_parser!(u32).range(1..=100_000))]
    hosts: u32,
    /// How long each system is scored, after its warm-up. It is scraped once in indicators.step [here: 1m]
    #[arg(long, default_value_t = 2, value_parser = value_parser!(u32).range(1..=365))]
    days: u32,
    /// The mean number of faults a day
    #[arg(long, default_value_t = 12, value_parser = value_parser!(u32).range(0..=1000))]
    faults: u32,
    /// How many systems to pool. They have this seed and the next ones
    #[arg(long, default_value_t = 4, value_parser = value_parser!(u32).range(1..=10_000))]
    runs: u32,
    /// The same seed gives the same figures, on any number of cores
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

pub fn run(args: &Args, sources: &SettingsFlags) -> Result<(), Failure> {
    let mut base = Layers::default();
    base.add_toml(system::SETTINGS)?;
    base.set("indicators.step", "1m")?;
    let settings = sources.load_over(base, &DeploymentFlags::default())?;
    let (services, hosts, step) = (args.services as usize, args.hosts as usize, settings.indicators.step);
    if hosts < services || step % 1000 != 0 {
        return Err(Failure::Usage(
            "--hosts must be at least --services, and indicators.step whole seconds".into(),
        ));
    }
    if settings.problems.is_none() {
        return Err(Failure::Usage(PROBLEMS_OFF.into()));
    }
    let shape = SystemShape { services, hosts, start: START, step, faults_a_day: args.faults.into() };
    let steps = WARMUP_STEPS + i64::from(args.days) * DAY / step;
    let bar = progress::bar(steps.unsigned_abs() * u64::from(args.runs), "testing");
    let one = |run: u32| {
        let mut system = System::new(shape, args.seed.wrapping_add(run.into()));
        let records = replay(system.lines(steps, || bar.inc(1)), &settings)?;
        Ok(system.score(&records).0)
    };
    let scores: Vec<PagingScore> = (0..args.runs).into_par_iter().map(one).collect::<Result<_, Failure>>()?;
    drop(bar);
    let (score, days): (PagingScore, _) = (scores.into_iter().sum(), args.days * args.runs);
    let alpha = settings.plans.usual().profile.test.alpha;
    let mut table = ResultTable::new(
        format!("{services} services on {hosts} hosts, {days} days in all, alpha {alpha}"),
        "faults,found,cause first,repeats,false pages,false share,estimated,false a week",
    );
    let PagingScore { faults, found, causes, repeats, false_pages, clfdr } = score;
    let (false_share, estimated) = (score.false_share(), clfdr / (found + repeats + false_pages) as f64);
    let weekly = fixed(7.0 * false_pages as f64 / f64::from(days), 1);
    table.push(&[
        &faults,
        &found,
        &causes,
        &repeats,
        &false_pages,
        &fixed(false_share, 3),
        &fixed(estimated, 3),
        &weekly,
    ]);
    Ok(write!(io::stdout(), "{table}")?)
}

fn replay(lines: impl io::Read, settings: &Settings) -> Result<Vec<PagedProblem>, Failure> {
    let (mut replayer, mut records) = (
        Replayer::new(settings, true, RecordLines::new(settings, false, WantedRecords::Problems)),
        Vec::new(),
    );
    file::read_events(lines, settings, |number, row| {
        replayer.take(number, row, i64::MAX / 2).move_to(&mut records)
    })?;
    replayer.finish().move_to(&mut records)?;
    let pages = serde_json::Deserializer::from_slice(&records).into_iter().collect::<Result<_, _>>();
    Ok(pages.map_err(io::Error::from)?)
}
