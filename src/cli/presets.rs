//! `sast presets`: prints the built-in lists of indicators.

use std::io::{self, Write};

use super::failure::Failure;
use super::settings::{DeploymentFlags, SettingsFlags};
use crate::settings::presets;

/// Print the built-in indicators as settings, to read or to copy and change
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sast presets hosts
  sast presets services --set indicators.step=1m >> sast.toml

Their ranges follow from indicators.step.")]
pub struct Args {
    /// The preset; with none, all of them
    #[arg(value_parser = presets::names())]
    name: Option<String>,
}

pub fn run(args: &Args, sources: &SettingsFlags) -> Result<(), Failure> {
    let step = sources.load(&DeploymentFlags::default())?.indicators.step;
    for name in presets::names().into_iter().filter(|name| args.name.as_ref().is_none_or(|one| one == name)) {
        writeln!(io::stdout(), "{}", presets::find(name, step)?.1)?;
    }
    Ok(())
}
