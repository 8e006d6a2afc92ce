//! `sast study`: simulations and comparisons. Their results depend on the seed alone.

mod compare;
mod features;
mod metrics;
mod output;
mod problems;
mod simulate;
mod steps;

use super::failure::Failure;
use super::settings::SettingsFlags;

/// Reproduce the paper's experiments, and our own
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sast study patterns --runs 100 --svg patterns.svg
  sast study patterns --pattern block --mu 2.6 --set test.alpha=0.01
  sast study compare residuals.csv --set input.fields.z=residual --truth in_window")]
pub struct Args {
    #[command(subcommand)]
    study: Study,
}

#[derive(clap::Subcommand)]
enum Study {
    #[command(flatten)]
    Simulation(simulate::Simulation),
    Compare(compare::Args),
    Metrics(metrics::Args),
    Steps(steps::Args),
    Problems(problems::Args),
    #[command(hide = true)]
    Features(features::Args),
}

pub fn run(args: &Args, sources: &SettingsFlags) -> Result<(), Failure> {
    match &args.study {
        Study::Simulation(simulation) => simulate::run(simulation, sources),
        Study::Compare(args) => compare::run(args, sources),
        Study::Features(args) => features::run(args),
        Study::Problems(args) => problems::run(args, sources),
        Study::Steps(args) => steps::run(args, sources),
        Study::Metrics(args) => metrics::run(args, sources),
    }
}
