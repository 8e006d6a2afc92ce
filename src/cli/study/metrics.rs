//! The study on a simulated fleet of raw metrics.

use clap::value_parser;

use super::output::OutputFlags;
use crate::cli::failure::Failure;
use crate::cli::settings::{DeploymentFlags, SettingsFlags};
use crate::study::metrics::{self, CLEAN_DAYS, MetricsStudy};
use crate::study::trial::StudySetup;

/// Raw metrics with seasons and incidents: SAST beside LORD++ and three-sigma rules
#[derive(clap::Args)]
pub struct Args {
    #[arg(long, default_value_t = 1000, value_parser = value_parser!(u32).range(1..=1_000_000))]
    keys: u32,
    /// How long each key is watched, at one event in five minutes
    #[arg(long, default_value_t = 14, value_parser = value_parser!(u32).range(i64::from(CLEAN_DAYS) + 1..=3650))]
    days: u32,
    /// How many keys have an incident: 6 to 47 events, 4 to 12 sd off course [default: 5% of them]
    #[arg(long)]
    incidents: Option<u32>,
    /// How many fleets to pool
    #[arg(long, default_value_t = 10, value_parser = value_parser!(u32).range(1..=100_000))]
    runs: u32,
    /// The same seed gives the same figures, on any number of cores
    #[arg(long, default_value_t = 1)]
    seed: u64,
    #[command(flatten)]
    output: OutputFlags,
}

pub fn run(args: &Args, sources: &SettingsFlags) -> Result<(), Failure> {
    let Args { keys, days, incidents, runs, seed, ref output } = *args;
    let fleet = MetricsStudy { keys, days, incidents: incidents.unwrap_or(keys.div_ceil(20)) };
    if fleet.incidents > keys {
        return Err(Failure::Usage("--incidents must be at most --keys".into()));
    }
    let settings = sources.load(&DeploymentFlags::default())?;
    let test = &settings.plans.usual().profile.test;
    output.present(|advance| metrics::study(&StudySetup { test, runs, seed, advance }, &fleet))
}
