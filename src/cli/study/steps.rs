//! The study of one fleet at several steps.

use clap::value_parser;

use super::output::OutputFlags;
use crate::cli::failure::Failure;
use crate::cli::settings::{DeploymentFlags, SettingsFlags};
use crate::study::metrics::steps;
use crate::study::trial::StudySetup;

/// One fleet of raw metrics, sampled every 15 seconds, minute and 5 minutes
#[derive(clap::Args)]
pub struct Args {
    #[arg(long, default_value_t = 2000, value_parser = value_parser!(u32).range(1..=1_000_000))]
    keys: u32,
    /// How long each key is sound, before its fault and its shift
    #[arg(long, default_value_t = 14, value_parser = value_parser!(u32).range(1..=3650))]
    days: u32,
    /// The same seed gives the same figures, on any number of cores
    #[arg(long, default_value_t = 1)]
    seed: u64,
    #[command(flatten)]
    output: OutputFlags,
}

pub fn run(args: &Args, sources: &SettingsFlags) -> Result<(), Failure> {
    let Args { keys, days, seed, ref output } = *args;
    let settings = sources.load(&DeploymentFlags::default())?;
    let test = &settings.plans.usual().profile.test;
    output.present(|advance| steps::study(&StudySetup { test, runs: 1, seed, advance }, keys, days))
}
