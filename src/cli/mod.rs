//! The command line: one thin file for each command.

mod backtest;
mod check;
mod completions;
mod demo;
mod failure;
mod generate;
mod import;
mod inspect;
mod logging;
mod presets;
mod progress;
mod receive;
mod replay;
mod report;
mod reset;
mod run;
mod settings;
mod signals;
mod source;
mod study;

use std::io::Write;

use clap::{Parser, Subcommand};

#[cfg(any(test, fuzzing))]
pub use backtest::faults::parse as parse_faults;
use failure::Failure;

/// Holds the false discovery rate of a fleet's alerts: one decision for each event, exactly once.
#[derive(Parser)]
#[command(name = "sast", version, after_help = "Start with `sast demo`. Each command's --help has examples.")]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    settings: settings::SettingsFlags,
}

#[derive(Subcommand)]
enum Command {
    Run(run::Args),
    Receive(receive::Args),
    Demo(demo::Args),
    Backtest(backtest::Args),
    Import(import::Args),
    Replay(replay::Args),
    Generate(generate::Args),
    Check(check::Args),
    Presets(presets::Args),
    Inspect(inspect::Args),
    Reset(reset::Args),
    Report(report::Args),
    Study(study::Args),
    Completions(completions::Args),
}

/// Runs the command that the process's arguments name.
pub fn main() -> ! {
    let Cli { command, settings } = Cli::parse();
    let outcome = match command {
        Command::Run(args) => run::run(&args, &settings),
        Command::Receive(args) => receive::run(&args, &settings),
        Command::Demo(args) => demo::run(&args, &settings),
        Command::Backtest(args) => backtest::run(&args, &settings),
        Command::Import(args) => import::run(&args, &settings),
        Command::Replay(args) => replay::run(&args, &settings),
        Command::Generate(args) => generate::run(&args, &settings),
        Command::Check(args) => check::run(&args, &settings),
        Command::Presets(args) => presets::run(&args, &settings),
        Command::Inspect(args) => inspect::run(&args, &settings),
        Command::Reset(args) => reset::run(&args, &settings),
        Command::Report(args) => report::run(&args, &settings),
        Command::Study(args) => study::run(&args, &settings),
        Command::Completions(args) => completions::run(&args, &settings),
    };
    let status = outcome.map_or_else(Failure::report, |()| 0);
    drop(std::io::stdout().flush());
    // Clients may still be closing on other threads, and OpenSSL's exit handler would free what they use.
    // SAFETY: it has no precondition, and all our output has been flushed.
    unsafe { libc::_exit(status) }
}
